"""Which elements carry power, and the node of the equations that each bus belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from qpfmesh.model.grid import Branches, BusKind, Flags, Grid, Integers
from qpfmesh.wording import listed
from qpfmesh_protos.errors import InputError

# Across less than this, rounding a voltage to double precision alone leaves a mismatch near 1e-8.
TIE_IMPEDANCE_PU = 1e-7
UNSUPPLIED = -1


@dataclass(frozen=True, eq=False)
class Topology:
    """A bus is named here by its position in the grid's table, not by its number."""

    branch_from: Integers  # each branch's bus
    branch_to: Integers
    generator_at: Integers  # each generator's bus
    line: Flags  # the energised branches that have an impedance
    tie: Flags  # the energised branches that have none, whose two buses are one node
    running: Flags  # the generators in service on a supplied bus
    kind: Integers  # each bus's BusKind in effect: ISOLATED where it is unsupplied
    node: Integers  # each bus's node, or UNSUPPLIED
    leader: Integers  # each node's bus: of merged buses, the one that sets the voltage
    warnings: tuple[str, ...]
    regulating: Flags  # the generators that hold a voltage; any other is a fixed injection
    regulated: Integers  # the bus whose voltage each of those holds
    island: Integers  # each bus's, from 0
    substitutes: Integers  # the buses that stand in for a slack

    @classmethod
    def of(cls, grid: Grid) -> Topology:
        buses, branches = grid.buses, grid.branches
        start, end = buses.positions(branches.from_bus), buses.positions(branches.to_bus)
        at = buses.positions(grid.generators.bus)
        present = buses.kind != BusKind.ISOLATED
        closed = branches.in_service & present[start] & present[end]
        island = components(len(buses), start[closed], end[closed])
        asked = generator_kinds(grid, at)
        kind, substitutes, warnings = _kinds_in_effect(grid, island, at, asked)
        supplied = kind != BusKind.ISOLATED
        energised = closed & supplied[start]
        tie = energised & is_tie(branches)
        node, leader = _merge(kind, start[tie], end[tie])
        running = grid.generators.in_service & supplied[at]
        regulating = running & (asked != BusKind.PQ)
        regulated, overruled = _regulated_buses(grid, at, regulating, kind[leader], node, island)
        return cls(
            *(start, end, at, energised & ~tie, tie, running, kind, node, leader),
            *(warnings + overruled, regulating, regulated, island, substitutes),
        )

    @property
    def supplied(self) -> Flags:
        return self.node != UNSUPPLIED


def generator_kinds(grid: Grid, at: Integers) -> Integers:
    """What each generator makes of its bus, which is at these positions, when it runs."""
    return grid.generators.kind if grid.generators.has("kind") else grid.buses.kind[at]


def is_tie(branches: Branches) -> Flags:
    plain = (branches.tap == 1) & (branches.shift_deg == 0)
    if branches.has("r_asymmetry_pu", "x_asymmetry_pu"):
        plain &= (branches.filled("r_asymmetry_pu") == 0) & (branches.filled("x_asymmetry_pu") == 0)
    return plain & (branches.r_pu**2 + branches.x_pu**2 < TIE_IMPEDANCE_PU**2)


def components(size: int, start: Integers, end: Integers) -> Integers:
    """Label the connected parts of a graph 0, 1, 2, ..."""
    edges = (np.ones(len(start)), (start.astype(np.int32), end.astype(np.int32)))
    return connected_components(sp.csr_array(edges, shape=(size, size)), directed=False)[1]


def bridges(size: int, start: Integers, end: Integers) -> Flags:
    """Whether each edge is the only way between its ends."""
    roots = np.unique(components(size, start, end), return_index=True)[1]
    ends = np.array([np.append(start, roots), np.append(end, np.full(len(roots), size))], np.int32)
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size + 1, size + 1))
    order, parent = depth_first_order(graph, size, directed=False)
    # In a depth-first tree every edge leads up to an ancestor. Count those that leave each subtree.
    place = np.argsort(order)
    lower, upper = np.where(place[start] > place[end], (start, end), (end, start))
    leaving = np.bincount(lower, minlength=size + 1) - np.bincount(upper, minlength=size + 1)
    for node in order[:0:-1]:
        leaving[parent[node]] += leaving[node]
    return np.asarray((parent[lower] == upper) & (leaving[lower] == 1))


def first_of_each(groups: Integers, members: Integers) -> Integers:
    """The first of `members` in each group that has any, in the order of the groups."""
    return members[np.unique(groups[members], return_index=True)[1]]


