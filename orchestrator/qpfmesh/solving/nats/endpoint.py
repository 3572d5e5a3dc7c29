"""What all the jobs of an orchestrator share on NATS: the registry, queues and replies."""

import asyncio
import itertools
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from google.protobuf.message import DecodeError
from nats.aio.msg import Msg
from prometheus_client import Counter

from qpfmesh.solving.nats.queue import WorkQueue
from qpfmesh.solving.nats.registry import Registry
from qpfmesh_protos.billing import Charge
from qpfmesh_protos.errors import InputError, SolverError
from qpfmesh_protos.nats_connection import NATS_ERRORS, Connection, connect
from qpfmesh_protos.settings import NatsSettings, check_token
from qpfmesh_protos.subjects import HEARTBEAT_SECONDS, VERSION, queue_solver, replies_to, sender
from qpfmesh_protos.tallies import Tallies, well_formed
from qpfmesh_protos.v1 import bus_pb2
from qpfmesh_protos.wire import bill_from_wire

SETTLE_SECONDS = 5.0  # for a paid worker that was stopped to say what it was billed
_POLL_SECONDS = 0.25
_CLOSE_SECONDS = 2.0
_FALSE_ANSWERS = Counter("qpfmesh_bus_false_answers", "Replies that failed the checks.", ["solver"])

ReplyHandler = Callable[[str, bus_pb2.Reply, Sequence[Charge]], None]  # the first is the worker


class UseListener:
    """Hears of all the work that workers report, on the transport's thread. It must not block."""

    def on_charge(self, job: str, solver: str, charge: Charge) -> None:
        """A paid call."""

    def on_tallies(self, solver: str, lab: str, tallies: Sequence[bus_pb2.Tally]) -> None:
        """Free work."""


@dataclass(frozen=True)
class RetryPolicy:
    """How long to wait, in seconds, and how often to try."""

    solver_timeout: float = 3.0  # for a first worker, when a job names a solver
    worker_timeout: float = 30.0  # for another, when a job has lost its last
    outage_timeout: float = 60.0  # for NATS to come back
    hedge_delay: float = 2.0  # at the least, before a free task is sent to a second worker
    max_failures: int = 4  # of one chunk, before its batch fails
    false_answer_pause: float = 30.0  # of the worker that gave it


