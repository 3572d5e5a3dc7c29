"""`annealer:neal` and `annealer:tabu`: the classical samplers of D-Wave's Ocean SDK."""

from dataclasses import dataclass

import numpy as np
from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

from qpfmesh_protos.dimod_models import best_answer, normalised, to_dimod
from qpfmesh_protos.engine import Capabilities, check_range
from qpfmesh_protos.problems import Answer, Effort, QuadraticModel, Vartype
from qpfmesh_protos.stopping import current_stop
from qpfmesh_services.annealer.ising import ising_of
from qpfmesh_services.annealer.metropolis import temperature_range
from qpfmesh_services.annealer.sampler import MOST_READS, MOST_SWEEPS, QUADRATIC, Sampler

_FROZEN = 1e9  # how much colder the last sweep is, so that it only descends
_TABU_VARIABLES = 1024  # the search holds a dense matrix and reads all of a row at each step


@dataclass(frozen=True)
class NealSettings:
    sweeps: int
    reads: int

    def __post_init__(self) -> None:
        check_range("sweeps", self.sweeps, 1, MOST_SWEEPS)
        check_range("reads", self.reads, 1, MOST_READS)


class NealEngine(Sampler[QuadraticModel, NealSettings]):
    def __init__(self) -> None:
        super().__init__(
            Capabilities(QUADRATIC, "simulated annealing (dwave-samplers)"),
            {
                Effort.QUICK: NealSettings(sweeps=10, reads=1),
                Effort.THOROUGH: NealSettings(sweeps=250, reads=40),
            },
        )

    def _sample(self, model: QuadraticModel, seed: int, chosen: NealSettings) -> Answer:
        scaled = normalised(model.as_vartype(Vartype.SPIN))
        # The sampler's own range reaches down to the smallest coefficient, and wastes most sweeps.
        hot, cold = temperature_range(ising_of(scaled))
        samples = SimulatedAnnealingSampler().sample(
            to_dimod(scaled),
            seed=seed,
            num_reads=chosen.reads,
            # Asked between reads. In a Python function Ctrl-C would land, and be swallowed.
            interrupt_function=current_stop().flag.item,
            beta_schedule_type="custom",
            beta_schedule=[*np.geomspace(1 / hot, 1 / cold, chosen.sweeps - 1), _FROZEN / cold],
        )
        return best_answer(model, samples.change_vartype(model.vartype.name))


@dataclass(frozen=True)
class TabuSettings:
    sweeps: int  # one search's length, in flips tried for each variable
    reads: int
    restarts: int

    def __post_init__(self) -> None:
        check_range("sweeps", self.sweeps, 1, MOST_SWEEPS)
        check_range("reads", self.reads, 1, MOST_READS)
        check_range("restarts", self.restarts, 0, MOST_READS)


class TabuEngine(Sampler[QuadraticModel, TabuSettings]):
    def __init__(self) -> None:
        super().__init__(
            Capabilities(QUADRATIC, "tabu search (dwave-samplers)", _TABU_VARIABLES),
            {
                Effort.QUICK: TabuSettings(sweeps=100, reads=1, restarts=0),
                Effort.THOROUGH: TabuSettings(sweeps=1000, reads=20, restarts=1),
            },
        )

    def _sample(self, model: QuadraticModel, seed: int, chosen: TabuSettings) -> Answer:
        samples = TabuSampler().sample(
            to_dimod(normalised(model)),
            seed=seed,
            num_reads=chosen.reads,
            num_restarts=chosen.restarts,
            # A search bounded by the clock could not be repeated.
            timeout=None,  # type: ignore[arg-type]
            coefficient_z_first=chosen.sweeps,
            coefficient_z_restart=chosen.sweeps,
            lower_bound_z=0,
        )
        return best_answer(model, samples)
