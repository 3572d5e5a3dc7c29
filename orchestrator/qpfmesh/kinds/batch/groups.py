"""Scenarios that leave the grid's structure as it is, solved in groups of like ones.

Such a scenario changes powers, or takes out one line that cuts nothing off. A group shares its
matrices and goes through the chord method as one array. Whatever that cannot settle is handed back,
to be solved alone.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from qpfmesh.kinds.batch.alone import Alone
from qpfmesh.kinds.batch.assessment import Assessor, Solution
from qpfmesh.kinds.batch.outcome import ScenarioResult
from qpfmesh.kinds.batch.scenarios import Editor, Scenario, TimeStep
from qpfmesh.kinds.batch.spec import BatchSpec
from qpfmesh.kinds.batch.starts import Starts
from qpfmesh.kinds.power_flow import findings, flows
from qpfmesh.kinds.power_flow.generation import reactive_output
from qpfmesh.kinds.power_flow.methods.chord import Linearisation, Variants, solve_variants
from qpfmesh.model.admittance import bus_voltage, lines_of, scheduled_output, start_from
from qpfmesh.model.grid import Flags, Grid, Integers
from qpfmesh.model.network import Complexes, Network
from qpfmesh.model.topology import Topology, bridges
from qpfmesh.solving.solvers import Solvers
from qpfmesh.solving.transport import Cancelled
from qpfmesh_protos.errors import QpfmeshError
from qpfmesh_protos.problems import LANES

_FEWEST = LANES  # scenarios, to be worth the matrices of a group
_NO_OUTAGE = -1
# The part of a complex power that each column is. What a load's other columns hold is within these.
_POWERS = {"load_mw": -1, "load_mvar": -1j, "p_mw": 1, "q_mvar": 1j}
_WITHIN_LOAD = ("netted_mw", "excess_mvar")

log = logging.getLogger(__name__)


class Steps(Protocol):
    """How a method finds the chord method's steps."""

    width: int  # scenarios in a group
    takes_outages_at: Flags  # by node

    def suit(self, solvers: Solvers) -> bool: ...
    def of(self, variants: Variants, solvers: Solvers) -> Linearisation: ...


@dataclass(frozen=True, eq=False)
class Member:
    index: int
    change: Complexes  # of the MVA into the grid, at each bus and then from each generator
    outage: int  # the branch's row


def can_group(spec: BatchSpec, topology: Topology, network: Network) -> bool:
    options = spec.options
    optional = network.zip_loads or network.distributed_slack or network.remote_control
    plain = options.recombine and options.max_iterations is None
    enough = min(spec.width, len(spec.to_solve)) >= _FEWEST and len(network.free) > 0
    return plain and enough and not optional and not len(topology.substitutes)


