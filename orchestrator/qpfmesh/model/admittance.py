"""From a grid to its equations, and the voltages that a method starts from."""

import numpy as np
import scipy.sparse as sp

from qpfmesh.model.grid import BusKind, Flags, Floats, Grid, Integers
from qpfmesh.model.network import (
    Complexes,
    DistributedSlack,
    Lines,
    Network,
    RemoteControl,
    ZipLoads,
)
from qpfmesh.model.phase_shifts import phases
from qpfmesh.model.topology import Topology, first_of_each
from qpfmesh.wording import listed
from qpfmesh_protos.errors import InputError


def build_network(grid: Grid, topology: Topology | None = None) -> Network:
    topology = topology or Topology.of(grid)
    node, leader, size = topology.node, topology.leader, len(topology.leader)
    start, end = node[topology.branch_from], node[topology.branch_to]
    running = topology.running

    output = scheduled_output(grid, topology)[running]
    generation = sum_at(node[topology.generator_at[running]], output, size)
    load = _by_node(topology, grid.buses.load_mw + 1j * grid.buses.load_mvar)
    shunt = _by_node(topology, bus_shunts(grid, topology))
    if (loop := topology.line & (start == end)).any():
        # With both ends on one node, all that is left of a branch is an admittance to earth.
        to_earth = np.sum(lines_of(grid, loop, start, end).admittances, axis=0)
        shunt += sum_at(start[loop], to_earth, size)

    kind = topology.kind[leader]
    if remote := _remote_control(grid, topology):
        kind[remote.regulating], kind[remote.regulated] = BusKind.PQ, BusKind.PV
    return Network(
        lines=lines_of(grid, topology.line & ~loop, start, end),
        shunt=shunt,
        injection=(generation - load) / grid.base_mva,
        setpoint=setpoints(grid, topology),
        slack=np.flatnonzero(kind == BusKind.SLACK),
        pv=np.flatnonzero(kind == BusKind.PV),
        pq=np.flatnonzero(kind == BusKind.PQ),
        bus_id=grid.buses.id[leader],
        zip_loads=_zip_loads(grid, topology),
        distributed_slack=_distributed_slack(grid, topology) if grid.distributed_slack else None,
        remote_control=remote,
    )


def scheduled_output(grid: Grid, topology: Topology) -> Complexes:
    """Each generator's, in MVA at 1 pu."""
    generators = grid.generators
    output = np.where(topology.running, generators.p_mw + 1j * generators.q_mvar, 0)
    if generators.has("regulated_bus"):  # so that a node's reactive mismatch is their whole output
        output.imag[topology.regulating] = 0
    return output


def bus_zip_loads(grid: Grid) -> ZipLoads | None:
    """By bus, in MVA."""
    buses = grid.buses
    if not buses.has(
        "current_share_p", "current_share_q", "impedance_share_p", "impedance_share_q"
    ):
        return None
    current, impedance = (
        buses.load_mw * buses.filled(f"{part}_share_p")
        + 1j * buses.load_mvar * buses.filled(f"{part}_share_q")
        for part in ("current", "impedance")
    )
    return ZipLoads(current, impedance)


def slack_weights(grid: Grid, topology: Topology) -> Floats:
    """Each generator's share of its island's balance, under a distributed slack.

    A file with no weights is shared by rated power, or without ratings by scheduled power.
    """
    generators, island = grid.generators, topology.island[topology.generator_at]
    weight = generators.slack_weight
    if not len(weight):
        rating = generators.filled("p_max_mw")
        weight = (rating if np.isfinite(rating[topology.running]).all() else generators.p_mw).clip(
            0
        )
    weight = np.where(topology.running, weight, 0)
    if len(inner := np.flatnonzero((weight != 0) & (generators.bus < 0))):
        names = [generators.element[row] if generators.element else row + 1 for row in inner]
        raise InputError(
            f"{grid.name}: the slack cannot be distributed to an equivalent: "
            f"set the slack_weight of {listed('generator', names)} to 0"
        )
    on_slack = topology.regulating & (topology.kind[topology.generator_at] == BusKind.SLACK)
    alone = np.bincount(island, weight)[island] <= 0
    weight[alone] = 0
    weight[first_of_each(island, np.flatnonzero(on_slack & alone))] = 1
    total = np.bincount(island, weight)[island]
    return weight / np.where(total > 0, total, 1)


