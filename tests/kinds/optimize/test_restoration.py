"""Restoration, against every tree of case33bw and against the MILP."""

import pytest

import qpfmesh
from qpfmesh_protos.errors import InputError
from tests.support.feeders import feeder
from tests.support.trees import trees_of

QUICK = (3, 6, 22, 25, 29, 35)
LEAST_UNSUPPLIED_MW = 1.28  # in case33bw without branch 2, as HiGHS proves


@pytest.mark.parametrize(
    "branch",
    [pytest.param(b, marks=() if b in QUICK else pytest.mark.slow) for b in range(3, 38)],
)
def test_all_load_is_resupplied_in_the_fewest_actions(branch):
    trees, result = trees_of("case33bw"), qpfmesh.optimize("case33bw", outage=branch)
    allowed = trees.without(branch) & (trees.vm_min_pu >= 0.9) & (trees.losses_mw < 1)
    assert result.feasible and branch in result.open_branches
    assert (result.after.unsupplied_mw == 0) == allowed.any()
    if allowed.any():
        assert len(result.actions) == trees.actions[allowed].min()


def test_the_fault_is_isolated_first_and_what_stays_dark_is_named():
    result = qpfmesh.optimize("case33bw", outage=1)
    assert [(a.action, a.branch, a.note) for a in result.actions] == [
        ("open", 1, "isolates the fault")
    ]
    assert result.unsupplied_buses == tuple(range(2, 34))
    assert result.after.unsupplied_mw == pytest.approx(3.715)
    assert "3.715 MW stays unsupplied, at buses 2, 3" in result.warnings[0]


def test_a_partial_restoration_holds_the_limits_and_drops_no_healthy_bus():
    result = qpfmesh.optimize("case33bw", outage=2)
    assert result.feasible and result.after.unsupplied_mw == pytest.approx(LEAST_UNSUPPLIED_MW)
    assert not {2, 19, 20, 21, 22} & set(result.unsupplied_buses)


@pytest.mark.slow
def test_a_partial_restoration_resupplies_no_less_than_the_milp():
    exact = qpfmesh.optimize("case33bw", outage=2, method="milp", time_limit=3000)
    assert exact.feasible and exact.after.unsupplied_mw == pytest.approx(LEAST_UNSUPPLIED_MW)
    assert not any("a better state may exist" in warning for warning in exact.warnings)
    for seed in range(10):
        annealed = qpfmesh.optimize("case33bw", outage=2, seed=seed)
        assert (
            annealed.feasible and annealed.after.unsupplied_mw <= exact.after.unsupplied_mw + 1e-9
        )


def test_the_milp_restores_with_the_fewest_actions():
    case = feeder(16, 3)
    faulted = qpfmesh.optimize(case, "switches").open_branches[0]
    annealed, exact = (qpfmesh.optimize(case, outage=faulted, method=m) for m in ("anneal", "milp"))
    assert annealed.actions == exact.actions and exact.after.unsupplied_mw == 0


def test_the_cap_counts_the_isolation():
    assert qpfmesh.optimize("case33bw", outage=[9, 28], max_actions=4).after.unsupplied_mw == 0
    capped = qpfmesh.optimize("case33bw", outage=[9, 28], max_actions=3)
    assert len(capped.actions) == 3 and 0 < capped.after.unsupplied_mw < capped.before.unsupplied_mw
    with pytest.raises(InputError, match="takes 2 to isolate the fault"):
        qpfmesh.optimize("case33bw", outage="9,28", max_actions=1)


def test_an_unknown_branch_is_named():
    with pytest.raises(InputError, match="the outage: the grid has no branch '38'"):
        qpfmesh.optimize("case33bw", outage=38)
