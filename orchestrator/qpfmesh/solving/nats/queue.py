"""One solver's streams, and how subproblems go into them and answers come out."""

import asyncio
import hashlib
import time
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

from google.protobuf.message import DecodeError
from nats.js.api import (
    AckPolicy,
    ConsumerConfig,
    DiscardPolicy,
    RetentionPolicy,
    StorageType,
    StreamConfig,
)
from nats.js.errors import APIError, NotFoundError
from prometheus_client import Counter

from qpfmesh.solving.transport import Batch
from qpfmesh_protos.blobs import Blobs
from qpfmesh_protos.checks import MOST_EXTRA_BYTES
from qpfmesh_protos.errors import OversizedAnswerError, SolverError
from qpfmesh_protos.nats_connection import NATS_ERRORS, Connection
from qpfmesh_protos.problems import Answer
from qpfmesh_protos.stored_bills import StoredBills, bill_key
from qpfmesh_protos.subjects import CONSUMER, SILENCE_SECONDS, VERSION, BlobStream, Subjects
from qpfmesh_protos.tallies import DAY_SECONDS
from qpfmesh_protos.v1 import bus_pb2, solver_pb2
from qpfmesh_protos.wire import (
    Structure,
    answer_from_wire,
    fill_allowance,
    fill_request,
    structures_to_wire,
)

_DATA_SECONDS = 900.0
_REUSE_SECONDS = 0.8 * _DATA_SECONDS  # a task may wait a while before its structures are read
_MOST_WORKERS = 16384  # waiting on one queue
_LISTING_SECONDS = 0.5
# All that the labs of one solver may have stored at once. It is short of a round number, since
# JetStream adds no stream once the others have reserved exactly all of `max_file_store`.
_ANSWERS_BYTES = 256 * 2**20 - 1024
_LEAST_ANSWERS_BYTES = 2**20
_NO_ROOM = 10047  # JetStream's code for a limit that it cannot reserve
_STRUCTURE_BYTES = Counter("qpfmesh_bus_structure_bytes", "Structures uploaded.", ["solver"])


