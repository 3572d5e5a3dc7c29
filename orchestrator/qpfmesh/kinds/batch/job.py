"""The batch as a kind of job. What it has streamed is what a later attempt need not solve again."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from qpfmesh.jobs.context import JobContext
from qpfmesh.jobs.csv_file import Rows
from qpfmesh.jobs.kind import JobKind
from qpfmesh.jobs.limits import MAX_TEXT, check_limit
from qpfmesh.jobs.wire import fill, read
from qpfmesh.kinds.batch.outcome import ScenarioResult, ScenarioViolations
from qpfmesh.kinds.batch.result import BatchResult
from qpfmesh.kinds.batch.run import BatchRun
from qpfmesh.kinds.batch.spec import BatchSpec
from qpfmesh.kinds.batch.table import Scenarios, read_scenarios
from qpfmesh.kinds.batch.view import view
from qpfmesh.kinds.batch.wide_table import WideTable, read_profiles
from qpfmesh.kinds.power_flow.case_message import grid_from_case
from qpfmesh.kinds.power_flow.options import SolveOptions
from qpfmesh.kinds.power_flow.result import PowerFlowResult
from qpfmesh.model.readers import Case, load_case
from qpfmesh_protos.errors import UnavailableError

_PROGRESS_SECONDS = 0.5


@dataclass(frozen=True)
class BatchProgress:
    finished: int
    total: int


@dataclass(frozen=True)
class BatchEvent:
    """Exactly one. The base case comes first."""

    progress: BatchProgress | None = None
    base: PowerFlowResult | None = None
    scenario: ScenarioResult | None = None


def read_request(
    case: Case,
    scenarios: Scenarios | None = None,
    *,
    n_1: bool = False,
    voltages: bool = False,
    concurrency: int | None = None,
    profiles: WideTable | None = None,
    **options: Any,
) -> BatchSpec:
    chosen, grid = SolveOptions.for_job(**options), load_case(case)
    notes: list[str] = []
    listed = () if scenarios is None else read_scenarios(scenarios, grid, notes.append)
    series = None if profiles is None else read_profiles(profiles, grid, notes.append)
    how = bool(n_1), bool(voltages), concurrency
    return BatchSpec(grid, chosen, listed, *how, tuple(notes), series)


def _run(spec: BatchSpec, context: JobContext) -> BatchResult:
    def report() -> float:
        context.report(BatchEvent(progress=BatchProgress(len(run.finished), len(spec.to_solve))))
        return time.monotonic()

    run = BatchRun(spec, context.solvers)
    if earlier := context.earlier_events():
        run.resume(earlier[0].base, [event.scenario for event in earlier if event.scenario])
    reported_at = -math.inf if context.watched else math.inf
    with closing(run.parts()) as parts:
        for part in parts:
            if isinstance(part, PowerFlowResult):
                context.publish(BatchEvent(base=part))
            else:
                context.publish(BatchEvent(scenario=part))
            if time.monotonic() - reported_at >= _PROGRESS_SECONDS:
                reported_at = report()
    report()
    if isinstance(run.stopped_by, UnavailableError) and context.nats_was_down():
        raise run.stopped_by  # which puts the job back in the queue
    return run.result()


def _progress_text(event: BatchEvent) -> str:
    return f"{at.finished:,} of {at.total:,} finished" if (at := event.progress) else ""


def _fill_request(message: Any, spec: BatchSpec) -> None:
    fill(message, spec, skip=["case"])
    fill(message.case.grid, spec.grid)


def _request_from_wire(message: Any) -> BatchSpec:
    names = [*(scenario.name for scenario in message.scenarios), *message.profiles.times]
    longest = max(map(len, names), default=0)
    check_limit("the length of a scenario's name", longest, MAX_TEXT)
    return read(BatchSpec, message, grid=grid_from_case(message.case))


def _violations(result: BatchResult) -> Rows:
    rows = (
        {"scenario": one.name} | row for one in result.scenarios for row in one.violations.rows()
    )
    return Rows(rows, ["scenario", *vars(ScenarioViolations.from_rows([]))])


def _voltages(result: BatchResult) -> Rows | None:
    kept, buses = [each for each in result.scenarios if len(each.voltages)], result.base.buses.id
    rows = (
        {"scenario": scenario.name, "bus": bus} | row
        for scenario in kept
        for bus, row in zip(buses.tolist(), scenario.voltages.rows(), strict=True)
    )
    return Rows(rows, ["scenario", "bus", "vm_pu", "va_deg"]) if kept else None


KIND = JobKind(
    name="batch",
    request=BatchSpec,
    event=BatchEvent,
    result=BatchResult,
    read_request=read_request,
    run=_run,
    succeeded=lambda result: result.converged,
    progress_text=_progress_text,
    view=lambda finished: view(finished.result),
    tables={
        "scenarios": lambda result: Rows(scenario.row() for scenario in result.scenarios),
        "violations": _violations,
        "voltages": _voltages,
    },
    fill_request=_fill_request,
    request_from_wire=_request_from_wire,
    complete=lambda result, spec: replace(result, base=replace(result.base, grid=spec.grid)),
    streamed=lambda event: event.scenario,
    streamed_last=lambda result: [each for each in result.scenarios if each.status == "unfinished"],
)
