"""How many rounds a power flow is likely to take: a fit to real runs on simulated solvers.

    rounds = digits to gain × exp(Σ weight · term)

`python -m benchmarks.estimate` makes the runs, prints `FITS`, and tests it on other grids.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from qpfmesh.kinds.power_flow.options import SolveOptions
from qpfmesh_protos.problems import Floats


@dataclass(frozen=True)
class Job:
    """All that the fit knows of a power flow."""

    options: SolveOptions
    nodes: int
    blocks: int  # in a round
    mismatch_pu: float  # at the start
    resistance: float  # as a share of the impedance, in the mean of the lines
    linear: bool  # whether its solvers take linear systems, and not spins
    four_spins: bool  # for a move, and not two

    @property
    def digits(self) -> float:
        """To gain."""
        epsilon = self.options.epsilon
        goal = math.sqrt(epsilon) if epsilon else self.options.tol
        return max(math.log10(self.mismatch_pu / goal), 1.0)

    @property
    def terms(self) -> Floats:
        """In the order of a fit's weights."""
        sizes = math.log(self.nodes), math.log(self.blocks)
        flags = self.options.enforce_q_limits, self.linear, self.four_spins
        return np.array([1, *sizes, self.resistance, *flags])


@dataclass(frozen=True)
class Fit:
    weights: tuple[float, ...]
    low: float  # factors on the likely count, between which nine runs in ten fell
    high: float
    most_nodes: int  # of any run

    def rounds(self, job: Job) -> tuple[float, float, float]:
        likely = job.digits * math.exp(job.terms @ self.weights)
        return self.low * likely, likely, self.high * likely


# By method, and by whether it recombines.
FITS: Mapping[tuple[str, bool], Fit] = {
    ("multilevel", True): Fit(
        (-0.399, 0.184, 0.136, 0.661, 0.334, 0.026, -0.155), 0.55, 1.68, 9241
    ),
    ("multilevel", False): Fit((-0.708, 0.285, 0.209, 3.669, 0.369, 0.245, 0.0), 0.51, 2.18, 9241),
    ("aqpf", True): Fit((-0.323, 0.796, -0.156, 0.795, 0.0, 0.0, 0.0), 0.55, 2.3, 30),
    ("qpf", True): Fit((-0.259, 0.168, 0.453, 1.714, 0.0, 0.0, 0.0), 0.53, 1.81, 30),
    ("qpf", False): Fit((-0.655, 0.145, 0.816, 3.096, 0.0, 0.0, 0.0), 0.61, 2.43, 30),
}


def fit_for(options: SolveOptions) -> Fit | None:
    """None for aqpf on the published steps or without recombination, which often stalls."""
    return None if options.steps == "published" else FITS.get((options.method, options.recombine))


SPREAD = 0.6, 1.7  # of multilevel's fit, which other kinds of job borrow

# Low, likely and high factors on the rounds, for samplers that do worse than those of the fit.
SLOWDOWNS = {
    "qpu:simulated": (1.2, 1.2, 1.2),  # it is not at absolute zero
    "qpu:advantage": (1.2, 1.45, 1.7),  # between that simulation with and without tunnelling
    "qaoa:ibm": (1.15, 1.45, 1.8),  # `qaoa:lightning` with a device's single layer
}


def slowdown(solvers: Iterable[str]) -> tuple[float, float, float]:
    return max(SLOWDOWNS.get(name, (1.0, 1.0, 1.0)) for name in solvers)
