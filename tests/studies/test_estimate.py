import json
from contextlib import closing

import pytest

import qpfmesh
from qpfmesh_protos.catalog import engines_of, load_engine
from qpfmesh_protos.engine import Capabilities, Engine
from qpfmesh_protos.problems import Kind
from tests.support.command import invoke
from tests.support.grids import SLACK, branch, bus, case, gen

pytestmark = pytest.mark.usefixtures("no_accounts", "isolated")
CLOUDS = [("qpu:advantage", "leap"), ("qpu:hybrid", "leap"), ("da:fujitsu", "fujitsu")]
BILLED = "paid_calls", "device_seconds", "money"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case39", {}),
        ("case85", {"recombine": False}),
        ("case2869pegase", {"max_variables": 200}),
        ("case_ACTIVSg200", {"solver": "da", "tol": 1e-5}),
        ("case24_ieee_rts", {"solver": "qpu"}),
        ("paper5", {"solver": "qaoa"}),
        ("paper5", {"method": "aqpf", "solver": "da", "max_variables": 40, "tol": 1e-5}),
        ("paper5", {"method": "qpf"}),
        ("case5", {"method": "qpf", "max_variables": 2}),
    ],
)
def test_it_agrees_with_a_real_run_on_a_grid_that_it_was_not_fitted_to(name, options):
    expected, result = qpfmesh.estimate(name, **options), qpfmesh.solve(name, **options)

    (needs,), (use,) = expected.solvers, result.solvers
    assert result.converged
    assert (needs.name, needs.largest_subproblem) == (use.name, use.largest_subproblem)
    assert needs.qubits == use.figure_peaks.get("qubits")
    assert use.subproblems <= needs.blocks * result.rounds
    if result.options.method != "qpf":  # which may send a small matrix whole, in rounds of its own
        assert use.subproblems == pytest.approx(needs.blocks * result.rounds, rel=0.15)
    assert expected.rounds.low <= result.rounds <= expected.rounds.high
    assert expected.subproblems.low <= use.subproblems <= expected.subproblems.high
    assert expected.paid_subproblems.high == 0


def test_blocks_that_do_not_embed_are_cut_again_as_in_a_real_run():
    options = {"solver": "qpu", "max_variables": 1000}
    (needs,) = qpfmesh.estimate("case118", **options).solvers
    (whole,) = qpfmesh.estimate("case118").solvers
    (use,) = qpfmesh.solve("case118", max_iterations=2, **options).solvers

    assert needs.largest_subproblem == use.largest_subproblem < whole.largest_subproblem
    assert needs.qubits == use.figure_peaks["qubits"]


def test_case118_is_cut_to_fill_one_advantage_chip():
    found = qpfmesh.estimate("case118", solver="qpu:advantage")

    assert found.solvers[0].blocks > 2 and found.paid_calls == found.rounds


def assert_near_the_bill(found, cloud):
    bill = cloud.bill()
    assert found.paid_calls.likely == pytest.approx(len(bill), rel=0.3)
    assert found.device_seconds.likely == pytest.approx(sum(bill), rel=0.3)
    assert found.device_seconds.low <= sum(bill) <= found.device_seconds.high


