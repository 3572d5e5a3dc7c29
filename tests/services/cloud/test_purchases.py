"""Whatever goes wrong during a paid call, the vendor's own bill is what the job reports."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from qpfmesh.frontends.cli import main
from qpfmesh.solving.local import LocalTransport
from qpfmesh.solving.nats import NatsTransport, RetryPolicy, UseListener
from qpfmesh.solving.options import Budget
from qpfmesh.solving.solvers import OffersChanged, Solvers
from qpfmesh.solving.transport import Cancelled
from qpfmesh_protos.errors import BudgetError, SolverError
from qpfmesh_protos.problems import Effort, Subproblem
from qpfmesh_services.cloud import vendor
from qpfmesh_services.example_models import chain, linear_system
from tests.support.gated import GatedEngine
from tests.support.mesh import Mesh, wait_until
from tests.support.quadratics import glass
from tests.support.vendors.cloud import DROP, DROP_REPLY, HANG, LATE, After

pytestmark = pytest.mark.usefixtures("isolated", "hasty")

# Each solver's fake, the life of a job that waits in its queue, and the steps of a call.
VENDORS = {
    "qpu:advantage": ("leap", ["PENDING"], "submit poll"),
    "qpu:hybrid": ("leap", ["PENDING"], "begin_upload upload end_upload submit poll"),
    "da:fujitsu": ("fujitsu", ["Waiting"], "list_jobs submit poll delete"),
    "hhl:ibm": ("ibm", ["Queued"], "submit poll results metrics"),
}
STEPS = [(spec, step) for spec, (*_, steps) in VENDORS.items() for step in steps.split()]
FAULTS = [429, 500, 503, After(500), After(503), DROP, HANG]
# Room for one call's worst case, and not for two.
ONE_CALL = {"qpu:advantage": 0.03, "qpu:hybrid": 4, "da:fujitsu": 2.2, "hhl:ibm": 5}

every_vendor = pytest.mark.parametrize("spec", VENDORS)


def quick_if(chosen, cases):
    return [pytest.param(*case, marks=() if case in chosen else pytest.mark.slow) for case in cases]


@pytest.fixture
def cloud(request, spec):
    return request.getfixturevalue(VENDORS[spec][0])


def models_for(spec, seed=0):
    make = linear_system if spec == "hhl:ibm" else chain
    return [make(2, seed=2 * seed + each) for each in range(2)]


def job_on(transport, spec, **budget):
    return Solvers(transport, [spec], budget=Budget(**budget))


def assert_bought_once(solvers, spec, bill):
    use = solvers.usage[spec]
    assert len(bill) == use.paid_calls == 1
    assert use.device_seconds == pytest.approx(bill[0]) and bill[0] <= ONE_CALL[spec]
    assert (use.unconfirmed_calls, use.wasted_subproblems, solvers.warnings) == (0, 0, [])


@pytest.mark.parametrize(("spec", "step"), quick_if([(s, "submit") for s in VENDORS], STEPS))
def test_a_fault_at_any_step_costs_one_call(cloud, load, monkeypatch, spec, step):
    monkeypatch.setattr(vendor, "REQUEST_SECONDS", 1.0)
    transport = LocalTransport({spec: load(spec)})
    for seed, fault in enumerate(FAULTS):
        before = len(cloud.bill())
        cloud.fail(step, fault)
        solvers = job_on(transport, spec, device_seconds=ONE_CALL[spec], paid_subproblems=2)
        solvers.solve(models_for(spec, seed), Effort.QUICK)
        assert not cloud.faults_left()
        assert_bought_once(solvers, spec, cloud.bill()[before:])


@every_vendor
def test_a_lost_submission_is_found_though_the_list_fails_too(cloud, load, spec):
    solvers = job_on(LocalTransport({spec: load(spec)}), spec, device_seconds=ONE_CALL[spec])
    cloud.fail("submit", After(lambda: cloud.fail("list_jobs", 429, 500, 503, DROP_REPLY)))
    solvers.solve(models_for(spec), Effort.QUICK)
    assert_bought_once(solvers, spec, cloud.bill())


@every_vendor
def test_a_submission_that_cannot_be_looked_for_is_counted_and_not_sent_again(cloud, load, spec):
    solvers = job_on(LocalTransport({spec: load(spec)}), spec)
    cloud.fail("submit", After(lambda: cloud.fail("list_jobs", *[400] * 9)))
    with pytest.raises(SolverError, match=r"not sent again.*so far 1 paid call"):
        solvers.solve(models_for(spec), Effort.QUICK)
    [billed], use = cloud.bill(), solvers.usage[spec]
    assert use.unconfirmed_calls == 1 and use.device_seconds >= billed


@every_vendor
def test_a_submission_that_arrives_late_is_cancelled_or_counted(cloud, load, spec):
    cloud.life = cloud.life[-1:]  # too quick to cancel
    solvers = job_on(LocalTransport({spec: load(spec)}), spec)
    cloud.fail("submit", LATE)
    solvers.solve(models_for(spec), Effort.QUICK)
    use = solvers.usage[spec]
    assert (use.paid_calls, use.wasted_subproblems) == (len(cloud.bill()), 2)
    assert use.device_seconds == pytest.approx(sum(cloud.bill()))
    assert "late, after it had been sent again" in solvers.warnings[0]


@every_vendor
def test_a_first_round_that_may_pass_the_budget_is_not_sent(cloud, load, spec):
    solvers = job_on(LocalTransport({spec: load(spec)}), spec, device_seconds=ONE_CALL[spec] / 2)
    with pytest.raises(BudgetError, match=r"may take .* device seconds"):
        solvers.solve(models_for(spec), Effort.QUICK)
    assert "submit" not in cloud.calls and solvers.rounds == 0


@every_vendor
def test_a_queued_call_is_cancelled_when_time_runs_out(cloud, load, spec):
    transport = LocalTransport({spec: load(spec)})
    job_on(transport, spec).solve(models_for(spec), Effort.QUICK)  # connects and compiles
    cloud.life = VENDORS[spec][1]
    cloud.fail("cancel", 503)
    solvers = job_on(transport, spec, seconds=2)
    with pytest.raises(BudgetError, match="2 seconds"):
        solvers.solve(models_for(spec, 1), Effort.QUICK)
    assert cloud.calls.count("submit") == 2 and len(cloud.bill()) == 1
    assert solvers.cost == (0, 0)


def test_finished_calls_of_a_failed_batch_are_not_bought_again(leap, load):
    engine = load("qpu:advantage")
    batch = [Subproblem(glass(50, seed), effort=Effort.QUICK) for seed in range(2)]  # a chip each
    leap.life = ["COMPLETED"]
    leap.fail("submit", None, 400)
    with pytest.raises(SolverError, match="refused"):
        engine.solve(batch, {})
    assert len(engine.solve(batch, {})) == len(leap.bill()) == 2


def test_paid_answers_outlast_the_failure_of_another_solver(fujitsu, load):
    class Broken(GatedEngine):
        def solve(self, batch, settings):
            raise SolverError("it broke")

    engines = {"paid": load("da:fujitsu"), "broken": Broken(paid=False)}
    solvers = Solvers(LocalTransport(engines), list(engines))
    models = models_for("da:fujitsu")
    with pytest.raises(OffersChanged):
        solvers.solve(models, Effort.QUICK)
    assert len(solvers.solve(models, Effort.QUICK)) == solvers.usage["paid"].subproblems == 2


class Lab(UseListener):
    """One real worker of a vendor's engine, on a NATS of its own."""

    def __init__(self, mesh, spec, *flags):
        self.spec, self.heard = spec, {}
        [self.worker] = mesh.workers(spec, *flags)
        mesh.ready()
        policy = RetryPolicy(worker_timeout=200)
        self.transport = NatsTransport(mesh.nats, policy, self)

    def job(self, name="job", **budget):
        return job_on(self.transport.for_job(name), self.spec, **budget)

    def replace_worker(self):
        self.worker.kill()
        self.worker.start()

    def on_charge(self, job, solver, charge):
        self.heard[charge.id] = charge


