"""One round: every system's gradient goes to the solvers, and a shift of its nodes comes back.

A gradient has an entry for each move, or a row of lanes where several scenarios run side by side.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Protocol

import numpy as np

from qpfmesh.kinds.power_flow.methods.decoupled import EARTH, Laplacian, decoupled
from qpfmesh.kinds.power_flow.methods.iterate import Cut
from qpfmesh.kinds.power_flow.methods.multilevel.encodings import (
    BlockCouplings,
    WholeCouplings,
    encoding_for,
    spins_per_move,
)
from qpfmesh.kinds.power_flow.methods.multilevel.equations import clustered_nodes, positive_part
from qpfmesh.kinds.power_flow.methods.multilevel.moves import Moves, Sizes
from qpfmesh.model.grid import Integers
from qpfmesh.model.network import Network
from qpfmesh.solving.blocks import Block, Fractions, Offers, Shares, solve_blocks
from qpfmesh.solving.solvers import Solvers
from qpfmesh_protos.problems import Effort, Floats, Kind, SparseMatrix

KINDS = Kind.QUADRATIC, Kind.LINEAR

_TINY = 1e-30  # for a lane that has finished


class MoveSet(Protocol):
    """All that a round needs of one system's moves."""

    @property
    def couplings(self) -> SparseMatrix: ...
    def __len__(self) -> int: ...
    def single_nodes(self, moves: Integers | slice) -> Integers: ...
    def gradient(self, residual: Floats) -> tuple[Floats, Sizes]: ...
    def shift(self, amounts: Floats) -> Any: ...


@dataclass(frozen=True, eq=False)
class Layout:
    """A system's moves, and their latest cut for each set of offers."""

    moves: MoveSet
    cuts: dict[Offers, BlockCouplings | WholeCouplings] = field(default_factory=dict)

    def cut_for(self, offers: Offers, fractions: Fractions) -> BlockCouplings | WholeCouplings:
        if offers not in self.cuts or self.cuts[offers].fractions != fractions:
            self.cuts[offers] = encoding_for(self.moves.couplings, offers, fractions)
        return self.cuts[offers]


LayOut = Callable[[Sequence[Laplacian]], list[Layout]]


def lay_out(systems: Sequence[Laplacian]) -> list[Layout]:
    return [Layout(Moves(system)) for system in systems]


class SharedLayouts:
    """The layouts of one network, for any other whose buses to solve are among its own.

    The moves need only resemble the equations. So an outage can use those of the intact grid, and
    then sends the solvers couplings that they already hold, and have already embedded.
    """

    def __init__(self, network: Network) -> None:
        systems = decoupled(network)
        inside = clustered_nodes(systems[0])
        shown = [positive_part(system, inside) for system in systems]
        self._moves = [Moves(system) for system in shown]
        self._layouts = [Layout(moves) for moves in self._moves]
        self._buses = [network.bus_id[system.free] for system in shown]

    def lay_out(self, network: Network, systems: Sequence[Laplacian]) -> list[Layout]:
        layouts = []
        for system, moves, shared, buses in zip(
            systems, self._moves, self._layouts, self._buses, strict=True
        ):
            _, leaves, places = np.intersect1d(
                buses, network.bus_id[system.free], assume_unique=True, return_indices=True
            )
            if len(places) < len(system.free):  # no shared move would reach some bus
                layouts += lay_out([system])
                continue
            nodes = np.full(len(buses), EARTH)
            nodes[leaves] = system.free[places]
            layouts.append(Layout(moves.onto(nodes, system.size), shared.cuts))
        return layouts


@dataclass(frozen=True, eq=False)
class Gradients:
    """A residual, projected on each system's moves."""

    on_moves: Sequence[Floats]
    squares: Sequence[Sizes]

    @property
    def norm(self) -> float:
        """Of a single scenario's."""
        return math.sqrt(sum(self.squares))


class Rounds:
    def __init__(self, layouts: Sequence[Layout], solvers: Solvers, recombine: bool) -> None:
        """Without recombination, every solver gets two spins a move: four often do worse there."""
        self.moves = [layout.moves for layout in layouts]
        self._recombine = recombine
        self._layouts = layouts
        self._solvers = solvers
        self._follow(solvers.offers(*KINDS))

    def gradients(self, residual: Floats) -> Gradients:
        rows = residual.reshape(len(self.moves), -1, *residual.shape[1:])
        on_moves, squares = zip(
            *(moves.gradient(row) for moves, row in zip(self.moves, rows, strict=True)), strict=True
        )
        return Gradients(on_moves, squares)

    def shifts(self, gradients: Gradients) -> list[Floats]:
        """What the solvers propose for each system's nodes."""
        # Solvers see numbers of about 1, however small the residual has become.
        scaled = []
        for system, gradient in enumerate(gradients.on_moves):
            typical = (gradients.squares[system] / max(len(gradient), 1)) ** 0.5
            if 0 < (typical if gradient.ndim == 1 else typical.max()) < math.inf:
                scaled.append((system, typical, gradient * (1 / (typical + _TINY))))

        def formulate(offers: Offers) -> list[Block]:
            if offers != self._offers:
                self._follow(offers)
            return [
                block
                for system, _, gradient in scaled
                for block in self._cuts[system].blocks(gradient)
            ]

        answered = iter(solve_blocks(self._solvers, KINDS, Effort.QUICK, formulate))
        shifts = {}
        for system, typical, gradient in scaled:
            own = islice(answered, len(self._cuts[system].parts))
            amounts = self._cuts[system].amounts(gradient, own)
            shifts[system] = self.moves[system].shift(np.multiply(amounts, typical, out=amounts))
        if self._shares.revise():
            self._cut()
        return [
            shifts[system] if system in shifts else moves.shift(np.zeros_like(gradient))
            for system, (moves, gradient) in enumerate(
                zip(self.moves, gradients.on_moves, strict=True)
            )
        ]

    def _follow(self, offers: Offers) -> None:
        self._offers = offers
        if not self._recombine:
            offers = tuple(replace(offer, vectorised=False) for offer in offers)
        self._cut_for = offers
        self._shares = Shares(self._solvers, offers, max(map(len, self.moves)), spins_per_move)
        if measured := self._layouts[0].cuts.get(offers):
            self._shares.fractions = dict(measured.fractions)
        self._cut()

    def _cut(self) -> None:
        fractions = self._shares.fractions
        self._cuts = [layout.cut_for(self._cut_for, fractions) for layout in self._layouts]
        self.cut: Cut = [
            (offer.name, self.moves[0].single_nodes(moves))
            for offer, moves, _ in self._cuts[0].parts
        ]
