"""Counting a worker's free work so that the ledger has it, whatever becomes of the replies."""

import asyncio
import itertools
from collections.abc import Iterator
from contextlib import suppress

from qpfmesh_protos.nats_connection import NATS_ERRORS, Connection
from qpfmesh_protos.subjects import VERSION, Subjects
from qpfmesh_protos.tallies import Tallies
from qpfmesh_protos.v1 import bus_pb2

_STORE_SECONDS = 2.0
_MOST_IN_A_MESSAGE = 1000


class FreeWork:
    def __init__(self, connection: Connection, subjects: Subjects, worker: str) -> None:
        self._connection = connection
        self._subject = f"{subjects.tallies}.{connection.settings.lab}.{worker}"
        self._tallies = Tallies()
        self._unstored: dict[str, bus_pb2.Tally] = {}  # by id

    def count(self, task: bus_pb2.Task, reply: bus_pb2.Reply) -> None:
        """Add what the reply reports to the totals of the task's jobs, and put those in it."""
        for job, subproblems, seconds in _by_job(task, reply):
            if subproblems:
                reply.tallies.append(tally := self._tallies.add(job, subproblems, seconds))
                self._unstored[tally.id] = tally

    async def keep_storing(self) -> None:
        for serial in itertools.count():
            await asyncio.sleep(_STORE_SECONDS)
            if self._unstored and self._connection.client.is_connected:
                with suppress(*NATS_ERRORS):
                    await self._store(f"{self._subject}.{serial}")

    async def _store(self, subject: str) -> None:
        tallies = list(itertools.islice(self._unstored.values(), _MOST_IN_A_MESSAGE))
        record = bus_pb2.StoredTallies(version=VERSION, tallies=tallies)
        await self._connection.jetstream.publish(subject, record.SerializeToString())
        for tally in tallies:
            if self._unstored[tally.id] is tally:
                del self._unstored[tally.id]


def _by_job(task: bus_pb2.Task, reply: bus_pb2.Reply) -> Iterator[tuple[str, int, float]]:
    """Subproblems and device seconds. Only the answers tell how to split a bill between jobs."""
    if len(task.shares) == 1:
        free = [each for each in reply.bill.charges if not each.calls]
        subproblems = sum(each.subproblems for each in free)
        yield task.shares[0].job, subproblems, sum(each.device_seconds for each in free)
        return
    answers = iter(reply.response.answers)
    for share in task.shares:
        own = list(itertools.islice(answers, share.subproblems))
        yield share.job, len(own), sum(each.device_seconds for each in own)
