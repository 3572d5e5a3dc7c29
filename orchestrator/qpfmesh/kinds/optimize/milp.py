"""The classical reference for `switches`: branch and bound on HiGHS. It calls no solver.

Each solution that HiGHS finds is judged by the AC power flow, like a solver's answer. The tangents
at those solutions are then added, and HiGHS runs again, until its optimum is one that it had.
An optimum that still breaks a limit in the AC power flow is ruled out, and the search goes on.
"""

import time
from typing import Any

import numpy as np

from qpfmesh.kinds.optimize.controls.switches.switchgear import Switchgear
from qpfmesh.kinds.optimize.distflow import DistFlow
from qpfmesh.kinds.optimize.problem import Problem
from qpfmesh.kinds.optimize.search import Search
from qpfmesh.kinds.optimize.states import State
from qpfmesh.model.grid import Floats
from qpfmesh.solving.highs import run_highs
from qpfmesh_protos.errors import require

_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-5,  # of the losses at the start
    # Restarts and strong branching cost more time than they save on these models.
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
_REPORT_SECONDS = 0.5


def solve_milp(problem: Problem, search: Search, seconds: float, seed: int) -> list[str]:
    """Offer `search` each solution, and return any warnings."""
    assert problem.gear is not None
    deadline = time.monotonic() + seconds
    for elastic in (False, True):
        status = _Run(problem, problem.gear, search, seed, elastic).until(deadline)
        if "Infeasible" not in status:
            break
    if status == "kOptimal":
        return []
    if status == "kTimeLimit":
        return [f"the MILP reached its time limit of {seconds:.3g} s: a better state may exist"]
    return [f"HiGHS ended with the status {status.removeprefix('k')}: a better state may exist"]


class _Run:
    def __init__(
        self, problem: Problem, gear: Switchgear, search: Search, seed: int, elastic: bool
    ) -> None:
        self._highs = highs = require("highspy", "planning").Highs()
        for option, value in (_OPTIONS | {"random_seed": seed % 2**31}).items():
            highs.setOptionValue(option, value)
        self._model = DistFlow(highs, gear, problem.start.point, problem.aim, elastic)
        self._search, self._reported = search, 0.0
        self._strict = problem.aim.limits and not elastic
        self._found: list[Floats] = []
        highs.cbMipSolution.subscribe(self._on_solution)

    def until(self, deadline: float) -> str:
        """The name of HiGHS's last status."""
        highs, model, optima = self._highs, self._model, []
        while (seconds := deadline - time.monotonic()) > 0:
            highs.setOptionValue("time_limit", seconds)
            model.suggest(self._search.best.point)
            run_highs(highs, self._report)
            if (status := highs.getModelStatus().name) != "kOptimal":
                return status
            state = self._judge(values := np.array(highs.getSolution().col_value))
            optima.append(optimum := model.setting(values).tobytes())
            # Tangents at one solution leave it a little short of the truth, so it comes twice.
            if optima.count(optimum) > 1 + (optimum != self._search.best.settings[0].tobytes()):
                if not self._strict or (state and not state.point.violation_pu):
                    return status
                model.exclude(values)
            while self._found:
                model.tighten(self._found.pop())
        return "kTimeLimit"

    def _judge(self, values: Floats) -> State | None:
        self._found.append(values)
        return self._search.consider((self._model.setting(values),), self._search.best)

    def _on_solution(self, event: Any) -> None:
        self._judge(np.array(event.data_out.mip_solution))
        self._reported = 0.0

    def _report(self) -> None:
        if (now := time.monotonic()) > self._reported + _REPORT_SECONDS:
            self._reported = now
            self._search.report()
