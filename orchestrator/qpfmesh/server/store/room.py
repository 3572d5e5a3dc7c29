"""Whether the store can take a job, and space kept back for when it cannot.

JetStream tells no client how near its limit it is, so two reserves of padding stand in for that.
When a write finds no room, the first is given up: new jobs are refused, and accepted ones go on.
When that is used too, the second is given up: jobs' data waits, and the space serves for records,
so that jobs can be cancelled and deleted. Each comes back once it fits. They lie in the store, so
all orchestrators see the same.
"""

import asyncio
import logging
import math
import time
from collections.abc import Mapping
from contextlib import suppress

from qpfmesh.server.store.blobs import JobBlobs
from qpfmesh.server.store.streams import (
    BLOB_SUBJECT,
    FULL,
    HUB,
    RECORD_SUBJECT,
    RESERVE_SUBJECT,
    StoreFullError,
    Streams,
)
from qpfmesh_protos.errors import UnavailableError
from qpfmesh_protos.subjects import DATA_STREAMS

_FOR_RECORDS, _FOR_JOBS, _MARGIN = "records", "jobs", "margin"
_PADDING = bytes(2**19)
_PARTS = {_FOR_RECORDS: 4, _FOR_JOBS: 4, _MARGIN: 2}  # a server may overshoot by a message, 1 MiB
_PROBES = (f"{RECORD_SUBJECT}.probe", f"{BLOB_SUBJECT}.probe")
_LOOK_SECONDS = 1.0
_TRY_ANYWAY_SECONDS = 10.0  # the limit may have been raised

log = logging.getLogger(__name__)


class Room:
    def __init__(self, streams: Streams) -> None:
        """`streams` must not wait for room."""
        self._streams = streams
        self._reserves: set[str] = set()
        self._failure = ""
        self._refused_at = -math.inf, 0  # when a reserve last did not fit, and the bytes in use
        self._changing = asyncio.Lock()
        self.full_at = -math.inf  # when it was last seen to be

    @property
    def problem(self) -> str:
        """Why no new job can be stored, if none can."""
        return self._failure or ("" if _FOR_JOBS in self._reserves else FULL)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            before = self.problem
            await self.look()
            if self.problem != before:
                log.warning("store changed state", extra={"problem": self.problem or "none"})

    async def look(self) -> None:
        """Write to both streams, since after a full disk one may stay broken and still be read."""
        try:
            try:
                for subject in _PROBES:
                    await self._streams.publish(subject, b"")
            except StoreFullError:
                await self.give_up_reserve()
            else:
                await self._restore()
            self._failure = ""
        except UnavailableError as error:
            self._failure = str(error)
        if self.problem:
            self.full_at = time.monotonic()

    async def write(self, store: JobBlobs, folder: str, blobs: Mapping[str, bytes]) -> bool:
        """Store an accepted job's data, if there is room."""
        while blobs and _FOR_RECORDS in self._reserves:
            reserves = self._reserves
            try:
                await store.write(folder, blobs)
                return True
            except StoreFullError:
                with suppress(UnavailableError):
                    await self.give_up_reserve(unless_changed_from=reserves)
                if self._reserves == reserves:
                    break
        return not blobs

    async def stop_taking_jobs(self) -> None:
        """Call it when a new job has found no room."""
        await self.give_up_reserve(unless_changed_from={_FOR_RECORDS, _FOR_JOBS})

    async def give_up_reserve(self, unless_changed_from: set[str] | None = None) -> None:
        """Call it when a write has found no room."""
        async with self._changing:
            self.full_at = time.monotonic()
            self._reserves = await self._present()
            if unless_changed_from in (None, self._reserves):
                name = _FOR_JOBS if _FOR_JOBS in self._reserves else _FOR_RECORDS
                # With any padding that was left when setting it aside was cut short.
                for each in {_MARGIN, _FOR_JOBS, name}:
                    await self._remove(each)
                await self._drop_structures()

    async def stored_bytes(self) -> int:
        return (await self._streams.persist(self._streams.jetstream.account_info)).storage

    async def _restore(self) -> None:
        async with self._changing:
            self._reserves = await self._present()
            missing = [name for name in (_FOR_RECORDS, _FOR_JOBS) if name not in self._reserves]
            when, in_use = self._refused_at
            overdue = time.monotonic() - when > _TRY_ANYWAY_SECONDS
            if missing and (overdue or await self.stored_bytes() < in_use - len(_PADDING)):
                for name in missing:
                    if not await self._set_aside(name):
                        self._refused_at = time.monotonic(), await self.stored_bytes()
                        return
                self._refused_at = -math.inf, 0

    async def _set_aside(self, name: str) -> bool:
        """Only with room to spare, or it would be given up again at once."""
        try:
            for each in (_MARGIN, name):
                for part in reversed(range(_PARTS[each])):
                    await self._streams.publish(f"{RESERVE_SUBJECT}.{each}.{part}", _PADDING)
            self._reserves = self._reserves | {name}
        except StoreFullError:
            await self._remove(name)
        finally:
            await self._remove(_MARGIN)
        return name in self._reserves

    async def _remove(self, name: str) -> None:
        self._reserves = self._reserves - {name}
        await self._streams.remove(HUB, f"{RESERVE_SUBJECT}.{name}.*")

    async def _present(self) -> set[str]:
        subjects = await self._streams.subjects(HUB, f"{RESERVE_SUBJECT}.*.0")
        return {subject.split(".")[-2] for subject in subjects} - {_MARGIN}

    async def _drop_structures(self) -> None:
        """They are only copies. A worker that misses one hands its task back."""
        for stream in await self._streams.persist(self._streams.jetstream.streams_info):
            if (name := str(stream.config.name)).startswith(DATA_STREAMS):
                await self._streams.remove(name, ">")
