"""The ledger of use, which outlives the jobs, mirrored in memory.

A paid call has an entry of its own, named after the worker's charge, so any orchestrator may write
it any number of times. A lab's free work for a job has one entry a day, which holds each worker's
tally. Each orchestrator stores its own copy, and a reader takes the largest figure for each tally.
"""

import asyncio
import hashlib
import math
import secrets
from collections import defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress

from qpfmesh.server.store.streams import LEDGER, LEDGER_SUBJECT, Streams
from qpfmesh_protos.billing import Charge
from qpfmesh_protos.errors import UnavailableError
from qpfmesh_protos.tallies import DAY_SECONDS
from qpfmesh_protos.v1.bus_pb2 import Tally
from qpfmesh_protos.v1.hub_pb2 import LedgerRow
from qpfmesh_protos.v1.job_store_pb2 import LedgerAccount, LedgerEntry, LedgerTally, LedgerUse

FORMAT_VERSION = 1

_MOST_TALLIES = 20_000  # in one entry, which must fit a message
_SAVE_SECONDS = 1.0
_UNCONFIRMED = "-unconfirmed"  # a subject of its own, so that it can never replace the true figure


class Ledger:
    def __init__(self, streams: Streams) -> None:
        self.by_client: dict[str, dict[str, LedgerEntry]] = defaultdict(dict)  # then by key
        self.by_job: dict[str, dict[str, LedgerEntry]] = defaultdict(dict)
        self.accounts: dict[str, tuple[int, LedgerEntry]] = {}  # the open ones, with their places
        self.owners: dict[str, str] = {}  # by job
        # By solver: the jobs that paid for it, and when their accounts were closed.
        self.closed_jobs: dict[str, deque[tuple[float, str]]] = defaultdict(deque)
        self._streams = streams
        self._writer = secrets.token_hex(8)
        self._sequence = 0
        self._unsaved: dict[str, LedgerEntry] = {}
        self._tallied: deque[tuple[str, str, str, Tally]] = deque()
        self._reading = asyncio.Lock()
        self._saving = asyncio.Lock()

    async def follow(self) -> None:
        while True:
            with suppress(UnavailableError):
                await self.save()
            with suppress(UnavailableError):
                await self.catch_up()
            await asyncio.sleep(_SAVE_SECONDS)

    def note(self, client: str, job: str, solver: str, charge: Charge) -> None:
        """Take in a paid call. The next `save` stores it."""
        key, entry = _key(job, solver, charge.lab, charge.id), _entry(client, job)
        use = LedgerUse(
            lab=charge.lab,
            solver=solver,
            subproblems=charge.subproblems,
            paid_calls=charge.calls,
            device_seconds=charge.device_seconds,
            unconfirmed=not charge.confirmed,
        )
        earlier = self.by_job[job].get(key)
        if not earlier or (earlier.use.unconfirmed and earlier.use != use):
            entry.use.CopyFrom(use)
            self._take(key, entry)
            self._unsaved[key + _UNCONFIRMED * use.unconfirmed] = entry

    def tally(self, client: str, solver: str, lab: str, tally: Tally) -> None:
        """Take in free work, from any thread. The loop is spared a wake in each round."""
        self._tallied.append((client, solver, lab, tally))

    def note_tallies(self) -> None:
        groups = defaultdict(list)
        for _ in range(len(self._tallied)):
            client, solver, lab, tally = self._tallied.popleft()
            groups[client, tally.job, solver, lab, tally.day].append(tally)
        for (client, job, solver, lab, day), tallies in groups.items():
            key, entry = _key(job, solver, lab, day), _entry(client, job)
            if entry.time.seconds >= (midnight := (day + 1) * DAY_SECONDS):
                entry.time.FromSeconds(midnight - 1)
            entry.use.lab, entry.use.solver = lab, solver
            _raise_to(entry.use, ((each.id, each) for each in tallies))
            if self._take(key, entry):
                self._unsaved[f"{key}-{self._writer}"] = entry

    async def save(self) -> None:
        self.note_tallies()
        async with self._saving:
            for key, entry in list(self._unsaved.items()):
                await self._streams.publish(f"{LEDGER_SUBJECT}.{key}", entry.SerializeToString())
                if self._unsaved[key] is entry:
                    del self._unsaved[key]

    async def write_account(self, key: str, client: str, job: str, account: LedgerAccount) -> int:
        """Returns its place in the stream, which puts all orchestrators' holds in one order."""
        entry = _entry(client, job)
        entry.account.CopyFrom(account)
        return await self._streams.publish(f"{LEDGER_SUBJECT}.{key}", entry.SerializeToString())

    async def catch_up(self) -> None:
        """Take in every entry that was stored before this call."""
        self.note_tallies()
        async with self._reading:
            everything = f"{LEDGER_SUBJECT}.*"
            async for message in self._streams.messages(LEDGER, everything, self._sequence):
                self._sequence = message.seq or 0
                key = str(message.subject).rpartition(".")[2].partition("-")[0]
                entry = LedgerEntry.FromString(message.data or b"")
                if entry.version != FORMAT_VERSION:
                    continue
                if entry.HasField("use"):
                    self._take(key, entry)
                elif entry.account.closed:
                    self._close(key, entry)
                else:
                    self.accounts[key] = self._sequence, entry

    def _close(self, key: str, entry: LedgerEntry) -> None:
        self.accounts.pop(key, None)
        uses = (each.use for each in self.by_job.get(entry.job, {}).values())
        for solver in {use.solver for use in uses if not use.tallies}:
            self.closed_jobs[solver].append((_seconds(entry), entry.job))

    def _take(self, key: str, entry: LedgerEntry) -> bool:
        """Unless it is older than what is known: a tally only grows, and a true figure is final."""
        if earlier := self.by_job[entry.job].get(key):
            if entry.use.tallies:
                _raise_to(entry.use, earlier.use.tallies.items())
            if _progress(entry.use) <= _progress(earlier.use):
                return False
        self.by_job[entry.job][key] = self.by_client[entry.client][key] = entry
        self.owners[entry.job] = entry.client
        return True