class WorkQueue:
    """The queue lives in memory: a task is cheap to send again, and its sender is watching."""

    def __init__(self, connection: Connection, solver: str) -> None:
        self.subjects = Subjects(solver)
        self.data = Blobs(connection, self.subjects.data)
        self.answers = Blobs(connection, self.subjects.answers)
        self.bills = StoredBills(connection, solver)
        self.structures = UploadedStructures(self.data, solver)
        self.connection = connection
        self._jetstream = connection.jetstream
        self.exists = False
        self._listing: set[str] = set()
        self._listed_at = 0.0
        self._lock = asyncio.Lock()

    def invalidate(self) -> None:
        """The server may have lost the streams: look before the next task."""
        self.exists = False

    async def ensure(self) -> None:
        if not self.exists:
            async with self._lock:
                if not self.exists:
                    await self._create()
                    self.exists = True

    async def put(self, task_id: str, payload: bytes, *, confirm: bool) -> None:
        """Unconfirmed, it saves a message, and `holds` reveals a task that was lost."""
        publisher = self._jetstream if confirm else self.connection.client
        await publisher.publish(f"{self.subjects.work}.{task_id}", payload)

    async def holds(self, task_id: str) -> bool:
        """Whether the task was waiting or unacknowledged a moment ago."""
        async with self._lock:
            if time.monotonic() - self._listed_at > _LISTING_SECONDS:
                self._listing = await self._list()
                self._listed_at = time.monotonic()
        return f"{self.subjects.work}.{task_id}" in self._listing

    async def withdraw(self, prefix: str) -> None:
        """Remove and stop the tasks whose ids go on from `prefix` with a dot."""
        with suppress(*NATS_ERRORS):
            subject = f"{self.subjects.work}.{prefix}.>"
            version = self.connection.client.connected_server_version
            if (version.major, version.minor) >= (2, 10):
                await self._jetstream.purge_stream(self.subjects.queue, subject=subject)
            else:  # a purge on 2.9 moves the consumer past other jobs' tasks too
                await self._delete_each(subject)
        await self.notify(bus_pb2.Notice(stop=prefix))

    async def notify(self, notice: bus_pb2.Notice) -> None:
        with suppress(*NATS_ERRORS):
            await self.connection.client.publish(self.subjects.notices, notice.SerializeToString())

    async def _delete_each(self, subject: str) -> None:
        stream, sequence = self.subjects.queue, 0
        with suppress(NotFoundError):
            while True:
                task = await self._jetstream.get_msg(stream, sequence + 1, subject, next=True)
                sequence = task.seq or 0
                with suppress(APIError):  # a worker has just finished it
                    await self._jetstream.delete_msg(stream, sequence)

    async def _list(self) -> set[str]:
        try:
            info = await self._jetstream.stream_info(self.subjects.queue, subjects_filter=">")
        except NotFoundError:
            return set()
        return set(info.state.subjects or ())

    async def _create(self) -> None:
        own = self.subjects
        queue = StreamConfig(
            name=own.queue,
            subjects=[f"{own.work}.>"],
            retention=RetentionPolicy.WORK_QUEUE,
            storage=StorageType.MEMORY,
            max_age=DAY_SECONDS,
        )
        blobs = _blob_config(own.data, _DATA_SECONDS), _blob_config(own.answers, DAY_SECONDS)
        await asyncio.gather(*map(self.connection.ensure_stream, (queue, *blobs)))
        await self._limit_answers()
        consumer = ConsumerConfig(
            durable_name=CONSUMER,
            ack_policy=AckPolicy.EXPLICIT,
            ack_wait=SILENCE_SECONDS,
            max_ack_pending=-1,
            max_waiting=_MOST_WORKERS,
        )
        await self._jetstream.add_consumer(own.queue, consumer)
        await self.notify(bus_pb2.Notice(queue_ready=True))

    async def _limit_answers(self) -> None:
        """Labs write there. A full stream refuses more, since its oldest records may be bills."""
        config = (await self._jetstream.stream_info(self.subjects.answers.stream)).config
        limit = _ANSWERS_BYTES
        while (config.max_bytes or -1) < 0 and limit >= _LEAST_ANSWERS_BYTES:
            try:
                limited = replace(config, max_bytes=limit, discard=DiscardPolicy.NEW)
                config = (await self._jetstream.update_stream(limited)).config
            except APIError as error:
                if error.err_code != _NO_ROOM:
                    raise
                limit //= 4


class UploadedStructures:
    """A structure goes to the data stream once, whichever job needs it.

    Those first needed together form one `StructurePack`, so a thousand blocks cost one request.
    """

    def __init__(self, data: Blobs, solver: str) -> None:
        self._data = data
        self._solver = solver
        self._uploaded: OrderedDict[str, tuple[str, float]] = OrderedDict()  # oldest first

    async def keys_for(self, structures: Mapping[str, Structure]) -> list[str]:
        """Of the uploads that hold these structures, which are given by digest."""
        self._expire()
        keys = {self._uploaded[digest][0] for digest in structures if digest in self._uploaded}
        if new := {d: each for d, each in structures.items() if d not in self._uploaded}:
            keys.add(await self._upload(new))
        return sorted(keys)

    def known_keys(self, digests: Iterable[str]) -> set[str] | None:
        """None if any needs an upload. Any thread may call it."""
        horizon = time.monotonic() - _REUSE_SECONDS
        found = [self._uploaded.get(digest, ("", horizon)) for digest in digests]
        return {key for key, _ in found} if all(at > horizon for _, at in found) else None

    def forget(self, digests: Iterable[str]) -> None:
        for digest in digests:
            self._uploaded.pop(digest, None)

    async def _upload(self, structures: Mapping[str, Structure]) -> str:
        key = "pack." + hashlib.sha256("".join(sorted(structures)).encode()).hexdigest()
        pack = await asyncio.to_thread(_serialised, structures.values())
        await self._data.put(key, pack)
        _STRUCTURE_BYTES.labels(self._solver).inc(len(pack))
        self.forget(structures)
        self._uploaded.update(dict.fromkeys(structures, (key, time.monotonic())))
        return key

    def _expire(self) -> None:
        horizon = time.monotonic() - _REUSE_SECONDS
        while self._uploaded and next(iter(self._uploaded.values()))[1] < horizon:
            self._uploaded.popitem(last=False)