@pytest.fixture
def lab(cloud, spec, tmp_path):
    with Mesh() as mesh:
        cap = f"--cap-device-seconds={ONE_CALL[spec]}", f"--cap-file={tmp_path / 'cap.json'}"
        lab = Lab(mesh, spec, *cap)
        with lab.transport:
            yield lab


KILLS = [(*step, when) for step in STEPS for when in ("before", "after")]


@pytest.mark.parametrize(
    ("spec", "step", "when"),
    quick_if([("da:fujitsu", "submit", when) for when in ("before", "after")], KILLS),
)
def test_a_worker_killed_at_any_step_costs_one_call(cloud, lab, spec, step, when, tmp_path):
    cloud.fail(step, After(lab.replace_worker) if when == "after" else lab.replace_worker)
    solvers = lab.job(device_seconds=ONE_CALL[spec], paid_subproblems=2)
    solvers.solve(models_for(spec), Effort.QUICK)
    assert not cloud.faults_left()
    assert_bought_once(solvers, spec, cloud.bill())
    capped = json.loads((tmp_path / "cap.json").read_text())["device_seconds"]
    assert capped == pytest.approx(sum(cloud.bill()))
    for charges in (lab.heard.values(), [each for _, each in lab.transport.charges("job")]):
        assert sum(each.device_seconds for each in charges) == pytest.approx(sum(cloud.bill()))