def paid_use(entries: Iterable[LedgerEntry], since: float) -> tuple[int, float]:
    """The subproblems and device seconds that cost money, from a time since the epoch."""
    paid = [each.use for each in entries if each.use.paid_calls and _seconds(each) >= since]
    return sum(use.subproblems for use in paid), sum(use.device_seconds for use in paid)


def summed_rows(entries: Iterable[LedgerEntry], since: float, until: float) -> list[LedgerRow]:
    """One for each client, lab and solver."""
    groups = defaultdict(list)
    for entry in entries:
        if since <= _seconds(entry) < until and (entry.use.subproblems or entry.use.paid_calls):
            groups[entry.client, entry.use.lab, entry.use.solver].append(entry)
    return [
        LedgerRow(
            client=client,
            lab=lab,
            solver=solver,
            jobs=len({each.job for each in own}),
            subproblems=sum(each.use.subproblems for each in own),
            paid_subproblems=paid_use(own, since)[0],
            paid_calls=sum(each.use.paid_calls for each in own),
            device_seconds=sum(each.use.device_seconds for each in own),
            unconfirmed_calls=sum(each.use.paid_calls for each in own if each.use.unconfirmed),
            last_time=max(own, key=_seconds).time,
        )
        for (client, lab, solver), own in sorted(groups.items())
    ]


def _raise_to(use: LedgerUse, tallies: Iterable[tuple[str, Tally | LedgerTally]]) -> None:
    own = use.tallies
    for name, tally in tallies:
        if (name in own or len(own) < _MOST_TALLIES) and tally.subproblems > own[name].subproblems:
            own[name].subproblems = tally.subproblems
            own[name].device_seconds = tally.device_seconds
    use.subproblems = sum(each.subproblems for each in own.values())
    use.device_seconds = math.fsum(each.device_seconds for each in own.values())


def _key(job: str, solver: str, lab: str, name: str | int) -> str:
    return hashlib.sha256(repr((job, solver, lab, name)).encode()).hexdigest()[:24]


def _entry(client: str, job: str) -> LedgerEntry:
    entry = LedgerEntry(version=FORMAT_VERSION, client=client, job=job)
    entry.time.GetCurrentTime()
    return entry


def _seconds(entry: LedgerEntry) -> float:
    return entry.time.ToNanoseconds() / 1e9


def _progress(use: LedgerUse) -> tuple[bool, int, float]:
    return not use.unconfirmed, use.subproblems, use.device_seconds
