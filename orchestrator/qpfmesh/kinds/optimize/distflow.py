"""Radial reconfiguration as a mixed-integer linear programme, on the DistFlow equations.

Each branch is two arcs, and each supplied bus but a source is fed by one. An arc takes `p + jq` in,
and has the squared current `(p² + q²) / v`, where `v` is its parent's squared voltage, or 0 while
it feeds nothing. That is convex, so tangents bound it from below. A bus's voltage is a sum over
its arcs, which makes a much tighter relaxation than a big M for each open branch.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet

from qpfmesh.kinds.optimize.aim import Aim
from qpfmesh.kinds.optimize.controls.switches.switchgear import Switchgear
from qpfmesh.kinds.optimize.operating_point import OperatingPoint
from qpfmesh.kinds.optimize.radial import NONE
from qpfmesh.model.admittance import sum_at
from qpfmesh.model.grid import BusKind, Flags, Floats, Integers
from qpfmesh.model.topology import generator_kinds

_TANGENTS = 1.5 ** -np.arange(1, 11)  # at first, as shares of the whole load
_HEADROOM = 1.3  # of a flow over the load, for the losses
_MOST_SQUARED_CURRENT = 25.0  # five times that of the whole load
_HIGHEST_VM_PU = 1.2
_PRECEDENCE = 100.0


class Programme:
    """Columns and rows, added in blocks."""

    def __init__(self, highs: Any) -> None:
        self.highs, self._count = highs, 0

    def columns(
        self, size: int, low: Any, high: Any, cost: Any = 0, whole: bool = False
    ) -> Integers:
        added = np.arange(self._count, self._count + size)
        vectors = (np.broadcast_to(each, size).astype(float) for each in (cost, low, high))
        self.highs.addCols(size, *vectors, 0, [], [], [])
        self.highs.changeColsIntegrality(size, added, np.full(size, whole, np.uint8))
        self._count += size
        return added

    def rows(self, low: Any, high: Any, *terms: tuple[Any, ...]) -> None:
        """A term is coefficients and columns, and their rows if not one for each in turn."""
        blocks = [
            np.broadcast_arrays(values, rows[0] if rows else np.arange(len(columns)), columns)
            for values, columns, *rows in terms
        ]
        values, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        size = max(rows.max(initial=-1) + 1, *(np.size(b) * np.ndim(b) for b in (low, high)))
        matrix = sp.csr_array((values.astype(float), (rows, columns)), (size, self._count))
        bounds = (np.broadcast_to(each, size).astype(float) for each in (low, high))
        self.highs.addRows(size, *bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)


class DistFlow:
    """Power is in units of the whole load. With `elastic`, limits may be broken at a price."""

    def __init__(
        self, highs: Any, gear: Switchgear, start: OperatingPoint, aim: Aim, elastic: bool
    ) -> None:
        grid, self._lp = start.grid, Programme(highs)
        self._gear, self._start = gear, start
        self._source = np.isin(np.arange(len(grid.buses)), gear.sources)
        branches = np.append(gear.branch, _fixed_tree(gear, self._source))
        self._branch, self._reversed = np.tile(branches, 2), np.repeat([0, 1], len(branches))
        self._parent = gear.branch_ends[self._branch, self._reversed]
        self._child = gear.branch_ends[self._branch, 1 - self._reversed]

        generators, at = grid.generators, grid.buses.positions(grid.generators.bus)
        on = generators.in_service
        output = sum_at(at[on], (generators.p_mw + 1j * generators.q_mvar)[on], len(grid.buses))
        demand = np.where(self._source, 0, grid.buses.load_mw + 1j * grid.buses.load_mvar - output)
        self._unit_mva = float(np.abs(demand).sum()) or grid.base_mva
        self._demand = demand / self._unit_mva
        self._held = self._source.copy()
        self._held[at[on & (generator_kinds(grid, at) != BusKind.PQ)]] = True
        self._held &= start.supplied

        self._add_tree()
        if aim.few_actions or aim.max_actions is not None:
            self._add_actions(aim)
        self._add_flows()
        if aim.limits:
            self._add_limits(elastic)

    def setting(self, values: Floats) -> Integers:
        """A switch between two dark buses stays as it was."""
        dark = (values[self._supplied][self._gear.ends] < 0.5).all(axis=1)
        at_start = self._start.grid.branches.in_service[self._gear.branch]
        closed = values[self._feeds].reshape(2, -1).sum(axis=0)[: len(at_start)] > 0.5
        return np.where(dark, at_start, closed).astype(np.int64)

    def suggest(self, point: OperatingPoint) -> None:
        tree = point.tree
        feeds = point.supplied[self._child] & (tree.branch[tree.place[self._child]] == self._branch)
        self._lp.highs.setSolution(len(feeds), self._feeds, feeds.astype(float))

    def tighten(self, values: Floats) -> None:
        """Add the tangents at this solution."""
        for part, flow in enumerate(self._flow):
            self._add_tangents(part, values[flow] / np.maximum(values[self._v_sent], 0.1))

    def exclude(self, values: Floats) -> None:
        """Rule out this solution's tree."""
        feeds = values[self._feeds] > 0.5
        self._lp.rows(-np.inf, feeds.sum() - 1, (np.where(feeds, 1, -1), self._feeds, 0))

    def _add_tree(self) -> None:
        lp, start, size, inf = self._lp, self._start, len(self._branch), np.inf
        load = np.maximum(start.grid.buses.demand_mw, 0) * ~start.supplied
        worth = _PRECEDENCE**2 * load / (load.max() or 1)
        self._supplied = supplied = lp.columns(len(load), start.supplied, 1, -worth, whole=True)
        self._feeds = feeds = lp.columns(size, 0, ~self._source[self._child], whole=True)
        fed = -1.0 * ~self._source, supplied
        lp.rows(0, 0, fed, (1, feeds, self._child))
        closed = [(1, one_way) for one_way in feeds.reshape(2, -1)]
        is_switch = np.arange(size // 2) < len(self._gear)
        for end in self._parent.reshape(2, -1):
            lp.rows(np.where(is_switch, -inf, 0), 0, *closed, (-1, supplied[end]))
        if (self._demand.real[~self._source] <= 0).any():  # otherwise the load does this
            unit = lp.columns(size, 0, inf)
            lp.rows(-inf, 0, (1, unit), (-len(load), feeds))
            passed_on = (1, unit, self._child), (-1, unit, self._parent)
            lp.rows(np.where(self._source, -inf, 0), 0, fed, *passed_on)

    def _add_actions(self, aim: Aim) -> None:
        gear, lp = self._gear, self._lp
        given = gear.grid.branches.in_service[gear.branch]
        acts = lp.columns(len(gear), 0, 1, float(aim.few_actions))
        sign = np.where(given, 1, -1)
        closed = [(sign, one_way[: len(gear)]) for one_way in self._feeds.reshape(2, -1)]
        for end in gear.ends.T:
            lp.rows(0, np.inf, (1, acts), *closed, (-1.0 * given, self._supplied[end]))
        lp.rows(0, aim.room(0), (1, acts, 0))

    def _add_flows(self) -> None:
        lp, start, size, inf = self._lp, self._start, len(self._branch), np.inf
        buses, branches = start.grid.buses, start.grid.branches
        feeds, parent, child = self._feeds, self._parent, self._child
        scale = self._unit_mva / start.grid.base_mva
        z = (branches.r_pu + 1j * branches.x_pu)[self._branch] * scale
        half = (branches.g_pu - 1j * branches.b_pu)[self._branch] / (2 * scale)
        shunt = (buses.shunt_mw - 1j * buses.shunt_mvar) / self._unit_mva
        tap = branches.tap[self._branch] ** 2
        sent, received = np.where(self._reversed, 1, 1 / tap), np.where(self._reversed, tap, 1)
        price = self._unit_mva / max(start.losses_mw * 4**start.halvings, 1e-6 * self._unit_mva)

        held = np.where(self._held, start.vm_pu, 0) ** 2
        rises = (
            (self._demand.view(float) < 0).any() or half.any() or shunt.any() or (tap != 1).any()
        )
        highest = max(held.max(), _HIGHEST_VM_PU**2 * rises)
        self._v = v = lp.columns(len(buses), held, np.where(self._held, held, highest))
        self._v_sent = v_sent = lp.columns(size, 0, inf, 2 * price * half.real)
        lp.rows(0, inf, (-1, v_sent), (highest * sent, feeds))
        lp.rows(0, inf, (-1, v_sent), (sent, v[parent]))
        lp.rows(-highest, inf, (1 / sent, v_sent), (-1, v[parent]), (-highest, feeds))

        self._flow = np.array([lp.columns(size, -inf, inf) for _ in "pq"])
        self._squares = np.array([lp.columns(size, 0, inf, price * z.real) for _ in "pq"])
        for number, (part, free) in enumerate(((np.real, self._source), (np.imag, self._held))):
            flow, drawn = self._flow[number], part(np.concatenate([self._demand, shunt, half]))
            unknown = (free & ~self._source).any()
            for sign in (1, -1):  # away from the sources, and toward them
                most = _HEADROOM * np.maximum(sign * drawn, 0).sum() + unknown + 0.1 * (sign > 0)
                lp.rows(-inf, 0, (sign, flow), (-most, feeds))
                for slope in _TANGENTS[most > _TANGENTS]:
                    self._add_tangents(number, np.full(size, sign * slope))
            lp.rows(
                np.where(free, -inf, 0),
                np.where(free, inf, 0),
                *((-part(self._demand), self._supplied), (-part(shunt), v)),
                *((1, flow, child), (-1, flow, parent)),
                *((-part(z), square, child) for square in self._squares),
                *((-part(half), v_sent, end) for end in (parent, child)),
            )
        lp.rows(
            np.where(self._source, -inf, 0),
            0,
            *((-1, v), (received, v_sent, child)),
            (-2 * received * z.real, self._flow[0], child),
            (-2 * received * z.imag, self._flow[1], child),
            *((received * abs(z) ** 2, square, child) for square in self._squares),
        )

    def _add_limits(self, elastic: bool) -> None:
        lp, limits, inf = self._lp, self._start.limits, np.inf
        # A held voltage that is beyond its limit is no matter of switching.
        lowest = np.where(self._held, 0, np.maximum(limits.vm_min_pu, 0) ** 2)
        highest = np.where(self._held, inf, limits.vm_max_pu**2)
        beyond = lp.columns(len(lowest), 0, inf if elastic else 0, _PRECEDENCE**3 / 2)
        lp.rows(0, inf, (1, self._v), (-lowest, self._supplied), (1, beyond))
        lp.rows(-inf, highest, (1, self._v), (-1, beyond))
        for square in self._squares:  # or a current in an open branch could prop up a voltage
            lp.rows(-inf, 0, (1, square), (-_MOST_SQUARED_CURRENT, self._feeds))

        ratings = limits.rating_mva.min(axis=0)[self._branch] / self._unit_mva
        rated = np.flatnonzero(ratings < inf)
        rating, by_power = ratings[rated], ~limits.by_current[self._branch[rated]]
        price = _PRECEDENCE**3 * self._unit_mva / self._start.grid.base_mva / (2 * rating)
        over = lp.columns(len(rated), 0, inf if elastic else 0, price)
        squares = ((1, square[rated]) for square in self._squares)
        # For a rating in MVA, `1 / v` is about `2 − v`.
        allowed = (-(rating**2) * (1 + by_power), self._feeds[rated])
        lp.rows(-inf, 0, *squares, allowed, (rating**2 * by_power, self._v_sent[rated]), (-1, over))

    def _add_tangents(self, part: int, slopes: Floats) -> None:
        """`p² / v ≥ 2 t p − t² v` for any `t`, and likewise for `q`."""
        branches = self._start.grid.branches
        matters = (branches.r_pu != 0) | (branches.x_pu != 0) | (branches.rating_mva > 0)
        arcs = np.flatnonzero(matters[self._branch] & (np.abs(slopes) > 1e-4))
        square, flow, t = self._squares[part, arcs], self._flow[part, arcs], slopes[arcs]
        self._lp.rows(0, np.inf, (1, square), (-2 * t, flow), (t**2, self._v_sent[arcs]))


def _fixed_tree(gear: Switchgear, source: Flags) -> Integers:
    """The branches without a switch, less one of each loop that they make."""
    node = np.where(source, NONE, np.arange(len(source)))
    joined, fixed = DisjointSet(node.tolist()), np.flatnonzero(gear.fixed)
    return fixed[[joined.merge(*ends) for ends in node[gear.branch_ends[fixed]].tolist()]]