@pytest.mark.parametrize(
    ("spec", "killed"),
    quick_if([("da:fujitsu", True)], [(s, killed) for s in VENDORS for killed in (False, True)]),
)
def test_a_cancelled_jobs_call_is_cancelled_at_the_vendor(cloud, lab, spec, killed, tmp_path):
    cloud.life = VENDORS[spec][1]
    job = lab.transport.for_job("job")
    with ThreadPoolExecutor() as threads:
        solving = threads.submit(job_on(job, spec).solve, models_for(spec), Effort.QUICK)
        wait_until(lambda: "poll" in cloud.calls)
        assert json.loads((tmp_path / "cap.json").read_text())["device_seconds"] >= sum(
            cloud.bill()
        )
        if killed:
            lab.worker.kill()
        job.cancel()
        assert isinstance(solving.exception(), Cancelled)
    if killed:
        lab.worker.start()
    wait_until(lambda: all(each.confirmed for _, each in lab.transport.charges("job")))
    assert not cloud.bill() and cloud.calls.count("submit") == 1
    assert [each.device_seconds for _, each in lab.transport.charges("job")] == [0]


@pytest.mark.parametrize("spec", ["da:fujitsu"])
def test_a_services_cap_holds_from_its_first_call_and_a_spent_budget_pauses_nobody(
    cloud, lab, spec
):
    with pytest.raises(BudgetError, match="the budget has 1 left"):
        lab.job("poor", device_seconds=1).solve(models_for(spec), Effort.QUICK)
    lab.job("first").solve(models_for(spec), Effort.QUICK)
    with pytest.raises(BudgetError, match=r"cap of 2\.2 device seconds"):
        lab.job("second").solve(models_for(spec), Effort.QUICK)
    assert len(cloud.bill()) == 1


@pytest.mark.parametrize("spec", ["da:fujitsu"])
def test_budget_and_bill_pass_through_a_bridge(cloud, spec):
    with Mesh() as mesh:
        [service] = mesh.workers(spec, "--no-nats")
        mesh.ready()
        mesh.start(["bridge", service.address])
        mesh.ready()
        with NatsTransport(mesh.nats) as transport:
            solvers = job_on(transport.for_job("job"), spec, device_seconds=ONE_CALL[spec])
            solvers.solve(models_for(spec), Effort.QUICK)
            with pytest.raises(BudgetError, match="may take 2 device seconds"):
                solvers.solve(models_for(spec), Effort.QUICK)
    assert_bought_once(solvers, spec, cloud.bill())
    assert "anyone who reaches the gRPC port can spend money" in "".join(service.lines)


@every_vendor
def test_first_contact_states_its_cost_and_asks_before_one_call(cloud, spec):
    declined = CliRunner().invoke(main, ["conform", "--solver", spec], input="n\n")
    assert declined.exit_code == 2 and "device seconds, and at most" in declined.stdout
    assert cloud.calls and "submit" not in cloud.calls
    accepted = CliRunner().invoke(main, ["conform", "--solver", spec], input="y\n")
    [billed] = cloud.bill()
    assert (
        accepted.exit_code == 0 and f"ok    billed {billed:.3g} device seconds" in accepted.stdout
    )
    cloud.secret = "another"
    assert CliRunner().invoke(main, ["conform", "--solver", spec, "--spend"]).exit_code == 3
