"""Putting an orchestrator together, and running it until it is told to stop."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import grpc

from qpfmesh.server.access import Access, TokenCheck
from qpfmesh.server.hub import Hub, open_hub
from qpfmesh.server.hub_service import HUB_SERVICE, HubService
from qpfmesh.server.limits import Limits
from qpfmesh.server.operations import Operations
from qpfmesh.server.retention import Retention
from qpfmesh.server.scheduler import Scheduler
from qpfmesh.server.service import JOB_SERVICE, JobService
from qpfmesh.server.solver_records import SolverRecords
from qpfmesh_protos.grpc_server import RunningServer, grpc_server
from qpfmesh_protos.nats_connection import connect
from qpfmesh_protos.settings import Listener, NatsSettings
from qpfmesh_protos.v1.hub_pb2_grpc import add_HubServiceServicer_to_server
from qpfmesh_protos.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server

_SERVICES = (JOB_SERVICE, HUB_SERVICE)
_HEALTH_SECONDS = 0.1
_THREADS = 32  # mostly waiting for a solver to register
_PRELOADED = (
    "qpfmesh.kinds.power_flow.job",
    "qpfmesh.kinds.power_flow.methods.multilevel",
)  # or the first job would wait

log = logging.getLogger(__name__)


async def serve(
    nats: NatsSettings,
    listener: Listener,
    access: Access,
    limits: Limits,
    on_ready: Callable[[str], None],
    local_socket: Path | None = None,
) -> None:
    """Serve until drained, SIGTERM or SIGINT. `on_ready` is given the address that was bound."""
    for name in _PRELOADED:
        resolve_name(name)
    stopping = _stop_on_signals()
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    async with AsyncExitStack() as stack:
        connection = await connect(nats, "qpfmesh orchestrator")
        stack.push_async_callback(connection.close)
        hub = await stack.enter_async_context(open_hub(connection, access, limits))
        scheduler = Scheduler(hub)
        operations = Operations(hub, scheduler)

        def add_services(server: grpc.aio.Server) -> None:
            add_JobServiceServicer_to_server(JobService(hub, operations), server)
            add_HubServiceServicer_to_server(HubService(hub), server)

        server = await stack.enter_async_context(
            grpc_server(
                listener,
                _SERVICES,
                add_services,
                max_request_bytes=limits.max_request_mib * 2**20,
                interceptors=[TokenCheck(access, _SERVICES)],
                authenticated=bool(access.tokens_file),
                local_socket=local_socket,
            )
        )
        stack.push_async_callback(scheduler.hand_back)
        log.info("orchestrator ready", extra={"address": server.address})
        on_ready(server.address)
        await _until_first_ends(
            stopping.wait(),
            connection.closed_by_server.wait(),
            scheduler.run(),
            access.follow(),
            hub.index.follow(),
            hub.room.follow(),
            hub.roster.follow(),
            hub.peers.run(server.address, scheduler.job_count),
            hub.accounts.ledger.follow(),
            hub.accounts.close_ended(hub.transport),
            SolverRecords(hub.for_calls.streams, hub.index, hub.accounts).follow(),
            operations.cancel_revoked(),
            Retention(hub.for_jobs, hub.index, limits.retention_hours * 3600).run(),
            _keep_health(server, hub),
        )
        log.info("orchestrator stopping")
        if connection.closed_by_server.is_set():
            raise connection.failure()


async def _until_first_ends(*duties: Coroutine[Any, Any, object]) -> None:
    tasks = [asyncio.create_task(duty) for duty in duties]
    ended, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    while running:  # the NATS client swallows a cancellation now and then
        for task in running:
            task.cancel()
        _, running = await asyncio.wait(running, timeout=0.05)
    for task in ended:
        task.result()


async def _keep_health(server: RunningServer, hub: Hub) -> None:
    """Healthy means that a job can be stored."""
    while True:
        await server.set_serving(hub.index.current and not (hub.room.problem or hub.peers.draining))
        await asyncio.sleep(_HEALTH_SECONDS)


def _stop_on_signals() -> asyncio.Event:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    return stopping
