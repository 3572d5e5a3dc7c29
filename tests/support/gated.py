"""A solver that a test can hold in mid-job, so that a fault strikes at a known moment.

`gated:free` and `gated:paid` are the native annealer behind a gate. The gate is a folder that each
job names in a solver setting, so one worker can serve many tests.
"""

import os
import time
from dataclasses import replace
from pathlib import Path

from qpfmesh_protos.catalog import lazy, load_engine
from qpfmesh_protos.engine import Engine

_CHECKOUT = Path(__file__).resolve().parents[2]


class Gate:
    """Lets a number of subproblems through, and holds the workers that bring more."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def options(self, solver="gated:free"):
        """For `SolveOptions`."""
        return {"solvers": (solver,), "solver_settings": {"gate": str(self.folder)}}

    def allow(self, subproblems):
        (self.folder / "allowed.new").write_text(str(subproblems))
        (self.folder / "allowed.new").replace(self.folder / "allowed")

    def open(self):
        (self.folder / "allowed").unlink(missing_ok=True)

    def arrivals(self):
        """For each subproblem so far, the process that received it."""
        log = self.folder / "arrivals"
        return [int(line) for line in log.read_text().split()] if log.exists() else []

    def solved(self):
        """For each batch that was solved to its end: the time, the process and the subproblems."""
        log = self.folder / "solved"
        lines = log.read_text().splitlines() if log.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    def note_solved(self, subproblems):
        with (self.folder / "solved").open("a") as log:
            log.write(f"{time.time_ns()} {os.getpid()} {subproblems}\n")

    def holder(self):
        """A process that is being held, if any."""
        arrivals = self.arrivals()
        return arrivals[-1] if len(arrivals) > self._allowed() else None

    def go_through(self, subproblems):
        with (self.folder / "arrivals").open("a") as log:
            log.write(f"{os.getpid()}\n" * subproblems)
        place = len(self.arrivals())
        while place > self._allowed():
            time.sleep(0.01)

    def _allowed(self):
        try:
            return int((self.folder / "allowed").read_text())
        except FileNotFoundError:
            return float("inf")


class GatedEngine(Engine):
    def __init__(self, paid):
        self._native = load_engine("annealer:native")
        self._paid = paid

    def describe(self):
        return replace(self._native.describe(), paid=self._paid, settings=("gate",))

    def solve(self, batch, settings):
        if "gate" not in settings:
            return self._native.solve(batch, {})
        (gate := Gate(settings["gate"])).go_through(len(batch))
        answers = self._native.solve(batch, {})
        gate.note_solved(len(batch))
        return answers


ENGINES = {
    "free": lambda: GatedEngine(paid=False),
    "paid": lambda: GatedEngine(paid=True),
    "uninstalled": lazy("vendor_sdk:Engine", extra="vendor"),
}


def installed_in(folder):
    """The environment in which a process finds the service `gated`, as it would a lab's own."""
    package = Path(folder, "gated-0.dist-info")
    package.mkdir(exist_ok=True)
    (package / "METADATA").write_text("Name: gated\nVersion: 0\n")
    (package / "entry_points.txt").write_text(f"[qpfmesh.services]\ngated = {__name__}:ENGINES\n")
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(_CHECKOUT)])}
