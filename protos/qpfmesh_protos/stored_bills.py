"""Where a paid batch's charges are kept on NATS, for workers and orchestrators alike."""

import hashlib
import json

from google.protobuf.message import DecodeError
from nats.js.errors import NotFoundError

from qpfmesh_protos.billing import Charge
from qpfmesh_protos.errors import SolverError
from qpfmesh_protos.nats_connection import Connection
from qpfmesh_protos.subjects import VERSION, Subjects
from qpfmesh_protos.v1 import bus_pb2, solver_pb2
from qpfmesh_protos.wire import MOST_CHARGES, charge_from_wire, charge_to_wire

_ONLY_IF_NEW = {"Nats-Expected-Last-Subject-Sequence": "0"}


def bill_key(job: str, request: solver_pb2.SolveRequest) -> str:
    """The same for every task that carries these subproblems, whoever sends it."""
    sha = hashlib.sha256(json.dumps([job, sorted(request.settings.items())]).encode())
    for subproblem in request.subproblems:
        sha.update(hashlib.sha256(subproblem.SerializeToString(deterministic=True)).digest())
    return sha.hexdigest()[:32]


class StoredBills:
    """In a solver's answers stream, one message for each charge: `bill.JOB.KEY.PLACE`."""

    def __init__(self, connection: Connection, solver: str) -> None:
        self._jetstream = connection.jetstream
        self._subjects = Subjects(solver)
        self._stream = self._subjects.answers.stream

    async def read(self, job: str, key: str) -> list[Charge]:
        charges: list[Charge] = []
        for place in range(MOST_CHARGES):
            subject = self._subject(job, key, place)
            try:
                message = await self._jetstream.get_msg(self._stream, subject=subject, direct=True)
                stored = bus_pb2.StoredCharge.FromString(message.data or b"")
            except NotFoundError:
                break
            except DecodeError:
                stored = bus_pb2.StoredCharge()
            if stored.version != VERSION:
                raise SolverError(f"the record {subject} is not a version {VERSION} charge")
            charges.append(charge_from_wire(stored.charge))
        return charges

    async def write(self, job: str, key: str, place: int, charge: Charge, new: bool) -> None:
        """Of two workers that write a `new` charge in one place, JetStream refuses the second."""
        record = bus_pb2.StoredCharge(version=VERSION, charge=charge_to_wire(charge))
        await self._jetstream.publish(
            self._subject(job, key, place),
            record.SerializeToString(),
            headers=dict(_ONLY_IF_NEW) if new else None,
        )

    async def keys(self, job: str) -> list[str]:
        """Of all the job's bills. A lab has no right to list them."""
        try:
            firsts = self._subject(job, "*", 0)
            info = await self._jetstream.stream_info(self._stream, subjects_filter=firsts)
        except NotFoundError:
            return []
        return [subject.split(".")[-2] for subject in info.state.subjects or ()]

    def _subject(self, job: str, key: str, place: int) -> str:
        return f"{self._subjects.bills(job)}.{key}.{place}"