class Groups:
    def __init__(
        self,
        spec: BatchSpec,
        editor: Editor,
        assessor: Assessor,
        base: tuple[Grid, Topology, Network],
        voltage: Complexes,
        steps: Steps,
    ) -> None:
        """`base` is the prepared grid with its equations, and `voltage` its solution, by bus."""
        self.steps, self.size = steps, min(steps.width, spec.width)
        self._spec, self._editor, self._assessor = spec, editor, assessor
        self._grid, self._topology, self._network = grid, topology, network = base
        self._starts = Starts(network.injection, start_from(network, topology, voltage))
        self._ends = topology.node[topology.branch_from], topology.node[topology.branch_to]
        at = np.where(topology.running, topology.node[topology.generator_at], -1)
        (counted,) = np.nonzero((nodes := np.append(topology.node, at)) >= 0)
        self._to_nodes = sp.csr_array(
            (np.full(len(counted), 1 / grid.base_mva), (nodes[counted], counted)),
            shape=(network.size, len(nodes)),
        )
        # Ties' flows, and limits that move with the powers, are left to the full method's tables.
        curtails = spec.options.enforce_q_limits and spec.grid.buses.has("excess_mvar")
        self._only_starts = topology.tie.any() or len(grid.curves) > 0 or curtails

    def sorted_out(self, indices: Sequence[int]) -> tuple[list[list[Member]], list[Alone]]:
        """Groups of like total power, and the other scenarios."""
        found = {index: self._member(index, self._spec.to_solve[index]) for index in indices}
        members = [member for member in found.values() if member]
        if len(members) < _FEWEST:
            return [], list(map(Alone, indices))
        members.sort(key=lambda member: member.change.real.sum())
        groups = [members[at : at + self.size] for at in range(0, len(members), self.size)]
        # Far apart first, by their places' reversed bits, so that later ones start between them.
        groups = [
            groups[at] for at in sorted(range(len(groups)), key=lambda at: f"{at:020b}"[::-1])
        ]
        return groups, [Alone(index) for index, member in found.items() if not member]

    def solve(self, group: Sequence[Member], solvers: Solvers) -> list[ScenarioResult | Alone]:
        """If it fails, each is handed back: alone, the scenario that is at fault will show."""
        try:
            if self.steps.suit(solvers):
                return self._solve(group, solvers)
        except Cancelled:
            raise
        except Exception as error:
            if not isinstance(error, QpfmeshError):
                log.exception("a group of scenarios met a bug")
        return [Alone(member.index, rounds=solvers.rounds) for member in group]

    def _solve(self, group: Sequence[Member], solvers: Solvers) -> list[ScenarioResult | Alone]:
        # A short group is filled up with its own members, since every lane must hold a scenario.
        count = -(-len(group) // LANES) * LANES
        lanes = [group[lane * len(group) // count] for lane in range(count)]
        change = np.array([member.change for member in lanes])
        outage = np.array([member.outage for member in lanes])
        variants, tol = self._variants(change, outage), self._spec.options.tol
        linear = self.steps.of(variants, solvers)
        start = self._starts.voltages(variants.injection)
        found = solve_variants(variants, start, linear, tol, lambda: solvers.rounds)

        voltage = np.where(found.converged, found.voltage, 1)
        good = found.converged & ~findings.doubtful(self._network, voltage)
        for lane in (0, len(lanes) // 2, -1):
            if good[lane] and outage[lane] == _NO_OUTAGE:
                self._starts.add(variants.injection[:, lane], voltage[:, lane])
        by_bus = bus_voltage(self._topology, voltage).T
        solutions = self._solutions(variants, voltage, by_bus, change, outage)
        outcomes: dict[int, ScenarioResult | Alone] = {}
        for lane, (member, solution) in enumerate(zip(lanes, solutions, strict=True)):
            if (index := member.index) in outcomes:
                continue
            iterations, rounds = int(found.iterations[lane]), int(found.rounds[lane])
            if good[lane] and solution:
                counts = iterations, rounds, float(found.mismatch[lane])
                outcomes[index] = self._assessor.outcome(index, *counts, solution)
            else:
                outcomes[index] = Alone(index, by_bus[lane] if good[lane] else None, rounds)
        return list(outcomes.values())

    def _member(self, index: int, scenario: Scenario | TimeStep) -> Member | None:
        grid, outage = self._editor.grid, _NO_OUTAGE
        change = np.zeros(self._to_nodes.shape[1], dtype=np.complex128)
        for table, columns in self._editor.edited(scenario).items():
            for name, column in columns.items():
                before = getattr(getattr(grid, table), name)
                if name in _POWERS:
                    first = 0 if table == "buses" else len(grid.buses)
                    change[first : first + len(column)] += _POWERS[name] * (column - before)
                elif table == "branches":
                    (rows,) = np.nonzero(column != before)
                    if len(rows) != 1 or _switches_in(scenario) or not self._spare[rows[0]]:
                        return None
                    outage = int(rows[0])
                elif name not in _WITHIN_LOAD:
                    return None
        # The warning about an unsupplied bus gives its load, and a group writes no warnings.
        dark = change[: len(grid.buses)][~self._topology.supplied]
        return None if dark.any() else Member(index, change, outage)

    @cached_property
    def _spare(self) -> Flags:
        """By branch: the lines whose ends stay joined without them."""
        spare = self._topology.line.copy()
        start, end = (nodes[spare] for nodes in self._ends)
        allowed = (start != end) & self.steps.takes_outages_at[[start, end]].all(axis=0)
        spare[spare] = allowed & ~bridges(self._network.size, start, end)
        return spare

    def _variants(self, change: Complexes, outage: Integers) -> Variants:
        (lanes,) = np.nonzero(outage != _NO_OUTAGE)
        injection = self._network.injection[:, None] + self._to_nodes @ change.T
        lines = lines_of(self._grid, outage[lanes], *self._ends)
        return Variants(self._network, np.ascontiguousarray(injection), lines, lanes)

    def _solutions(
        self,
        variants: Variants,
        voltage: Complexes,
        by_bus: Complexes,
        change: Complexes,
        outage: Integers,
    ) -> Iterator[Solution | None]:
        """None where the full method has more to do."""
        if self._only_starts:
            yield from [None] * len(change)
            return
        grid, topology, own = self._grid, self._topology, int((self._grid.buses.id >= 0).sum())
        vm_pu = np.abs(by_bus := np.ascontiguousarray(by_bus))
        va_deg = np.angle(by_bus, deg=True) if self._spec.voltages else vm_pu[:, :0]
        mva = flows.line_flows(grid, topology, by_bus)
        mva[variants.outage_in, :, outage[variants.outage_in]] = 0
        ends = np.array([topology.branch_from, topology.branch_to])
        loading = flows.loading_percent(grid, np.abs(mva), np.where(vm_pu > 0, vm_pu, 1)[:, ends])
        losses = mva.real.sum(axis=(1, 2)).tolist()
        scheduled = scheduled_output(grid, topology).imag + change.imag[:, len(grid.buses) :]
        extra = (variants.power(voltage) - variants.injection).imag.T * grid.base_mva
        q_mvar = reactive_output(grid, topology, scheduled * topology.running, extra)
        broken = findings.violations(grid, vm_pu, loading, q_mvar, topology.running)
        for lane, violations in enumerate(broken):
            limited = self._spec.options.enforce_q_limits and "reactive_limit" in violations.kind
            figures = vm_pu[lane, :own], va_deg[lane, :own], loading[lane]
            yield None if limited else Solution(losses[lane], *figures, violations)


def _switches_in(scenario: Scenario | TimeStep) -> bool:
    return any(change.given().get("in_service") for change in scenario.changes)
