"""Free rounds that take an engine so little time that carrying them is most of their cost.

A job encodes such a round on its own thread, in as few tasks as its work needs. While the workers
have such tasks, the rounds of all jobs wait, and then share the next.
Nothing is retried here: a round that meets any trouble is sent again by `delivery`.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import NamedTuple

from qpfmesh.solving.nats.delivery import TASKS, cut
from qpfmesh.solving.nats.endpoint import SETTLE_SECONDS, Endpoint
from qpfmesh.solving.transport import Batch
from qpfmesh_protos.billing import UNLIMITED, Charge
from qpfmesh_protos.errors import InputError, OversizedAnswerError, SolverError
from qpfmesh_protos.problems import Answer
from qpfmesh_protos.subjects import VERSION
from qpfmesh_protos.v1 import bus_pb2, solver_pb2
from qpfmesh_protos.wire import answer_from_wire, fill_request

SHORT_SECONDS = 0.1  # in the engine, for a whole round
_SHARED = "shared"  # in place of the job of a task that serves several
_REPLY_SECONDS = 2.0  # after this long, the round is sent again
_TASK_SECONDS = 0.003  # of work; with less, a second task costs more than it saves


class Answered(NamedTuple):
    """One part's share of a reply, checked."""

    answers: list[Answer]
    worker: str
    engine_seconds: float


@dataclass(eq=False)
class Part:
    """Some of one job's round. An outcome of None means trouble."""

    job: str
    batch: Batch
    payload: bytes  # a Task of subproblems and their share, so that joining the bytes joins those
    pack_keys: set[str]
    seconds: float  # that it should take the engine
    outcome: SimpleQueue[Answered | None] = field(default_factory=SimpleQueue)
    cancelled: bool = False

    def cancel(self) -> None:
        self.cancelled = True
        self.outcome.put(None)


