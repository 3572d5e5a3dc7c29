"""Rounds that take the engine next to no time."""

import signal
from dataclasses import replace

import pytest

from qpfmesh.solving.nats import NatsTransport, UseListener, pace, short_rounds
from qpfmesh.solving.nats import transport as transport_module
from qpfmesh.solving.nats.pace import Pace
from qpfmesh.solving.transport import Batch, Cancelled
from qpfmesh_protos.errors import InputError
from qpfmesh_protos.problems import Effort, Subproblem
from qpfmesh_protos.subjects import Subjects
from qpfmesh_services.example_models import chain
from tests.support.mesh import wait_until
from tests.support.workers import TIMEOUT, assert_solved, on_jetstream

pytestmark = pytest.mark.usefixtures("on_any_machine")


@pytest.fixture
def on_any_machine(monkeypatch):
    """However slow it is, a job's second round is short, and no reply comes too late."""
    monkeypatch.setattr(pace, "_SLOW_SECONDS", TIMEOUT)
    monkeypatch.setattr(short_rounds, "_TASK_SECONDS", 100 * TIMEOUT)
    monkeypatch.setattr(transport_module, "SHORT_SECONDS", 100 * TIMEOUT)
    monkeypatch.setattr(short_rounds, "_REPLY_SECONDS", TIMEOUT)


class Billed(UseListener, dict):
    def on_tallies(self, solver, lab, tallies):
        self.update((tally.job, tally.subproblems) for tally in tallies)


@pytest.fixture
def billed():
    return Billed()


@pytest.fixture
def transport(nats, billed):
    with NatsTransport(nats, listener=billed) as opened:
        yield opened


def begun(pool, name="job"):
    """A job that has had its first round."""
    assert_solved(pool.solve(batch := pool.batch(0), job := pool.job(name)), batch)
    return job


def short_tasks(pool):
    return pool.metric("qpfmesh_bus_tasks_total", reason="short")


def behind_a_held_task(pool, first, rounds):
    """The outcomes of `rounds`, which are pairs of a batch and its job, once all are waiting."""
    solved = len(pool.journal())
    pool.hold()
    pool.send(pool.batch(1), first)
    wait_until(lambda: len(pool.journal()) > solved)
    waiting, outcomes = pool.transport._short_rounds[pool.solver]._waiting, []
    for batch, job in rounds:
        outcomes.append(pool.send(batch, job))
        wait_until(lambda: len(waiting) == len(outcomes))
    return outcomes


def test_a_short_round_is_one_task_unless_it_needs_an_upload(pool):
    pool.start("ab")
    job = begun(pool)
    assert_solved(pool.solve(batch := pool.batch(1, 2), job), batch)
    assert short_tasks(pool) == 1
    assert_solved(pool.solve(batch := pool.batch(3, size=9), job), batch)
    assert short_tasks(pool) == 1


def test_jobs_share_a_task_and_each_gets_its_own_answers_and_charge(pool, billed):
    pool.start("a")
    first, *others = (begun(pool, name) for name in ("first", "one", "two", "gone"))
    batches = pool.batch(2), pool.batch(3, 4), pool.batch(5)
    *outcomes, gone = behind_a_held_task(pool, first, zip(batches, others, strict=True))
    others[-1].cancel()
    with pytest.raises(Cancelled):
        gone.result(TIMEOUT)
    pool.release()
    for outcome, batch in zip(outcomes, batches, strict=False):
        assert_solved(outcome.result(TIMEOUT), batch)
        assert [each.subproblems for each in batch.charges.values()] == [len(batch.subproblems)]
    assert short_tasks(pool) == 2
    assert billed == {"first": 2, "one": 2, "two": 3, "gone": 1}


def test_one_jobs_refusal_does_not_fail_another(pool):
    pool.start("a")
    first, *others = (begun(pool, name) for name in ("first", "sound", "bad-seed", "bad-setting"))
    batches = pool.batch(2), pool.batch(2**31), replace(pool.batch(3), settings={"sweeps": "3"})
    sound, *refused = behind_a_held_task(pool, first, zip(batches, others, strict=True))
    pool.release()
    assert_solved(sound.result(TIMEOUT), batches[0])
    assert all(isinstance(each.result(TIMEOUT), InputError) for each in refused)


def test_a_false_answer_pauses_its_worker_and_the_round_goes_to_another(pool):
    pool.start("a")
    job = begun(pool)
    pool.set_fault("a", "false-energy")
    pool.hold("a")
    outcome = pool.send(batch := pool.batch(1), job)
    wait_until(lambda: ("a", 1) in pool.journal())
    pool.start("b")
    (pool.folder / "hold-a").unlink()
    assert_solved(outcome.result(TIMEOUT), batch)
    assert short_tasks(pool) == 1
    assert "false answer" in pool.entry("a").paused


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_round_that_gets_no_reply_is_sent_again(pool, monkeypatch, signum):
    pool.start("ab")
    job = begun(pool)
    monkeypatch.setattr(short_rounds, "_REPLY_SECONDS", 2)
    pool.hold()
    outcome = pool.send(batch := pool.batch(1), job)
    pool.workers[wait_until(lambda: pool.journal()[1:])[0][0]].send_signal(signum)
    pool.release()
    assert_solved(outcome.result(TIMEOUT), batch)
    assert short_tasks(pool) == 1


def test_a_cancelled_round_leaves_the_queue(pool, nats):
    def queued():
        stream = Subjects(pool.solver).queue
        return on_jetstream(nats, lambda js: js.stream_info(stream)).state.messages

    pool.start("a")
    job = begun(pool)
    pool.hold()
    pool.send(pool.batch(1), pool.job("another"))
    wait_until(lambda: ("a", 1) in pool.journal())
    outcome = pool.send(pool.batch(2), job)
    wait_until(lambda: queued() == 2 and short_tasks(pool))
    job.cancel()
    with pytest.raises(Cancelled):
        outcome.result(TIMEOUT)
    wait_until(lambda: queued() == 1)


def test_paid_rounds_are_never_short(pool):
    pool.start("a", "paid")
    assert_solved(pool.solve(batch := pool.batch(1), begun(pool)), batch)
    assert not short_tasks(pool)


def test_the_pace_grows_with_a_batch_and_says_nothing_of_another_effort():
    def batch(size, effort=Effort.QUICK):
        return Batch("a:b", [Subproblem(chain(size), effort=effort)], {})

    known = Pace()
    for seconds in (0.01, 0.5):
        known.note(batch(9), seconds, seconds)
    assert [known.expected_seconds(batch(size)) for size in (4, 9, 19)] == [0.01, 0.01, 0.02]
    assert known.expected_seconds(batch(9, Effort.THOROUGH)) == float("inf")
    known.note(batch(9), 0.01, seconds=2 * TIMEOUT)
    assert known.expected_seconds(batch(9)) == float("inf")
