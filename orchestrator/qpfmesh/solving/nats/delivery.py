"""The protocol of a round, from the orchestrator's side.

A batch is cut into chunks, about one for each worker. Each chunk goes on the solver's queue as a
task, and again as a new task if that one fails, is handed back, is lost or is slow. The first
answers that pass the checks count. JetStream itself moves the task of a worker that falls silent.
"""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from nats.errors import ConnectionReconnectingError
from nats.js.errors import APIError
from prometheus_client import Counter

from qpfmesh.solving.nats.endpoint import SETTLE_SECONDS, Endpoint
from qpfmesh.solving.nats.pace import Pace
from qpfmesh.solving.nats.queue import TaskCodec
from qpfmesh.solving.nats.registry import ServedWorker, error_of
from qpfmesh.solving.transport import Batch, Solved
from qpfmesh_protos.billing import Allowance, Charge, charge_for
from qpfmesh_protos.errors import (
    AllowanceError,
    BudgetError,
    InputError,
    OversizedAnswerError,
    QpfmeshError,
    SolverError,
    StoppedError,
    UnavailableError,
)
from qpfmesh_protos.nats_connection import NATS_ERRORS
from qpfmesh_protos.problems import Answer, Subproblem
from qpfmesh_protos.subjects import (
    HEARTBEAT_SECONDS,
    MAX_BACKOFF_SECONDS,
    MAX_DELIVERIES,
    SILENCE_SECONDS,
)
from qpfmesh_protos.v1 import bus_pb2

# Slow work is cut finer, so that a faster worker, or one that joins, takes more of it.
_SLOW_BATCH_SECONDS = 0.25
_CHUNKS_OF_SLOW_WORK = 4
_POLL_SECONDS = 0.25
_FIRST_BACKOFF_SECONDS = 0.05
_MAX_TASKS = 50  # for one chunk, whatever the reasons
_MAX_COPIES = 3  # out at once
_HEDGE_FACTOR = 4  # a task is slow once it takes this many times as long as the last
# JetStream's codes for no room in memory, no room on disk, and replicas without a cluster.
_PERMANENT_ERRORS = {10028, 10047, 10074}

TASKS = Counter("qpfmesh_bus_tasks", "Tasks sent, by why.", ["solver", "reason"])

log = logging.getLogger(__name__)


@dataclass
class Dealings:
    """One job's dealings with one solver."""

    job: str
    worker_timeout: Callable[[str], float]  # takes the solver
    paid: bool = False  # as the job was told, which is what it has budgeted for
    itemises: bool = False
    batch_seconds: float = 0.0  # that the last one took
    chunk_seconds: float | None = None
    waiting: bool = False  # a round is out, and the solver has no worker
    pace: Pace = field(default_factory=Pace)


async def deliver(endpoint: Endpoint, dealings: Dealings, batch: Batch) -> Solved:
    """Raises the error of the first chunk that fails for good, and withdraws the others."""
    began = time.perf_counter()
    prefix = f"{dealings.job}.{endpoint.new_id()}"
    chunks = [
        _Chunk(endpoint, dealings, f"{prefix}.{n}", piece)
        for n, piece in enumerate(_pieces(endpoint, dealings, batch))
    ]
    left = None if batch.deadline is None else batch.deadline - time.monotonic()
    try:
        async with asyncio.timeout(left):
            solved = await _solve_all(chunks)
    except (QpfmeshError, TimeoutError) as error:
        winding_up = endpoint.in_background(_wind_up(endpoint, batch.solver, prefix, chunks))
        if dealings.paid:  # the job is to know what it spent
            await asyncio.shield(winding_up)
        if isinstance(error, TimeoutError):
            raise StoppedError("the round ran out of time") from None
        raise
    except BaseException:
        endpoint.in_background(_wind_up(endpoint, batch.solver, prefix, chunks))
        raise
    finally:
        dealings.waiting = False
    endpoint.in_background(_wind_up(endpoint, batch.solver, prefix, chunks))
    dealings.batch_seconds = time.perf_counter() - began
    dealings.pace.note(batch, sum(each.engine_seconds for each in chunks), dealings.batch_seconds)
    answers = [answer for _, own in solved for answer in own]
    return Solved(answers, dealings.batch_seconds, frozenset(worker for worker, _ in solved))


