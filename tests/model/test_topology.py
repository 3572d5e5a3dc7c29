"""Islands, slacks, ties, transformers and generators, on grids small enough to solve by hand."""

import numpy as np
import pytest

import qpfmesh
from qpfmesh.model.topology import bridges, components
from tests.support.grids import ISOLATED, PQ, PV, SLACK, branch, bus, case, gen, triangle


@pytest.fixture(params=["newton", "multilevel"])
def solve(request):
    def converged(mpc, **options):
        result = qpfmesh.solve(mpc, method=request.param, tol=1e-10, **options)
        assert result.converged
        return result

    return converged


def load_voltage(source, load_mva, impedance=0.01 + 0.1j):
    """The high root of one load behind one impedance, in closed form."""
    drop = load_mva / 100 * np.conj(impedance)
    half = abs(source) ** 2 / 2 - drop.real
    square = half + np.sqrt(half**2 - abs(drop) ** 2)
    return (square + drop) / np.conj(source)


def assert_power_balances(result):
    """At each bus, what is injected leaves by its branches. These grids have no shunts."""
    branches, leaving = result.branches, dict.fromkeys(result.buses.id, 0j)
    for row in branches.rows():
        leaving[row["from_bus"]] += complex(row["p_from_mw"], row["q_from_mvar"])
        leaving[row["to_bus"]] += complex(row["p_to_mw"], row["q_to_mvar"])
    injected = result.buses.p_mw + 1j * result.buses.q_mvar
    assert list(leaving.values()) == pytest.approx(injected, abs=1e-6)


def test_each_island_with_a_source_is_solved_and_the_rest_are_unsupplied(solve):
    result = solve(
        case(
            [
                *(bus(1, SLACK), bus(2, PQ, 50, 20)),
                *(bus(3, SLACK, va=30), bus(4, PQ, 30, 10)),
                *(bus(5, PV), bus(6, PQ, 10, 5)),
                *(bus(7, PQ, 3), bus(8, PQ, 4), bus(9, ISOLATED, 5)),
            ],
            [gen(1), gen(3, vm=1.05), gen(5, vm=0.98), gen(9, 5)],
            [*map(branch, (1, 3, 5, 7, 1), (2, 4, 6, 8, 9)), branch(2, 7, on=0)],
        )
    )
    sources = np.array([1, 1.05 * np.exp(1j * np.pi / 6), 0.98])
    loads = load_voltage(sources, np.array([50 + 20j, 30 + 10j, 10 + 5j]))
    assert result.voltage[1:6:2] == pytest.approx(loads)
    assert result.buses.supplied.tolist() == [True] * 6 + [False] * 3
    assert result.branches.in_service.tolist() == [True] * 3 + [False] * 3
    assert result.to_dict()["buses"][6]["vm_pu"] is None
    assert result.warnings == (
        "substitute slack, in an island with none: bus 5",
        "no source reaches buses 7, 8, 9: 12 MW unsupplied",
    )
    assert_power_balances(result)


def test_two_slacks_in_one_island_each_hold_their_voltage(solve):
    result = solve(
        case(
            [bus(1, SLACK), bus(2, PQ, 80, 20), bus(3, SLACK, va=-2)],
            [gen(1), gen(3, vm=1.02)],
            [branch(1, 2), branch(2, 3)],
        )
    )
    second = 1.02 * np.exp(np.radians(-2) * 1j)
    middle = load_voltage((1 + second) / 2, 80 + 20j, 0.005 + 0.05j)
    assert result.voltage == pytest.approx([1, middle, second])
    assert_power_balances(result)


def test_a_slack_without_a_generator_gives_way_to_a_named_substitute(solve):
    mpc = case([bus(1, SLACK, 20, 5), bus(2, PV)], [gen(1, on=0), gen(2)], [branch(1, 2)])
    result = solve(mpc)
    assert result.voltage == pytest.approx([load_voltage(1, 20 + 5j), 1])
    assert "no generator runs on slack bus 1" in result.warnings[0]
    assert result.warnings[1].endswith("bus 2")


def test_a_grid_with_no_source_is_refused():
    with pytest.raises(qpfmesh.InputError, match="has no source"):
        qpfmesh.load_case(case([bus(1, SLACK), bus(2)], [gen(1, on=0)], [branch(1, 2)]))


def test_a_lone_bus_needs_no_iteration(solve):
    result = solve(case([bus(1, SLACK, 7, 2)], [gen(1)], []))
    assert (result.iterations, result.generators.p_mw[0]) == (0, pytest.approx(7))


@pytest.mark.parametrize("x", [0, 1e-8])
def test_buses_joined_by_no_impedance_are_merged_and_keep_their_flow(solve, x):
    result = solve(
        case(
            [bus(1, SLACK), bus(2, PQ, 10, 5), bus(3, PQ, 40, 15), bus(4, PQ, 6)],
            [gen(1)],
            [branch(1, 2), branch(3, 2, 0, x), branch(3, 4, 0, x), branch(3, 4, 0, x)],
        )
    )
    assert result.voltage[1:] == pytest.approx([load_voltage(1, 56 + 20j)] * 3)
    assert result.branches.p_from_mw[1:] == pytest.approx([-46, 3, 3])
    assert_power_balances(result)