def flat_start(network: Network) -> Complexes:
    """1 pu, or the setpoint where there is one, with no angle across any line."""
    return held(network, phases(network))


def start_from(network: Network, topology: Topology, bus_voltage: Complexes) -> Complexes:
    """These voltages, one for each bus, under the setpoints.

    A bus whose voltage is zero or NaN takes a neighbour's, or failing that starts flat.
    """
    voltage, lines = bus_voltage[topology.leader], network.lines
    if (known := np.isfinite(voltage) & (voltage != 0)).all():
        return held(network, voltage)
    if not known[network.pq].any():
        return flat_start(network)
    guess, start, end = flat_start(network), lines.from_node, lines.to_node
    guess[end[known[start]]] = (voltage[start] / lines.ratio)[known[start]]
    guess[start[known[end]]] = (voltage[end] * lines.ratio)[known[end]]
    return held(network, np.where(known, voltage, guess))


def held(network: Network, voltage: Complexes) -> Complexes:
    """These voltages with the slack and PV nodes at their setpoints."""
    voltage = voltage.copy()
    voltage[network.pv] *= network.setpoint[network.pv].real / np.abs(voltage[network.pv])
    voltage[network.slack] = network.setpoint[network.slack]
    return voltage


def case_voltage(grid: Grid) -> Complexes:
    """The voltage that the file gives each bus."""
    return np.asarray(grid.buses.vm_pu * np.exp(1j * np.radians(grid.buses.va_deg)), np.complex128)


def bus_voltage(topology: Topology, voltage: Complexes) -> Complexes:
    """From nodes back to buses, with NaN where a bus is unsupplied. It may have columns."""
    unsupplied = np.full((1, *voltage.shape[1:]), complex(np.nan, np.nan))
    return np.concatenate([voltage, unsupplied])[topology.node]


def lines_of(grid: Grid, chosen: Flags | Integers, start: Integers, end: Integers) -> Lines:
    """The chosen branches, given where every branch starts and ends."""
    branches = grid.branches
    ratio = branches.tap.astype(np.complex128)
    shifted = np.flatnonzero(branches.shift_deg)
    ratio[shifted] *= np.exp(1j * np.radians(branches.shift_deg[shifted]))
    impedance, charging = branches.r_pu + 1j * branches.x_pu, branches.g_pu + 1j * branches.b_pu
    asymmetry, at_ends = None, end_shunts(grid)
    if branches.has("r_asymmetry_pu", "x_asymmetry_pu"):
        asymmetry = branches.filled("r_asymmetry_pu") + 1j * branches.filled("x_asymmetry_pu")
    return Lines(
        *(start[chosen], end[chosen], impedance[chosen], charging[chosen], ratio[chosen]),
        asymmetry=None if asymmetry is None else asymmetry[chosen],
        end_shunts=None if at_ends is None else at_ends[:, chosen],
    )


def end_shunts(grid: Grid) -> Complexes | None:
    """Each branch's further admittance to earth, at its from bus (row 0) and its to bus."""
    branches = grid.branches
    if not branches.has("g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu"):
        return None
    return np.array(
        [
            branches.filled(f"g_{end}_pu") + 1j * branches.filled(f"b_{end}_pu")
            for end in ("from", "to")
        ]
    )


def tie_shunts(grid: Grid, topology: Topology) -> Complexes:
    """All that each tie has to earth, at its from bus (row 0) and its to bus."""
    tie, at_ends = topology.tie, end_shunts(grid)
    half = (grid.branches.g_pu[tie] + 1j * grid.branches.b_pu[tie]) / 2
    return np.array([half, half]) + (0 if at_ends is None else at_ends[:, tie])