@pytest.mark.parametrize("name", ["case14", pytest.param("case118", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("spec", "fake"), CLOUDS)
def test_it_is_near_the_vendors_bill(request, name, spec, fake):
    cloud = request.getfixturevalue(fake)
    if name == "case118" and fake == "leap":
        cloud.use_chip(16)
    found = qpfmesh.estimate(name, solver=spec)
    assert cloud.calls == []
    assert qpfmesh.solve(name, solver=spec).converged
    assert_near_the_bill(found, cloud)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case14", "case118"])
def test_it_is_near_ibms_bill(ibm, name):
    ibm.use_full_size()
    found = qpfmesh.estimate(name, solver="qaoa:ibm")
    assert qpfmesh.solve(name, solver="qaoa:ibm").converged
    assert_near_the_bill(found, ibm)


@pytest.mark.parametrize(
    "job",
    [
        "batch case14 --n-1",
        "optimize case33bw --control switches --restarts 2",
        pytest.param("plan demo", marks=pytest.mark.slow),
    ],
)
def test_any_kind_of_job_is_estimated_and_makes_one_call_a_round(fujitsu, tmp_path, job):
    arguments = *job.split(), "--solver=da:fujitsu"
    assert invoke("estimate", *arguments, "-o", tmp_path / "e.json").exit_code == 0
    assert fujitsu.calls == []
    result = json.loads(invoke(*arguments, "--json").stdout)
    found = qpfmesh.Estimate.load(tmp_path / "e.json")
    assert found.device_seconds.low <= sum(fujitsu.bill()) <= found.device_seconds.high
    assert result["solvers"][0]["paid_calls"] == len(fujitsu.bill()) <= result["rounds"]


def test_money_comes_from_the_users_prices():
    flags = "--solver=da:fujitsu,qpu:hybrid --price-per-second=da:fujitsu=2 --price-per-call=0.5"
    found = json.loads(invoke("estimate", "case14", *flags.split(), "--json").stdout)

    fujitsu, hybrid = ({key: each[key]["likely"] for key in BILLED} for each in found["solvers"])
    assert fujitsu["money"] == 2 * fujitsu["device_seconds"] + 0.5 * fujitsu["paid_calls"] > 0
    assert hybrid["money"] == 0.5 * hybrid["paid_calls"] == hybrid["device_seconds"] / 6
    assert found["money"]["likely"] == fujitsu["money"] + hybrid["money"]
    assert qpfmesh.estimate("case14", solver="da:fujitsu").money is None


@pytest.mark.parametrize(
    ("spec", "method"),
    [
        (f"{service}:{engine}", method)
        for service in ("annealer", "da", "qpu", "qaoa", "hhl")
        for engine in engines_of(service)
        for method in ("multilevel", "qpf" if service == "hhl" else "aqpf")
        if not engine.startswith("fake_") or engine == "fake_lima"
    ],
)
def test_no_engine_is_called_and_none_needs_an_account(spec, method, monkeypatch):
    with closing(load_engine(spec, offline=True)) as engine:
        monkeypatch.setattr(type(engine), "solve", lambda *_: pytest.fail("a solver was called"))

    found = qpfmesh.estimate("paper3", solver=spec, method=method)

    paid = spec.partition(":")[2] in ("fujitsu", "advantage", "hybrid", "ibm")
    (needs,) = found.solvers
    assert needs.blocks > 0
    assert needs.paid == needs.hardware == paid
    assert found.paid_subproblems.likely == paid * found.subproblems.likely


def test_a_solver_object_is_not_called_either():
    class Costly(Engine):
        def describe(self):
            return Capabilities(frozenset({Kind.QUADRATIC}), "a meter", 10, paid=True)

        def solve(self, batch, settings):
            pytest.fail("a solver was called")

    found = qpfmesh.estimate("case14", solver=[Costly(), "annealer"])

    own = found.solvers[0]
    assert own.largest_subproblem <= 10
    assert found.paid_subproblems.high == own.blocks * found.rounds.high < found.subproblems.high
    assert found.paid_calls == found.paid_subproblems and found.device_seconds is None


@pytest.mark.parametrize("options", [{"recombine": False}, {"steps": "published"}])
def test_a_method_that_often_stalls_is_given_its_limit(options):
    found = qpfmesh.estimate("paper4", method="aqpf", max_iterations=70, **options)

    assert found.rounds.likely == found.rounds.high == 70
    assert "often stalls" in found.warnings[0]


def test_a_start_that_solves_the_case_costs_nothing():
    idle = case([bus(1, SLACK), bus(2)], [gen(1)], [branch(1, 2)])

    assert qpfmesh.estimate(idle, solver="da:fujitsu").paid_subproblems.high == 0
    assert qpfmesh.solve(idle).rounds == 0


def test_the_command_prints_a_table_or_json():
    arguments = "estimate", "case14", "--solver=da:fujitsu", "--budget-paid-subproblems=5"
    text, data = invoke(*arguments).stdout, json.loads(invoke(*arguments, "--json").stdout)

    assert "(hardware, paid)" in text
    assert "the budget of 5 paid subproblems may end the run" in text
    assert data["format_version"] == 1
    assert data["paid_subproblems"] == {key: 2 * count for key, count in data["rounds"].items()}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--solver qpu:advantge", "did you mean 'qpu:advantage'"),
        ("--price-per-second -1", "a price cannot be -1"),
        ("--price-per-call cheap", "SOLVER=NUMBER"),
        ("--solver da:fujitsu --price-per-call da:fujitso=1", "did you mean 'da:fujitsu'"),
        ("--method newton", "nothing to estimate"),
        ("--method qpf --solver da", "this method sends linear"),
        ("--solver qpu:advantage --solver-setting reads=0", "reads must be from"),
        ("--method aqpf --encoding ising --max-variables 2", "a single voltage component needs"),
    ],
)
def test_what_a_run_would_refuse_is_refused(flags, message):
    done = invoke("estimate", "case14", *flags.split())

    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
