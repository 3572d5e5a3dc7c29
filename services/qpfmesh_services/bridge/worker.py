"""One engine on NATS: it pulls a task, solves it and replies, sending heartbeats all along."""

import asyncio
import logging
import math
import os
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from google.protobuf.message import DecodeError
from nats.aio.msg import Msg
from nats.js.errors import APIError

from qpfmesh_protos.blobs import Blobs
from qpfmesh_protos.errors import (
    AllowanceError,
    BudgetError,
    CredentialsError,
    InputError,
    QpfmeshError,
    StoppedError,
    UnavailableError,
)
from qpfmesh_protos.nats_connection import NATS_ERRORS, Connection
from qpfmesh_protos.stopping import Stop
from qpfmesh_protos.subjects import (
    HEARTBEAT_SECONDS,
    MAX_BACKOFF_SECONDS,
    MAX_DELIVERIES,
    ROLL_CALL,
    Subjects,
)
from qpfmesh_protos.telemetry import log_context
from qpfmesh_protos.v1 import bus_pb2
from qpfmesh_protos.wire import capabilities_to_wire, charge_to_wire
from qpfmesh_services.bridge.consumer import PullConsumer
from qpfmesh_services.bridge.free_work import FreeWork
from qpfmesh_services.bridge.tasks import DataMissing, TaskSolver
from qpfmesh_services.host.hosted import HostedEngine

