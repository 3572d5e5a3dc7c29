"""What a client can do with its jobs. The gRPC servicer is a thin layer over this."""

import asyncio
import hashlib
import logging
import math
import re
import secrets
from contextlib import suppress

from grpc import StatusCode

from qpfmesh.jobs.limits import MAX_TEXT, check_limit
from qpfmesh.jobs.states import JobCancelledError
from qpfmesh.jobs.wire import fill
from qpfmesh.server import metrics
from qpfmesh.server.access import Caller
from qpfmesh.server.admission import Admission
from qpfmesh.server.attempt import note_finished
from qpfmesh.server.context import kind_of
from qpfmesh.server.hub import Hub
from qpfmesh.server.limits import shortened
from qpfmesh.server.roster import without_workers
from qpfmesh.server.scheduler import Scheduler
from qpfmesh.server.statuses import Refusal
from qpfmesh.server.store.jobs import digest, fail
from qpfmesh.server.store.ledger import summed_rows
from qpfmesh.server.store.records import Conflict, Stored
from qpfmesh.server.store.streams import StoreFullError
from qpfmesh_protos.errors import InputError, UnavailableError
from qpfmesh_protos.v1.hub_pb2 import LedgerRow
from qpfmesh_protos.v1.jobs_pb2 import JOB_STATE_QUEUED, Job, SubmitJobRequest

_ID_LENGTH = 20
_JOB_ID = re.compile(f"[0-9a-f]{{{_ID_LENGTH}}}")
_REVOCATION_SECONDS = 0.5

log = logging.getLogger(__name__)


