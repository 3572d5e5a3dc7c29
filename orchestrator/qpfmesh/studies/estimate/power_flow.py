"""A power flow's forecast. Its rounds are alike, so a few are seen and their number is a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from qpfmesh.kinds.power_flow.job import PowerFlowRequest
from qpfmesh.kinds.power_flow.methods.iterate import method_named
from qpfmesh.kinds.power_flow.methods.multilevel.encodings import takes_whole
from qpfmesh.kinds.power_flow.preparation import prepared
from qpfmesh.model.admittance import build_network, case_voltage, flat_start, held, start_from
from qpfmesh.model.network import Network
from qpfmesh.model.topology import Topology
from qpfmesh.solving.options import Budget
from qpfmesh.studies.estimate.dry_run import Forecast, Round, Sizing
from qpfmesh.studies.estimate.result import Range
from qpfmesh.studies.estimate.rounds import Job, fit_for, slowdown
from qpfmesh_protos.engine import Engine
from qpfmesh_protos.problems import Answer, Kind, LinearSystem, Subproblem

_OFFSET_PU = 1e-3


def forecast(request: PowerFlowRequest, engines: Mapping[str, Engine]) -> Forecast:
    job, seen, refusals = survey(request, engines)
    rounds = _rounds(job, engines) if seen else Range.exactly(0)

    def total(counts: Sequence[float]) -> Range:
        fewest, most = min(counts, default=0), max(counts, default=0)
        return Range(rounds.low * fewest, rounds.likely * most, rounds.high * most)

    warnings = [*request.grid.warnings]
    warnings += _caveats(job, engines) if seen else ["the start already solves the case"]
    return Forecast(seen, rounds + Range.exactly(refusals), total, warnings)


def survey(
    request: PowerFlowRequest, engines: Mapping[str, Engine]
) -> tuple[Job, list[Round], int]:
    """The job as the fit sees it, each unlike round, and the rounds lost to refusals."""
    options = request.options
    grid = prepared(request.grid, options)
    topology = Topology.of(grid)
    network = build_network(grid, topology)
    start = flat_start(network)
    if options.start == "case":
        start = start_from(network, topology, case_voltage(grid))
    mismatch = network.max_mismatch(start)
    seen, refusals = ([], 0) if mismatch < options.tol else _first_rounds(network, request, engines)
    linear = any(engine.describe().kinds == {Kind.LINEAR} for engine in engines.values())
    blocks = max((sum(len(share.variables) for share in each) for each in seen), default=0)
    impedance = network.lines.impedance
    resistance = float(sum(abs(impedance.real / impedance))) / max(len(impedance), 1)
    offers = Sizing(engines, _blank).solvers(request, Budget()).offers(*Kind)
    four_spins = options.method == "multilevel" and options.recombine and takes_whole(offers)
    job = Job(options, network.size, blocks, mismatch, resistance, linear, four_spins)
    return job, seen, refusals


class _Repeated(Exception):
    """A round came again, so there is nothing more to see."""


def _blank(subproblem: Subproblem) -> Answer:
    model = subproblem.model
    return Answer(np.ones(model.size, float if isinstance(model, LinearSystem) else np.int8), 0)


def _first_rounds(
    network: Network, request: PowerFlowRequest, engines: Mapping[str, Engine]
) -> tuple[list[Round], int]:
    def blank(subproblem: Subproblem) -> Answer:
        since = sizing.rounds[sizing.last_refused :]
        if len(set(since)) < len(since):
            raise _Repeated
        return _blank(subproblem)

    sizing, options = Sizing(engines, blank), request.options
    # Off the flat start, where one of the two systems may have nothing to ask yet.
    noise = np.random.default_rng(0).normal(scale=_OFFSET_PU, size=(network.size, 2)) @ (1, 1j)
    start = held(network, flat_start(network) + noise)
    solvers = sizing.solvers(request, Budget())
    with suppress(_Repeated), np.errstate(all="ignore"):
        next(method_named(options.method).iterates(network, start, options, solvers), None)
    return list(dict.fromkeys(sizing.rounds[sizing.last_refused :])), sizing.refusals


def _rounds(job: Job, engines: Mapping[str, Engine]) -> Range:
    options, limit = job.options, math.inf
    if options.method == "aqpf":  # where an iteration is one round
        limit = options.max_iterations or method_named("aqpf").MAX_ITERATIONS
    counts = fit.rounds(job) if (fit := fit_for(options)) else (1, limit, limit)
    factors = slowdown(engines) if options.method == "multilevel" else 1
    return Range(*np.minimum(np.multiply(counts, factors), limit).tolist()).whole()


def _caveats(job: Job, engines: Mapping[str, Engine]) -> Iterator[str]:
    options = job.options
    if (fit := fit_for(options)) is None:
        yield "with these options aqpf often stalls, so the rounds are its limit of iterations"
    elif job.nodes > fit.most_nodes:
        yield f"the rounds are a guess beyond the {fit.most_nodes:,} buses that they were fitted to"
    for name in engines.keys() & {"annealer:random", "hhl:jacobi"}:
        yield f"the rounds were fitted to real solvers: {name} takes several times as many"
    if options.max_iterations and options.method != "aqpf":
        yield "the limit of iterations may end the run sooner"