_FIRST_BACKOFF_SECONDS = 0.25
_PAUSE_SECONDS = 60.0  # after refused credentials or a spent quota, which last

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, connection: Connection, engine: HostedEngine) -> None:
        self._connection = connection
        self._client = connection.client
        self._engine = engine
        self._lab = connection.settings.lab
        self._id = f"{os.getpid()}-{secrets.token_hex(3)}"
        self._name = f"{self._lab}/{self._id}"
        self._subjects = Subjects(engine.name)
        self._solver = TaskSolver(connection, engine, self._name)
        self._free_work = FreeWork(connection, self._subjects, self._id)
        self._consumer = PullConsumer(connection, self._subjects, self._decline)
        self._backoff = _Backoff()
        self._leaving = asyncio.Event()
        self._current: Msg | None = None
        self._stop = Stop()  # of the current task
        self.drained = asyncio.Event()  # an operator wants its process to end

    @asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        """Work meanwhile. On the way out, finish the current task and leave the registry."""
        await self._consumer.open()
        await self._client.subscribe(ROLL_CALL, cb=self._heartbeat)
        await self._client.subscribe(self._subjects.notices, cb=self._on_notice)
        await self._heartbeat()
        await self._connection.confirm_access(f"serve {self._engine.name} as lab {self._lab!r}")
        self._connection.on_reconnect.append(self._consumer.interrupt)
        try:
            async with asyncio.TaskGroup() as group:
                heartbeats = group.create_task(self._keep_alive())
                tallies = group.create_task(self._free_work.keep_storing())
                working = group.create_task(self._work())
                try:
                    yield
                finally:
                    self.leave()
                    await asyncio.wait([working])
                    heartbeats.cancel()
                    tallies.cancel()
                    await self._heartbeat()
        except* QpfmeshError as errors:
            raise errors.exceptions[0] from None

    def leave(self) -> None:
        self._leaving.set()
        self._consumer.interrupt()

    async def _work(self) -> None:
        while not self._leaving.is_set():
            if self._backoff.remaining:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._leaving.wait(), self._backoff.remaining)
                await self._heartbeat()
            elif message := await self._consumer.pull():
                self._current, self._stop = message, Stop()
                await self._handle(message, wanted=True)
                self._current = None
        await self._consumer.close()

    async def _decline(self, message: Msg) -> None:
        if not (self._current and self._current.subject == message.subject):
            await self._handle(message, wanted=False)

    async def _handle(self, message: Msg, wanted: bool) -> None:
        """Reply, and only then acknowledge. If either is lost, the task comes again."""
        try:
            task = bus_pb2.Task.FromString(message.data)
            with log_context(job=task.job, solver=self._engine.name):
                reply = bus_pb2.Reply(handback=bus_pb2.HANDBACK_DECLINED)
                if message.metadata.num_delivered > MAX_DELIVERIES:
                    log.error("set aside a task that kills its workers")
                    reply.handback = bus_pb2.HANDBACK_DEADLY
                elif wanted:
                    reply = await self._attempt(task)
                await self._send(reply, self._task_id(message), task.orchestrator)
        except (DecodeError, *NATS_ERRORS) as error:
            log.warning("dropped a task", extra={"subject": message.subject, "error": repr(error)})
        with suppress(*NATS_ERRORS):
            await message.ack()

    async def _attempt(self, task: bus_pb2.Task) -> bus_pb2.Reply:
        if self._engine.capabilities.paid and not task.paid:
            refusal = UnavailableError("this worker costs money, but the job began on free ones")
            return bus_pb2.Reply(fault=_fault_of(refusal))
        stop, loop = self._stop, asyncio.get_running_loop()
        timed = task.HasField("seconds_left") and task.seconds_left < math.inf
        alarm = loop.call_later(task.seconds_left, self._engine.interrupt, stop) if timed else None
        try:
            reply = await self._outcome(task, stop)
        finally:
            if alarm:
                alarm.cancel()
        reply.bill.SetInParent()
        if bill := self._solver.bill:
            # Free work that failed costs nothing, and needs no confirming.
            owed = (each for each in bill.charges if each.confirmed or each.calls)
            reply.bill.charges.extend(map(charge_to_wire, owed))
        if not self._engine.capabilities.paid:
            self._free_work.count(task, reply)
        return reply

    async def _outcome(self, task: bus_pb2.Task, stop: Stop) -> bus_pb2.Reply:
        try:
            answers = await self._solver.solve(task, stop)
        except DataMissing:
            return bus_pb2.Reply(handback=bus_pb2.HANDBACK_DATA_MISSING)
        except QpfmeshError as error:
            return await self._failed(error)
        except (DecodeError, *NATS_ERRORS) as error:
            return await self._failed(UnavailableError(f"cannot read the task's data: {error!r}"))
        self._backoff.after_success()
        log.debug("solved", extra={"subproblems": len(answers)})
        reply = bus_pb2.Reply(engine_seconds=self._engine.last_seconds)
        reply.response.answers.extend(answers)
        return reply

    async def _failed(self, error: QpfmeshError) -> bus_pb2.Reply:
        if isinstance(error, StoppedError):
            log.info("stopped a task")
        else:
            log.warning("a task failed", extra={"code": error.code, "error": str(error)})
        if not isinstance(error, InputError | AllowanceError | StoppedError):
            self._backoff.after_failure(error)
            await self._heartbeat()
        return bus_pb2.Reply(fault=_fault_of(error))

    async def _send(self, reply: bus_pb2.Reply, task_id: str, orchestrator: str) -> None:
        reply.task, reply.worker = task_id, self._id
        payload = reply.SerializeToString()
        if len(payload) > self._connection.message_limit:
            answers = Blobs(self._connection, self._subjects.answers)
            try:
                await answers.put(f"{task_id}.{self._id}", reply.response.SerializeToString())
                reply.stored = True
            except APIError as error:
                full = UnavailableError(f"NATS cannot store the answers: {error.description}")
                reply.fault.CopyFrom(_fault_of(full))
            payload = reply.SerializeToString()
        await self._client.publish(self._subjects.reply(self._lab, orchestrator), payload)

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            await self._heartbeat()
            if self._current and self._client.is_connected:
                with suppress(*NATS_ERRORS):
                    await self._current.in_progress()

    async def _heartbeat(self, _roll_call: Msg | None = None) -> None:
        heartbeat = bus_pb2.Heartbeat(
            capabilities=capabilities_to_wire(self._engine.capabilities),
            is_default=self._engine.is_default,
            task=self._task_id(self._current) if self._current else "",
            pause=self._backoff.as_pause(),
            leaving=self._leaving.is_set(),
        )
        if self._client.is_connected:
            with suppress(*NATS_ERRORS):
                subject = self._subjects.heartbeat(self._lab, self._id)
                await self._client.publish(subject, heartbeat.SerializeToString())

    async def _on_notice(self, message: Msg) -> None:
        notice = bus_pb2.Notice.FromString(message.data)
        if notice.queue_ready:
            self._consumer.queue_appeared()
        elif notice.stop:
            if self._current and self._task_id(self._current).startswith(f"{notice.stop}."):
                self._engine.interrupt(self._stop)
        elif notice.worker != self._name:
            return
        elif notice.drain:
            log.info("drained by an orchestrator")
            self.drained.set()
            self.leave()
            await self._heartbeat()
        elif notice.HasField("pause"):
            log.error("paused by an orchestrator", extra={"error": notice.pause.fault.message})
            self._backoff.begin(notice.pause.fault, notice.pause.seconds)
            self._consumer.interrupt()
            await self._heartbeat()

    def _task_id(self, message: Msg) -> str:
        return message.subject.removeprefix(f"{self._subjects.work}.")


class _Backoff:
    """When a worker takes no tasks: after its own failures, or on an orchestrator's notice.

    The time doubles while failures last, which steers retries to healthy workers.
    """

    def __init__(self) -> None:
        self._until = 0.0
        self._next = _FIRST_BACKOFF_SECONDS
        self._fault = bus_pb2.Fault()

    @property
    def remaining(self) -> float:
        return max(0.0, self._until - time.monotonic())

    def as_pause(self) -> bus_pb2.Pause | None:
        seconds = self.remaining
        return bus_pb2.Pause(fault=self._fault, seconds=seconds) if seconds else None

    def begin(self, fault: bus_pb2.Fault, seconds: float) -> None:
        if seconds > self.remaining:
            self._until = time.monotonic() + min(seconds, _PAUSE_SECONDS)
            self._fault = fault

    def after_failure(self, error: QpfmeshError) -> None:
        lasting = isinstance(error, BudgetError | CredentialsError)
        self.begin(_fault_of(error), _PAUSE_SECONDS if lasting else self._next)
        self._next = min(2 * self._next, MAX_BACKOFF_SECONDS)

    def after_success(self) -> None:
        self._next = _FIRST_BACKOFF_SECONDS


def _fault_of(error: QpfmeshError) -> bus_pb2.Fault:
    return bus_pb2.Fault(code=error.code, message=str(error)[:500])
