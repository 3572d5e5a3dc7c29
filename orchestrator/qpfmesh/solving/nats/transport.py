"""NATS as blocking code sees it: one connection, and a `Transport` for each job."""

import asyncio
import threading
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import CancelledError, Future
from functools import cache
from typing import Any, Self, TypeVar

from prometheus_client import Counter, Histogram

from qpfmesh.solving.nats.delivery import Dealings, deliver
from qpfmesh.solving.nats.endpoint import Endpoint, RetryPolicy, UseListener
from qpfmesh.solving.nats.registry import ServedSolver
from qpfmesh.solving.nats.short_rounds import SHORT_SECONDS, Part, ShortRounds
from qpfmesh.solving.transport import Batch, Cancelled, Solved
from qpfmesh_protos.billing import Charge
from qpfmesh_protos.engine import Capabilities
from qpfmesh_protos.errors import QpfmeshError, UnavailableError
from qpfmesh_protos.nats_connection import NATS_ERRORS
from qpfmesh_protos.settings import NatsSettings, check_token
from qpfmesh_protos.telemetry import log_context

_T = TypeVar("_T")
_FAILURES = Counter("qpfmesh_bus_failures", "Batches given up.", ["solver", "code"])
_SECONDS = Histogram("qpfmesh_bus_batch_seconds", "From a batch to its answers.", ["solver"])
_seconds_of = cache(_SECONDS.labels)


class NatsTransport:
    """One connection, on a thread of its own, for any number of jobs. Any thread may call it."""

    def __init__(
        self,
        settings: NatsSettings,
        policy: RetryPolicy | None = None,
        listener: UseListener | None = None,
    ) -> None:
        self._listener = UseListener() if listener is None else listener
        self._settings = settings
        self._policy = policy or RetryPolicy()
        self._closing = asyncio.Event()
        self._closed = False
        self._short_rounds: dict[str, ShortRounds] = {}
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        opened: Future[Endpoint] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(opened)), name="qpfmesh-nats", daemon=True
        )
        self._thread.start()
        self._endpoint = opened.result()
        return self

    def __exit__(self, *exception: object) -> None:
        """Rounds in progress raise Cancelled."""
        with self._lock:
            self._closed = True
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def for_job(
        self, job: str, *, worker_timeout: Callable[[str], float] | None = None
    ) -> "JobTransport":
        """`worker_timeout` replaces the policy's. It takes a solver, and is asked at each look."""
        timeout = worker_timeout or (lambda solver: self._policy.worker_timeout)
        check_token("a job's id", job)
        return JobTransport(self._endpoint, job, timeout, self._submit, self._short_rounds)

    def served(self) -> list[ServedSolver]:
        return self._submit(self._endpoint.registry.served()).result()

    def withdraw(self, job: str) -> None:
        """Stop the job's tasks and paid calls, whoever sent them, if NATS can be reached."""
        self._submit(self._endpoint.withdraw(check_token("a job's id", job))).result()

    def charges(self, job: str) -> list[tuple[str, Charge]]:
        """The job's paid charges of the last day, with their solvers, whoever sent the tasks."""
        try:
            return self._submit(self._endpoint.charges(check_token("a job's id", job))).result()
        except NATS_ERRORS as error:
            raise UnavailableError(f"cannot read the charges of job {job}: {error}") from error

    def drain(self, name: str) -> list[str]:
        """Tell a worker, `lab/id`, or a whole lab to finish and exit. Returns the workers told."""
        return self._submit(self._endpoint.drain(name)).result()

    def _submit(self, call: Coroutine[Any, Any, _T]) -> Future[_T]:
        with self._lock:
            if self._closed:
                call.close()
                raise Cancelled
            return asyncio.run_coroutine_threadsafe(call, self._loop)

    async def _serve(self, opened: Future[Endpoint]) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            endpoint = await Endpoint.open(self._settings, self._policy, self._listener)
        except Exception as error:
            opened.set_exception(error)
            return
        opened.set_result(endpoint)
        await self._closing.wait()
        await endpoint.close()