class TaskCodec:
    """Some subproblems as a task's message, and a reply as their checked answers."""

    def __init__(
        self, queue: WorkQueue, batch: Batch, job: str, orchestrator: str, paid: bool
    ) -> None:
        self.streams_used: set[Blobs] = set()  # those that hold a large request or reply of ours
        self._queue = queue
        self._batch = batch
        self._header = bus_pb2.Task(version=VERSION, job=job, orchestrator=orchestrator, paid=paid)
        self._header.shares.add(job=job, subproblems=len(batch.subproblems))
        structures = (subproblem.model.structure for subproblem in batch.subproblems)
        self._structures = {structure.digest: structure for structure in structures}

    async def encode(self, task_id: str) -> bytes:
        """The task's message, once all that it names is in the data stream."""
        await self._queue.ensure()
        task = bus_pb2.Task(pack_keys=await self._queue.structures.keys_for(self._structures))
        task.MergeFrom(self._header)
        fill_request(task.request, self._batch.subproblems, self._batch.settings)
        fill_allowance(task.request, self._batch.allowance)
        if self._batch.deadline is not None:
            task.seconds_left = max(self._batch.deadline - time.monotonic(), 0.0)
        payload = task.SerializeToString()
        if len(payload) > self._queue.connection.message_limit:
            self.streams_used.add(self._queue.data)
            await self._queue.data.put(task_id, task.request.SerializeToString())
            task.request_key = task_id
            payload = task.SerializeToString()
        return payload

    def bill_key(self) -> str:
        request = solver_pb2.SolveRequest()
        fill_request(request, self._batch.subproblems, self._batch.settings)
        return bill_key(self._header.job, request)

    def forget_uploads(self) -> None:
        self._queue.structures.forget(self._structures)

    async def decode(self, reply: bus_pb2.Reply) -> list[Answer] | None:
        """None if the answers were stored and are not to be found. False ones raise SolverError."""
        response = await self._fetch(reply) if reply.stored else reply.response
        if response is None:
            return None
        answers = list(map(answer_from_wire, response.answers))
        self._batch.check(answers)
        return answers

    async def _fetch(self, reply: bus_pb2.Reply) -> solver_pb2.SolveResponse | None:
        self.streams_used.add(self._queue.answers)
        most = sum(8 * each.model.size + MOST_EXTRA_BYTES for each in self._batch.subproblems)
        try:
            stored = await self._queue.answers.get(f"{reply.task}.{reply.worker}", most_bytes=most)
            return None if stored is None else solver_pb2.SolveResponse.FromString(stored)
        except OverflowError:
            raise OversizedAnswerError(
                f"a reply is larger than the {most:,} bytes that its answers may take"
            ) from None
        except DecodeError:
            raise SolverError("a stored reply cannot be read") from None


def _blob_config(blobs: BlobStream, seconds: float) -> StreamConfig:
    return StreamConfig(
        name=blobs.stream,
        subjects=[f"{blobs.prefix}.>"],
        storage=StorageType.FILE,
        max_age=seconds,
        max_msgs_per_subject=1,
        allow_direct=True,
    )


def _serialised(structures: Iterable[Structure]) -> bytes:
    # Two orchestrators may write one key at once, so they must write the same bytes.
    pack = bus_pb2.StructurePack(structures=structures_to_wire(structures))
    return pack.SerializeToString(deterministic=True)
