"""One scenario by the full method, as `solve` would. Whatever goes wrong fails only that one."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from qpfmesh.kinds.batch.assessment import Assessor
from qpfmesh.kinds.batch.outcome import ScenarioResult
from qpfmesh.kinds.batch.scenarios import Editor
from qpfmesh.kinds.batch.spec import BatchSpec
from qpfmesh.kinds.power_flow.methods.iterate import Method
from qpfmesh.kinds.power_flow.result import PowerFlowResult
from qpfmesh.kinds.power_flow.run import solve_on
from qpfmesh.model.network import Complexes
from qpfmesh.model.validate import validate
from qpfmesh.solving.options import Budget
from qpfmesh.solving.solvers import Solvers
from qpfmesh.solving.transport import Cancelled
from qpfmesh_protos.errors import QpfmeshError

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Alone:
    """A scenario for the full method."""

    index: int
    start: Complexes | None = None  # by bus; by default the base case's voltages
    rounds: int = 0  # that it has taken part in


@dataclass(frozen=True, eq=False)
class Unassessed:
    """A scenario's power flow, which may end before the base case's does."""

    alone: Alone
    flow: PowerFlowResult


class OneByOne:
    def __init__(self, spec: BatchSpec, editor: Editor, iterates: Method | None) -> None:
        self._spec, self._editor, self._iterates = spec, editor, iterates
        # The scale is in the editor's grid already, and the budget is the whole job's.
        self._options = replace(spec.options, load_scale=1.0, budget=Budget())

    def solve(
        self, alone: Alone, base_voltage: Complexes | None, solvers: Solvers
    ) -> Unassessed | ScenarioResult:
        try:
            grid = self._editor.applied(self._spec.to_solve[alone.index])
            if (start := base_voltage if alone.start is None else alone.start) is not None:
                start = np.pad(start, (0, len(grid.buses) - len(self._editor.grid.buses)))
            grid = grid if self._spec.n_1 else validate(grid)
            flow = solve_on(solvers, grid, self._options, warm_start=start, iterates=self._iterates)
        except Cancelled:
            raise
        except Exception as error:
            return self._failure(alone, solvers.rounds, error)
        return Unassessed(alone, flow)

    def assess(self, solved: Unassessed, assessor: Assessor) -> ScenarioResult:
        try:
            return assessor.assess(solved.alone.index, solved.flow, solved.alone.rounds)
        except Exception as error:
            return self._failure(solved.alone, solved.flow.rounds, error)

    def _failure(self, alone: Alone, rounds: int, error: Exception) -> ScenarioResult:
        index, reason = alone.index, str(error)
        if not isinstance(error, QpfmeshError):
            log.error("scenario %d met a bug", index, exc_info=error)
            reason = f"internal error ({type(error).__name__}); see the log"
        name = self._spec.to_solve[index].name
        return ScenarioResult(index, name, "failed", reason, rounds=alone.rounds + rounds)