class Endpoint:
    def __init__(self, connection: Connection, policy: RetryPolicy, listener: UseListener) -> None:
        self.id = secrets.token_hex(6)
        self.connection = connection
        self.policy = policy
        self.registry = Registry(connection, self._stop_if_unwanted)
        self.listener = listener
        self.reply_handlers: dict[tuple[str, str], ReplyHandler] = {}  # by solver and chunk
        self._loop = asyncio.get_running_loop()
        self._serials = itertools.count()
        self._queues: dict[str, WorkQueue] = {}
        self._tallies: dict[tuple[str, str], Tallies] = defaultdict(Tallies)  # by solver and lab
        self._background: set[asyncio.Task[None]] = set()
        self._expiring = asyncio.create_task(self._expire_workers())

    @classmethod
    async def open(cls, settings: NatsSettings, policy: RetryPolicy, listener: UseListener) -> Self:
        endpoint = cls(await connect(settings, "qpfmesh dispatch"), policy, listener)
        try:
            await endpoint.connection.client.subscribe(replies_to(endpoint.id), cb=endpoint._route)
            await endpoint.registry.open()
            await endpoint.connection.confirm_access("send work to solvers")
        except BaseException:
            await endpoint.close()
            raise
        endpoint.connection.on_reconnect.append(endpoint._reconnected)
        return endpoint

    async def close(self) -> None:
        self._expiring.cancel()
        if self._background:
            await asyncio.wait(self._background, timeout=_CLOSE_SECONDS)
        await self.connection.close()

    def new_id(self) -> str:
        return f"{self.id}-{next(self._serials)}"

    def queue(self, solver: str) -> WorkQueue:
        if solver not in self._queues:
            self._queues[solver] = WorkQueue(self.connection, solver)
        return self._queues[solver]

    def call_soon(self, call: Callable[[], object]) -> None:
        """From any thread. Once the loop has closed, nothing happens."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(call)

    def report_unbilled(self, job: str, solver: str, charge: Charge) -> None:
        """For a worker of the first release, which keeps neither bills nor tallies."""
        if charge.calls:
            self.listener.on_charge(job, solver, charge)
        else:
            tally = self._tallies[solver, charge.lab].add(
                job, charge.subproblems, charge.device_seconds
            )
            self.listener.on_tallies(solver, charge.lab, [tally])

    def distrust(self, solver: str, worker: str, cause: SolverError) -> SolverError:
        """Pause a worker that gave a false answer. Returns the error that names it."""
        _FALSE_ANSWERS.labels(solver).inc()
        error = SolverError(f"worker {worker} gave a false answer: {cause}")
        seconds = self.policy.false_answer_pause
        if known := self.registry.worker(solver, worker):
            known.pause(error, seconds)
        fault = bus_pb2.Fault(code=error.code, message=str(error))
        notice = bus_pb2.Notice(pause=bus_pb2.Pause(fault=fault, seconds=seconds), worker=worker)
        self.in_background(self.queue(solver).notify(notice))
        return error

    def in_background(self, call: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """For a call that may fail unnoticed."""

        async def run() -> None:
            with suppress(*NATS_ERRORS):
                await call

        self._background.add(task := asyncio.create_task(run()))
        task.add_done_callback(self._background.discard)
        return task

    async def withdraw(self, job: str) -> None:
        with suppress(*NATS_ERRORS):
            await asyncio.gather(*(self._withdraw(each, job) for each in await self._solvers()))

    async def charges(self, job: str) -> list[tuple[str, Charge]]:
        found = []
        for solver in await self._solvers():
            bills = self.queue(solver).bills
            for key in await bills.keys(job):
                with suppress(SolverError):  # one lab's bad record must not hide the rest
                    found += [(solver, charge) for charge in await bills.read(job, key)]
        return found

    async def cancel_open_calls(
        self, solver: str, job: str, key: str, charges: Sequence[Charge]
    ) -> None:
        """Have any worker cancel them at the vendor, since the one that made them may be dead."""
        if _has_open_call(charges):
            task = bus_pb2.Task(
                version=VERSION, job=job, orchestrator=self.id, paid=True, withdraw=key
            )
            await self.queue(solver).ensure()
            payload = task.SerializeToString()
            await self.queue(solver).put(f"{job}.withdraw.{key}", payload, confirm=True)

    async def drain(self, name: str) -> list[str]:
        told = []
        for solver in await self.registry.served():
            for worker in solver.workers:
                if name in (worker.name, worker.name.partition("/")[0]):
                    notice = bus_pb2.Notice(drain=True, worker=worker.name)
                    await self.queue(solver.name).notify(notice)
                    told.append(worker.name)
        return told

    async def _solvers(self) -> list[str]:
        """Those that have a queue."""
        streams = await self.connection.jetstream.streams_info()
        return list(filter(None, (queue_solver(str(each.config.name)) for each in streams)))

    async def _withdraw(self, solver: str, job: str) -> None:
        queue = self.queue(solver)
        await queue.withdraw(job)
        give_up = time.monotonic() + SETTLE_SECONDS
        for key in await queue.bills.keys(job):
            with suppress(SolverError):
                # A worker that is alive settles its own calls.
                while _has_open_call(charges := await queue.bills.read(job, key)):
                    if time.monotonic() > give_up:
                        await self.cancel_open_calls(solver, job, key, charges)
                        break
                    await asyncio.sleep(_POLL_SECONDS)

    async def _route(self, message: Msg) -> None:
        solver, lab, _ = sender(message.subject)
        try:
            reply = bus_pb2.Reply.FromString(message.data)
            worker = f"{check_token('a lab', lab)}/{check_token('a worker', reply.worker)}"
            job = check_token("a job's id", reply.task.partition(".")[0])
            charges = bill_from_wire(reply.bill)
        except (DecodeError, InputError, SolverError):
            return  # its task will be found lost, and sent again
        self.listener.on_tallies(solver, lab, well_formed(reply.tallies))
        for charge in charges:
            if charge.calls or not reply.tallies:
                self.listener.on_charge(job, solver, charge)
        if handler := self.reply_handlers.get((solver, reply.task.rpartition(".")[0])):
            handler(worker, reply, charges)

    def _stop_if_unwanted(self, solver: str, task: str) -> None:
        """A worker that was out of reach has missed the notice, and says so by its heartbeat."""
        chunk = task.rpartition(".")[0]
        if f".{self.id}-" in chunk and (solver, chunk) not in self.reply_handlers:
            self.in_background(self.queue(solver).notify(bus_pb2.Notice(stop=chunk)))

    def _reconnected(self) -> None:
        for queue in self._queues.values():
            queue.invalidate()
        self.in_background(self.registry.request_heartbeats())

    async def _expire_workers(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self.registry.expire_silent()


def _has_open_call(charges: Sequence[Charge]) -> bool:
    return any(charge.order and not charge.confirmed for charge in charges)
