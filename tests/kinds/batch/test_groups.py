"""Scenarios that are solved in groups give what each gives alone."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import qpfmesh
from qpfmesh.kinds.batch import run, starts
from qpfmesh_protos.errors import SolverError
from tests.kinds.batch.helpers import Watched, change, load_steps, voltage, without_branch


def with_a_switch():
    net = pandapower.networks.case14()
    bus = pp.create_bus(net, net.bus.vn_kv[13], min_vm_pu=0.94, max_vm_pu=1.06)
    pp.create_switch(net, 13, bus, "b")
    pp.create_load(net, bus, 3)
    return net


def mixed_scenarios(grid, count=24):
    """Loads, outputs, outages, and a few changes that no group can take."""
    random, rows = np.random.default_rng(0), []
    for k in range(count):
        generator, branch = (1 + random.integers(len(t)) for t in (grid.generators, grid.branches))
        rows += [
            change(k, "load", scale=random.uniform(0.99, 1.01)),
            change(k, "load", random.choice(grid.buses.id[grid.buses.id >= 0]), q_mvar=0.3),
            change(k, "generator", generator, scale=random.uniform(0.98, 1.02), q_mvar=0.1),
        ]
        if k % 6 == 1:
            rows.append(change(k, "branch", branch, in_service=0))
        if k == 5:
            rows.append(change(k, "generator", generator, vm_pu=1.01))
    return rows


def assert_alike(together, alone):
    for one, other in zip(together.scenarios, alone.scenarios, strict=True):
        counts = {"iterations": 0, "rounds": 0, "max_mismatch_pu": 0, "reason": "", "warnings": ""}
        ties = dict.fromkeys(("vm_min_bus", "vm_max_bus", "max_loading_branch"), 0)
        assert one.row() | counts | ties == pytest.approx(other.row() | counts | ties, abs=1e-3)
        np.testing.assert_allclose(voltage(one), voltage(other), rtol=0, atol=1e-6)
        found, expected = (sorted(each.violations.rows(), key=which) for each in (one, other))
        assert found == [pytest.approx(row, abs=1e-3) for row in expected]


def which(row):
    return row["kind"], row["id"]


@pytest.fixture
def solved_alone(monkeypatch):
    """The scenarios that the full method had to solve from the base case."""
    indices, solve = [], run.BatchRun._solve

    def noting(self, alone, solvers):
        indices.extend([alone.index] if alone.start is None else [])
        return solve(self, alone, solvers)

    monkeypatch.setattr(run.BatchRun, "_solve", noting)
    return indices


@pytest.mark.parametrize("method", ["multilevel", "newton"])
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("case30", {}),
        ("case24_ieee_rts", {"load_scale": 1.1}),  # generators share buses
        ("case300", {}),  # a series capacitor
        ("case118", {"enforce_q_limits": True}),
        ("case_RTS_GMLC", {"dc_lines": True}),
        (pandapower.networks.mv_oberrhein, {}),  # two islands, and ratings by current
        (with_a_switch, {}),
    ],
    ids=lambda each: getattr(each, "__name__", None),
)
def test_a_group_gives_what_its_scenarios_give_alone(case, options, method, solved_alone):
    grid = qpfmesh.load_case(case if isinstance(case, str) else case())
    rows = mixed_scenarios(grid)

    together = qpfmesh.solve_batch(grid, rows, voltages=True, method=method, **options)

    assert len(solved_alone) <= 6
    how = {"method": "newton", "concurrency": 1, "voltages": True}
    assert_alike(together, qpfmesh.solve_batch(grid, rows, **how, **options))


def test_outages_that_cut_nothing_off_run_in_groups(solved_alone):
    assert qpfmesh.solve_batch("case118", n_1=True).converged
    assert 9 <= len(solved_alone) <= 12  # nine split the grid


def test_a_scenario_without_a_solution_does_not_spoil_its_group():
    rows = [
        *load_steps(19),
        change("too much", "load", scale=6),
        change("vast", "load", scale=1e200),
    ]

    result = qpfmesh.solve_batch("case14", rows, voltages=True)

    assert [one.converged for one in result.scenarios] == [True] * 19 + [False] * 2
    alone = qpfmesh.solve_batch("case14", rows[:19], voltages=True, concurrency=1)
    assert_alike(replace(result, scenarios=result.scenarios[:19]), alone)


def test_a_group_travels_as_one_model_for_each_system():
    engine = Watched()

    result = qpfmesh.solve_batch("case14", load_steps(64), solver=engine)

    base, widest = engine.calls[0], max(engine.calls, key=len)
    assert [each.model.size for each in widest] == [16 * each.model.size for each in base] * 4
    assert result.converged
    assert min(one.rounds for one in result.scenarios) > 2


def test_a_group_that_a_solver_fails_on_is_solved_one_by_one():
    def refuse_groups(batch):
        if any(each.model.size > 200 for each in batch):
            raise SolverError("cannot stomach it")

    assert qpfmesh.solve_batch("case14", load_steps(16), solver=Watched(refuse_groups)).converged


def test_a_bug_in_a_group_costs_no_scenario(monkeypatch, caplog):
    monkeypatch.setattr(starts.Starts, "voltages", lambda *_: 1 / 0)

    assert qpfmesh.solve_batch("case14", load_steps(16)).converged
    assert "ZeroDivisionError" in caplog.text


def test_a_change_of_unsupplied_load_is_warned_of_as_it_is_alone():
    grid = without_branch(qpfmesh.load_case("case33bw"), 16)  # which leaves bus 18 dark
    rows = [change(k, "load", 18 if k < 2 else 5, scale=2 + k / 100) for k in range(20)]

    together, alone = (qpfmesh.solve_batch(grid, rows, concurrency=n) for n in (20, 1))

    assert "0.18 MW unsupplied" in together.scenarios[0].warnings[0]
    assert [one.warnings for one in together.scenarios] == [one.warnings for one in alone.scenarios]


def test_starting_between_solved_scenarios_saves_rounds(monkeypatch):
    def rounds():
        return qpfmesh.solve_batch("case57", load_steps(80), concurrency=16).rounds

    between = rounds()
    monkeypatch.setattr(starts.Starts, "add", lambda *solved: None)

    assert between < 0.8 * rounds()


def test_a_seed_repeats_groups_that_run_on_several_cores(monkeypatch):
    monkeypatch.setattr(run, "_WORTH_MORE_CORES", 0)

    first, second = (qpfmesh.solve_batch("case14", load_steps(90), voltages=True) for _ in "12")

    assert np.array_equal(*([voltage(one) for one in each.scenarios] for each in (first, second)))
