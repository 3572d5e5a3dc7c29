"""`qpu:advantage`: a D-Wave quantum annealer. A batch's models lie side by side on the chip."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dwave.cloud.coders import encode_problem_as_qp
from dwave.system import DWaveSampler

from qpfmesh_protos.engine import Capabilities, Quote, Settings, check_range
from qpfmesh_protos.errors import InputError, SolverError
from qpfmesh_protos.problems import Answer, Effort, Model, QuadraticModel, Subproblem
from qpfmesh_services.annealer.sampler import QUADRATIC, Task
from qpfmesh_services.cloud.purchases import Order, Purchaser
from qpfmesh_services.cloud.vendor import DEFAULT_TIMEOUT, LONGEST_TIMEOUT, digest
from qpfmesh_services.qpu.embedded import (
    QUICK_CHAIN_STRENGTH,
    Chip,
    EmbeddedSampler,
    EmbeddedSettings,
    answer_of,
)
from qpfmesh_services.qpu.embedding import Embedder, Embedding, Pattern
from qpfmesh_services.qpu.leap import Decoded, Leap, Problem
from qpfmesh_services.qpu.packing import pack
from qpfmesh_services.qpu.program import Ranges, Reads
from qpfmesh_services.qpu.simulated import PEGASUS_QUBITS, flawless_chip

_MARGIN = 1.25  # on D-Wave's own estimate of a call's time, for its worst case
# Microseconds on Advantage_system4.1, rounded from the timing data that comes with Ocean.
_PROGRAMMING, _ANNEAL, _DELAY = 15_070, 20.0, 20.5
_READOUT = {1: 35, 6: 75, 53: 134, 515: 215, 1458: 235}  # by the qubits in use


@dataclass(frozen=True, kw_only=True)
class AdvantageSettings(EmbeddedSettings):
    annealing_time: float | None = None  # microseconds; by default the solver's own
    timeout: float = DEFAULT_TIMEOUT

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("annealing_time", self.annealing_time, 0, 1e6)
        check_range("timeout", self.timeout, 0, LONGEST_TIMEOUT)

    @property
    def parameters(self) -> dict[str, Any]:
        timing = {} if self.annealing_time is None else {"annealing_time": self.annealing_time}
        return {"num_reads": self.reads, **timing}


Tasks = Sequence[Task[QuadraticModel, AdvantageSettings]]

_DEFAULTS = {
    Effort.QUICK: AdvantageSettings(
        reads=16, embedding="fast", chain_strength=QUICK_CHAIN_STRENGTH
    ),
    Effort.THOROUGH: AdvantageSettings(reads=500, embedding="auto"),
}


@dataclass(frozen=True)
class _Call:
    embeddings: dict[int, Embedding]  # by position in the batch
    chosen: AdvantageSettings

    @property
    def qubits(self) -> int:
        return sum(len(each.qubits) for each in self.embeddings.values())


class FlawlessAdvantage(EmbeddedSampler[AdvantageSettings]):
    """The stand-in. A real chip has dead qubits, and so holds somewhat smaller models."""

    def __init__(
        self,
        device: str = "D-Wave Advantage, taken as a flawless Pegasus chip",
        qubits: int = PEGASUS_QUBITS,
    ) -> None:
        able = Capabilities(QUADRATIC, device, qubits, hardware=True, paid=True, itemises=True)
        super().__init__(able, _DEFAULTS)

    def quote(self, batch: Sequence[Subproblem], settings: Settings) -> Quote:
        calls = self._calls(self._tasks(batch, settings))
        seconds = sum(self._access_seconds(call.qubits, call.chosen) for call in calls)
        return Quote(len(calls), seconds, _MARGIN * seconds)

    def _chip(self, chosen: AdvantageSettings) -> Chip:
        return flawless_chip("pegasus")

    def _calls(self, tasks: Tasks) -> list[_Call]:
        calls = []
        for chosen in dict.fromkeys(task.chosen for task in tasks):
            alike = [position for position, task in enumerate(tasks) if task.chosen == chosen]
            patterns = [Pattern.of(tasks[position].model) for position in alike]
            for placed in pack(self._chip(chosen).embedder, patterns, chosen.embedding):
                calls.append(_Call({alike[i]: each for i, each in placed.items()}, chosen))
        return calls

    def _access_seconds(self, qubits: int, chosen: AdvantageSettings) -> float:
        sizes, times = np.log(list(_READOUT.items())).T
        readout = float(np.exp(np.interp(np.log(qubits), sizes, times)))
        read = (chosen.annealing_time or _ANNEAL) + readout + _DELAY
        return (_PROGRAMMING + chosen.reads * read) / 1e6

    def _sample_all(self, tasks: Tasks) -> list[Answer]:
        raise SolverError("a stand-in solves nothing")


class AdvantageEngine(FlawlessAdvantage):
    def __init__(self) -> None:
        self._leap = Leap(DWaveSampler)
        self._purchaser = Purchaser(self._leap)
        self._solver = self._leap.solver
        self._solver.return_matrix = True  # or Ocean unpacks each read bit by bit
        graph = self._leap.sampler.to_networkx_graph()
        self._working_chip = Chip(Embedder(graph), _ranges(self._solver.properties))
        super().__init__(f"D-Wave {self._solver.name}", len(graph))

    def withdraw(self) -> None:
        self._purchaser.withdraw()

    def close(self) -> None:
        self._leap.close()

    def _chip(self, chosen: AdvantageSettings) -> Chip:
        return self._working_chip

    def _access_seconds(self, qubits: int, chosen: AdvantageSettings) -> float:
        try:
            return float(self._solver.estimate_qpu_access_time(qubits, **chosen.parameters)) / 1e6
        except (KeyError, ValueError):  # the solver has no timing model that Ocean knows
            return super()._access_seconds(qubits, chosen)

    def _admit(self, model: Model, chosen: AdvantageSettings) -> QuadraticModel:
        """Ocean checks none of these limits itself."""
        limits = self._solver.properties
        check_range("reads", chosen.reads, *limits["num_reads_range"])
        check_range("annealing_time", chosen.annealing_time, *limits["annealing_time_range"])
        return super()._admit(model, chosen)

    def _sample_all(self, tasks: Tasks) -> list[Answer]:
        calls = self._calls(tasks)
        orders = [self._order(call, tasks) for call in calls]
        purchases = self._purchaser.buy(orders, tasks[0].chosen.timeout)
        answers = {}
        for call, bought in zip(calls, purchases, strict=True):
            reads = _reads(bought.result)
            for position, embedding in call.embeddings.items():
                share = bought.seconds * len(embedding.qubits) / call.qubits
                own = reads[:, embedding.qubits]
                answers[position] = answer_of(tasks[position].model, embedding, own, share)
        return [answers[position] for position in range(len(tasks))]

    def _order(self, call: _Call, tasks: Tasks) -> Order[Problem]:
        chosen, seconds = call.chosen, self._access_seconds(call.qubits, call.chosen)
        allowed = self._solver.properties.get("problem_run_duration_range", (0, np.inf))[1] / 1e6
        if seconds > allowed:
            raise InputError(
                f"{chosen.reads} reads would take {seconds:.2f} s, and "
                f"{self._solver.name} allows {allowed:g}: lower reads or annealing_time"
            )
        fields: dict[int, float] = {}
        couplings: dict[tuple[int, int], float] = {}
        for position, embedding in call.embeddings.items():
            program = self._program(tasks[position].model, embedding, chosen)  # in the full range
            fields.update(zip(embedding.qubits.tolist(), program.fields.tolist(), strict=True))
            edges = map(tuple, embedding.qubits[program.edges].tolist())
            couplings.update(zip(edges, program.couplings.tolist(), strict=True))
        data = encode_problem_as_qp(self._solver, fields, couplings)
        problem = Problem("ising", data, chosen.parameters | {"auto_scale": False})
        return Order(problem, digest(problem), len(call.embeddings), _MARGIN * seconds)


def _reads(decoded: Decoded) -> Reads:
    distinct = np.array(decoded["solutions"], dtype=np.int8)
    if not len(distinct):
        raise SolverError("D-Wave's answer holds no read")
    return distinct.repeat(decoded.get("num_occurrences", 1), axis=0)


def _ranges(properties: dict[str, Any]) -> Ranges:
    total = properties.get("per_group_coupling_range") or properties.get("per_qubit_coupling_range")
    return Ranges(
        field=properties["h_range"],
        coupling=properties["j_range"],
        chain=properties.get("extended_j_range", properties["j_range"]),
        total=total or (-np.inf, np.inf),
    )
