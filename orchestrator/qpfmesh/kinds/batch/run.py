"""One batch: the base case first, and then its scenarios side by side, in groups or alone."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from qpfmesh.jobs.record import SolverUsage
from qpfmesh.kinds.batch.alone import Alone, OneByOne, Unassessed
from qpfmesh.kinds.batch.assessment import Assessor
from qpfmesh.kinds.batch.groups import Groups, Steps, can_group
from qpfmesh.kinds.batch.outcome import ScenarioResult
from qpfmesh.kinds.batch.result import BatchResult
from qpfmesh.kinds.batch.scenarios import Editor
from qpfmesh.kinds.batch.shared_rounds import SharedRounds
from qpfmesh.kinds.batch.spec import BatchSpec
from qpfmesh.kinds.power_flow.methods.iterate import Method, method_named
from qpfmesh.kinds.power_flow.preparation import prepared
from qpfmesh.kinds.power_flow.progress import Progress
from qpfmesh.kinds.power_flow.result import PowerFlowResult
from qpfmesh.kinds.power_flow.run import solve_on
from qpfmesh.model.admittance import build_network
from qpfmesh.model.grid import Grid
from qpfmesh.model.network import Complexes, Network
from qpfmesh.model.topology import Topology
from qpfmesh.solving.solvers import Solvers
from qpfmesh.solving.usage import cost_of
from qpfmesh.wording import counted
from qpfmesh_protos.errors import BudgetError, QpfmeshError

if TYPE_CHECKING:
    from qpfmesh.kinds.power_flow.methods.multilevel import SharedLayouts

_T = TypeVar("_T")
_WORTH_MORE_CORES = 500  # buses; below this, a group spends its time in the interpreter
_BUSES_SORTED_AT_ONCE = 2_000_000  # times scenarios; each holds its powers until it is solved
_ROUGH_MISMATCH = 0.01  # in pu, and as a share of the first: near enough for scenarios to start


class BatchRun:
    """Take its `parts` as they finish, and then its `result`."""

    base: PowerFlowResult

    def __init__(self, spec: BatchSpec, solvers: Solvers) -> None:
        self.solvers = solvers
        self.finished: dict[int, ScenarioResult] = {}
        self.stopped_by: QpfmeshError | None = None
        self._spec = spec
        self._base_so_far: list[Progress] | None = []  # until the base case has ended
        self._grid = spec.grid.scaled(spec.options.load_scale)
        self._editor = Editor(self._grid)

    def resume(self, base: PowerFlowResult, finished: Iterable[ScenarioResult]) -> None:
        """Carry on from an earlier attempt's results."""
        self._take_base(base)
        self.finished = {scenario.index: scenario for scenario in finished}

    def parts(self) -> Generator[PowerFlowResult | ScenarioResult, None, None]:
        """The base case, unless it is resumed, and then the scenarios.

        Ends early, with `stopped_by` set, when the budget is spent or the solvers are lost.
        """
        try:
            if self._base_so_far is not None and self._shares_base_rounds:
                yield from self._beside_the_base()
            if self._base_so_far is not None:
                reached = self._base_so_far[-1] if self._base_so_far else None
                yield self._take_base(self._solve_base(self.solvers, warm_start=reached))
            yield from self._after_the_base()
        except QpfmeshError as error:
            if self._base_so_far is not None:
                raise
            self.stopped_by = error

    def result(self) -> BatchResult:
        scenarios = tuple(
            self.finished.get(index)
            or ScenarioResult(index, scenario.name, "unfinished", str(self.stopped_by))
            for index, scenario in enumerate(self._spec.to_solve)
        )
        warnings = [*self._spec.warnings, *self.base.warnings, *self.solvers.warnings]
        if not self.base.converged:
            warnings.append("the base case did not converge, so no scenario started from it")
        if left := len(scenarios) - len(self.finished):
            warnings.append(f"stopped with {counted(left, 'scenario')} to go: {self.stopped_by}")
        return BatchResult(
            base=self.base,
            scenarios=scenarios,
            n_1=self._spec.n_1,
            concurrency=self._spec.width,
            rounds=self.solvers.rounds,
            seconds=self.solvers.seconds,
            solvers=tuple(map(SolverUsage.of, self.solvers.usage.values())),
            warnings=tuple(dict.fromkeys(warnings)),
            profiles=bool(self._spec.profiles),
        )

    @cached_property
    def _equations(self) -> tuple[Grid, Topology, Network]:
        grid = prepared(self._grid, replace(self._spec.options, load_scale=1.0))
        return grid, (topology := Topology.of(grid)), build_network(grid, topology)

    @cached_property
    def _layouts(self) -> "SharedLayouts":
        from qpfmesh.kinds.power_flow.methods.multilevel import SharedLayouts

        return SharedLayouts(self._equations[-1])

    @cached_property
    def _iterates(self) -> Method | None:
        if self._spec.options.method != "multilevel":
            return None
        return partial(method_named("multilevel").iterates, shared=self._layouts)

    @cached_property
    def _one_by_one(self) -> OneByOne:
        return OneByOne(self._spec, self._editor, self._iterates)

    @property
    def _shares_base_rounds(self) -> bool:
        """Where a round is one paid call, however wide, scenarios do not wait for the base case."""
        counts_subproblems = self._spec.options.budget.paid_subproblems is not None
        return self.solvers.pays_by_the_call and self._spec.width > 1 and not counts_subproblems

    def _solve_base(self, solvers: Solvers, **how: Any) -> PowerFlowResult:
        return solve_on(
            solvers, self._spec.grid, self._spec.options, iterates=self._iterates, **how
        )

    def _take_base(self, base: PowerFlowResult) -> PowerFlowResult:
        self.base, self._base_so_far, self._assessor = base, None, Assessor(self._spec, base)
        return base

    def _beside_the_base(self) -> Iterator[PowerFlowResult | ScenarioResult]:
        """If the budget cannot carry all of them, the base case is left to go on alone."""
        self._base_so_far = so_far = list[Progress]()
        works: list[Callable[[Solvers], PowerFlowResult | Unassessed | ScenarioResult]] = [
            partial(self._solve_base, on_progress=so_far.append),
            *(partial(self._solve, Alone(index)) for index in range(len(self._spec.to_solve))),
        ]
        early: deque[Unassessed | ScenarioResult] = deque()
        try:
            for outcome in self._side_by_side(works, 1):
                if isinstance(outcome, PowerFlowResult):
                    yield self._take_base(outcome)
                else:
                    early.append(outcome)
                while early and self._base_so_far is None:
                    yield self._finish(early.popleft())
        except BudgetError:
            if self._base_so_far is None:
                raise

    def _after_the_base(self) -> Iterator[ScenarioResult]:
        waiting = [i for i in range(len(self._spec.to_solve)) if i not in self.finished]
        groups = self._groups() if waiting else None
        window = max(_BUSES_SORTED_AT_ONCE // len(self._grid.buses), 1) if groups else len(waiting)
        for first in range(0, len(waiting), max(window, 1)):
            with closing(self._solved(waiting[first:][:window], groups)) as solved:
                yield from map(self._finish, solved)

    def _groups(self) -> Groups | None:
        method = self._spec.options.method
        if method not in ("multilevel", "newton") or not self.base.converged:
            return None
        _, topology, network = self._equations
        if not can_group(self._spec, topology, network):
            return None
        if method == "newton":
            steps: Steps = method_named(method).NewtonSteps(network)
        else:
            from qpfmesh.kinds.power_flow.methods.multilevel.side_by_side import MultilevelSteps

            if not MultilevelSteps.suit(self.solvers):
                return None
            steps = MultilevelSteps(network, self._layouts, self.solvers)
        base = self._equations, self.base.voltage
        return Groups(self._spec, self._editor, self._assessor, *base, steps)

    def _solved(
        self, indices: Sequence[int], groups: Groups | None
    ) -> Generator[Unassessed | ScenarioResult, None, None]:
        alone = list(map(Alone, indices))
        if groups:
            grouped, alone = groups.sorted_out(indices)
            # Where they cannot all run at once, one goes ahead, to give the others better starts.
            ahead = len(grouped) * groups.size > 2 * self._spec.width and not self.finished
            for wave in (grouped[:ahead], grouped[ahead:]):
                works = (partial(groups.solve, group) for group in wave)
                for outcomes in self._side_by_side(works, groups.size):
                    alone += [each for each in outcomes if isinstance(each, Alone)]
                    yield from (each for each in outcomes if isinstance(each, ScenarioResult))
        yield from self._side_by_side((partial(self._solve, one) for one in alone), 1)

    def _side_by_side(self, works: Iterable[Callable[[Solvers], _T]], size: int) -> Iterator[_T]:
        """The outcomes as they come. Each work is so many scenarios."""
        waiting = deque(works)
        in_turn = size == 1 or len(self._grid.buses) < _WORTH_MORE_CORES
        with closing(SharedRounds[_T](self.solvers, in_turn=in_turn)) as running:
            while waiting or running:
                self.solvers.seconds_left()  # Newton sends no round, which would check it
                if waiting and len(running) < max(self._width() // size, 1):
                    yield from running.start(waiting.popleft())
                else:
                    yield from running.round()

    def _solve(self, alone: Alone, solvers: Solvers) -> Unassessed | ScenarioResult:
        return self._one_by_one.solve(alone, self._base_voltage(), solvers)

    def _finish(self, outcome: Unassessed | ScenarioResult) -> ScenarioResult:
        if isinstance(outcome, Unassessed):
            outcome = self._one_by_one.assess(outcome, self._assessor)
        self.finished[outcome.index] = outcome
        return outcome

    def _base_voltage(self) -> Complexes | None:
        if self._base_so_far:
            return self._base_so_far[-1].voltage
        return self.base.voltage if self.base.converged else None

    def _width(self) -> float:
        """No more at once than the budget can see to their end, if each costs as the base did."""
        budget, width = self._spec.options.budget, float(self._spec.width)
        if self._base_so_far is not None:
            left = [each.max_mismatch_pu for each in self._base_so_far]
            return 1 + width if left and min(left) <= _ROUGH_MISMATCH * min(left[0], 1) else 1
        # Packed scenarios share their calls, so each takes far less device time than the base did.
        limits = budget.paid_subproblems, None if self.solvers.packs else budget.device_seconds
        spent, each = self.solvers.cost, cost_of(self.base.solvers)
        for limit, used, cost in zip(limits, spent, each, strict=True):
            if limit is not None and cost:
                width = min(width, (limit - used) // cost)
        return max(width, 1)