class Operations:
    def __init__(self, hub: Hub, scheduler: Scheduler) -> None:
        self._hub = hub
        self._store = hub.for_calls
        self._index = hub.index
        self._scheduler = scheduler
        self._admission = Admission(hub)

    async def submit(self, owner: str, request: SubmitJobRequest) -> Stored:
        key, wait = request.idempotency_key, request.max_wait_seconds
        check_limit("the length of the idempotency key", len(key), MAX_TEXT)
        if not 0 <= wait < math.inf:
            raise InputError(f"max_wait_seconds must be a number from 0 up, not {wait:g}")
        self._hub.places.expect(owner)
        job_id, data = _job_id(owner, key), request.spec.SerializeToString(deterministic=True)
        stored = await self._store.records.read(job_id)
        if not stored:
            async with self._admission.place_in_queue(owner, len(data)):
                stored = await self._accept(job_id, owner, request, data)
        if stored.record.spec_digest != digest(data):
            error = InputError(f"that idempotency key belongs to job {job_id}, whose spec differs")
            raise Refusal(StatusCode.ALREADY_EXISTS, error)
        return stored

    async def find(self, caller: Caller, job_id: str) -> Stored:
        """Except to an admin, another client's job looks just like one that does not exist."""
        stored = await self._store.records.read(job_id) if _JOB_ID.fullmatch(job_id) else None
        if not (stored and (caller.admin or stored.record.owner == caller.name)):
            raise Refusal(StatusCode.NOT_FOUND, InputError(f"there is no job {job_id!r}"))
        if not stored.understood:
            error = UnavailableError(
                f"job {job_id} is stored in format {stored.record.version}, "
                "which needs a later release of the orchestrator"
            )
            raise Refusal(StatusCode.FAILED_PRECONDITION, error)
        return stored

    async def find_newer(self, caller: Caller, job_id: str, than: float) -> Stored:
        """As `find`, but the index will do if it has a revision after `than`."""
        known = self._index.jobs.get(job_id) if self._index.current else None
        ours = known and known.understood and known.record.owner == caller.name
        if known and ours and known.revision > than:
            return known
        return await self.find(caller, job_id)

    async def cancel(self, caller: Caller, job_id: str, why: str = "") -> Stored:
        while not (stored := await self.find(caller, job_id)).finished:
            record = stored.draft()
            why = why or ("" if caller.name == record.owner else f" by {caller.name or 'an admin'}")
            fail(record, JobCancelledError.code, f"job {job_id} was cancelled{why}")
            with suppress(Conflict):
                stored = await self._store.end_at_any_cost(stored, record)
                note_finished(stored.job)
                with suppress(UnavailableError):
                    await self._index.catch_up()  # so that its place in the queue is free
                if stored.job.attempts:  # its holder would do this too, unless it is dead
                    await asyncio.to_thread(self._hub.transport.withdraw, job_id)
        return stored

    async def delete(self, caller: Caller, job_id: str) -> None:
        stored = await self.find(caller, job_id)
        if not stored.finished:
            error = InputError(f"job {job_id} has not finished; cancel it first")
            raise Refusal(StatusCode.FAILED_PRECONDITION, error)
        await self._store.remove(stored)
        log.info("job deleted", extra={"job": job_id, "client": caller.name})
        with suppress(UnavailableError):
            await self._index.catch_up()  # so that its owner's quota is free

    async def jobs_of(self, caller: Caller, *, all_clients: bool) -> list[Stored]:
        if all_clients:
            caller.require_admin("list every client's jobs")
        await self._index.catch_up()
        known = (each for each in self._index.jobs.values() if each.understood)
        return [each for each in known if all_clients or each.record.owner == caller.name]

    def shown(self, stored: Stored) -> Job:
        """The job as a client sees it."""
        job = Job(client=stored.record.owner)
        job.MergeFrom(stored.job)
        if job.state == JOB_STATE_QUEUED:
            job.waiting_for[:] = absent = self._hub.roster.absent(list(job.solvers))
            job.waiting = without_workers(absent)
        return job

    def use(self, job: Job) -> list[LedgerRow]:
        (ledger := self._hub.accounts.ledger).note_tallies()
        entries = ledger.by_job.get(job.id, {}).values()
        return summed_rows(entries, job.create_time.ToNanoseconds() / 1e9, math.inf)

    async def cancel_revoked(self) -> None:
        """For ever: end the jobs of clients that no longer have a token."""
        hub, why = Caller("", admin=True), ", since its client's token was revoked"
        while True:
            await asyncio.sleep(_REVOCATION_SECONDS)
            owners = {job_id: each.record.owner for job_id, each in self._index.unfinished.items()}
            revoked = set(filter(self._hub.peers.is_revoked, set(owners.values())))
            doomed = [job_id for job_id, owner in owners.items() if owner in revoked]
            cancelling = (self.cancel(hub, job_id, why) for job_id in doomed)
            await asyncio.gather(*cancelling, return_exceptions=True)  # the next look tries again

    async def _accept(
        self, job_id: str, owner: str, request: SubmitJobRequest, data: bytes
    ) -> Stored:
        job = Job(id=job_id, kind=kind_of(request.spec), stored_bytes=len(data))
        work, job.solvers[:] = await self._admission.check(owner, request.spec)
        job.title = shortened(work.request.title, MAX_TEXT)
        fill(job.budget, work.request.options.budget)
        if request.HasField("max_wait_seconds"):
            job.max_wait_seconds = request.max_wait_seconds
        self._scheduler.expect(digest(data), work)
        try:
            stored, new = await self._store.add(
                job, owner, data, sparse_progress=request.sparse_progress
            )
        except StoreFullError:
            await self._hub.room.stop_taking_jobs()
            raise
        if new:
            metrics.SUBMITTED.labels(job.kind).inc()
            log.info("job accepted", extra={"job": job.id, "client": owner, "title": job.title})
        if job_id not in self._index.jobs:  # it is to count against the client's next one
            with suppress(UnavailableError):
                await self._index.catch_up()
        return stored


def _job_id(owner: str, key: str) -> str:
    """A key decides the id, so that creating the record is the only test for a repeat."""
    seed = f"{owner}\n{key}".encode() if key else secrets.token_bytes()
    return hashlib.sha256(seed).hexdigest()[:_ID_LENGTH]