async def _solve_all(chunks: Sequence["_Chunk"]) -> list[tuple[str, list[Answer]]]:
    try:
        async with asyncio.TaskGroup() as group:
            solving = [group.create_task(chunk.solve()) for chunk in chunks]
    except* QpfmeshError as failures:
        raise failures.exceptions[0] from None
    return [each.result() for each in solving]


async def _wind_up(
    endpoint: Endpoint, solver: str, prefix: str, chunks: Sequence["_Chunk"]
) -> None:
    """Stop the tasks that are still out, learn what they cost, and delete what was stored."""
    try:
        if any(chunk.outstanding for chunk in chunks):
            await endpoint.queue(solver).withdraw(prefix)
        if unsettled := [chunk.settle() for chunk in chunks if chunk.may_owe]:
            await asyncio.gather(*unsettled, return_exceptions=True)
    finally:
        for chunk in chunks:
            chunk.close()
    for stream in {stream for chunk in chunks for stream in chunk.codec.streams_used}:
        await stream.delete(prefix)


def _pieces(endpoint: Endpoint, dealings: Dealings, batch: Batch) -> list[Batch]:
    """Each with its share of the allowance. An engine that packs its calls gets the batch whole."""
    if dealings.itemises:
        return [batch]
    workers = max(1, sum(each.available for each in endpoint.registry.workers(batch.solver)))
    finer = dealings.batch_seconds > _SLOW_BATCH_SECONDS and not dealings.paid
    whole, count = batch.allowance, len(batch.subproblems)
    return [
        replace(
            batch,
            subproblems=piece,
            allowance=Allowance(
                whole.subproblems * len(piece) / count, whole.device_seconds * len(piece) / count
            ),
        )
        for piece in cut(batch.subproblems, workers * (_CHUNKS_OF_SLOW_WORK if finer else 1))
    ]


def cut(subproblems: Sequence[Subproblem], most: int) -> list[list[Subproblem]]:
    """At most `most` runs of neighbours, with about as many variables in each."""
    if len(subproblems) <= most:
        return [[subproblem] for subproblem in subproblems]
    sizes = [subproblem.model.size + 1 for subproblem in subproblems]
    total = sum(sizes)
    runs: dict[int, list[Subproblem]] = {}
    for subproblem, size, end in zip(subproblems, sizes, itertools.accumulate(sizes), strict=True):
        runs.setdefault(int((end - size / 2) * most / total), []).append(subproblem)
    return list(runs.values())