def _kinds_in_effect(
    grid: Grid, island: Integers, at: Integers, asked: Integers
) -> tuple[Integers, Integers, tuple[str, ...]]:
    """Give each bus the role of its generators, and each island a slack or no supply."""
    declared, ids, on = grid.buses.kind, grid.buses.id, grid.generators.in_service
    kind = np.where(declared == BusKind.ISOLATED, declared, BusKind.PQ)
    np.maximum.at(kind, at[on], asked[on])
    has_slack = np.zeros(island.max() + 1, dtype=bool)
    has_slack[island[kind == BusKind.SLACK]] = True
    candidates = (kind == BusKind.PV) & ~has_slack[island] & (not grid.dark_islands)
    substitutes = _substitutes(grid, island, at, candidates)
    kind[substitutes] = BusKind.SLACK
    has_slack[island[substitutes]] = True
    if not has_slack.any():
        where = "as a slack" if grid.dark_islands else "on a slack or PV bus"
        raise InputError(f"{grid.name} has no source: no generator runs {where}")
    dark = ~has_slack[island]
    kind[dark] = BusKind.ISOLATED

    warnings = []
    idle = (declared == BusKind.SLACK) & (kind == BusKind.PQ)
    if idle.any() and not grid.generators.has("kind"):
        warnings.append(f"no generator runs on slack {listed('bus', ids[idle])}: solved as a load")
    if len(substitutes):
        warnings.append(
            f"substitute slack, in an island with none: {listed('bus', ids[substitutes])}"
        )
    if (lost := dark & (ids >= 0)).any():
        lost_mw = grid.buses.demand_mw[lost].clip(min=0).sum()
        warnings.append(
            f"no source reaches {listed('bus', ids[lost])}: {lost_mw:.6g} MW unsupplied"
        )
    if grid.distributed_slack:  # one reference for each island's angles is enough
        slacks = np.flatnonzero(kind == BusKind.SLACK)
        kind[np.setdiff1d(slacks, first_of_each(island, slacks))] = BusKind.PV
    return kind, substitutes, tuple(warnings)


def _substitutes(grid: Grid, island: Integers, at: Integers, candidates: Flags) -> Integers:
    """The first PV bus, as in MATPOWER, if it can balance its island, and else the largest."""
    if not candidates.any():
        return np.flatnonzero(candidates)
    generators, size = grid.generators, len(island)
    on = generators.in_service & ~generators.filled("is_svc")
    output, least, most = (
        np.bincount(at[on], generators.filled(name)[on], size)
        for name in ("p_mw", "p_min_mw", "p_max_mw")
    )
    # pandapower's compensators, equivalents and DC terminals have no power to give.
    buses = np.flatnonzero(candidates & ((most > 0) | (not grid.pandapower_sharing)))
    needed = output + np.bincount(island, grid.buses.load_mw - output)[island]
    first = first_of_each(island, buses)
    able = first[(least[first] <= needed[first]) & (needed[first] <= most[first])]
    return first_of_each(island, np.append(able, buses[np.argsort(-most[buses], kind="stable")]))


def _regulated_buses(
    grid: Grid,
    at: Integers,
    regulating: Flags,
    node_kind: Integers,
    node: Integers,
    island: Integers,
) -> tuple[Integers, tuple[str, ...]]:
    """The generators of a node all hold one bus: the first one's, if they can, or their own."""
    generators = grid.generators
    if not generators.has("regulated_bus"):
        return at, ()
    named = generators.regulated_bus
    wanted = np.where(regulating & (named >= 0), grid.buses.positions(named), at)
    own, rows = node[at], np.flatnonzero(regulating)
    first = first_of_each(own, rows)
    target = np.zeros(len(node_kind), dtype=np.int64)
    target[own[first]] = wanted[first]
    held = np.where(regulating, target[own], at)
    remote = regulating & (node[held] != own) & (island[held] == island[at])
    remote &= (node_kind[own] != BusKind.SLACK) & (node_kind[node[held]] != BusKind.SLACK)
    held = np.where(remote, held, at)
    if not (overruled := node[held] != node[wanted]).any():
        return held, ()
    where = listed("bus", np.unique(generators.bus[overruled]))
    return held, (
        f"remote voltage control from {where} is not applied, and the setpoint holds at the "
        "generator: one end is a slack, the two are not connected, or its plant names two buses",
    )


def _merge(kind: Integers, start: Integers, end: Integers) -> tuple[Integers, Integers]:
    """Each bus's node and each node's leader, with the ends of every tie merged."""
    supplied = np.flatnonzero(kind != BusKind.ISOLATED)
    node = np.full(len(kind), UNSUPPLIED)
    if len(start) == 0:
        node[supplied] = np.arange(len(supplied))
        return node, supplied
    node[supplied] = np.unique(components(len(kind), start, end)[supplied], return_inverse=True)[1]
    slack_then_pv_then_pq = supplied[np.argsort(-kind[supplied], kind="stable")]
    return node, first_of_each(node, slack_then_pv_then_pq)
