"""The one loop for every control.

1. Solve the AC power flow of the present state.
2. Have each control list moves, with the predicted effect of each and of each pair.
3. Ask the solvers which moves to make together.
4. Judge their answers by the AC power flow, and keep an improvement. At a local optimum, make a
   few random moves from the best state, and go on.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from qpfmesh.jobs.context import JobContext
from qpfmesh.kinds.optimize.aim import Aim
from qpfmesh.kinds.optimize.choice import choose
from qpfmesh.kinds.optimize.controls.control import Situation
from qpfmesh.kinds.optimize.progress import OptimizeCheckpoint, OptimizeProgress
from qpfmesh.kinds.optimize.states import Settings, State, States, with_one
from qpfmesh.model.grid import Integers

_MOST_SINGLES = 4  # of an answer that failed, judged one by one
_RARELY = 8  # restarts


class Search:
    """`best` is always a judged state, so a search that a budget ends still has its result."""

    def __init__(
        self, states: States, start: State, aim: Aim, seed: int, context: JobContext
    ) -> None:
        self.best = self._present = start
        self.restarts = self.dropped_moves = self._fruitless = 0
        self._states, self._aim, self._context = states, aim, context
        self._solvers = context.solvers
        self._rng = np.random.default_rng([seed, context.solvers.rounds])
        self._local_optima: set[tuple[Aim, int]] = set()
        self.history = [self._progress()]
        if context.checkpoint:
            self._resume(context.checkpoint)

    def _resume(self, saved: OptimizeCheckpoint) -> None:
        states = self._states
        self.best = states.judged(states.split(saved.best), self.best) or self.best
        self._present = states.judged(states.split(saved.present), self.best) or self.best
        self.restarts, self._fruitless = saved.restarts, saved.fruitless_restarts
        self.history, self.dropped_moves = list(saved.history), saved.dropped_moves
        states.judge.power_flows += saved.power_flows

    def run(self, restarts_allowed: int | None = None) -> None:
        """Until that many restarts in a row have found nothing much better."""
        if restarts_allowed is None:
            restarts_allowed = max(control.restarts_allowed for control in self._states.controls)
        worthwhile = min(control.worthwhile for control in self._states.controls)
        self.report()
        while True:
            earlier = self.best
            # Past the limits all load is picked up. Where that did not fit, it seldom will.
            period = _RARELY if self.best.point.unsupplied_mw and self._aim.few_actions else 2
            if self.restarts % period == 0 and self._aim.limits:
                self._descend_past_limits()
            if self._aim.few_actions and self._present.point.unsupplied_mw:
                # Lower losses leave room for more load, though they take more actions.
                self._descend(replace(self._aim, few_actions=False))
            self._descend(self._aim)
            self._recombine(earlier, self._present)
            if self.best is not earlier:
                self._present = self.best
                self._descend(self._aim)
            if _much_better(self.best, earlier, worthwhile) or (
                self._aim.few_actions and self.best.actions < earlier.actions
            ):
                self._fruitless = 0
            if self._fruitless >= restarts_allowed:
                return
            self._solvers.seconds_left()
            self._present = self._shaken()
            self.restarts, self._fruitless = self.restarts + 1, self._fruitless + 1

    def report(self) -> None:
        self._context.report(self._progress(), self._checkpoint)

    def _descend_past_limits(self) -> None:
        """The way to a good state may lead through states that break the limits."""
        self._descend(Aim(limits=False, max_actions=self._aim.max_actions))
        alike = all(each.crosses_limits for each in self._states.controls)
        if alike and not self._present.point.violation_pu and not self._aim.few_actions:
            self._local_optima.add((self._aim, _key(self._present)))

    def _descend(self, aim: Aim) -> None:
        """To a local optimum."""
        while (key := (aim, _key(self._present))) not in self._local_optima:
            for attempt in count():
                if (state := self._round(aim, attempt)) is not self._present:
                    break
            if state is None:
                self._local_optima.add(key)
            else:
                self._present = state

    def _round(self, aim: Aim, attempt: int) -> State | None:
        """A better state, or the present one; None if no control has a question left."""
        here, controls = self._present, self._states.controls
        asked = [
            (number, moves)
            for number, control in enumerate(controls)
            if aim == self._aim or control.crosses_limits
            for moves in control.moves(self._situation(here, number, aim, attempt))
        ]
        if not asked:
            return None
        rounds = self._solvers.rounds
        improved: dict[int, State] = {}
        for choice in choose(self._solvers, [moves for _, moves in asked], aim.room(here.actions)):
            number, moves = asked[choice.question]
            self.dropped_moves += choice.dropped
            for chosen in _whole_then_parts(choice.moves):
                setting = controls[number].moved(here.settings[number], moves, chosen)
                state = self.consider(with_one(here.settings, number, setting), here)
                if state and state.beats(here, aim):
                    if state.beats(improved.get(number, here), aim):
                        improved[number] = state
                    break
        found = list(improved.values())
        if len(found) > 1:
            together = (improved.get(n, here).settings[n] for n in range(len(controls)))
            found += filter(None, [self.consider(tuple(together), here)])
        for state in found:
            here = state if state.beats(here, aim) else here
        if self._solvers.rounds > rounds:
            self.report()
        return here

    def _recombine(self, earlier: State, reached: State) -> None:
        """A restart may have gained in one part of the grid and lost in another."""
        other = earlier if self.best is reached else reached
        for number, control in enumerate(self._states.controls):
            here = self._situation(self.best, number, self._aim)
            parts = control.parts(here, other.settings[number])
            for change in parts if len(parts) > 1 else ():
                settings = self.best.settings
                self.consider(with_one(settings, number, settings[number] + change), self.best)

    def _shaken(self) -> State:
        number = int(self._rng.integers(len(self._states.controls)))
        here = self._situation(self.best, number, self._aim)
        setting = self._states.controls[number].shaken(here)
        return self.consider(with_one(self.best.settings, number, setting), self.best) or self.best

    def consider(self, settings: Settings, near: State) -> State | None:
        """Judge a state, and keep it if it is the best."""
        state = self._states.judged(settings, near)
        if state and state.beats(self.best, self._aim):
            self.best, earlier = state, self.history[-1]
            if earlier.rounds == self._solvers.rounds > 0:
                self.history.pop()
            self.history.append(self._progress())
        return state

    def _situation(self, state: State, control: int, aim: Aim, attempt: int = 0) -> Situation:
        trial = self._states.trial(state.settings, control, state)
        return Situation(state.settings[control], state.point, aim, attempt, self._rng, trial)

    def _progress(self) -> OptimizeProgress:
        return OptimizeProgress.of(self.best.point, self._solvers)

    def _checkpoint(self) -> OptimizeCheckpoint:
        return OptimizeCheckpoint(
            best=_joined(self.best.settings),
            present=_joined(self._present.settings),
            restarts=self.restarts,
            fruitless_restarts=self._fruitless,
            power_flows=self._states.judge.power_flows,
            dropped_moves=self.dropped_moves,
            history=tuple(self.history),
        )


def _whole_then_parts(moves: Integers) -> Iterator[Integers]:
    """An answer; should that fail, its first half, its first quarter, ..., and single moves."""
    length = len(moves)
    while length > 1:
        yield moves[:length]
        length //= 2
    yield from moves[:_MOST_SINGLES, None]


def _much_better(best: State, earlier: State, share: float) -> bool:
    figures = [
        (point.halvings, point.violation_pu, point.unsupplied_mw, point.losses_mw)
        for point in (best.point, earlier.point)
    ]
    return not np.allclose(figures[0], figures[1], rtol=share, atol=0)


def _key(state: State) -> int:
    return hash(_joined(state.settings).tobytes())


def _joined(settings: Settings) -> Integers:
    return np.concatenate(settings)