class _Chunk:
    """Part of a batch, seen through to its answers whatever becomes of workers and of NATS."""

    def __init__(self, endpoint: Endpoint, dealings: Dealings, chunk_id: str, batch: Batch) -> None:
        self._id = chunk_id
        self._batch = batch
        self._solver = batch.solver
        self._paid = self.may_owe = dealings.paid  # until a worker's answers come with its bill
        self._dealings = dealings
        self._worker_timeout = partial(dealings.worker_timeout, batch.solver)
        self._endpoint = endpoint
        self._policy = endpoint.policy
        self._registry = endpoint.registry
        self._queue = endpoint.queue(batch.solver)
        self.codec = TaskCodec(self._queue, batch, dealings.job, endpoint.id, dealings.paid)
        self.outstanding: set[str] = set()  # tasks that may still be in the queue
        self.engine_seconds = math.inf  # as a worker reports them with its answers
        self._sent: list[str] = []
        self._replies: asyncio.Queue[tuple[str, bus_pb2.Reply] | None] = asyncio.Queue()
        self._reason = "first"  # for the next task
        self._failed_by: list[str] = []
        self._sent_at = self._task_seen_at = self._worker_seen_at = time.monotonic()
        self._outage_began: float | None = None
        endpoint.reply_handlers[self._solver, self._id] = self._receive

    async def solve(self) -> tuple[str, list[Answer]]:
        """The worker that answered, and its answers."""
        while True:
            try:
                if solved := await self._step():
                    self.may_owe = False
                    return solved
            except NATS_ERRORS as error:
                self._note_outage(error)
                await asyncio.sleep(_POLL_SECONDS)

    async def settle(self) -> None:
        """Give a stopped worker time to reply. Then read the bill, which even a dead one left."""
        began = time.monotonic()
        while self.outstanding and (waited := time.monotonic() - began) < SETTLE_SECONDS:
            if received := await self._next_reply():
                self.outstanding.discard(received[1].task)
            elif waited > HEARTBEAT_SECONDS and not self._is_running():
                break
        self._require_connection()
        key = self.codec.bill_key()
        charges = await self._queue.bills.read(self._dealings.job, key)
        self._note_charges(charges, report=True)
        await self._endpoint.cancel_open_calls(self._solver, self._dealings.job, key, charges)

    def close(self) -> None:
        del self._endpoint.reply_handlers[self._solver, self._id]

    async def _next_reply(self) -> tuple[str, bus_pb2.Reply] | None:
        timer = asyncio.get_running_loop().call_later(_POLL_SECONDS, self._replies.put_nowait, None)
        try:
            return await self._replies.get()
        finally:
            timer.cancel()

    async def _step(self) -> tuple[str, list[Answer]] | None:
        """Send a task if none is out. Then read a reply or, if none comes, look for the task."""
        if not self.outstanding and self._replies.empty():
            await self._send(self._reason)
        if received := await self._next_reply():
            return await self._read(*received)
        if await self._is_lost() and self._replies.empty():
            self._queue.invalidate()
            self.outstanding.clear()
            self._reason = "lost"
        elif self._should_hedge():
            await self._send("slow")
        return None

    async def _send(self, reason: str) -> None:
        if len(self._sent) >= _MAX_TASKS:
            raise UnavailableError(f"no worker answered a task that was sent {_MAX_TASKS} times")
        self._require_connection()
        task_id = f"{self._id}.{len(self._sent)}"
        payload = await self.codec.encode(task_id)
        self._sent.append(task_id)
        self.outstanding.add(task_id)
        self._sent_at = self._task_seen_at = time.monotonic()
        TASKS.labels(self._solver, reason).inc()
        if reason != "first":
            log.warning("sending a task again", extra={"task": task_id, "reason": reason})
        await self._queue.put(task_id, payload, confirm=reason != "first")

    def _receive(self, worker: str, reply: bus_pb2.Reply, charges: Sequence[Charge]) -> None:
        if reply.task in self._sent:
            self._note_charges(charges)
            self._replies.put_nowait((worker, reply))

    def _note_charges(self, charges: Sequence[Charge], *, report: bool = False) -> None:
        known = self._batch.charges
        for charge in charges:
            if charge.confirmed or not (charge.id in known and known[charge.id].confirmed):
                known[charge.id] = charge
                if report:
                    self._endpoint.listener.on_charge(self._dealings.job, self._solver, charge)

    async def _read(self, worker: str, reply: bus_pb2.Reply) -> tuple[str, list[Answer]] | None:
        """Answers count even to a task that was given up for lost; failures do not."""
        awaited = reply.task in self.outstanding
        self.outstanding.discard(reply.task)
        self._reason = "returned"
        if reply.stored or reply.HasField("response"):
            try:
                if answers := await self.codec.decode(reply):
                    self._dealings.chunk_seconds = time.monotonic() - self._sent_at
                    if reply.HasField("engine_seconds") and not reply.stored:
                        self.engine_seconds = reply.engine_seconds
                    if not reply.HasField("bill"):  # a worker of the first release
                        charge = charge_for(answers, self._paid, reply.task, worker)
                        self._note_charges([charge])
                        self._endpoint.report_unbilled(self._dealings.job, self._solver, charge)
                    return worker, answers
            except OversizedAnswerError as error:
                raise OversizedAnswerError(f"worker {worker}: {error}") from None
            except SolverError as error:
                await self._failed(worker, self._endpoint.distrust(self._solver, worker, error))
        elif awaited and reply.HasField("fault"):
            if not isinstance(fault := error_of(reply.fault), StoppedError):
                await self._failed(worker, fault)
        elif awaited and reply.handback == bus_pb2.HANDBACK_DEADLY:
            raise SolverError(
                f"task {reply.task} was set aside: "
                f"{MAX_DELIVERIES} workers died or froze while they held it"
            )
        elif awaited and reply.handback == bus_pb2.HANDBACK_DATA_MISSING:
            self.codec.forget_uploads()
            self._queue.invalidate()
        return None

    async def _failed(self, worker: str, error: QpfmeshError) -> None:
        """Back off before the next try, or raise if there is to be none."""
        log.warning("a task failed", extra={"worker": worker, "error": str(error)})
        self._failed_by.append(worker)
        self._reason = "failed"
        lasting = isinstance(error, InputError | AllowanceError | OversizedAnswerError)
        # A paid solve that failed was perhaps billed, and is not worth a second bill.
        if lasting or (self._paid and not isinstance(error, UnavailableError | BudgetError)):
            raise error
        untried = any(each.name not in self._failed_by for each in self._usable_workers())
        tries = len(set(self._failed_by) if untried else self._failed_by)
        if tries >= self._policy.max_failures:
            raise type(error)(f"{error} (tried {len(self._failed_by)} times)")
        self._raise_if_all_paused()
        backoff = _FIRST_BACKOFF_SECONDS * 2 ** (len(self._failed_by) - 1)
        await asyncio.sleep(min(backoff, MAX_BACKOFF_SECONDS))

    async def _is_lost(self) -> bool:
        """Whether neither the queue nor a worker has had any outstanding task for a while.

        Raises if waiting longer is of no use.
        """
        self._require_connection()
        if time.monotonic() - self._task_seen_at < HEARTBEAT_SECONDS:
            return False
        running = self._is_running()
        if running or any([await self._queue.holds(task) for task in self.outstanding]):
            self._task_seen_at, self._outage_began = time.monotonic(), None
        if not running:
            self._raise_if_all_paused()
        self._dealings.waiting = not self._workers()
        if not self._dealings.waiting:
            self._worker_seen_at = time.monotonic()
        elif (waited := time.monotonic() - self._worker_seen_at) > self._worker_timeout():
            raise UnavailableError(f"its workers left or died, and none came in {waited:.0f} s")
        # Before money is spent again, a worker that holds the task has time to say so.
        unseen = SILENCE_SECONDS if self._paid else HEARTBEAT_SECONDS
        return time.monotonic() - self._task_seen_at >= unseen

    def _is_running(self) -> bool:
        return any(map(self._registry.is_running, self.outstanding))

    def _should_hedge(self) -> bool:
        """Whether a second worker, which would otherwise idle, should race the first."""
        if self._paid or len(self.outstanding) >= _MAX_COPIES:
            return False
        least, usual = self._policy.hedge_delay, self._dealings.chunk_seconds
        allowed = max(least, _HEDGE_FACTOR * (least if usual is None else usual))
        if time.monotonic() - self._sent_at < allowed:
            return False
        running = all(map(self._registry.is_running, self.outstanding))
        return running and self._registry.claim_idle(self._solver)

    def _note_outage(self, error: Exception) -> None:
        """Nothing can be seen during an outage, so that time counts against no task or worker."""
        now = self._task_seen_at = self._worker_seen_at = time.monotonic()
        self._outage_began = self._outage_began or now
        self._queue.invalidate()
        permanent = isinstance(error, APIError) and error.err_code in _PERMANENT_ERRORS
        if permanent or now - self._outage_began > self._policy.outage_timeout:
            address, cause = self._endpoint.connection.settings.address, str(error) or "no answer"
            raise UnavailableError(f"cannot use NATS JetStream at {address}: {cause}") from error

    def _require_connection(self) -> None:
        if not self._endpoint.connection.client.is_connected:
            raise ConnectionReconnectingError

    def _raise_if_all_paused(self) -> None:
        if not any(self._usable_workers()):
            for worker in self._workers():
                if worker.fault and worker.pause_seconds:
                    raise type(worker.fault)(f"{worker.fault} (every worker is paused)")

    def _usable_workers(self) -> Iterator[ServedWorker]:
        """Those that take tasks, or will after a short backoff."""
        staying = (worker for worker in self._workers() if not worker.leaving)
        return (worker for worker in staying if worker.pause_seconds <= MAX_BACKOFF_SECONDS)

    def _workers(self) -> Collection[ServedWorker]:
        return self._registry.workers(self._solver)
