"""One record for each job, changed only by compare-and-set."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from nats.js.api import Header, RawStreamMsg
from nats.js.errors import APIError

from qpfmesh.server.store.streams import (
    CHANGE_SUBJECT,
    RECORD_SUBJECT,
    RECORDS,
    StoreFullError,
    Streams,
)
from qpfmesh_protos.errors import UnavailableError
from qpfmesh_protos.v1 import jobs_pb2
from qpfmesh_protos.v1.job_store_pb2 import JobRecord

FORMAT_VERSION = 1
PURGED = b"purged"  # the notice of a deletion that left no tombstone

_AWAIT_ROOM_SECONDS = 1.0
_UNFINISHED = (jobs_pb2.JOB_STATE_QUEUED, jobs_pb2.JOB_STATE_RUNNING)
_WRONG_REVISION = (10071, 10164)


@dataclass(frozen=True)
class Stored:
    """A record as it was at one revision. Change a `draft`, never the record itself."""

    record: JobRecord
    revision: int

    @classmethod
    def of(cls, message: RawStreamMsg | None) -> "Stored | None":
        """None if there is no message, or it is the empty one that a deletion leaves."""
        if not (message and message.data and message.seq):
            return None
        return cls(JobRecord.FromString(message.data), message.seq)

    @property
    def job(self) -> jobs_pb2.Job:
        return self.record.job

    @property
    def finished(self) -> bool:
        return self.job.state not in _UNFINISHED

    @property
    def understood(self) -> bool:
        return self.record.version == FORMAT_VERSION

    def held_by(self, token: str) -> bool:
        running = self.job.state == jobs_pb2.JOB_STATE_RUNNING
        return running and self.record.leases[-1].token == token

    def draft(self) -> JobRecord:
        draft = JobRecord()
        draft.CopyFrom(self.record)
        return draft


class Conflict(Exception):
    """Someone else wrote first. `current` is what stands now: None if the job was deleted."""

    def __init__(self, current: Stored | None) -> None:
        self.current = current


OnWrite = Callable[[Stored], None]


class Records:
    def __init__(self, streams: Streams, on_write: OnWrite) -> None:
        self._streams = streams
        self._on_write = on_write
        self._tombstones_owed: set[asyncio.Task[None]] = set()

    async def read(self, job_id: str) -> Stored | None:
        return Stored.of(await self._last(job_id))

    async def create(self, record: JobRecord) -> Stored:
        """Store a new job. If one has its id already, return that one instead."""
        revision: int | None = 0
        while not (written := await self._swap(record.job.id, record, revision or 0)):
            last = await self._last(record.job.id)
            if existing := Stored.of(last):
                return existing
            revision = last.seq if last else 0
        self._on_write(stored := Stored(record, written))
        return stored

    async def replace(self, old: Stored, new: JobRecord) -> Stored:
        """Raises Conflict unless `old` is still the latest."""
        if revision := await self._swap(old.job.id, new, old.revision):
            self._on_write(stored := Stored(new, revision))
            return stored
        current = await self.read(old.job.id)
        if current and current.record == new:  # our own write, whose answer was lost
            return current
        raise Conflict(current)

    async def delete(self, old: Stored) -> None:
        """Remove a finished job. It cannot have changed, so a conflict means that it is gone."""
        try:
            await self._swap(old.job.id, None, old.revision)
        except StoreFullError:
            await self._streams.remove(RECORDS, f"{RECORD_SUBJECT}.{old.job.id}")
            notify, subject = (
                self._streams.connection.client.publish,
                f"{CHANGE_SUBJECT}.{old.job.id}",
            )
            await self._streams.persist(lambda: notify(subject, PURGED))
            self._tombstones_owed.add(task := asyncio.create_task(self._leave_tombstone(old)))
            task.add_done_callback(self._tombstones_owed.discard)

    async def remove_tombstone(self, revision: int) -> None:
        await self._streams.remove_message(RECORDS, revision)

    async def _leave_tombstone(self, old: Stored) -> None:
        """Once there is room. Without one, a crash of NATS can bring an older revision back."""
        while True:
            with suppress(UnavailableError):
                found = Stored.of(last := await self._last(old.job.id))
                if last and not (found and found.record.folder == old.record.folder):
                    return
                if await self._swap(old.job.id, None, found.revision if found else 0):
                    return
            await asyncio.sleep(_AWAIT_ROOM_SECONDS)

    async def _last(self, job_id: str) -> RawStreamMsg | None:
        return await self._streams.message(RECORDS, f"{RECORD_SUBJECT}.{job_id}")

    async def _swap(self, job_id: str, record: JobRecord | None, revision: int) -> int | None:
        """The new revision, or None if `revision` was not the latest."""
        payload = record.SerializeToString() if record else b""

        async def publish() -> int | None:
            expected = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(revision)}
            try:
                ack = await self._streams.jetstream.publish(
                    f"{RECORD_SUBJECT}.{job_id}", payload, headers=expected
                )
            except APIError as error:
                if error.err_code in _WRONG_REVISION:
                    return None
                raise
            return ack.seq

        return await self._streams.persist(publish, await_room=record is not None)
