"""Resupplying dark buses: close a switch to them, and open others to take only what fits.

A bus that had supply at the start never loses it. There are few such moves, and each is large, so
each is weighed by a power flow of its own and not by a linear model.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qpfmesh.kinds.optimize.controls.control import Moves, Situation
from qpfmesh.kinds.optimize.controls.switches.switchgear import Switchgear
from qpfmesh.kinds.optimize.operating_point import OperatingPoint
from qpfmesh.kinds.optimize.radial import NONE, Tree
from qpfmesh.model.grid import Flags, Floats, Integers

_MOST_WEIGHED = 24  # switches to close, or to open, in one round
_MOST_DROPPED = 4  # parts, in a restart
_PRECEDENCE = 100.0  # of the violation over the load, and of the load over the actions


class _Move(NamedTuple):
    setting: Integers  # after it
    buses: Integers  # that gain or lose supply
    point: OperatingPoint


class Restoration:
    def __init__(self, gear: Switchgear, start: Integers, supplied: Flags) -> None:
        self._gear, self._start, self._kept = gear, start, supplied
        self._demand = np.maximum(gear.grid.buses.demand_mw, 0)
        self.needed = bool(self._demand[~supplied].any())

    def pickups(self, here: Situation) -> Moves | None:
        """For each open switch to a dark area: all of that, or the largest parts that fit."""
        if not here.point.unsupplied_mw:
            return None
        borders = here.rng.permutation(self._borders(here.point.supplied))[:_MOST_WEIGHED]
        found = [move for switch in borders for move in self._pickups_through(switch, here)]
        return self._question(here, found)

    def drops(self, here: Situation) -> Moves | None:
        """Giving up load that was picked up, for a smaller violation or fewer actions."""
        tree, over = here.point.tree, here.aim.room(self._count(here.setting)) < 0
        if not self.needed or not (over or (here.aim.limits and here.point.violation_pu)):
            return None
        tops = self._droppable(tree)
        whole_areas = ~np.isin(tree.parent[tops], tops)
        found = []
        for k in tops[np.argsort(here.rng.random(len(tops)) - whole_areas)[:_MOST_WEIGHED]]:
            setting = self._opened(here.setting, tree, [k])
            point = here.trial(setting)
            if point and (
                over or point.violation_pu < here.point.violation_pu or here.point.halvings
            ):
                found.append(_Move(setting, tree.bus[k : tree.end[k]], point))
        return self._question(here, found)

    def shaken(self, setting: Integers, rng: np.random.Generator) -> Integers:
        """Whatever the limits: take everything and drop a few parts, or the other way round."""
        if not self.needed:
            return setting
        takes_all = rng.random() < 0.5
        if takes_all:
            setting = self._with_random_pickups(setting, _MOST_WEIGHED, rng)
        for _ in range(rng.integers(1, _MOST_DROPPED + 1)):
            if len(tops := self._droppable(tree := self._gear.tree(setting))):
                setting = self._opened(setting, tree, [rng.choice(tops)])
        return setting if takes_all else self._with_random_pickups(setting, 1, rng)

    def tidied(self, setting: Integers) -> Integers:
        """A switch between two dark buses stays as it was."""
        if not self.needed:
            return setting
        dark = (self._gear.tree(setting).place[self._gear.ends] == NONE).all(axis=1)
        return np.where(dark, self._start, setting)

    def _with_random_pickups(
        self, setting: Integers, most: int, rng: np.random.Generator
    ) -> Integers:
        setting = setting.copy()
        for _ in range(most):
            if not len(borders := self._borders(self._gear.tree(setting).place != NONE)):
                break
            setting[rng.choice(borders)] = 1
        return setting

    def _borders(self, supplied: Flags) -> Integers:
        return np.flatnonzero(supplied[self._gear.ends].sum(axis=1) == 1)

    def _droppable(self, tree: Tree) -> Integers:
        """The places in the tree that a switch feeds, with only picked-up buses below."""
        kept = np.append(0, np.cumsum(self._kept[tree.bus]))
        switched = self._gear.of_branch[tree.branch] != NONE
        return np.flatnonzero(switched & (kept[tree.end] == kept[:-1]))

    def _opened(self, setting: Integers, tree: Tree, places: Sequence[int] | Integers) -> Integers:
        setting = setting.copy()
        setting[self._gear.of_branch[tree.branch[places]]] = 0
        return self.tidied(setting)

    def _pickups_through(self, switch: int, here: Situation) -> Iterator[_Move]:
        gear, closed = self._gear, here.setting.copy()
        closed[switch] = 1
        area = self._dark_area(switch, here.setting, here.point.supplied)
        if not self._demand[area.bus].any():
            # It may lead on to load, as a line does that is open at both ends.
            reached = here.point.supplied | (area.place != NONE)
            onward = np.setdiff1d(self._borders(reached), self._borders(here.point.supplied))
            if len(onward) != 1:
                return
            area = self._dark_area(onward[0], here.setting, reached)
            closed[onward] = 1

        @cache
        def fitting(cuts: tuple[int, ...]) -> _Move | None:
            taken = np.ones(len(area.bus), bool)
            for k in cuts:
                taken[k : area.end[k]] = False
            setting = self._opened(closed, area, list(cuts))
            point = here.trial(setting)
            if not point or point.halvings:
                return None
            broken = here.aim.limits and point.violation_pu > here.point.violation_pu + 1e-9
            return None if broken else _Move(setting, area.bus[taken], point)

        if whole := fitting(()):
            yield whole
            return
        places = np.flatnonzero(gear.of_branch[area.branch] != NONE)
        below = np.append(0, np.cumsum(self._demand[area.bus]))
        by_load = places[np.argsort(below[area.end[places]] - below[places], kind="stable")]
        one_cut = [(int(k),) for k in by_load]
        # All beyond some distance is cut. Cuts below a cut come to nothing.
        depth = _depths(area)
        by_depth = [
            tuple(places[depth[places] >= d].tolist()) for d in np.unique(depth[places])[::-1]
        ]
        for family in (one_cut, by_depth):  # each takes less and less
            first = bisect_left(family, True, key=lambda cuts: fitting(cuts) is not None)
            if first < len(family) and (move := fitting(family[first])):
                yield move

    def _dark_area(self, switch: int, setting: Integers, supplied: Flags) -> Tree:
        ends = self._gear.ends[switch]
        return self._gear.tree(setting, ends[~supplied[ends]])

    def _count(self, setting: Integers) -> int:
        return int(np.count_nonzero(setting != self._start))

    def _question(self, here: Situation, found: Sequence[_Move]) -> Moves | None:
        """Two moves conflict if they share a bus."""
        if not found:
            return None
        changes = np.array([move.setting - here.setting for move in found])
        entries = np.argsort(changes == 0, kind="stable")[
            :, : np.count_nonzero(changes, axis=1).max()
        ]
        actions = np.array([self._count(move.setting) for move in found]) - self._count(
            here.setting
        )
        touched = np.zeros((len(found), len(self._demand)), np.float32)
        for row, move in enumerate(found):
            touched[row, move.buses] = 1
        conflicts = touched @ touched.T > 0

        def change(figure: str) -> Floats:
            values = [getattr(move.point, figure) for move in found]
            return np.array(values) - getattr(here.point, figure)

        relief = np.maximum(-change("violation_pu"), 0) / (here.point.violation_pu or np.inf)
        relief = np.maximum(relief * here.aim.limits, change("halvings") < 0)
        load, losses = (_relative(change(name)) for name in ("unsupplied_mw", "losses_mw"))
        singles = load - _PRECEDENCE * relief + (actions + losses / 4) / _PRECEDENCE**2
        pairs = _PRECEDENCE * np.outer(relief, relief)
        for square in (pairs, conflicts):
            np.fill_diagonal(square, 0)
        return Moves(
            entries, np.take_along_axis(changes, entries, 1), actions, singles, pairs, conflicts
        )


def _relative(values: Floats) -> Floats:
    return values / (np.abs(values).max() or 1)


def _depths(tree: Tree) -> Integers:
    """A place's depth is the number of subtrees that hold it."""
    size = len(tree.bus)
    return np.cumsum(1 - np.bincount(tree.end, minlength=size + 1)[:size])
