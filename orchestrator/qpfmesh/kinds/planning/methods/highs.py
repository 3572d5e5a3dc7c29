"""One call of HiGHS on a linear model."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qpfmesh.kinds.planning.decisions import Decisions
from qpfmesh.kinds.planning.linear import LinearModel
from qpfmesh.kinds.planning.problem import Bits
from qpfmesh.solving.highs import run_highs
from qpfmesh_protos.errors import BudgetError, require
from qpfmesh_protos.problems import Floats

MAX_NODES = 1000  # of one search tree: a limit that, unlike time, repeats exactly
GAP = 1e-4
_ROW_SCALE = 1000  # brings HiGHS's tolerance on a row ...
_GUARD_PU = 1e-8  # ... within this distance from each limit
_ELASTIC_COST = 1e-6  # of the sum of all costs, against 0.001 pu of excess


@dataclass(frozen=True, eq=False)
class Solution:
    values: Floats
    least_cost: float


@dataclass(frozen=True, eq=False)
class Highs:
    decisions: Decisions
    seed: int
    deadline: float  # on the monotonic clock

    def solve(
        self,
        models: Sequence[LinearModel],
        *,
        whole: bool = True,
        elastic: bool = False,
        start: Bits | None = None,
        free: np.ndarray | None = None,
    ) -> Solution | None:
        """The last model's cost under every model's rows; None if no plan is found.

        `elastic` minimises the sum of each interval's worst excess instead. Bits that are not
        `free` keep their values in `start`.
        """
        highspy, size = require("highspy", "planning"), len(self.decisions)
        cost, offset, matrix, bounds = self._programme(models, elastic)
        low, high = np.zeros(len(cost)), np.where(np.arange(len(cost)) < size, 1, np.inf)
        if start is not None and free is not None:
            low[:size], high[:size] = start * ~free, start | free
        highs = highspy.Highs()
        for option, value in self._options().items():
            highs.setOptionValue(option, value)
        highs.addCols(len(cost), cost, low, high, 0, [], [], [])
        highs.changeObjectiveOffset(offset)
        rows = (matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        highs.addRows(len(bounds), np.full(len(bounds), -np.inf), bounds, *rows)
        highs.changeColsIntegrality(size, np.arange(size), np.full(size, whole, dtype=np.uint8))
        if start is not None and free is None:
            highs.setSolution(size, np.arange(size), start.astype(np.float64))
        run_highs(highs)
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            self._seconds_left()  # a search that the clock ended says nothing of feasibility
            return None
        least_cost = info.mip_dual_bound if whole else info.objective_function_value
        return Solution(np.array(highs.getSolution().col_value[:size]), least_cost)

    def _programme(
        self, models: Sequence[LinearModel], elastic: bool
    ) -> tuple[Floats, float, sp.csr_array, Floats]:
        decisions, cost, offset = self.decisions, models[-1].cost, models[-1].offset
        models = [model.only(model.breakable) for model in models]
        matrix = sp.vstack([*(_ROW_SCALE * model.rows for model in models), decisions.owners])
        limits = [_ROW_SCALE * (model.bounds - _GUARD_PU) for model in models]
        if elastic:
            interval = np.concatenate([model.interval for model in models])
            places, intervals = (np.arange(len(interval)), interval), len(decisions.weight)
            slacks = sp.csr_array((-np.ones(len(interval)), places), (matrix.shape[0], intervals))
            matrix, offset = sp.hstack([matrix, slacks]), 0.0
            cost = np.append(_ELASTIC_COST * cost / (np.abs(cost).sum() or 1), np.ones(intervals))
        return cost, offset, sp.csr_array(matrix), np.concatenate([*limits, decisions.quota])

    def _seconds_left(self) -> float:
        if (seconds := self.deadline - time.monotonic()) <= 0:
            raise BudgetError("the budget of seconds is spent")
        return seconds

    def _options(self) -> dict[str, object]:
        return {
            "output_flag": False,
            "random_seed": self.seed % 2**31,
            "mip_rel_gap": GAP,
            "mip_max_nodes": MAX_NODES,
            "time_limit": self._seconds_left(),
        }
