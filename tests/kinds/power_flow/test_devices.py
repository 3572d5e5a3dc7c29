"""Whole power flows on the devices, and what the command line says when it cannot reach one."""

import json
import subprocess
import sys

import numpy as np
import pytest

import qpfmesh
from tests.kinds.batch.helpers import load_steps

pytestmark = pytest.mark.usefixtures("isolated")
CLOUDS = [("qpu:advantage", "leap"), ("qpu:hybrid", "leap"), ("da:fujitsu", "fujitsu")]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


def assert_solves(case, spec, seed):
    result = qpfmesh.solve(case, solver=spec, seed=seed)
    assert result.converged and result.max_mismatch_pu < 1e-8
    assert np.abs(result.voltage - qpfmesh.solve(case, method="newton").voltage).max() < 1e-6
    [usage] = result.solvers
    return usage


def command(*arguments):
    line = [sys.executable, "-m", "qpfmesh", "solve", "case14", *arguments]
    return subprocess.run(line, capture_output=True, text=True, timeout=240)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("spec", ["qpu:simulated", "da:cpu"])
def test_case118_on_a_simulation(spec, seed):
    usage = assert_solves("case118", spec, seed)
    assert not usage.hardware and usage.device_seconds == 0


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("spec", "fake"), CLOUDS)
def test_case14_through_a_vendors_api(request, spec, fake, seed):
    cloud = request.getfixturevalue(fake)
    usage = assert_solves("case14", spec, seed)
    assert usage.hardware and usage.device_seconds == pytest.approx(sum(cloud.bill()))
    assert usage.subproblems / 2 == usage.paid_calls == len(cloud.bill())  # one call a round


@pytest.mark.parametrize(
    ("spec", "fake", "variable"),
    [("qpu:advantage", "leap", "DWAVE_API_TOKEN"), ("da:fujitsu", "fujitsu", "FUJITSU_DA_API_KEY")],
)
def test_missing_credentials_give_exit_3(request, monkeypatch, spec, fake, variable):
    cloud = request.getfixturevalue(fake)
    monkeypatch.delenv(variable)
    done = command("--solver", spec)
    assert done.returncode == 3
    assert variable in done.stderr and "Traceback" not in done.stderr
    assert not cloud.calls


@pytest.mark.slow
@pytest.mark.parametrize(("spec", "fake"), CLOUDS)
def test_a_refusal_crosses_the_mesh_without_the_secret(request, spec, fake):
    cloud = request.getfixturevalue(fake)
    cloud.fail("submit", 400)  # whose message echoes the secret
    done = command("--solver", spec, "--mesh")
    assert done.returncode == 3
    assert "[hidden]" in done.stderr
    assert cloud.secret not in done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("spec", "fake"), CLOUDS)
def test_a_vendor_serves_over_the_mesh(request, spec, fake):
    cloud = request.getfixturevalue(fake)
    done = command("--solver", spec, "--mesh", "--json")
    assert json.loads(done.stdout)["converged"]
    assert cloud.secret not in done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("spec", "fake"), CLOUDS[1:])
def test_64_scenarios_cost_at_most_twice_the_calls_of_one_power_flow(request, spec, fake, seed):
    cloud = request.getfixturevalue(fake)
    one = assert_solves("case14", spec, seed).paid_calls
    batch = qpfmesh.solve_batch("case14", load_steps(64), solver=spec, seed=seed)
    newton = qpfmesh.solve_batch("case14", load_steps(64), method="newton")
    assert batch.converged
    for ours, right in zip(batch.scenarios, newton.scenarios, strict=True):
        assert ours.losses_mw == pytest.approx(right.losses_mw, abs=1e-4)
    assert len(cloud.bill()) - one == batch.solvers[0].paid_calls == batch.rounds <= 2 * one


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_64_scenarios_fill_three_advantage_chips(leap):
    leap.use_chip(16)
    batch = qpfmesh.solve_batch("case14", load_steps(64), solver="qpu:advantage")
    assert batch.converged and len(leap.bill()) == batch.solvers[0].paid_calls <= 3 * batch.rounds


def test_a_budget_too_small_for_the_scenarios_still_buys_the_base_case(leap):
    """A round of all takes the hybrid solver longer than the least, which is 3 s."""
    budget = qpfmesh.Budget(device_seconds=18)
    batch = qpfmesh.solve_batch(
        "case14", load_steps(200), solver="qpu:hybrid", tol=1e-3, concurrency=200, budget=budget
    )
    assert batch.base.converged and sum(leap.bill()) <= 18
    assert {each.status for each in batch.scenarios} == {"unfinished"}
