"""What a user should know about a point: broken limits, the worst buses, a doubtful root."""

from itertools import pairwise

import numpy as np

from qpfmesh.kinds.power_flow.generation import beyond, q_limits
from qpfmesh.kinds.power_flow.tables import GeneratorResults, Violations, WorstBuses
from qpfmesh.model.grid import Flags, Floats, Grid, Integers
from qpfmesh.model.network import Complexes, Network
from qpfmesh.model.topology import Topology
from qpfmesh.wording import listed

WORST_BUSES = 10

_VM_TOLERANCE_PU = 1e-6
_P_TOLERANCE_MW = 1e-4
# The two roots of the stock cases meet below this, at the nose of the PV curve.
_DOUBTFUL_VM_PU = 0.75


def violations(
    grid: Grid, vm_pu: Floats, loading: Floats, q_mvar: Floats, running: Flags
) -> list[Violations]:
    """Of each scenario, whose figures are a row: by bus, by branch and by generator."""
    buses, scenarios = grid.buses, len(vm_pu)
    vm_min, vm_max = buses.vm_min_pu, buses.vm_max_pu
    limits = q_limits(grid, vm_pu[:, buses.positions(grid.generators.bus)])
    too_high = (vm_pu > vm_max + _VM_TOLERANCE_PU) & (vm_max > 0)
    checks: dict[str, tuple[Flags, Integers, Floats, Floats | float]] = {
        "undervoltage": (vm_pu < vm_min - _VM_TOLERANCE_PU, buses.id, vm_pu, vm_min),
        "overvoltage": (too_high, buses.id, vm_pu, vm_max),
        "overload": (loading > 100, np.arange(loading.shape[1]) + 1, loading, 100.0),
        "reactive_limit": (
            running & beyond(limits, q_mvar),
            np.arange(len(running)) + 1,
            q_mvar,
            q_mvar.clip(*limits),
        ),
    }
    found = []
    for kind, (broken, ids, value, limit) in enumerate(checks.values()):
        where = scenario, row = broken.nonzero()
        limit = np.broadcast_to(limit, broken.shape)[where]
        found.append((scenario, np.full(len(row), kind), ids[row], value[where], limit))
    scenario, *columns = map(np.concatenate, zip(*found, strict=True))
    order, names = np.argsort(scenario, kind="stable"), np.array(list(checks), dtype=object)
    kinds, *figures = (column[order] for column in columns)
    bounds = np.searchsorted(scenario[order], np.arange(scenarios + 1)).tolist()
    return [
        Violations(tuple(names[kinds[start:stop]]), *(each[start:stop] for each in figures))
        for start, stop in pairwise(bounds)
    ]


def worst_buses(network: Network, voltage: Complexes, base_mva: float) -> WorstBuses:
    missing = network.mismatch(voltage) * base_mva
    worst = np.argsort(-np.abs(missing), kind="stable")[:WORST_BUSES]
    worst = worst[missing[worst] != 0]
    return WorstBuses(
        network.bus_id[worst], missing.real[worst], missing.imag[worst], np.abs(voltage[worst])
    )


def overdriven(grid: Grid, topology: Topology, generators: GeneratorResults) -> list[str]:
    """The generators that we made balance an island, and that this takes past their limits."""
    at, found = topology.generator_at, []
    limits = np.array([grid.generators.filled(name) for name in ("p_min_mw", "p_max_mw")])
    for bus in topology.substitutes:
        there = topology.running & (at == bus)
        p_mw, (least, most) = generators.p_mw[there].sum(), limits[:, there].sum(axis=1)
        if not least - _P_TOLERANCE_MW <= p_mw <= most + _P_TOLERANCE_MW:
            found.append(
                f"the substitute slack at bus {grid.buses.id[bus]} gives {p_mw:.6g} MW, past its "
                f"rating of {least:g} to {most:g} MW: --islands dark leaves the island unsupplied"
            )
    past = np.abs(generators.p_mw - generators.p_mw.clip(*limits)) > _P_TOLERANCE_MW
    past &= topology.running & (generators.p_mw != grid.generators.p_mw)
    if grid.distributed_slack and past.any():
        names = listed("generator", generators.id[past])
        found.append(f"the distributed slack leaves {names} past the limits of active power")
    return found


def doubtful(network: Network, voltage: Complexes) -> Flags:
    """Whether `doubts` has any, for each column of voltages."""
    low = np.abs(voltage[network.pq]) < _DOUBTFUL_VM_PU
    return np.asarray(low.any(axis=0) | (_across(network, voltage).real < 0).any(axis=0))


def doubts(network: Network, voltage: Complexes) -> list[str]:
    """The equations have other roots than the operating point. These are their signs."""
    found = []
    load_vm = np.abs(voltage[network.pq])
    if load_vm.min(initial=1.0) < _DOUBTFUL_VM_PU:
        found.append(
            f"bus {network.bus_id[network.pq[load_vm.argmin()]]} is at {load_vm.min():.3f} pu: the "
            "grid is close to voltage collapse there, or this is a low-voltage root"
        )
    lines, across = network.lines, _across(network, voltage[:, None])[:, 0]
    if len(wide := np.flatnonzero(across.real < 0)):
        start, end = network.bus_id[[lines.from_node[wide[0]], lines.to_node[wide[0]]]]
        found.append(
            f"the angle across the branch from bus {start} to {end} is "
            f"{abs(np.angle(across[wide[0]], deg=True)):.0f}°: this root is unlikely to be stable"
        )
    return found


def _across(network: Network, voltage: Complexes) -> Complexes:
    """Its angle is that across each line, less its phase shift, for each column of voltages."""
    lines = network.lines
    return voltage[lines.from_node] * np.conj(voltage[lines.to_node] * lines.ratio[:, None])
