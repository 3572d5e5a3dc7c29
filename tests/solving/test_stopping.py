"""No solve outlives its job or its deadline, whatever its settings and whatever its engine."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import qpfmesh
from qpfmesh.solving.local import LocalTransport
from qpfmesh.solving.nats import NatsTransport
from qpfmesh.solving.transport import Batch, Cancelled
from qpfmesh_protos.errors import InputError, StoppedError
from qpfmesh_protos.problems import Effort, Subproblem
from qpfmesh_services.example_models import chain, grouped, polynomial
from tests.support.gated import GatedEngine
from tests.support.mesh import Mesh, wait_until
from tests.support.quadratics import glass
from tests.support.workers import TIMEOUT, assert_solved

pytestmark = pytest.mark.usefixtures("isolated")
ENDLESS = {"sweeps": "1000000"}


@pytest.mark.parametrize(
    "spec", ["annealer:native", "annealer:neal", "annealer:tabu", "da:cpu", "qpu:simulated"]
)
def test_a_setting_beyond_all_use_is_refused(spec):
    with pytest.raises(InputError, match="sweeps must be from 1 to 1000000, not 1000000000"):
        qpfmesh.solve("paper3", solver=spec, solver_settings={"sweeps": 10**9})


@pytest.mark.parametrize(
    ("spec", "model", "effort", "settings"),
    [
        ("annealer:native", grouped(50_000, 2), Effort.QUICK, ENDLESS),
        ("annealer:native", chain(50_000), Effort.THOROUGH, ENDLESS | {"replicas": "100000"}),
        ("annealer:native", polynomial(20_000), Effort.THOROUGH, ENDLESS),
        ("annealer:neal", chain(1000), Effort.THOROUGH, {"reads": "20000", "sweeps": "1000"}),
        ("da:cpu", chain(2000), Effort.THOROUGH, ENDLESS),
        ("qpu:simulated", glass(30), Effort.THOROUGH, ENDLESS | {"reads": "10000"}),
        ("qaoa:lightning", glass(8), Effort.THOROUGH, {"optimiser_steps": "100000"}),
    ],
)
def test_an_engine_stops_at_the_deadline(load, monkeypatch, spec, model, effort, settings):
    monkeypatch.setattr("qpfmesh.solving.local._GRACE_SECONDS", {False: TIMEOUT})
    transport = LocalTransport({spec: load(spec)})
    small = polynomial(4) if model.kind == "polynomial" else grouped(2, 2)
    transport.solve([Batch(spec, [Subproblem(small, effort=effort)], {})])  # compiles
    batch = Batch(
        spec, [Subproblem(model, 1, effort)] * 2, settings, deadline=time.monotonic() + 0.5
    )
    [outcome] = transport.solve([batch])
    assert isinstance(outcome, StoppedError)
    assert not transport._unheeded


@contextmanager
def ending_by_ctrl_c(cpu_seconds):
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, cpu_seconds)
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def test_ctrl_c_inside_neals_sampler_is_not_swallowed(load):
    engine, batch = load("annealer:neal"), [Subproblem(chain(1000), effort=Effort.THOROUGH)]
    engine.solve(batch, {"reads": "1"})
    with ending_by_ctrl_c(0.05):
        engine.solve(batch, {"reads": "60", "sweeps": "1000"})


def test_ctrl_c_inside_highs_is_not_swallowed():
    qpfmesh.optimize("case16ci", "switches", method="milp")
    with ending_by_ctrl_c(0.5):
        qpfmesh.optimize("case33bw", outage=2, method="milp")


def test_in_process_the_budget_ends_a_round_on_an_engine_that_does_not_stop(gate):
    gate.allow(4)
    result = qpfmesh.solve(
        "case14",
        solver=GatedEngine(paid=False),
        solver_settings={"gate": gate.folder},
        budget=qpfmesh.Budget(seconds=2),
    )
    assert gate.holder() and not result.converged
    assert any("budget of 2 seconds" in warning for warning in result.warnings)


def test_on_a_mesh_the_workers_are_free_once_a_job_runs_out_of_time(address):
    endless = {"solver_settings": ENDLESS | {"replicas": "100000"}, "budget": {"seconds": 1}}
    assert not qpfmesh.solve("case300", server=address, **endless).converged
    assert qpfmesh.solve("case14", server=address).converged


@pytest.mark.parametrize("how", ["cancelled", "withdrawn by another orchestrator"])
def test_a_worker_stops_a_kernel_whose_job_has_ended(pool, how):
    pool.start("a", "native")
    endless = Batch(pool.solver, [Subproblem(chain(50_000))], ENDLESS | {"replicas": "100000"})
    outcome = pool.send(endless, job := pool.job("ended"))
    pool.holder()
    if how == "cancelled":
        job.cancel()
        assert isinstance(outcome.exception(TIMEOUT), Cancelled)
    else:
        pool.transport.withdraw("ended")
    wait_until(lambda: any(line["message"] == "stopped a task" for line in pool.log("a")))
    assert not any(line["message"] == "the engine does not stop" for line in pool.log("a"))


def test_a_worker_whose_engine_does_not_stop_starts_afresh_and_keeps_its_cap(pool):
    pool.start("a", "capped", "impatient")
    pool.hold()
    pool.send(pool.batch(1), job := pool.job())
    pool.holder()
    job.cancel()
    wait_until(lambda: sum(line["message"] == "serving" for line in pool.log("a")) == 2)
    pool.release()
    assert_solved(pool.solve(batch := pool.batch(2)), batch)
    assert "cap of 2 subproblems" in str(pool.solve(pool.batch(3)))


def test_cancelling_frees_a_bridge_whose_solver_hangs(gate, gated_environment):
    with Mesh() as mesh:
        [solver] = mesh.workers("gated:paid", "--no-nats", environment=gated_environment)
        mesh.ready()
        bridge = mesh.start(["bridge", solver.address])
        mesh.ready()
        gate.allow(0)
        with NatsTransport(mesh.nats) as transport, ThreadPoolExecutor() as threads:
            (job := transport.for_job("job")).describe("gated:paid")
            batch = Batch("gated:paid", [Subproblem(chain(4))], {"gate": str(gate.folder)})
            threads.submit(job.solve, [batch])
            wait_until(gate.holder)
            job.cancel()
            wait_until(lambda: bridge.logged("stopped a task"))
            wait_until(lambda: not transport.served()[0].workers[0].busy)
            [(_, charge)] = transport.charges("job")
            assert (charge.calls, charge.confirmed) == (1, False)
        gate.open()


def test_a_drained_worker_finishes_its_task_and_exits(pool):
    pool.start("a")
    pool.hold()
    outcome = pool.send(batch := pool.batch(1))
    pool.holder()
    name = pool.entry("a").name
    assert pool.transport.drain("local/nobody") == []
    assert pool.transport.drain(name) == [name]
    wait_until(lambda: pool.entry("a").leaving)
    pool.release()
    assert_solved(outcome.result(TIMEOUT), batch)
    assert pool.workers["a"].wait(TIMEOUT) == 0
