"""`qpfmesh estimate` beside the bills that the fakes of the vendors' clouds keep. Nothing is spent.

python -m benchmarks.costs [CASE...]
"""

import sys
import tempfile
from pathlib import Path

import pytest
from rich.console import Console
from rich.table import Table

import qpfmesh
from tests.support.vendors.dwave import FakeLeap
from tests.support.vendors.fujitsu import FakeDigitalAnnealer
from tests.support.vendors.ibm import FakeIbmCloud
from tests.support.vendors.isolation import isolate

FAKES = {
    "da:fujitsu": FakeDigitalAnnealer,
    "qpu:hybrid": FakeLeap,
    "qpu:advantage": FakeLeap,
    "qaoa:ibm": FakeIbmCloud,
}


def row(case: str, spec: str) -> list[str]:
    with FAKES[spec]() as cloud, pytest.MonkeyPatch.context() as patch:
        for name, value in cloud.environment.items():
            patch.setenv(name, value)
        if isinstance(cloud, FakeLeap):
            cloud.use_chip(16)
        elif isinstance(cloud, FakeIbmCloud):
            cloud.use_full_size()
        found, result = qpfmesh.estimate(case, solver=spec), qpfmesh.solve(case, solver=spec)
        bill = cloud.bill()
    rounds = f"{result.rounds}" + ", not converged" * (not result.converged)
    calls, seconds = str(len(bill)), f"{sum(bill):.3g}"
    return [case, spec, rounds, calls, str(found.paid_calls), seconds, str(found.device_seconds)]


def main(*cases: str) -> None:
    table = Table("case", "solver", "rounds", "calls", "estimated", "seconds", "estimated")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        isolate(patch, Path(folder))
        patch.setenv("HOME", folder)  # where IBM's SDK looks for a saved account
        for case in cases or ("case14", "case118"):
            for spec in FAKES:
                table.add_row(*row(case, spec))
    Console().print(table)


if __name__ == "__main__":
    main(*sys.argv[1:])
