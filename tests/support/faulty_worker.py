"""A worker process for tests, which keeps a journal and misbehaves on request.

Files in its folder steer it: `hold` or `hold-LABEL` keeps it in the middle of a solve, and
`fault-LABEL` names what it does next.
"""

import asyncio
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import nats.errors
import numpy as np

from qpfmesh_protos.catalog import load_engine
from qpfmesh_protos.engine import Engine
from qpfmesh_protos.errors import CredentialsError, TooLargeError, UnavailableError
from qpfmesh_protos.settings import NatsSettings
from qpfmesh_protos.stored_bills import StoredBills
from qpfmesh_protos.telemetry import configure_logging
from qpfmesh_services.host import hosted as hosted_module
from qpfmesh_services.host.cap import Cap, Limits
from qpfmesh_services.host.hosted import HostedEngine
from qpfmesh_services.process import serve

POISON = 666  # the seed of a subproblem that kills its worker
_ERRORS = {
    "failing": RuntimeError("token=hunter2"),
    "unreachable": UnavailableError("the device is offline"),
    "refused": CredentialsError("the vendor refused the token"),
    "too-large": TooLargeError("no embedding was found"),
}


class FaultyEngine(Engine):
    def __init__(self, inner, folder, label, paid):
        self._inner, self._folder, self._label, self._paid = inner, folder, label, paid

    def describe(self):
        return replace(self._inner.describe(), paid=self._paid)

    def solve(self, batch, settings):
        with (self._folder / "journal").open("a") as journal:
            journal.write("".join(f"{self._label} {each.seed}\n" for each in batch))
        while any((self._folder / name).exists() for name in ("hold", f"hold-{self._label}")):
            time.sleep(0.01)
        if any(each.seed == POISON for each in batch):
            os._exit(1)
        fault_file = self._folder / f"fault-{self._label}"
        fault = fault_file.read_text() if fault_file.exists() else ""
        if fault in _ERRORS:
            raise _ERRORS[fault]
        answers = self._inner.solve(batch, settings)
        if fault == "false-energy":
            return [replace(answer, energy=answer.energy - 1e6) for answer in answers]
        if fault == "garbage":
            return [replace(answer, values=np.arange(3)) for answer in answers]
        if fault == "long-memo":
            return [replace(answer, memo=bytes(3 * 2**20)) for answer in answers]
        return answers


def lose_the_first_confirmation_of_a_charge():
    write = StoredBills.write

    async def unconfirmed(*arguments, **keywords):
        StoredBills.write = write
        await write(*arguments, **keywords)
        raise nats.errors.TimeoutError

    StoredBills.write = unconfirmed


def main(solver, folder, label, *options):
    inner = load_engine("annealer:native" if "native" in options else "annealer:random")
    configure_logging("debug", "json")
    if "impatient" in options:
        hosted_module.STOP_GRACE_SECONDS = 0.2
    if "unchecked" in options:  # as a worker of the first release
        hosted_module.check_size = lambda model, answer: None
    if "unconfirmed" in options:
        lose_the_first_confirmation_of_a_charge()
    cap = Cap(Limits(subproblems=2)) if "capped" in options else None
    engine = FaultyEngine(inner, Path(folder), label, paid="paid" in options)
    hosted = HostedEngine(solver, engine, is_default=True, cap=cap)
    asyncio.run(serve([hosted], NatsSettings.from_environment(), None))


if __name__ == "__main__":
    main(*sys.argv[1:])