class ShortRounds:
    """Those of one solver. Jobs' threads call the public methods, and the loop runs the rest."""

    def __init__(self, endpoint: Endpoint, solver: str) -> None:
        self._endpoint = endpoint
        self._solver = solver
        self._queue = endpoint.queue(solver)
        self._waiting: deque[Part] = deque()
        self._out: dict[str, list[Part]] = {}  # by the prefix of their task's id
        self._tasks_sent = TASKS.labels(solver, "short")

    def parts(self, job: str, batch: Batch, seconds: float) -> list[Part]:
        """Empty if the round needs an upload, a worker or an allowance."""
        count = min(self._workers(), 1 + int(seconds / _TASK_SECONDS))
        if not (count and self._queue.exists and batch.allowance == UNLIMITED):
            return []
        parts, pieces = [], cut(batch.subproblems, count)
        for piece in pieces:
            keys = self._queue.structures.known_keys(each.model.structure.digest for each in piece)
            if keys is None:
                return []
            fill_request((task := bus_pb2.Task()).request, piece, {})
            task.shares.add(job=job, subproblems=len(piece))
            if len(payload := task.SerializeToString()) > self._most_bytes():
                return []
            own = replace(batch, subproblems=piece) if len(pieces) > 1 else batch
            parts.append(Part(job, own, payload, keys, seconds / len(pieces)))
        return parts

    def solve(self, parts: Sequence[Part], deadline: float | None) -> list[Answered] | None:
        """None after any trouble, and then the parts that are still out are withdrawn."""
        give_up = min(time.monotonic() + _REPLY_SECONDS, deadline or math.inf)
        answered: list[Answered] = []
        try:
            self._waiting.extend(parts)
            if self._may_send():  # or else a later round or reply sends them
                self._endpoint.call_soon(self._send_waiting)
            for part in parts:
                if not (own := part.outcome.get(timeout=max(give_up - time.monotonic(), 0))):
                    return None
                answered.append(own)
        except Empty:
            return None
        finally:
            if unanswered := parts[len(answered) :]:
                for part in unanswered:
                    part.cancel()
                self._endpoint.call_soon(self._withdraw_cancelled)
        return answered

    def _workers(self) -> int:
        return len(self._endpoint.registry.workers(self._solver))

    def _most_bytes(self) -> int:
        """Leaves room for a task's other fields, and for a reply that is larger than its task."""
        return self._endpoint.connection.message_limit // 2

    def _may_send(self) -> bool:
        """Not with fewer parts than any task that is out, or tasks would get ever smaller."""
        sizes = list(map(len, self._out.values()))
        return len(sizes) < self._workers() and len(self._waiting) >= min(sizes, default=1)

    def _send_waiting(self) -> None:
        while self._may_send():
            if parts := self._next_parts():
                self._send_task(parts)

    def _next_parts(self) -> list[Part]:
        """The oldest, and those after it that can share its task."""
        parts: list[Part] = []
        seconds, size = 0.0, 0
        while self._waiting:
            part = self._waiting[0]
            if not part.cancelled:
                seconds, size = seconds + part.seconds, size + len(part.payload)
                full = seconds > _TASK_SECONDS or size > self._most_bytes()
                if parts and (full or part.batch.settings != parts[0].batch.settings):
                    break
                parts.append(part)
            self._waiting.popleft()
        return parts

    def _send_task(self, parts: list[Part]) -> None:
        endpoint, first = self._endpoint, parts[0]
        job = first.job if all(part.job == first.job for part in parts) else _SHARED
        keys = set().union(*(part.pack_keys for part in parts))
        task = bus_pb2.Task(version=VERSION, job=job, orchestrator=endpoint.id, pack_keys=keys)
        task.request.settings.update(first.batch.settings)
        payload = b"".join([task.SerializeToString(), *(part.payload for part in parts)])
        self._out[prefix := f"{job}.{endpoint.new_id()}"] = parts
        endpoint.reply_handlers[self._solver, prefix] = partial(self._receive, prefix, parts)
        self._tasks_sent.inc()
        endpoint.in_background(self._queue.put(f"{prefix}.0", payload, confirm=False))

    def _receive(
        self, prefix: str, parts: list[Part], worker: str, reply: bus_pb2.Reply, _: Sequence[Charge]
    ) -> None:
        self._endpoint.reply_handlers.pop((self._solver, prefix))
        self._out.pop(prefix, None)
        if reply.stored:
            self._endpoint.in_background(self._queue.answers.delete(prefix))
        if self._may_send():
            self._send_waiting()
            # That task takes two turns of the loop to leave, and is solved while we read this one.
            call_soon = asyncio.get_running_loop().call_soon
            call_soon(call_soon, self._hand_over, parts, worker, reply)
        else:
            self._hand_over(parts, worker, reply)

    def _hand_over(self, parts: list[Part], worker: str, reply: bus_pb2.Reply) -> None:
        outcomes: list[Answered | None] = [None] * len(parts)
        if reply.HasField("response"):
            outcomes = self._read(parts, worker, reply)
        # Only now, since each job that wakes takes the interpreter from this thread.
        for part, outcome in zip(parts, outcomes, strict=True):
            part.outcome.put(outcome)

    def _read(self, parts: list[Part], worker: str, reply: bus_pb2.Reply) -> list[Answered | None]:
        """Charge each job for its own answers, and check them."""
        sent, total = reply.response.answers, sum(len(part.batch.subproblems) for part in parts)
        seconds = reply.engine_seconds if reply.HasField("engine_seconds") else math.inf
        outcomes, start = [], 0
        for part in parts:
            count = len(part.batch.subproblems)
            # The last part gets any answers too many, and so finds the reply false.
            own = sent[start : None if part is parts[-1] else start + count]
            charge = Charge(f"{reply.task}.{start}", count, 0, _device_seconds(own), worker=worker)
            if not reply.HasField("bill"):
                self._endpoint.report_unbilled(part.job, self._solver, charge)
            answers = None
            if not part.cancelled:
                part.batch.charges[charge.id] = charge
                answers = self._checked(part.batch, worker, own)
            outcomes.append(Answered(answers, worker, seconds * count / total) if answers else None)
            start += count
        return outcomes

    def _checked(
        self, batch: Batch, worker: str, sent: Sequence[solver_pb2.Answer]
    ) -> list[Answer] | None:
        try:
            batch.check(answers := list(map(answer_from_wire, sent)))
        except (InputError, OversizedAnswerError):
            return None
        except SolverError as error:
            self._endpoint.distrust(self._solver, worker, error)
            return None
        return answers

    def _withdraw_cancelled(self) -> None:
        for prefix, parts in list(self._out.items()):
            if all(part.cancelled for part in parts):
                del self._out[prefix]
                self._endpoint.in_background(self._queue.withdraw(prefix))
                # A reply that is already on its way still belongs in the ledger.
                forget = partial(self._endpoint.reply_handlers.pop, (self._solver, prefix), None)
                asyncio.get_running_loop().call_later(SETTLE_SECONDS, forget)
        self._send_waiting()


def _device_seconds(answers: Sequence[solver_pb2.Answer]) -> float:
    return sum(each.device_seconds for each in answers if 0 < each.device_seconds < math.inf)
