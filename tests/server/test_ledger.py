"""The ledger holds what workers did, whoever dies, and their records make room for new ones."""

from dataclasses import replace

import pytest

from qpfmesh_protos.subjects import Subjects
from qpfmesh_protos.tallies import DAY_SECONDS
from qpfmesh_protos.v1.bus_pb2 import StoredTallies, Tally
from tests.support.gated import Gate
from tests.support.jobs import on_nats, right_result, spec, stored_subjects
from tests.support.mesh import Mesh, wait_until

FREE, PAID = Subjects("gated:free"), Subjects("gated:paid")


@pytest.fixture(scope="module")
def mesh(gated_environment):
    with Mesh() as mesh:
        mesh.orchestrator("--lease-seconds=3")
        mesh.workers("gated:free", "gated:paid", environment=gated_environment)
        yield mesh


def in_ledger(client, solver, lab="local", *days):
    rows = client.ledger(*days)
    return sum(row.subproblems for row in rows if (row.solver, row.lab) == (solver, lab))


def restart(mesh):
    mesh.orchestrators[0].kill()
    mesh.revive()


def test_free_work_is_counted_though_its_reply_died_with_the_orchestrator(mesh, client, gate):
    before = in_ledger(client, "gated:free")
    gate.allow(6)
    job_id = client.submit(spec(**gate.options())).id
    wait_until(gate.holder)
    mesh.orchestrators[0].kill()
    gate.open()
    mesh.revive()
    right_result(client, job_id)
    wait_until(lambda: in_ledger(client, "gated:free") - before == len(gate.arrivals()), 30)
    wait_until(lambda: not stored_subjects(mesh.nats, FREE.answers.stream), 30)
    restart(mesh)
    assert in_ledger(client, "gated:free") - before == len(gate.arrivals())


def test_a_tally_counts_once_at_its_largest_and_on_its_own_day(mesh, client, gate):
    right_result(client, job_id := client.submit(spec(**gate.options())).id)
    client.delete(job_id)
    restart(mesh)
    day = 1_767_225_600 // DAY_SECONDS  # 1 January 2026

    def tally(name, subproblems, job=job_id, **others):
        return Tally(job=job, id=12 * name, day=day, subproblems=subproblems, **others)

    records = [
        StoredTallies(version=1, tallies=tallies).SerializeToString()
        for tallies in (
            [tally("a", 5), tally("b", 100)],
            [tally("a", 20), tally("a", 20), tally("a", 7)],
            [tally("c", 1000, job="unknown"), tally("d", 1000, device_seconds=float("nan"))],
        )
    ]

    async def store(connection):
        for serial, record in enumerate([b"\xff", *records]):
            await connection.jetstream.publish(f"{FREE.tallies}.delft.worker.{serial}", record)

    on_nats(mesh.nats, store)
    wait_until(
        lambda: not any(".delft." in s for s in stored_subjects(mesh.nats, FREE.answers.stream))
    )
    assert in_ledger(client, "gated:free", "delft", "2026-01-01", "2026-01-01") == 120
    assert in_ledger(client, "gated:free", "delft", "2026-01-02") == 0


def test_ended_jobs_records_make_room_and_a_running_jobs_stay(
    mesh, client, gate, gated_environment, tmp_path_factory
):
    def jobs_with_records():
        return {each.split(".")[4] for each in stored_subjects(mesh.nats, PAID.answers.stream)}

    async def leave_little_room(connection):
        info = await connection.jetstream.stream_info(PAID.answers.stream)
        limit = int(1.5 * info.state.bytes)
        await connection.jetstream.update_stream(replace(info.config, max_bytes=limit))

    def run(key):
        job = client.submit(spec(**gate.options("gated:paid")), idempotency_key=key)
        right_result(client, job.id)
        client.delete(job.id)
        return job.id

    held = Gate(tmp_path_factory.mktemp("held"))
    held.allow(2)
    running = client.submit(spec(**held.options("gated:paid"))).id
    wait_until(held.holder)
    mesh.workers("gated:paid", environment=gated_environment)
    mesh.ready()
    oldest, latest = run("first"), run("second")
    assert jobs_with_records() == {running, oldest, latest}
    on_nats(mesh.nats, leave_little_room)
    wait_until(lambda: jobs_with_records() == {running, latest}, 30)

    # Its answers are gone, so the same job is bought again, and counted again.
    assert run("first") == oldest
    held.open()
    right_result(client, running)
    assert in_ledger(client, "gated:paid") == len(gate.arrivals()) + len(held.arrivals())
