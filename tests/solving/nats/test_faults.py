"""Workers that die, freeze, fail, answer falsely and are slow."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qpfmesh.kinds.power_flow.options import SolveOptions
from qpfmesh.kinds.power_flow.run import solve_grid
from qpfmesh.model.readers import load_case
from qpfmesh.solving.nats import RetryPolicy
from qpfmesh.solving.solvers import OffersChanged, Solvers
from qpfmesh_protos.errors import (
    BudgetError,
    CredentialsError,
    OversizedAnswerError,
    SolverError,
    UnavailableError,
)
from qpfmesh_protos.problems import Effort, Kind
from qpfmesh_protos.subjects import MAX_DELIVERIES, SILENCE_SECONDS, Subjects
from qpfmesh_services.example_models import chain
from tests.support.faulty_worker import POISON
from tests.support.mesh import wait_until
from tests.support.workers import TIMEOUT, WorkerPool, assert_solved, on_jetstream

short_timeouts = pytest.mark.parametrize(
    "transport", [RetryPolicy(hedge_delay=0.1, worker_timeout=1)], indirect=True
)


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_silent_workers_task_moves_to_another(pool, signum):
    pool.start("ab")
    pool.hold()
    outcome = pool.send(batch := pool.batch(1))
    victim = pool.holder()
    pool.workers[victim].send_signal(signum)
    pool.release()
    assert_solved(outcome.result(TIMEOUT), batch)
    assert sorted(pool.journal()) == [("a", 1), ("b", 1)]
    wait_until(lambda: not pool.entry(victim))
    if signum == signal.SIGSTOP:
        pool.workers[victim].send_signal(signal.SIGCONT)
        wait_until(lambda: pool.entry(victim))


def test_a_power_flow_is_unchanged_by_a_killed_a_frozen_and_a_garbage_worker(pool):
    pool.start("abcd")
    grid = load_case("case14")
    options = SolveOptions(solvers=(pool.solver,), max_variables=8, max_iterations=6)
    undisturbed = solve_grid(grid, options, pool.job())
    pool.set_fault("c", "garbage")

    def disturb(progress):
        pool.workers["a"].kill()
        pool.workers["b"].send_signal(signal.SIGSTOP)

    disturbed = solve_grid(grid, options, pool.job(), on_progress=disturb)
    np.testing.assert_array_equal(disturbed.voltage, undisturbed.voltage)
    assert pool.metric("qpfmesh_bus_false_answers_total")


@short_timeouts
def test_a_long_paid_solve_is_kept_alive_and_never_raced(pool):
    pool.start("ab", "paid")
    pool.hold()
    outcome = pool.send(batch := pool.batch(1))
    pool.holder()
    time.sleep(1.5 * SILENCE_SECONDS)
    pool.release()
    assert_solved(outcome.result(TIMEOUT), batch)
    assert len(pool.journal()) == 1


@short_timeouts
def test_a_slow_free_task_is_raced_by_an_idle_worker(pool):
    pool.start("a")
    pool.hold("a")
    outcome = pool.send(batch := pool.batch(1))
    pool.holder()
    pool.start("b")
    assert_solved(outcome.result(TIMEOUT), batch)
    assert pool.journal() == [("a", 1), ("b", 1)]
    assert pool.metric("qpfmesh_bus_tasks_total", reason="slow") == 1


def test_a_subproblem_that_kills_workers_is_set_aside(pool):
    pool.start("abcd")
    outcome = pool.solve(pool.batch(POISON))
    assert isinstance(outcome, SolverError)
    assert "set aside" in str(outcome)
    assert len(pool.journal()) == MAX_DELIVERIES
    assert_solved(pool.solve(batch := pool.batch(1)), batch)


@short_timeouts
def test_a_round_ends_when_no_worker_is_left(pool):
    pool.start("a")
    job = pool.job()
    pool.workers["a"].terminate()
    pool.workers["a"].wait(TIMEOUT)
    outcome = pool.solve(pool.batch(1), job)
    assert isinstance(outcome, UnavailableError)
    assert "workers left or died" in str(outcome)


def test_retries_are_bounded_and_an_engines_exception_stays_on_its_machine(pool):
    pool.start("a")
    pool.set_fault("a", "failing")
    outcome = pool.solve(pool.batch(1))
    assert isinstance(outcome, SolverError)
    assert "RuntimeError" in str(outcome)
    assert "hunter2" not in str(outcome)
    assert len(pool.journal()) == RetryPolicy().max_failures
    pool.set_fault("a", "")
    assert_solved(pool.solve(batch := pool.batch(2)), batch)


@pytest.mark.parametrize("fault", ["failing", "false-energy"])
def test_a_sound_worker_takes_over_from_a_bad_one(pool, fault):
    pool.start("ab")
    pool.set_fault("a", fault)
    while "a" not in dict(pool.journal()):
        outcome = pool.solve(batch := pool.batch(1, 2))
        assert_solved(outcome, batch)
        assert outcome.workers == {pool.entry("b").name}


def test_a_job_goes_on_with_the_other_solver_that_it_named(pool, transport, nats, tmp_path):
    for name in ("named", "unnamed"):
        (tmp_path / name).mkdir()
    with (
        WorkerPool(transport, nats, tmp_path / "named") as named,
        WorkerPool(transport, nats, tmp_path / "unnamed") as idle,
    ):
        for each in (pool, named, idle):
            each.start("a")
        pool.set_fault("a", "false-energy")
        solvers = Solvers(pool.job(), [pool.solver, named.solver])
        with pytest.raises(OffersChanged):
            solvers.solve([chain(4)] * 2, Effort.QUICK)
        assert [offer.name for offer in solvers.offers(Kind.QUADRATIC)] == [named.solver]
        assert "claims energy" in solvers.warnings[0]
        assert len(solvers.solve([chain(4)] * 2, Effort.QUICK)) == 2
        assert len(pool.journal()) == 1
        assert not idle.journal()


def test_a_paid_answer_is_not_bought_twice(pool):
    pool.start("a", "paid")
    pool.solve(pool.batch(1, 2))
    pool.workers["a"].terminate()
    pool.start("b", "paid")
    assert_solved(pool.solve(batch := pool.batch(2, 3, 1)), batch)
    assert pool.journal() == [("a", 1), ("a", 2), ("b", 3)]
    pool.solve(pool.batch(1), pool.job("another"))
    assert pool.journal()[3:] == [("b", 1)]


def test_a_paid_answer_that_the_first_release_stored_is_not_bought_again(pool, nats):
    answers = Subjects(pool.solver).answers

    async def leave_the_job_out_of_the_key(jetstream):
        stored = await jetstream.get_last_msg(answers.stream, f"{answers.prefix}.paid.>")
        await jetstream.purge_stream(answers.stream)
        await jetstream.publish(stored.subject.replace(".paid.job.", ".paid."), stored.data)

    pool.start("a", "paid")
    pool.solve(pool.batch(1))
    on_jetstream(nats, leave_the_job_out_of_the_key)
    assert_solved(pool.solve(batch := pool.batch(1)), batch)
    assert pool.journal() == [("a", 1)]


def test_a_paid_backend_that_may_have_billed_is_not_tried_again(pool):
    pool.start("a", "paid")
    for seed, fault, error in [(1, "failing", SolverError), (2, "refused", CredentialsError)]:
        pool.set_fault("a", fault)
        assert isinstance(pool.solve(pool.batch(seed)), error)
    assert pool.journal() == [("a", 1), ("a", 2)]
    assert "refused the token" in pool.entry("a").paused


def test_a_paid_worker_refuses_a_job_that_took_its_solver_for_free(pool):
    pool.start("a")
    unaware = pool.job()
    pool.workers["a"].terminate()
    pool.start("b", "paid")
    wait_until(lambda: not pool.entry("a"))
    assert "costs money" in str(pool.solve(pool.batch(1), unaware))
    assert not pool.journal()
    assert_solved(pool.solve(batch := pool.batch(2)), batch)


def test_a_service_stops_at_its_cap(pool):
    pool.start("a", "capped")
    assert_solved(pool.solve(batch := pool.batch(1, 2)), batch)
    outcome = pool.solve(pool.batch(3))
    assert isinstance(outcome, BudgetError)
    assert "cap of 2 subproblems" in str(outcome)
    assert len(pool.journal()) == 2


@pytest.mark.parametrize("options", [["paid"], ["unchecked"]])
def test_an_oversized_answer_ends_its_task_at_once_and_is_not_kept(pool, options):
    pool.start("a", *options)
    pool.set_fault("a", "long-memo")
    outcome = pool.solve(pool.batch(1))
    assert isinstance(outcome, OversizedAnswerError) and "bytes" in str(outcome)
    assert len(pool.journal()) == 1

    def answers():
        stream = Subjects(pool.solver).answers.stream
        return on_jetstream(pool.nats, lambda jetstream: jetstream.stream_info(stream))

    wait_until(lambda: answers().state.bytes < 2000)
    assert 0 < answers().config.max_bytes <= 256 * 2**20


def test_what_a_killed_worker_may_have_bought_from_a_plain_engine_is_counted(pool):
    pool.start("ab", "paid")
    pool.hold()
    solvers = Solvers(pool.job(), [pool.solver])
    with ThreadPoolExecutor() as threads:
        solving = threads.submit(solvers.solve, [chain(4)], Effort.QUICK)
        pool.workers[pool.holder()].kill()
        pool.release()
        solving.result(TIMEOUT)
    use = solvers.usage[pool.solver]
    assert (use.paid_calls, use.unconfirmed_calls, use.wasted_subproblems) == (2, 1, 1)
    assert "may have been bought twice" in solvers.warnings[0]


def test_a_charge_that_was_stored_without_confirmation_is_struck_off(pool):
    pool.start("a", "paid", "unconfirmed")
    assert_solved(pool.solve(batch := pool.batch(1, 2)), batch)
    own = [charge for solver, charge in pool.transport.charges("job") if solver == pool.solver]
    assert [(each.calls, each.confirmed) for each in own] == [(0, True), (2, True)]
    assert len(pool.journal()) == 2
