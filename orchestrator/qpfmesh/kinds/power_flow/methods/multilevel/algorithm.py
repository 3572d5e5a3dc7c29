"""A damped Newton iteration whose linear systems are solved by rounds of the solvers' moves.

`iterates` is the outer loop and `Relaxation.solve` the inner one. The rest is in `equations` (what
is solved), `moves` (what a solver may change), `rounds` and `encodings` (how it is asked) and
`recombination` (how its answers are mixed). `side_by_side` solves 16 scenarios at once.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from qpfmesh.kinds.power_flow.methods.decoupled import Laplacian, OpeningSystem, decoupled
from qpfmesh.kinds.power_flow.methods.iterate import Cut, Iterate
from qpfmesh.kinds.power_flow.methods.multilevel.equations import (
    Equations,
    KronReduction,
    after_step,
    clustered_nodes,
    positive_part,
    regulating_nodes,
)
from qpfmesh.kinds.power_flow.methods.multilevel.recombination import (
    LeastResidual,
    NoRecombination,
    Recombination,
)
from qpfmesh.kinds.power_flow.methods.multilevel.rounds import (
    LayOut,
    Rounds,
    SharedLayouts,
    lay_out,
)
from qpfmesh.kinds.power_flow.options import SolveOptions
from qpfmesh.model.admittance import flat_start
from qpfmesh.model.grid import Flags
from qpfmesh.model.network import Complexes, Lines, Network
from qpfmesh.solving.solvers import Solvers
from qpfmesh_protos.problems import Floats

MAX_ITERATIONS = 200

_REDUCTION = 0.1  # of the residual norm, asked of each step
_LARGEST_D_VA = 0.5  # of the angle across a line in one step, in radians
_LARGEST_D_VM = 0.3  # of a magnitude in one step, as a share of it
_HALVINGS = 6
_STALE = 0.01  # the change of voltage after which the Jacobian is renewed
_WINDOW, _PROGRESS = 6, 0.9  # give up unless so many iterations cut the norm to this share

_OPENING_REDUCTION = 0.05  # of the residual norm that the loads cause
_LEAST_OPENING_REDUCTION = 1e-4  # of the whole norm, for a grid with next to no load
_OPENING_PASSES = 4

_DEPTH = 32  # directions remembered; with fewer, a grid near collapse takes many more rounds
_REMOTE_DEPTH = 128  # under remote voltage control, where each meshed plant needs a few
_MOST_ROUNDS = 15  # for one step


def iterates(
    network: Network,
    voltage: Complexes,
    options: SolveOptions,
    solvers: Solvers,
    shared: SharedLayouts | None = None,
) -> Iterator[Iterate]:
    systems, equations = decoupled(network), Equations(network)
    layouts = partial(shared.lay_out, network) if shared else lay_out
    relaxation = Relaxation(
        systems,
        solvers,
        recombine=options.recombine,
        lay_out=layouts,
        regulating=regulating_nodes(network),
    )
    if np.array_equal(voltage, flat_start(network)):
        voltage = _opening_solve(OpeningSystem(network, voltage, systems), voltage, relaxation)
        yield Iterate(voltage, cut=relaxation.rounds.cut)

    residual = equations.residual(voltage)
    norms: list[float] = []
    drift = np.inf
    while len(norms) <= _WINDOW or norms[-1] < _PROGRESS * norms[-1 - _WINDOW]:
        if drift > _STALE or network.remote_control:  # which magnifies a stale one's error
            relaxation.set_matrix(equations.jacobian(voltage))
            drift = 0.0
        norms.append(norm := relaxation.residual_norm(residual))
        full = relaxation.solve(residual, _REDUCTION * norm, enough=options.tol / 2)
        for step in _damped_steps(full, network.lines):
            trial = after_step(voltage, step)
            left = equations.residual(trial)
            if relaxation.residual_norm(left / np.tile(1 + step[network.size :], 2)) < norm:
                voltage, residual = trial, left
                drift += np.abs(step).max()
                break
        yield Iterate(voltage, cut=relaxation.rounds.cut)


def _damped_steps(step: Floats, lines: Lines) -> Iterator[Floats]:
    """As much of a step as the linear model can be trusted for, then half of that, and so on."""
    d_va, d_vm = step.reshape(2, -1)
    across = np.abs(d_va[lines.from_node] - d_va[lines.to_node]).max()
    excess = max(1, across / _LARGEST_D_VA, np.abs(d_vm).max() / _LARGEST_D_VM)
    return (step / (excess * 2**halvings) for halvings in range(_HALVINGS))


class Relaxation:
    """Linear equations, solved roughly by rounds of the solvers' moves.

    Steps and residuals hold an entry for each node, for one of the `systems` after another. These
    shape the moves. The matrix that is solved, given to `set_matrix`, need only resemble them.
    """

    def __init__(
        self,
        systems: Sequence[Laplacian],
        solvers: Solvers,
        *,
        recombine: bool,
        lay_out: LayOut = lay_out,
        regulating: Flags | None = None,
    ) -> None:
        """The `regulating` nodes are eliminated from the last system, that of the magnitudes."""
        inside = clustered_nodes(systems[0])
        if 2 * inside.sum() > len(systems[0].free):
            solvers.warnings.append(
                f"{inside.sum()} of the {len(systems[0].free)} buses to solve lie by a negative "
                "reactance and were eliminated classically: the solvers did little of the work"
            )
        inside = np.tile(inside, (len(systems), 1))
        if regulating is not None:
            inside[-1] |= regulating
        self._layouts = lay_out(list(map(positive_part, systems, inside)))
        self.rounds = Rounds(self._layouts, solvers, recombine)
        free = np.array([system.is_free for system in systems])
        self.eliminated, movable = (free & inside).ravel(), free & ~inside
        self._held = [np.flatnonzero(~row) for row in movable]
        # Resistance couples P to magnitude and Q to angle, so a shift of one is tried on both.
        rows = range(len(systems))
        self._uses = [(a, b) for a in rows for b in rows if a == b or recombine]
        # With half the unknowns at most, recombination cannot replace the solvers.
        remembered = min(_DEPTH, int(movable.sum()) // 2) // len(self._uses)
        self._memory: Recombination | LeastResidual | NoRecombination = NoRecombination()
        if recombine and regulating is not None and regulating.any():
            most = min(_REMOTE_DEPTH, int(movable.sum()) // 2)
            self._memory = LeastResidual(
                most, lambda r: np.concatenate(self.rounds.gradients(r).on_moves)
            )
        elif recombine:
            self._memory = Recombination(remembered)

    def afresh(self, solvers: Solvers, memory: Recombination) -> Self:
        """The same moves for other equations, with a memory of their own."""
        other = copy.copy(self)
        other.rounds, other._memory = Rounds(self._layouts, solvers, recombine=True), memory
        return other

    def set_matrix(self, matrix: sp.csr_array) -> None:
        self._equations = KronReduction(matrix, self.eliminated)
        self._memory.set_matrix(self._equations.matrix)

    def residual_norm(self, residual: Floats) -> float:
        """The size of a residual. Unlike its plain length, it tracks the error in the unknowns."""
        outside = self.rounds.gradients(self._equations.reduced(residual)).norm
        return math.hypot(outside, self._equations.norm_inside(residual))

    def solve(self, residual: Floats, goal: float, enough: float = 0.0) -> Floats:
        """A step that brings the residual norm down to `goal`, or every residual to `enough`."""
        step, left = np.zeros_like(residual), self._equations.reduced(residual)
        self._memory.recall(step, left)
        asked = gradients = self.rounds.gradients(left)
        for _ in range(_MOST_ROUNDS):
            self._memory.take(self._directions(self.rounds.shifts(asked)), step, left)
            before, asked = gradients.norm, (gradients := self.rounds.gradients(left))
            if not gradients.norm > goal or np.abs(left).max() <= enough:
                break
            if isinstance(self._memory, LeastResidual) and gradients.norm > _PROGRESS * before:
                # The same residual would bring the same moves. As in GMRES, ask for new ones.
                asked = self.rounds.gradients(self._memory.latest_effect(left))
        self._equations.back_substitute(step, residual)
        return step

    def one_round(self, residual: Floats, precision: type[np.floating]) -> Floats:
        """The step that it gives, for a residual with a last axis of lanes."""
        reduced = self._equations.reduced(residual)
        size = np.sqrt(np.einsum("ij,ij->j", reduced, reduced)) + np.finfo(float).tiny
        left = np.multiply(reduced, 1 / size, out=np.empty(reduced.shape, precision))
        self._memory.recall(rough := np.zeros_like(left), left)
        shifts = self.rounds.shifts(self.rounds.gradients(left))
        self._memory.take(self._directions(shifts), rough, left)
        step = np.multiply(rough, size, out=reduced)
        self._equations.back_substitute(step, residual)
        return step

    def _directions(self, shifts: Sequence[Floats]) -> Floats:
        directions = np.zeros((len(self._uses), len(shifts), *shifts[0].shape), shifts[0].dtype)
        for direction, (source, target) in zip(directions, self._uses, strict=True):
            direction[target] = shifts[source]
            if source != target:
                direction[target][self._held[target]] = 0
        return directions.reshape(len(directions), -1, *shifts[0].shape[1:])


class MatrixSolver:
    """`matrix · x = rhs` for a matrix like B' or B'', of any size, on solvers of any capacity."""

    def __init__(self, matrix: sp.csr_array, solvers: Solvers, *, recombine: bool = True) -> None:
        system = Laplacian.of_matrix((matrix + matrix.T) / 2, np.arange(matrix.shape[0]))
        self._relaxation = Relaxation([system], solvers, recombine=recombine)
        self._relaxation.set_matrix(sp.csr_array(matrix))

    @property
    def cut(self) -> Cut:
        """With the matrix's rows for nodes."""
        return self._relaxation.rounds.cut

    def solve(self, rhs: Floats, reduction: float = 0.05) -> Floats:
        """An `x` that leaves about this share of the residual."""
        return self._relaxation.solve(rhs, reduction * self._relaxation.residual_norm(rhs))


def _opening_solve(opening: OpeningSystem, flat: Complexes, relaxation: Relaxation) -> Complexes:
    matrix, residual, norm = opening.matrix, opening.residual, relaxation.residual_norm
    relaxation.set_matrix(matrix)
    goal = max(_OPENING_REDUCTION * norm(opening.power), _LEAST_OPENING_REDUCTION * norm(residual))
    step = np.zeros_like(residual)
    for _ in range(_OPENING_PASSES):
        if norm(left := residual - matrix @ step) <= goal:
            break
        step += relaxation.solve(left, goal)
    return opening.voltage(step) if norm(residual - matrix @ step) < norm(residual) else flat
