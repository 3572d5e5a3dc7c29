"""The chord method's steps by the multilevel method, with a scenario in each lane.

Each step is one round. It sends one model for each system, which holds all 16 scenarios.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qpfmesh.kinds.power_flow.methods.chord import Variants
from qpfmesh.kinds.power_flow.methods.decoupled import decoupled
from qpfmesh.kinds.power_flow.methods.multilevel.algorithm import Relaxation
from qpfmesh.kinds.power_flow.methods.multilevel.encodings import takes_whole
from qpfmesh.kinds.power_flow.methods.multilevel.equations import Equations
from qpfmesh.kinds.power_flow.methods.multilevel.recombination import Recombination
from qpfmesh.kinds.power_flow.methods.multilevel.rounds import KINDS, SharedLayouts
from qpfmesh.model.grid import Flags, Integers
from qpfmesh.model.network import Complexes, Network
from qpfmesh.solving.solvers import Solvers
from qpfmesh_protos.problems import LANES, Floats

_REMEMBERED = 4  # rounds; each costs 16 times the memory of a single solve's
# Single precision halves the traffic to memory, and a step need only be rough. But its rounding at
# the stiffest node must stay far below what moves the weakest.
_WIDEST_FOR_SINGLE = 1e5


class MultilevelSteps:
    """What the scenarios of one network share."""

    width = LANES

    def __init__(self, network: Network, layouts: SharedLayouts, solvers: Solvers) -> None:
        self._equations = Equations(network)
        lay_out = partial(layouts.lay_out, network)
        self._relaxation = Relaxation(decoupled(network), solvers, recombine=True, lay_out=lay_out)
        # A line at a node that is eliminated has no entries of its own in the matrix that is left.
        self.takes_outages_at: Flags = ~self._relaxation.eliminated[: network.size]
        own = np.abs(network.ybus.diagonal())
        self._precision = np.float32 if own.max() < _WIDEST_FOR_SINGLE * own.min() else np.float64

    @staticmethod
    def suit(solvers: Solvers) -> bool:
        return takes_whole(solvers.offers(*KINDS))

    def of(self, variants: Variants, solvers: Solvers) -> "_Lanes":
        memory = Recombination(_REMEMBERED)
        relaxation = self._relaxation.afresh(solvers, memory)
        return _Lanes(variants, self._equations, relaxation, memory, self._precision)


@dataclass(frozen=True, eq=False)
class _Lanes:
    variants: Variants
    equations: Equations
    relaxation: Relaxation
    memory: Recombination  # the relaxation's
    precision: type[np.floating]

    def renew(self, voltage: Complexes) -> None:
        if len(lanes := self.variants.outage_in):
            unknowns, entries = self.equations.line_jacobians(self.variants.outages, voltage)
            self.memory.correction = partial(_without_lines, unknowns, lanes[:, None], entries)
        self.relaxation.set_matrix(self.equations.jacobian(voltage))

    def step(self, residual: Floats) -> Floats:
        return self.relaxation.one_round(residual, self.precision)


def _without_lines(
    unknowns: Integers, lanes: Integers, entries: Floats, directions: Floats, effects: Floats
) -> None:
    effects[:, unknowns, lanes] -= np.einsum(
        "lik,dlk->dli", entries, directions[:, unknowns, lanes]
    )