def bus_shunts(grid: Grid, topology: Topology) -> Complexes:
    """Each bus's admittance to earth, with its half of the charging of its ties."""
    buses = grid.buses
    shunt = np.asarray((buses.shunt_mw + 1j * buses.shunt_mvar) / grid.base_mva, np.complex128)
    both_ends = topology.branch_from, topology.branch_to
    for ends, of_ties in zip(both_ends, tie_shunts(grid, topology), strict=True):
        np.add.at(shunt, ends[topology.tie], of_ties)
    return shunt


def sum_at(places: Integers, values: Complexes, size: int) -> Complexes:
    totals = np.zeros(size, dtype=np.complex128)
    np.add.at(totals, places, values)
    return totals


def _by_node(topology: Topology, by_bus: Complexes) -> Complexes:
    supplied = topology.supplied
    return sum_at(topology.node[supplied], by_bus[supplied], len(topology.leader))


def setpoints(grid: Grid, topology: Topology) -> Complexes:
    """By node. Where a bus's generators disagree, the last one's setpoint holds, as in MATPOWER."""
    generators, node, leader = grid.generators, topology.node, topology.leader
    rows = np.flatnonzero(topology.regulating)
    rows = rows[
        np.argsort(
            leader[node[topology.regulated[rows]]] == topology.regulated[rows], kind="stable"
        )
    ]
    setpoint = np.ones(len(leader), dtype=np.complex128)
    setpoint[node[topology.regulated[rows]]] = generators.vm_pu[rows]
    va_deg = grid.buses.va_deg[leader]
    if generators.has("va_deg"):
        first = first_of_each(node[topology.generator_at], np.flatnonzero(topology.regulating))
        va_deg[node[topology.generator_at[first]]] = generators.va_deg[first]
    slack = topology.kind[leader] == BusKind.SLACK
    setpoint[slack] *= np.exp(1j * np.radians(va_deg[slack]))
    return setpoint


def _zip_loads(grid: Grid, topology: Topology) -> ZipLoads | None:
    """A compensator that holds no voltage is among them, as a constant impedance."""
    generators, loads = grid.generators, bus_zip_loads(grid)
    fixed = generators.filled("is_svc") & topology.running & ~topology.regulating
    if loads is None and not fixed.any():
        return None
    impedance = sum_at(
        topology.generator_at[fixed], -1j * generators.q_mvar[fixed], len(grid.buses)
    )
    parts = (loads.current, loads.impedance + impedance) if loads else (0 * impedance, impedance)
    by_node = [_by_node(topology, part) / grid.base_mva for part in parts]
    return ZipLoads(*by_node) if np.any(by_node) else None


def _distributed_slack(grid: Grid, topology: Topology) -> DistributedSlack:
    running = topology.running
    at, weights = topology.node[topology.generator_at[running]], slack_weights(grid, topology)
    island = np.unique(topology.island[topology.leader], return_inverse=True)[1]
    return DistributedSlack(island, np.bincount(at, weights[running], len(island)).astype(float))


def _remote_control(grid: Grid, topology: Topology) -> RemoteControl | None:
    if not grid.generators.has("regulated_bus"):
        return None
    own, held = topology.node[topology.generator_at], topology.node[topology.regulated]
    plants = first_of_each(own, np.flatnonzero(topology.regulating))
    own, held, share = own[plants], held[plants], grid.generators.filled("q_share")[plants]
    if not (remote := own != held).any():
        return None
    # Each group's lead is the plant on the regulated node itself, or else its first.
    size = len(topology.leader)
    lead_at = np.zeros(size, dtype=np.int64)
    leads = first_of_each(held, np.argsort(remote, kind="stable"))
    lead_at[held[leads]] = leads
    lead = lead_at[held]
    follows = lead != np.arange(len(own))
    # A lead takes the equation of the node that it holds, which may in turn have taken another's.
    taken = np.arange(size)
    taken[own[~follows]] = held[~follows]
    for _ in range(size.bit_length()):
        taken = taken[taken]
    in_proportion = sp.csr_array(
        ((share / share[lead])[follows], (own[follows], own[lead[follows]])), shape=(size, size)
    )
    equations = (sp.eye_array(size, format="csr") - in_proportion)[taken]
    return RemoteControl(own[remote], held[remote], equations)
