"""The solvers that one job named: what they offer, who gets what, and what they did."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from qpfmesh.solving.options import Budget, JobOptions
from qpfmesh.solving.transport import Batch, Solved, Transport
from qpfmesh.solving.usage import Usage, allowances, cost_of
from qpfmesh.wording import counted
from qpfmesh_protos.billing import UNLIMITED, Allowance
from qpfmesh_protos.engine import Capabilities, Settings
from qpfmesh_protos.errors import (
    AllowanceError,
    BudgetError,
    InputError,
    QpfmeshError,
    StoppedError,
    TooLargeError,
    unknown_name,
)
from qpfmesh_protos.problems import Answer, Effort, Kind, Model, Subproblem

_SHRINK_AFTER_REFUSAL = 0.75
_MOST_WARNINGS = 100
_UNCONFIRMED = (
    "its vendor did not confirm what a call cost, so it is counted as billed in full; "
    "some work may have been bought twice"
)


class OffersChanged(Exception):
    """A solver dropped out or proved smaller than it said: cut the problem again, and resend."""


@dataclass(frozen=True)
class Offer:
    """What a method may send to one solver."""

    name: str
    kinds: frozenset[Kind]
    capacity: int | None  # variables in one subproblem; None is no limit
    vectorised: bool = False

    def accepts(self, model: Model) -> bool:
        return model.kind in self.kinds and (self.capacity is None or model.size <= self.capacity)


class Solvers:
    """All that a method knows of the mesh. One call of `solve` is one round."""

    def __init__(
        self,
        transport: Transport,
        specs: Sequence[str],
        *,
        seed: int = 0,
        max_variables: int | None = None,
        settings: Settings | None = None,
        budget: Budget | None = None,
    ) -> None:
        described = dict(transport.describe(spec) for spec in specs)
        self.rounds = 0
        self.warnings: list[str] = []
        self.usage = {
            name: Usage(name, able.hardware, able.paid, able.device)
            for name, able in described.items()
        }
        self.refusals: dict[str, str] = {}  # why each solver last found a subproblem too large
        self._lost = Usage("", False, True, "")  # what a crash left in no solver's usage
        self._transport = transport
        self._budget = budget or Budget()
        self._began = time.monotonic()
        self._seeds = np.random.default_rng(seed)
        self._settings = _share_out(settings or {}, described)
        self._memos: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._unclaimed: dict[Hashable, Answer] = {}
        self._itemising = {name for name, able in described.items() if able.itemises}
        self._quick_sizes = {
            name: able.quick_variables
            for name, able in described.items()
            if able.quick_variables and max_variables is None
        }
        self._offers = {
            name: Offer(
                name, able.kinds, _least(able.max_variables, max_variables), able.vectorised
            )
            for name, able in described.items()
        }

    @classmethod
    def of_job(cls, options: JobOptions, transport: Transport) -> Self:
        return cls(
            transport,
            options.solver_specs,
            seed=options.seed,
            max_variables=options.max_variables,
            settings=options.solver_settings,
            budget=options.budget,
        )

    def offers(self, *kinds: Kind) -> tuple[Offer, ...]:
        """The solvers still at work. Each must take one of the kinds that the method sends."""
        for offer in self._offers.values():
            if offer.kinds.isdisjoint(kinds):
                raise InputError(
                    f"{offer.name} solves {' and '.join(sorted(offer.kinds))} problems, "
                    f"but this method sends {' or '.join(kinds)} ones"
                )
        return tuple(self._offers.values())

    def solve(
        self, models: Sequence[Model], effort: Effort, to: Sequence[str] | None = None
    ) -> list[Answer]:
        """Checked answers, in order. `to` names each model's solver; by default they take turns.

        Raises OffersChanged when the models no longer suit the solvers, and BudgetError, before
        spending anything, when the round may exceed the budget, or during it when time runs out.
        """
        names = to if to is not None else [self._choose(m, turn) for turn, m in enumerate(models)]
        if effort is Effort.QUICK and self._quick_sizes:
            self._prefer_smaller(models, names)
        answers = self._claim(models)
        positions: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            if position not in answers:
                positions[name].append(position)
        seeds = self._seeds.integers(2**31, size=len(models)).tolist()
        allowed = self._check_budget(positions)
        deadline = None if self._budget.seconds is None else self._began + self._budget.seconds
        batches = [
            Batch(
                name,
                [Subproblem(models[i], seeds[i], effort, self._memo(name, models[i])) for i in own],
                self._settings[name],
                allowed.get(name, UNLIMITED),
                deadline,
            )
            for name, own in positions.items()
        ]
        failures = []
        for batch, outcome in zip(batches, self._send(batches), strict=True):
            if isinstance(outcome, QpfmeshError):
                failures.append((batch, outcome))
            else:
                answers.update(zip(positions[batch.solver], outcome.answers, strict=True))
        if failures:
            paid = (i for i in answers if self.usage[names[i]].paid)
            self._unclaimed = {_contents(models[i]): answers[i] for i in paid}
            for batch, error in failures:
                self._give_way(batch, error)
            raise OffersChanged
        return [answers[position] for position in range(len(models))]

    def snapshot(self) -> dict[str, Any]:
        """What the job has spent, as JSON values, for a checkpoint."""
        return {
            "rounds": self.rounds,
            "seconds": self.seconds,
            "warnings": list(self.warnings),
            "usage": [
                asdict(use) | {"workers": sorted(use.workers)} for use in self.usage.values()
            ],
        }

    def resume(self, spent: Budget, snapshot: Mapping[str, Any] | None) -> None:
        """Carry on after earlier attempts that `spent` this much, with their last `snapshot`."""
        if snapshot:
            self.warnings[:] = snapshot["warnings"]
            for saved in copy.deepcopy(snapshot["usage"]):
                self.usage[saved["name"]] = Usage(**saved | {"workers": set(saved["workers"])})
        self.rounds = spent.rounds or 0
        self._began = time.monotonic() - (spent.seconds or 0)
        paid, device_seconds = self.cost
        self._lost.subproblems += max((spent.paid_subproblems or 0) - paid, 0)
        self._lost.device_seconds += max((spent.device_seconds or 0) - device_seconds, 0)

    @property
    def seconds(self) -> float:
        """The job's running time, over all its attempts."""
        return time.monotonic() - self._began

    @property
    def cost(self) -> tuple[int, float]:
        """The paid subproblems and the device seconds so far."""
        return cost_of([*self.usage.values(), self._lost])

    @property
    def packs(self) -> bool:
        """Whether all that bill pack their calls, so that a wider round costs little more."""
        return all(use.name in self._itemising for use in self.usage.values() if use.device_seconds)

    @property
    def pays_by_the_call(self) -> bool:
        """Whether all cost money and pack their calls, so that it is rounds that should be few."""
        uses = self.usage.values()
        return bool(uses) and all(use.paid and use.name in self._itemising for use in uses)

    def seconds_left(self) -> float:
        """Of the budget, or BudgetError if none are. For work that calls no solver."""
        if (limit := self._budget.seconds) is None:
            return math.inf
        if (left := limit - self.seconds) <= 0:
            raise BudgetError(f"the budget of {limit:g} seconds is spent")
        return left

    def _check_budget(self, positions: Mapping[str, Sequence[int]]) -> dict[str, Allowance]:
        budget = self._budget
        if budget.rounds is not None and self.rounds >= budget.rounds:
            raise BudgetError(f"the budget of {budget.rounds} rounds is spent")
        self.seconds_left()
        coming = [(self.usage[name], len(own)) for name, own in positions.items()]
        return allowances(budget, self.cost, coming, self._itemising)

    def _prefer_smaller(self, models: Sequence[Model], names: Sequence[str]) -> None:
        """Quick work can always be cut again, so it is cut to the size that suits each solver."""
        sizes = self._quick_sizes
        over = {n for m, n in zip(models, names, strict=True) if m.size > sizes.get(n, math.inf)}
        for name in over:
            self._offers[name] = replace(self._offers[name], capacity=sizes.pop(name))
        if over:
            raise OffersChanged

    def _claim(self, models: Sequence[Model]) -> dict[int, Answer]:
        """Answers that were paid for in a round that another solver failed."""
        unclaimed, self._unclaimed = self._unclaimed, {}
        keys = enumerate(map(_contents, models) if unclaimed else ())
        return {position: unclaimed[key] for position, key in keys if key in unclaimed}

    def _send(self, batches: Sequence[Batch]) -> list[Solved | QpfmeshError]:
        self.rounds += 1
        outcomes = self._transport.solve(batches)
        for batch, outcome in zip(batches, outcomes, strict=True):
            self._record(batch, outcome if isinstance(outcome, Solved) else None)
        if outcomes and all(isinstance(outcome, AllowanceError) for outcome in outcomes):
            self.rounds -= 1  # nothing was sent on to a device
        return outcomes

    def _choose(self, model: Model, turn: int) -> str:
        able = [offer.name for offer in self._offers.values() if offer.accepts(model)]
        if not able:
            raise TooLargeError(
                f"a {model.kind} problem of {model.size} variables fits none of "
                + ", ".join(self._offers)
            )
        return able[(turn + self.rounds) % len(able)]

    def _memo(self, name: str, model: Model) -> bytes:
        memos = self._memos[name]
        return memos.get(model.structure.digest, b"") if memos else b""

    def _record(self, batch: Batch, solved: Solved | None) -> None:
        self.usage[batch.solver].record(batch, solved)
        for charge in batch.charges.values():
            unconfirmed = _UNCONFIRMED if charge.calls and not charge.confirmed else ""
            for note in filter(None, (charge.note, unconfirmed)):
                warning = f"{batch.solver}: {note}"
                if warning not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
                    self.warnings.append(warning)
        if not solved:
            return
        for subproblem, answer in zip(batch.subproblems, solved.answers, strict=True):
            if answer.memo:
                self._memos[batch.solver][subproblem.model.structure.digest] = answer.memo

    def _give_way(self, batch: Batch, error: QpfmeshError) -> None:
        """Shrink or drop a solver whose batch failed; raise if the job cannot go on."""
        name = batch.solver
        largest = max(subproblem.model.size for subproblem in batch.subproblems)
        if isinstance(error, StoppedError):
            raise BudgetError(f"the budget of {self._budget.seconds:g} seconds is spent")
        if isinstance(error, AllowanceError):
            raise BudgetError(f"{name}: {error}")
        if isinstance(error, TooLargeError) and largest > 2:
            self.refusals[name] = str(error)
            smaller = int(largest * _SHRINK_AFTER_REFUSAL)
            self._offers[name] = replace(self._offers[name], capacity=smaller)
        elif isinstance(error, InputError) or len(self._offers) == 1:
            raise type(error)(f"{name}: {error}{self._bill_so_far()}") from error
        else:
            del self._offers[name]
            self.warnings.append(f"{name} was dropped in round {self.rounds}: {error}")

    def _bill_so_far(self) -> str:
        """For an error, which leaves no result to report it."""
        calls = counted(count := sum(use.paid_calls for use in self.usage.values()), "paid call")
        return f" (so far {calls} and {self.cost[1]:.4g} device seconds)" if count else ""


def _contents(model: Model) -> Hashable:
    parts = (part for part in vars(model).values() if part is not model.structure)
    vectors = (part.tobytes() if isinstance(part, np.ndarray) else part for part in parts)
    return model.structure.digest, *vectors


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _share_out(settings: Settings, solvers: dict[str, Capabilities]) -> dict[str, Settings]:
    """Give each solver the settings that it declares. One that nobody takes is an error."""
    known = {key for able in solvers.values() for key in able.settings}
    for key in settings.keys() - known:
        raise unknown_name("solver setting", key, sorted(known))
    return {
        name: {key: value for key, value in settings.items() if key in able.settings}
        for name, able in solvers.items()
    }
