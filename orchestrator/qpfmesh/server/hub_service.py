"""HubService: each call of hub.proto."""

import asyncio
import logging
import math
from contextlib import suppress
from datetime import UTC, date, datetime, time

from grpc import StatusCode
from nats.js.errors import NotFoundError

from qpfmesh.server.hub import Hub
from qpfmesh.server.statuses import Context, Refusal, refusals
from qpfmesh.server.store.ledger import summed_rows
from qpfmesh.solving.nats.registry import ServedWorker
from qpfmesh_protos.errors import InputError, UnavailableError
from qpfmesh_protos.subjects import CONSUMER, Subjects
from qpfmesh_protos.tallies import DAY_SECONDS
from qpfmesh_protos.v1 import hub_pb2 as pb
from qpfmesh_protos.v1.hub_pb2_grpc import HubServiceServicer

HUB_SERVICE = pb.DESCRIPTOR.services_by_name["HubService"].full_name


log = logging.getLogger(__name__)


class HubService(HubServiceServicer):
    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    async def GetHub(self, request: pb.GetHubRequest, context: Context) -> pb.GetHubResponse:
        async with refusals(context):
            hub = self._hub
            caller = hub.access.caller(context.invocation_metadata())
            await hub.roster.refresh()
            response = pb.GetHubResponse(
                caller=pb.Caller(name=caller.name, admin=caller.admin),
                solvers=[self._solver(name, caller.name) for name in sorted(hub.roster.known)],
                orchestrators=hub.peers.live(),
                store_problem=hub.room.problem,
            )
            with suppress(UnavailableError):  # the rest matters most when JetStream is down
                response.caller.quotas.extend(await hub.accounts.quotas(caller.name))
                response.stored_bytes = await hub.room.stored_bytes()
                for solver in response.solvers:
                    solver.queued_tasks = await self._queued_tasks(solver.name)
            return response

    async def GetLedger(
        self, request: pb.GetLedgerRequest, context: Context
    ) -> pb.GetLedgerResponse:
        async with refusals(context):
            caller = self._hub.access.caller(context.invocation_metadata())
            since = _midnight(request.first_day) if request.first_day else 0.0
            until = _midnight(request.last_day) + DAY_SECONDS if request.last_day else math.inf
            await (ledger := self._hub.accounts.ledger).catch_up()
            clients = list(ledger.by_client) if caller.admin else [caller.name]
            entries = [entry for name in clients for entry in ledger.by_client[name].values()]
            rows = await asyncio.to_thread(summed_rows, entries, since, until)
            return pb.GetLedgerResponse(rows=rows)

    async def Drain(self, request: pb.DrainRequest, context: Context) -> pb.DrainResponse:
        async with refusals(context):
            hub = self._hub
            caller = hub.access.caller(context.invocation_metadata())
            caller.require_admin("drain a process")
            told = await hub.peers.drain(request.name)
            told = told or await asyncio.to_thread(hub.transport.drain, request.name)
            if not told:
                error = InputError(f"no orchestrator, worker or lab is named {request.name!r}")
                raise Refusal(StatusCode.NOT_FOUND, error)
            log.info("told to drain", extra={"names": told, "client": caller.name})
            return pb.DrainResponse(names=sorted(set(told)))

    def _solver(self, name: str, client: str) -> pb.SolverStatus:
        served = self._hub.roster.present.get(name)
        return pb.SolverStatus(
            name=name,
            capabilities=self._hub.roster.known[name].capabilities,
            workers=map(_worker, served.workers if served else ()),
            allowed=self._hub.access.rights(client).allows(name),
        )

    async def _queued_tasks(self, solver: str) -> int:
        streams = self._hub.for_calls.streams

        async def pending() -> int:
            try:
                info = await streams.jetstream.consumer_info(Subjects(solver).queue, CONSUMER)
            except NotFoundError:
                return 0
            return info.num_pending or 0

        return await streams.persist(pending)


def _worker(worker: ServedWorker) -> pb.WorkerStatus:
    return pb.WorkerStatus(
        name=worker.name,
        lab=worker.name.partition("/")[0],
        device=worker.capabilities.device,
        hardware=worker.capabilities.hardware,
        paid=worker.capabilities.paid,
        busy=worker.busy,
        paused=worker.paused,
        draining=worker.leaving,
    )


def _midnight(day: str) -> float:
    try:
        return datetime.combine(date.fromisoformat(day), time(), UTC).timestamp()
    except ValueError:
        raise InputError(f"{day!r} is not a day of the form YYYY-MM-DD") from None
