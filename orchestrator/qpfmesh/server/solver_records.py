"""Looking after what workers store in their solvers' answers streams."""

import asyncio
import time
from contextlib import suppress

from qpfmesh.server.accounts import Accounts
from qpfmesh.server.store.index import JobIndex
from qpfmesh.server.store.streams import Streams
from qpfmesh_protos.errors import UnavailableError
from qpfmesh_protos.subjects import Subjects, answers_solver, paid_answers
from qpfmesh_protos.tallies import DAY_SECONDS, read_tallies

_LOOK_SECONDS = 1.0
_MOST_FILLED = 0.5  # of a stream's limit


class SolverRecords:
    def __init__(self, streams: Streams, index: JobIndex, accounts: Accounts) -> None:
        self._streams = streams
        self._index = index
        self._accounts = accounts
        self._ledger = accounts.ledger

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            with suppress(UnavailableError):
                await self._look()

    async def _look(self) -> None:
        for info in await self._streams.persist(self._streams.jetstream.streams_info):
            if (solver := answers_solver(str(info.config.name))) and info.state.messages:
                most_bytes = _MOST_FILLED * (info.config.max_bytes or -1)
                if 0 < most_bytes < info.state.bytes:
                    await self._evict(Subjects(solver), most_bytes)
                if self._index.current:
                    await self._collect_tallies(Subjects(solver), info.state.last_seq)

    async def _collect_tallies(self, own: Subjects, last: int) -> None:
        """Most have come with replies already. Each is deleted once the stored ledger has it."""
        stream, read = own.answers.stream, []
        async for message in self._streams.messages(stream, f"{own.tallies}.*.*.*", 0):
            lab = str(message.subject).split(".")[-3]
            self._accounts.on_tallies(own.solver, lab, read_tallies(message.data or b""))
            read.append(message.seq or 0)
            if read[-1] >= last:
                break
        if read:
            await self._ledger.save()
        for sequence in read:
            await self._streams.remove_message(stream, sequence)

    async def _evict(self, own: Subjects, most_bytes: float) -> None:
        """Remove the bills and answers of the jobs whose accounts were closed longest ago.

        They stay while there is room: a worker that wakes late with an ended job's task finds the
        answers, and does not buy them again.
        """
        await self._ledger.catch_up()
        stream, closed = own.answers.stream, self._ledger.closed_jobs[own.solver]
        while closed and await self._bytes_in(stream) > most_bytes:
            while len(closed) > 1 and closed[0][0] < time.time() - DAY_SECONDS:
                closed.popleft()
            _, job = closed[0]
            if all(entry.job != job for _, entry in self._ledger.accounts.values()):
                await self._streams.remove(stream, f"{own.answers.prefix}.{paid_answers(job)}.>")
                # With a call's bill, a worker that returns can still cancel it at the vendor.
                if not any(each.use.unconfirmed for each in self._ledger.by_job[job].values()):
                    await self._streams.remove(stream, f"{own.bills(job)}.>")
            closed.popleft()

    async def _bytes_in(self, stream: str) -> int:
        info = await self._streams.persist(lambda: self._streams.jetstream.stream_info(stream))
        return info.state.bytes
