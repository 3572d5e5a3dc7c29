"""Several power flows that share their rounds, so that one trip carries the subproblems of all.

A method is plain blocking code, so each power flow has a thread. But they take turns, as coroutines
do: nothing here needs a lock, a seed repeats the whole batch, and the solvers are only ever called
from the caller's thread. Flows that change nothing shared may instead take up their answers at
once, on all cores. Their outcomes still come in order.
"""

import contextvars
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from qpfmesh.solving.solvers import Offer, OffersChanged, Solvers
from qpfmesh.solving.transport import Cancelled
from qpfmesh_protos.errors import InputError, SolverError
from qpfmesh_protos.problems import Answer, Effort, Kind, Model

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class _Request:
    models: Sequence[Model]
    effort: Effort
    to: Sequence[str] | None

    def shares_round_with(self, other: "_Request") -> bool:
        return self.effort == other.effort and (self.to is None) == (other.to is None)


class _Flow(Solvers, Generic[_T]):
    """The job's solvers as one power flow sees them: the rounds and warnings are its own."""

    request: _Request  # what it is waiting for
    outcome: _T

    def __init__(self, shared: Solvers, work: Callable[[Solvers], _T]) -> None:
        self.rounds, self.warnings, self.usage = 0, [], shared.usage
        self.finished = False
        self._shared = shared
        self._replies: SimpleQueue[list[Answer] | Exception] = SimpleQueue()
        self._pauses: SimpleQueue[BaseException | None] = SimpleQueue()
        run = contextvars.copy_context().run  # so that its log records name the job
        self._thread = threading.Thread(target=run, args=(self._work, work), daemon=True)

    def offers(self, *kinds: Kind) -> tuple[Offer, ...]:
        return self._shared.offers(*kinds)

    def snapshot(self) -> dict[str, Any]:
        return self._shared.snapshot()

    def seconds_left(self) -> float:
        return math.inf  # the batch checks its budget between rounds

    def solve(
        self, models: Sequence[Model], effort: Effort, to: Sequence[str] | None = None
    ) -> list[Answer]:
        self.request = _Request(models, effort, to)
        self._pauses.put(None)
        if isinstance(reply := self._replies.get(), Exception):
            raise reply
        self.rounds += 1
        return reply

    def wake(self, reply: list[Answer] | Exception | None) -> None:
        if reply is None:
            self._thread.start()
        else:
            self._replies.put(reply)

    def wait(self) -> None:
        """Until it has a request or an outcome."""
        if error := self._pauses.get():
            raise error

    def cancel(self) -> None:
        self._replies.put(Cancelled())

    def _work(self, work: Callable[[Solvers], _T]) -> None:
        try:
            self.outcome, self.finished = work(self), True
        except BaseException as error:
            self._pauses.put(error)
        else:
            self._pauses.put(None)


class SharedRounds(Generic[_T]):
    def __init__(self, solvers: Solvers, *, in_turn: bool = True) -> None:
        self._solvers, self._in_turn = solvers, in_turn
        self._flows: deque[_Flow[_T]] = deque()  # the longest waiting first

    def __len__(self) -> int:
        return len(self._flows)

    def start(self, work: Callable[[Solvers], _T]) -> Iterator[_T]:
        """Start some work. Its outcome comes at once if it needs no solver."""
        self._flows.append(flow := _Flow(self._solvers, work))
        return self._advance(flow, None)

    def round(self) -> Iterator[_T]:
        """One trip to the solvers, and the outcomes that it completes.

        Raises what concerns the whole job: a spent budget, or the loss of its last solver.
        """
        first = self._flows[0].request
        group = [flow for flow in self._flows if flow.request.shares_round_with(first)]
        try:
            yield from self._serve(group)
        except OffersChanged:
            for flow in list(self._flows):
                yield from self._advance(flow, OffersChanged())

    def close(self) -> None:
        while self._flows:
            self._flows.pop().cancel()

    def _serve(self, group: Sequence[_Flow[_T]]) -> Iterator[_T]:
        requests = [flow.request for flow in group]
        models = [model for request in requests for model in request.models]
        names = [name for request in requests for name in request.to or ()]
        try:
            answers = iter(self._solvers.solve(models, requests[0].effort, names or None))
        except (InputError, SolverError) as error:
            # A backend that was reached has perhaps billed, and no budget foresaw a second bill.
            if any(use.paid for use in self._solvers.usage.values()):
                raise
            if len(group) == 1:
                yield from self._advance(group[0], error)
            else:  # find whose subproblem it was
                yield from self._serve(group[: len(group) // 2])
                yield from self._serve(group[len(group) // 2 :])
            return
        replies = [list(islice(answers, len(request.models))) for request in requests]
        if self._in_turn:
            for flow, reply in zip(group, replies, strict=True):
                yield from self._advance(flow, reply)
            return
        for flow, reply in zip(group, replies, strict=True):
            flow.wake(reply)
        yield from [outcome for flow in group for outcome in self._outcome(flow)]

    def _advance(self, flow: _Flow[_T], reply: list[Answer] | Exception | None) -> Iterator[_T]:
        flow.wake(reply)
        yield from self._outcome(flow)

    def _outcome(self, flow: _Flow[_T]) -> Iterator[_T]:
        flow.wait()
        self._flows.remove(flow)
        if flow.finished:
            yield flow.outcome
        else:
            self._flows.append(flow)
