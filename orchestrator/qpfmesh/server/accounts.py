"""Clients' quotas, and seeing to it that every paid call reaches the ledger.

A job opens an account before its first paid round. Any orchestrator closes it once the job has
ended and the workers' bills are in the ledger. Before each paid round, a job with a quota holds
part of what is left, so that jobs side by side, on any orchestrators, cannot pass it together.
"""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress

from qpfmesh.server.access import Access
from qpfmesh.server.store.index import JobIndex
from qpfmesh.server.store.ledger import Ledger, paid_use
from qpfmesh.solving.nats import NatsTransport, UseListener
from qpfmesh_protos.billing import UNLIMITED, Allowance, Charge
from qpfmesh_protos.errors import BudgetError, UnavailableError
from qpfmesh_protos.v1.bus_pb2 import Tally
from qpfmesh_protos.v1.hub_pb2 import Quota
from qpfmesh_protos.v1.job_store_pb2 import JobRecord, LedgerAccount

_TRIES_HELD = 3  # a round may be bought again after a worker's death
_OWNERS_KEPT = 10_000  # a reply can come after its job has been deleted
_LOOK_SECONDS = 1.0
_LAST_BILL_SECONDS = 5.0  # after a job's end, for a worker that had just taken its task
_CONFIRMATION_SECONDS = 600.0


class Accounts(UseListener):
    def __init__(self, ledger: Ledger, index: JobIndex, access: Access) -> None:
        self.ledger = ledger
        self._index = index
        self._access = access
        self._owners: OrderedDict[str, str] = OrderedDict()
        self._loop = asyncio.get_running_loop()

    def expect_charges(self, record: JobRecord) -> None:
        self._owners[record.job.id] = record.owner
        if len(self._owners) > _OWNERS_KEPT:
            self._owners.popitem(last=False)

    def on_charge(self, job: str, solver: str, charge: Charge) -> None:
        if (client := self._owner(job)) is not None:
            self._loop.call_soon_threadsafe(self.ledger.note, client, job, solver, charge)

    def on_tallies(self, solver: str, lab: str, tallies: Sequence[Tally]) -> None:
        for tally in tallies:
            if (client := self._owner(tally.job)) is not None:
                self.ledger.tally(client, solver, lab, tally)

    def stored_bytes(self, client: str) -> int:
        jobs = self._index.jobs.values()
        return sum(each.job.stored_bytes for each in jobs if each.record.owner == client)

    def check_storage(self, client: str, more: int = 0) -> None:
        limit = self._access.rights(client).stored_bytes
        if limit < math.inf and self.stored_bytes(client) + more > limit:
            raise BudgetError(
                f"this client's quota of {limit / 2**20:g} MiB stored is used; delete some jobs"
            )

    async def quotas(self, client: str) -> list[Quota]:
        rights = self._access.rights(client)
        if rights.limits_spending:
            await self.ledger.catch_up()
        subproblems, seconds = self._used(client)
        quotas = (
            ("paid_subproblems", rights.paid_subproblems, subproblems, rights.period),
            ("device_seconds", rights.device_seconds, seconds, rights.period),
            ("stored_bytes", rights.stored_bytes, self.stored_bytes(client), ""),
        )
        return [
            Quota(name=name, limit=limit, used=used, period=period)
            for name, limit, used, period in quotas
            if limit < math.inf
        ]

    async def left(self, client: str, subproblems: int) -> Allowance:
        """Of the client's quotas. Raises BudgetError unless it is enough for so many more."""
        if not (rights := self._access.rights(client)).limits_spending:
            return UNLIMITED
        await self.ledger.catch_up()
        used, seconds = self._used(client)
        period = rights.period and f" a {rights.period}"
        if used + subproblems > rights.paid_subproblems:
            raise BudgetError(
                f"this client has used {used:,} of its quota of "
                f"{rights.paid_subproblems:,.0f} paid subproblems{period}"
            )
        if seconds >= rights.device_seconds:
            raise BudgetError(
                f"this client has used its quota of {rights.device_seconds:g} "
                f"device seconds{period}"
            )
        return Allowance(rights.paid_subproblems - used, rights.device_seconds - seconds)

    async def hold(self, record: JobRecord, subproblems: int) -> Allowance | None:
        """What a paid round may cost. None while the client's other jobs hold what it needs."""
        if (left := await self.left(record.owner, subproblems)) == UNLIMITED:
            if record.folder not in self.ledger.accounts:
                await self._write(record, LedgerAccount())
                await self.ledger.catch_up()
            return UNLIMITED
        free = self._less_holds(left, record, before=math.inf)
        if free.subproblems < subproblems or free.device_seconds <= 0:
            return None
        # Only a worker knows what a round may cost in seconds, so all of those are held.
        held = Allowance(min(free.subproblems, _TRIES_HELD * subproblems), free.device_seconds)
        seconds = held.device_seconds if held.device_seconds < math.inf else 0.0
        account = LedgerAccount(held_subproblems=held.subproblems, held_device_seconds=seconds)
        place = await self._write(record, account)
        free = self._less_holds(await self.left(record.owner, 0), record, before=place)
        if held.subproblems <= free.subproblems and held.device_seconds <= free.device_seconds:
            return held
        await self.release(record)
        return None

    async def release(self, record: JobRecord) -> None:
        """Once what the round cost is in the ledger."""
        await self.ledger.save()
        await self._write(record, LedgerAccount())

    async def read_bills(self, transport: NatsTransport, client: str, job: str) -> bool:
        """Put the workers' bills in the ledger. Returns whether all are confirmed."""
        charges = await asyncio.to_thread(transport.charges, job)
        for solver, charge in charges:
            self.ledger.note(client, job, solver, charge)
        await self.ledger.save()
        return all(charge.confirmed for _, charge in charges)

    async def close_ended(self, transport: NatsTransport) -> None:
        ended_at: dict[str, float] = {}
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            now, unfinished = time.monotonic(), self._index.unfinished.values()
            ended = self.ledger.accounts.keys() - {each.record.folder for each in unfinished}
            ended_at = {key: ended_at.get(key, now) for key in ended if self._index.current}
            for key, since in ended_at.items():
                if now - since >= _LAST_BILL_SECONDS:
                    with suppress(UnavailableError):
                        await self._close(transport, key, now - since)

    def _owner(self, job: str) -> str | None:
        """On any thread."""
        if stored := self._index.jobs.get(job):
            return stored.record.owner
        return self._owners.get(job, self.ledger.owners.get(job))

    async def _close(self, transport: NatsTransport, key: str, waited: float) -> None:
        if key not in self.ledger.accounts:
            return
        _, entry = self.ledger.accounts[key]
        confirmed = await self.read_bills(transport, entry.client, entry.job)
        account = LedgerAccount(closed=confirmed or waited > _CONFIRMATION_SECONDS)
        if account != entry.account:
            await self.ledger.write_account(key, entry.client, entry.job, account)

    async def _write(self, record: JobRecord, account: LedgerAccount) -> int:
        return await self.ledger.write_account(record.folder, record.owner, record.job.id, account)

    def _used(self, client: str) -> tuple[int, float]:
        since = self._access.rights(client).period_start()
        return paid_use(self.ledger.by_client[client].values(), since)

    def _less_holds(self, left: Allowance, record: JobRecord, before: float) -> Allowance:
        holds = [
            entry.account
            for key, (place, entry) in self.ledger.accounts.items()
            if entry.client == record.owner and key != record.folder and place < before
        ]
        return Allowance(
            left.subproblems - sum(each.held_subproblems for each in holds),
            left.device_seconds - sum(each.held_device_seconds for each in holds),
        )
