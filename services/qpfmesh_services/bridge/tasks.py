"""From a task to its answers: fetch what it names, and solve what is not already paid for."""

import asyncio
import hashlib
import json
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from google.protobuf.message import DecodeError
from prometheus_client import Counter

from qpfmesh_protos.billing import Allowance, Bill, Charge
from qpfmesh_protos.blobs import Blobs
from qpfmesh_protos.errors import InputError, UnavailableError
from qpfmesh_protos.nats_connection import NATS_ERRORS, Connection
from qpfmesh_protos.settings import check_token
from qpfmesh_protos.stopping import Stop
from qpfmesh_protos.stored_bills import StoredBills, bill_key
from qpfmesh_protos.subjects import VERSION, Subjects, paid_answers
from qpfmesh_protos.v1 import bus_pb2, solver_pb2
from qpfmesh_protos.wire import Structure, allowance_from_wire
from qpfmesh_services.host.hosted import HostedEngine

_REPLAYED = Counter("qpfmesh_solver_replayed", "Paid answers found already stored.", ["solver"])
_STORE_ATTEMPTS = 30

log = logging.getLogger(__name__)


class DataMissing(Exception):
    """The data stream has lost something that the task names."""


class TaskSolver:
    def __init__(self, connection: Connection, engine: HostedEngine, worker: str) -> None:
        subjects = Subjects(engine.name)
        self.bill: Bill | None = None  # of the last task, once it is known
        self._engine = engine
        self._worker = worker
        self._data = Blobs(connection, subjects.data)
        self._paid = PaidAnswers(Blobs(connection, subjects.answers))
        self._bills = StoredBills(connection, engine.name)

    async def solve(self, task: bus_pb2.Task, stop: Stop) -> list[solver_pb2.Answer]:
        self.bill = None
        if task.version != VERSION:
            raise InputError(f"this worker reads tasks of version {VERSION}, not {task.version}")
        if task.withdraw:
            key = check_token("a bill's key", task.withdraw)
            self.bill = await self._stored_bill(task.job, key, Allowance())
            await self._engine.withdraw(self.bill)
            return []
        request = task.request
        if task.request_key:
            request = solver_pb2.SolveRequest.FromString(await self._fetch(task.request_key))
        structures = await self._structures(task, request)
        if self._engine.capabilities.paid:
            return await self._solve_once(task.job, request, structures, stop)
        self.bill = bill = Bill(allowance_from_wire(request.allowance), worker=self._worker)
        return await self._engine.solve(
            request.subproblems, structures, request.settings, bill, stop
        )

    async def _structures(
        self, task: bus_pb2.Task, request: solver_pb2.SolveRequest
    ) -> dict[str, Structure]:
        named = {subproblem.structure for subproblem in request.subproblems}
        structures = self._engine.structures.find(named)
        keys = iter(task.pack_keys)
        while missing := named - structures.keys():
            if (key := next(keys, None)) is None:
                raise InputError("a task names a structure that none of its uploads holds")
            pack = bus_pb2.StructurePack.FromString(await self._fetch(key)).structures
            structures |= await self._engine.learn({d: pack[d] for d in missing if d in pack})
        return structures

    async def _solve_once(
        self,
        job: str,
        request: solver_pb2.SolveRequest,
        structures: dict[str, Structure],
        stop: Stop,
    ) -> list[solver_pb2.Answer]:
        allowance = allowance_from_wire(request.allowance)
        self.bill = bill = await self._stored_bill(job, bill_key(job, request), allowance)
        keys = _answer_keys(job, request)
        answers = await self._paid.find(job, keys)
        if self._engine.capabilities.itemises and bill.charges and answers.keys() != set(keys):
            answers.clear()  # packed as before, the batch finds the calls that were made for it
        _REPLAYED.labels(self._engine.name).inc(len(answers))
        unpaid = {k: s for k, s in zip(keys, request.subproblems, strict=True) if k not in answers}
        bought = await self._engine.solve(
            list(unpaid.values()), structures, request.settings, bill, stop
        )
        await asyncio.gather(*map(partial(self._paid.store, job), unpaid, bought))
        await self._engine.clean_up(bill)
        answers.update(zip(unpaid, bought, strict=True))
        return [answers[key] for key in keys]

    async def _stored_bill(self, job: str, key: str, allowance: Allowance) -> Bill:
        loop = asyncio.get_running_loop()

        def store(place: int, charge: Charge, new: bool) -> None:
            """On the engine's thread."""
            write = partial(self._bills.write, job, key, place, charge, False)
            writing = (
                self._open(job, key, place, charge) if new else _persistently(write, "a charge")
            )
            asyncio.run_coroutine_threadsafe(writing, loop).result()

        earlier = await self._bills.read(check_token("a job's id", job), key)
        return Bill(allowance, worker=self._worker, earlier=earlier, store=store)

    async def _open(self, job: str, key: str, place: int, charge: Charge) -> None:
        """Store a charge before its call. If that may have failed, the call is not made."""

        async def strike_off() -> None:
            if charge.id in (each.id for each in await self._bills.read(job, key)):
                await self._bills.write(job, key, place, charge.unbilled(), new=False)

        try:
            await self._bills.write(job, key, place, charge, new=True)
        except NATS_ERRORS as error:
            if isinstance(error, TimeoutError):  # perhaps only the confirmation was lost
                await _persistently(strike_off, "that a call was not made")
            raise UnavailableError(
                f"a paid call could not be recorded, so was not made: {error}"
            ) from None

    async def _fetch(self, key: str) -> bytes:
        if (value := await self._data.get(key)) is None:
            raise DataMissing
        return value


def _answer_keys(job: str, request: solver_pb2.SolveRequest) -> list[str]:
    """One for each subproblem, whichever task it travels in and whoever sends it."""
    context = json.dumps([job, sorted(request.settings.items())]).encode()
    contents = (each.SerializeToString(deterministic=True) for each in request.subproblems)
    return [hashlib.sha256(context + content).hexdigest() for content in contents]


def read_stored(record: bytes | None) -> solver_pb2.Answer | None:
    try:
        stored = bus_pb2.StoredAnswer.FromString(record or b"")
    except DecodeError:
        return None
    return stored.answer if stored.version == VERSION else None


class PaidAnswers:
    """Kept in JetStream, so that a subproblem which comes again is not bought again."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs

    async def find(self, job: str, keys: Sequence[str]) -> dict[str, solver_pb2.Answer]:
        records = await asyncio.gather(*(self._record(job, key) for key in keys))
        answers = zip(keys, map(read_stored, records), strict=True)
        return {key: answer for key, answer in answers if answer is not None}

    async def store(self, job: str, key: str, answer: solver_pb2.Answer) -> None:
        record = bus_pb2.StoredAnswer(version=VERSION, answer=answer).SerializeToString()
        await _persistently(
            partial(self._blobs.put, f"{paid_answers(job)}.{key}", record), "a paid answer"
        )

    async def _record(self, job: str, key: str) -> bytes | None:
        """The first release's workers leave the job out of the key."""
        own, older = await asyncio.gather(
            *map(self._blobs.get, [f"{paid_answers(job)}.{key}", f"paid.{key}"])
        )
        return own or older


async def _persistently(write: Callable[[], Awaitable[None]], what: str) -> None:
    """Waits out a restart of NATS, since what is lost here would cost money to replace."""
    for _ in range(_STORE_ATTEMPTS):
        try:
            return await write()
        except NATS_ERRORS:
            await asyncio.sleep(1)
    log.error("could not store %s", what)
    return None
