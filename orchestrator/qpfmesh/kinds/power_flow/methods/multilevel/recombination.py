"""The best mixture of the solvers' recent moves.

Each round's directions are made conjugate to the remembered ones, and mixed so as to leave the
residual orthogonal to them all. For a symmetric matrix and exact answers, this is the conjugate
gradient method. The only system solved here has a row for each direction of one round.

`Recombination` also takes vectors with a last axis of lanes, each of which is mixed by itself.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import njit

from qpfmesh_protos.lanes import at, put, square_root, where_less, zero_like
from qpfmesh_protos.problems import Floats, Unsigned

_WIDTH = 4  # the directions of one round; fewer are filled up with zeros
_RIDGE = 1e-13  # for directions that repeat each other
_FRESH_FOR = 16  # rounds; each effect is built from earlier ones, so their rounding grows
_CARRIED_OVER = 4  # rounds, to a new matrix; older ones cost more to renew than they save
_BLOCK = 512  # values of each vector at a time, so that a round's stay in the nearest cache


class _Span(NamedTuple):
    """Each is its rows, one after another."""

    directions: Floats
    effects: Floats  # on the residual
    inverse: Floats  # of directions · effects


class Recombination:
    def __init__(self, rounds_remembered: int) -> None:
        # Changes the directions' effects, where a lane's matrix differs from the common one.
        self.correction: Callable[[Floats, Floats], None] | None = None
        self._spans: deque[_Span] = deque(maxlen=rounds_remembered)
        self._age = 0

    def set_matrix(self, matrix: sp.csr_array) -> None:
        """Keep the latest directions for another matrix."""
        self._rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        self._renew(_CARRIED_OVER)

    def recall(self, step: Floats, residual: Floats) -> None:
        """Do what the remembered directions can for a new residual."""
        if self._age > _FRESH_FOR:
            self._renew(len(self._spans))
        for span in self._spans:
            _project(*span, step, residual, 1.0)

    def take(self, directions: Floats, step: Floats, residual: Floats) -> None:
        """Add the best mixture to `step`, and take its effect from `residual`."""
        if missing := _WIDTH - len(directions):
            directions = np.concatenate([directions, np.zeros((missing, *step.shape))])
        _project(*self._remember(directions.reshape(-1, *step.shape[1:])), step, residual, 1.0)
        self._age += 1

    def _remember(self, directions: Floats) -> _Span:
        effects = _multiply(*self._rows, directions)
        if self.correction:
            shape = _WIDTH, -1, *directions.shape[1:]
            self.correction(directions.reshape(shape), effects.reshape(shape))
        ridges = _scales(directions, effects) * max(_RIDGE, 10 * np.finfo(effects.dtype).eps)
        for span in self._spans:  # oldest first, as no later one undoes its work
            _project(*span, directions, effects, -1.0)
        span = _Span(directions, effects, _inverse(_products(directions, effects), ridges))
        self._spans.append(span)
        return span

    def _renew(self, latest: int) -> None:
        earlier, self._age = list(self._spans)[-latest:], 0
        self._spans.clear()
        for span in earlier:
            self._remember(span.directions)


class LeastResidual:
    """The mixture that leaves the least of `measure(residual)`: generalised conjugate residuals.

    It costs more than `Recombination`, but cannot be led astray by a matrix far from symmetric.
    """

    def __init__(self, directions_remembered: int, measure: Callable[[Floats], Floats]) -> None:
        self._measure, self._most = measure, directions_remembered
        self._kept: list[tuple[Floats, Floats, Floats]] = []  # direction, effect, and its measure

    def set_matrix(self, matrix: sp.csr_array) -> None:
        self._matrix, earlier, self._kept = matrix, self._kept, []
        for direction, _, _ in earlier:
            self._remember(direction)

    def recall(self, step: Floats, residual: Floats) -> None:
        measured = self._measure(residual)
        for direction, effect, unit in self._kept:
            amount = _dot(unit, measured)
            step += amount * direction
            residual -= amount * effect

    def take(self, directions: Floats, step: Floats, residual: Floats) -> None:
        for direction in directions:
            self._remember(direction)
        self.recall(step, residual)
        del self._kept[: max(len(self._kept) - self._most, 0)]

    def latest_effect(self, otherwise: Floats) -> Floats:
        return self._kept[-1][1] if self._kept else otherwise

    def _remember(self, direction: Floats) -> None:
        effect = self._matrix @ direction
        new = direction.copy(), effect, self._measure(effect)
        before = _dot(new[2], new[2])
        for kept in self._kept:
            overlap = _dot(kept[2], new[2])
            for part, of_kept in zip(new, kept, strict=True):
                part -= overlap * of_kept
        if (square := _dot(new[2], new[2])) > _RIDGE * before:
            length = np.sqrt(square)
            self._kept.append((new[0] / length, new[1] / length, new[2] / length))


class NoRecombination:
    """Each move as the solvers gave it, for comparing them. One that overshoots is shortened."""

    def set_matrix(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix

    def recall(self, step: Floats, residual: Floats) -> None:
        pass

    def take(self, directions: Floats, step: Floats, residual: Floats) -> None:
        for direction in directions:
            effect = self._matrix @ direction
            # Blocks do not see each other, so together they often go too far.
            if (energy := _dot(direction, effect)) > 0:
                amount = min(max(_dot(direction, residual) / energy, 0.0), 1.0)
                step += amount * direction
                residual -= amount * effect


# What follows avoids BLAS, whose rounding depends on its number of threads: a seed must give the
# same voltages in every process.


@njit(cache=True, nogil=True, fastmath=True)
def _project(
    directions: Floats,
    effects: Floats,
    inverse: Floats,
    steps: Floats,
    residuals: Floats,
    sign: float,
) -> None:
    """Make each residual orthogonal to the directions, and change its step to match."""
    size, block = len(directions) // _WIDTH, _BLOCK * len(steps) // steps.size
    overlaps = _products(residuals, directions)
    amounts = np.empty_like(overlaps)
    for entry in range(len(amounts)):
        which, along = divmod(entry, _WIDTH)
        amount = zero_like(amounts)
        for other in range(_WIDTH):
            amount += at(inverse, _WIDTH * along + other) * at(overlaps, _WIDTH * which + other)
        put(amounts, entry, amount)
    for start in range(0, size, block):
        stop = min(start + block, size)
        for target, source, factor in ((steps, directions, sign), (residuals, effects, -1.0)):
            for which in range(len(steps) // size):
                a = factor * at(amounts, _WIDTH * which)
                b = factor * at(amounts, _WIDTH * which + 1)
                c = factor * at(amounts, _WIDTH * which + 2)
                d = factor * at(amounts, _WIDTH * which + 3)
                for i in range(start, stop):
                    total = at(target, which * size + i) + a * at(source, i)
                    total += b * at(source, size + i) + c * at(source, 2 * size + i)
                    put(target, which * size + i, total + d * at(source, 3 * size + i))


@njit(cache=True, nogil=True, fastmath=True)
def _products(rows: Floats, others: Floats) -> Floats:
    """Of each of the rows with each of the four others."""
    size, block = len(others) // _WIDTH, _BLOCK * len(rows) // rows.size
    products = np.zeros((len(rows) // size * _WIDTH, *rows.shape[1:]), rows.dtype)
    for start in range(0, size, block):
        for row in range(len(rows) // size):
            a = b = c = d = zero_like(rows)
            for i in range(start, min(start + block, size)):
                own = at(rows, row * size + i)
                a += own * at(others, i)
                b += own * at(others, size + i)
                c += own * at(others, 2 * size + i)
                d += own * at(others, 3 * size + i)
            for other, part in enumerate((a, b, c, d)):
                put(products, _WIDTH * row + other, at(products, _WIDTH * row + other) + part)
    return products


@njit(cache=True, nogil=True, fastmath=True)
def _scales(directions: Floats, effects: Floats) -> Floats:
    """The length of each direction times that of its effect."""
    size, scales = len(directions) // _WIDTH, np.empty_like(directions[:_WIDTH])
    for which in range(_WIDTH):
        own = effect = zero_like(directions)
        for i in range(which * size, (which + 1) * size):
            own += at(directions, i) * at(directions, i)
            effect += at(effects, i) * at(effects, i)
        put(scales, which, square_root(own) * square_root(effect))
    return scales


@njit(cache=True, nogil=True, error_model="numpy")
def _inverse(matrix: Floats, ridges: Floats) -> Floats:
    """In place, by Gauss-Jordan. A matrix so close to positive definite needs no pivoting."""
    for k in range(_WIDTH):
        ridge = where_less(0.0, at(ridges, k), at(ridges, k), 1.0)
        pivot = 1 / (at(matrix, _WIDTH * k + k) + ridge)
        put(matrix, _WIDTH * k + k, 1.0)
        for entry in range(_WIDTH * k, _WIDTH * (k + 1)):
            put(matrix, entry, at(matrix, entry) * pivot)
        for row in range(_WIDTH):
            if row != k:
                factor = at(matrix, _WIDTH * row + k)
                put(matrix, _WIDTH * row + k, 0.0)
                for column in range(_WIDTH):
                    taken = factor * at(matrix, _WIDTH * k + column)
                    put(matrix, _WIDTH * row + column, at(matrix, _WIDTH * row + column) - taken)
    return matrix


@njit(cache=True, nogil=True, fastmath=True)
def _multiply(indptr: Unsigned, indices: Unsigned, values: Floats, directions: Floats) -> Floats:
    size, effects = len(directions) // _WIDTH, np.empty_like(directions)
    for row in range(size):
        a = b = c = d = zero_like(directions)
        for entry in range(indptr[row], indptr[row + 1]):
            value, column = values[entry], np.int64(indices[entry])
            a += value * at(directions, column)
            b += value * at(directions, size + column)
            c += value * at(directions, 2 * size + column)
            d += value * at(directions, 3 * size + column)
        for which, effect in enumerate((a, b, c, d)):
            put(effects, which * size + row, effect)
    return effects


@njit(cache=True, nogil=True, fastmath=True)
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