class JobTransport:
    """One job's `Transport`."""

    def __init__(
        self,
        endpoint: Endpoint,
        job: str,
        worker_timeout: Callable[[str], float],
        submit: Callable[[Coroutine[Any, Any, Any]], Future[Any]],
        short_rounds: dict[str, ShortRounds],
    ) -> None:
        self._endpoint = endpoint
        self._job = job
        self._submit = submit
        self._short_rounds = short_rounds  # by solver, and shared by all jobs
        self._worker_timeout = worker_timeout
        self._dealings: dict[str, Dealings] = {}
        self._calls: set[Future[Any] | Part] = set()
        self._cancelled = False
        self._lock = threading.Lock()

    @property
    def waiting_for(self) -> tuple[str, ...]:
        """The solvers that the round in progress has no worker for."""
        return tuple(name for name, own in list(self._dealings.items()) if own.waiting)

    def describe(self, spec: str) -> tuple[str, Capabilities]:
        timeout = self._endpoint.policy.solver_timeout
        solver = self._call(self._endpoint.registry.find(spec, timeout))
        dealings = self._dealings_with(solver.name)
        dealings.paid, dealings.itemises = solver.capabilities.paid, solver.capabilities.itemises
        return solver.name, solver.capabilities

    def solve(self, batches: Sequence[Batch]) -> list[Solved | QpfmeshError]:
        if len(batches) == 1 and (solved := self._solve_if_short(batches[0])):
            return [solved]
        return self._call(self._solve_all(batches))

    def cancel(self) -> None:
        """Stop what is queued or running, without waiting. From now on, calls raise Cancelled."""
        with self._lock:
            self._cancelled = True
            for call in self._calls:
                call.cancel()

    def close(self) -> None:
        self.cancel()

    def _dealings_with(self, solver: str) -> Dealings:
        if solver not in self._dealings:
            self._dealings[solver] = Dealings(self._job, self._worker_timeout)
        return self._dealings[solver]

    def _solve_if_short(self, batch: Batch) -> Solved | None:
        """None if the batch is to be delivered in the usual way."""
        began, dealings = time.perf_counter(), self._dealings_with(batch.solver)
        expected = dealings.pace.expected_seconds(batch)
        if dealings.paid or dealings.itemises or expected > SHORT_SECONDS:
            return None
        rounds = self._short_rounds[batch.solver]
        if not (parts := rounds.parts(self._job, batch, expected)):
            return None
        with self._lock:
            if self._cancelled:
                raise Cancelled
            self._calls.update(parts)
        try:
            answered = rounds.solve(parts, batch.deadline)
        finally:
            with self._lock:
                self._calls.difference_update(parts)
        if not answered:
            dealings.pace.forget()
            return None
        seconds = dealings.batch_seconds = time.perf_counter() - began
        dealings.pace.note(batch, sum(each.engine_seconds for each in answered), seconds)
        _seconds_of(batch.solver).observe(seconds)
        answers = [answer for each in answered for answer in each.answers]
        return Solved(answers, seconds, frozenset(each.worker for each in answered))

    def _call(self, coroutine: Coroutine[Any, Any, _T]) -> _T:
        with self._lock:
            if self._cancelled:
                coroutine.close()
                raise Cancelled
            self._calls.add(call := self._submit(coroutine))
        try:
            return call.result()
        except CancelledError:
            raise Cancelled from None
        finally:
            call.cancel()  # after Ctrl-C
            with self._lock:
                self._calls.remove(call)

    async def _solve_all(self, batches: Sequence[Batch]) -> list[Solved | QpfmeshError]:
        return await asyncio.gather(*map(self._solve, batches))

    async def _solve(self, batch: Batch) -> Solved | QpfmeshError:
        if batch.solver not in self._short_rounds:
            self._short_rounds[batch.solver] = ShortRounds(self._endpoint, batch.solver)
        with log_context(job=self._job, solver=batch.solver):
            try:
                solved = await deliver(self._endpoint, self._dealings_with(batch.solver), batch)
            except QpfmeshError as error:
                _FAILURES.labels(batch.solver, error.code).inc()
                return error
        _seconds_of(batch.solver).observe(solved.seconds)
        return solved