def test_a_tie_to_a_generator_takes_its_setpoint(solve):
    result = solve(
        case(
            [bus(1, SLACK), bus(2, PQ, 10, 5), bus(3, PV)],
            [gen(1), gen(3, 30, vm=1.03)],
            [branch(1, 2), branch(2, 3, 0, 0), branch(2, 3, b=0.1)],
        )
    )
    assert result.buses.vm_pu == pytest.approx([1, 1.03, 1.03])
    assert_power_balances(result)


@pytest.mark.parametrize("shift", [0, 10, 30, 150, -150])
@pytest.mark.parametrize("tap_at_source", [True, False])
def test_taps_and_phase_shifts_solve_from_a_flat_start(solve, shift, tap_at_source):
    ends = (1, 2) if tap_at_source else (2, 1)
    mpc = case(
        [bus(1, SLACK), bus(2, PQ, 50, 20)], [gen(1)], [branch(*ends, tap=0.95, shift=shift)]
    )
    ratio = 0.95 * np.exp(1j * np.radians(shift))
    behind = (
        load_voltage(1 / ratio, 50 + 20j) if tap_at_source else load_voltage(1, 50 + 20j) * ratio
    )
    result = solve(mpc)
    assert result.voltage[1] == pytest.approx(behind)
    assert result.warnings == ()


def test_a_series_capacitor_solves_from_a_flat_start(solve):
    buses = [bus(1, SLACK), bus(2), bus(3, PQ, 60, 20)]
    result = solve(case(buses, [gen(1)], [branch(1, 2, 0.01, 0.15), branch(2, 3, 0, -0.05)]))
    assert result.voltage[2] == pytest.approx(load_voltage(1, 60 + 20j))


def test_a_pv_bus_without_a_live_generator_and_a_generator_on_a_pq_bus_hold_no_voltage(solve):
    result = solve(
        case(
            [bus(1, SLACK), bus(2, PV, 50, 20), bus(3, PQ, 50, 20)],
            [gen(1), gen(2, 40, vm=1.1, on=0), gen(3, 20, 5, vm=1.1)],
            [branch(1, 2), branch(1, 3)],
        )
    )
    assert result.voltage[1:] == pytest.approx(load_voltage(1, np.array([50 + 20j, 30 + 15j])))
    assert result.generators.p_mw[1:].tolist() == [0, 20]
    assert result.generators.q_mvar[1:].tolist() == [0, 5]


def test_the_generators_of_a_bus_stand_at_one_fraction_of_their_reactive_ranges(solve):
    alone = solve(triangle()).generators
    shared = [gen(2, 30, vm=1.01, q_min=-10, q_max=30), gen(2, 10, vm=1.01, q_min=0, q_max=120)]
    gens = np.array([gen(1, vm=1.02), gen(1, 25, vm=1.02), *shared])
    together = solve(triangle() | {"gen": gens}).generators
    assert together.p_mw == pytest.approx([alone.p_mw[0] - 25, 25, 30, 10])
    assert together.q_mvar[2:].sum() == pytest.approx(alone.q_mvar[1])
    assert (together.q_mvar[2] + 10) / 40 == pytest.approx(together.q_mvar[3] / 120)


def test_a_generator_at_its_reactive_limit_lets_go_of_its_voltage(solve):
    mpc = case([bus(1, SLACK), bus(2, PV, 50, 40)], [gen(1), gen(2, q_max=15)], [branch(1, 2)])
    assert solve(mpc).violations.kind == ("reactive_limit",)
    held = solve(mpc, enforce_q_limits=True)
    assert held.voltage[1] == pytest.approx(load_voltage(1, 50 + 25j))
    assert held.generators.at_q_limit.tolist() == [False, True]
    assert len(held.violations) == 0


def test_more_load_than_the_grid_can_carry_gives_the_best_point_and_the_worst_buses():
    for method in ("newton", "multilevel"):
        result = qpfmesh.solve(triangle(), method=method, load_scale=30)
        assert not result.converged
        assert result.max_mismatch_pu == result.history.max_mismatch_pu.min()
        worst = result.worst_buses
        largest_mva = np.abs([worst.p_mismatch_mw, worst.q_mismatch_mvar]).max()
        assert largest_mva == pytest.approx(100 * result.max_mismatch_pu)
        assert sorted(worst.id) == [2, 3]


def test_a_low_voltage_root_is_not_presented_as_normal():
    mpc = case([bus(1, SLACK), bus(2, PQ, 200, 50, vm=0.2, va=-60)], [gen(1)], [branch(1, 2)])
    result = qpfmesh.solve(mpc, method="newton", start="case")
    assert result.converged
    assert result.buses.vm_pu[1] < 0.3
    assert "low-voltage root" in result.warnings[0]


def test_without_a_base_voltage_there_are_no_kilovolts_or_kiloamperes():
    mpc = case([bus(1, SLACK, kv=0), bus(2, PQ, 50, kv=0)], [gen(1)], [branch(1, 2)])
    data = qpfmesh.solve(mpc, method="newton").to_dict()
    assert (data["buses"][1]["vm_kv"], data["branches"][0]["i_from_ka"]) == (None, None)


def test_a_bridge_is_an_edge_without_which_its_ends_fall_apart():
    random = np.random.default_rng(0)
    for size in range(1, 60):  # with parallel edges, loops and several parts
        start, end = random.integers(size, size=(2, random.integers(2 * size)))
        expected = []
        for edge in range(len(start)):
            part = components(size, np.delete(start, edge), np.delete(end, edge))
            expected.append(part[start[edge]] != part[end[edge]])
        assert bridges(size, start, end).tolist() == expected
