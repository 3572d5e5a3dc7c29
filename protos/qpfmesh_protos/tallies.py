"""A worker's running totals of free work, one for each job.

Free work is too quick to be stored task by task, as paid calls are. A total only grows, so it may
be reported any number of times and by any route: the largest figure is the true one.
"""

import secrets
import time
from collections import OrderedDict
from collections.abc import Iterable

from google.protobuf.message import DecodeError

from qpfmesh_protos.subjects import VERSION
from qpfmesh_protos.v1.bus_pb2 import StoredTallies, Tally

DAY_SECONDS = 86400

_JOBS_KEPT = 4096  # a job that comes back after it was dropped gets a new tally
_ID_CHARACTERS = 12
_MOST_SUBPROBLEMS = 2**31
_MOST_SECONDS = 1e9


class Tallies:
    def __init__(self) -> None:
        self._by_job: OrderedDict[str, Tally] = OrderedDict()

    def add(self, job: str, subproblems: int, device_seconds: float) -> Tally:
        """The job's new total. Each day has its own, since the ledger is read by days."""
        today, last = int(time.time() // DAY_SECONDS), self._by_job.pop(job, None)
        if last is None or last.day != today or last.subproblems >= _MOST_SUBPROBLEMS:
            last = Tally(id=secrets.token_hex(_ID_CHARACTERS // 2))
        self._by_job[job] = tally = Tally(
            job=job,
            id=last.id,
            day=today,
            subproblems=last.subproblems + subproblems,
            device_seconds=last.device_seconds + device_seconds,
        )
        if len(self._by_job) > _JOBS_KEPT:
            self._by_job.popitem(last=False)
        return tally


def well_formed(tallies: Iterable[Tally]) -> list[Tally]:
    """Labs write them, so a bad one is dropped and not raised."""
    return [
        each
        for each in tallies
        if len(each.id) == _ID_CHARACTERS
        and each.id.isascii()
        and 0 <= each.device_seconds <= _MOST_SECONDS
    ]


def read_tallies(record: bytes) -> list[Tally]:
    try:
        stored = StoredTallies.FromString(record)
    except DecodeError:
        return []
    return well_formed(stored.tallies) if stored.version == VERSION else []
