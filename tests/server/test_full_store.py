"""A store that fills refuses new jobs, loses none, and recovers once there is room."""

import asyncio
import resource

import pytest

from qpfmesh.jobs.states import state_name
from qpfmesh.mesh.nats_server import NatsServer
from qpfmesh.mesh.supervisor import durable_nats, supervised
from qpfmesh.server.store.streams import HUB, RECORD_SUBJECT, RECORDS, RESERVE_SUBJECT
from qpfmesh_protos.errors import UnavailableError
from tests.support.command import invoke
from tests.support.jobs import on_nats, right_result, spec, stored_subjects, take_every_byte
from tests.support.mesh import Mesh, wait_until
from tests.support.tools import debians_nats_server

LARGE = "case2869pegase"


@pytest.fixture(scope="module", params=["default", pytest.param("debian", marks=pytest.mark.slow)])
def small_hub(request, tmp_path_factory, gated_environment):
    folder = tmp_path_factory.mktemp("small")
    config = folder / "nats.conf"
    store = f'jetstream {{ store_dir: "{folder}", max_file_store: 8MB }}'
    config.write_text(f'host: "127.0.0.1"\n{store}')
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "debian":
            patch.setenv("QPFMESH_NATS_SERVER", debians_nats_server())
        with Mesh(NatsServer(port=-1, config=config)) as mesh:
            patch.undo()
            mesh.orchestrator("--lease-seconds=4")
            mesh.workers("gated:free", environment=gated_environment)
            yield mesh


@pytest.fixture
def mesh(small_hub):
    with small_hub.client() as client:
        wait_until(lambda: is_healthy(client))
    return small_hub


def is_healthy(client):
    return invoke("status", "--health", "--server", client.address).exit_code == 0


def give_back(mesh):
    on_nats(mesh.nats, lambda connection: connection.jetstream.delete_stream("OTHER"))


def test_a_store_full_of_jobs_refuses_more_and_can_be_emptied(mesh, gate):
    large, accepted = spec(LARGE, method="newton"), []
    with mesh.client(connect_seconds=20) as client:
        gate.allow(0)
        held = client.submit(spec(**gate.options())).id
        with pytest.raises(UnavailableError) as refusal:
            while True:
                accepted.append(job_id := client.submit(large).id)
                wait_until(lambda: client.get(job_id, omit_result=True).HasField("end_time"), 60)
        wait_until(lambda: not is_healthy(client), 20)
        assert "store is full" in str(refusal.value)
        assert "store is full" in invoke("status", "--server", client.address).stderr
        assert state_name(client.cancel(held).state) == "cancelled"
        right_result(client, accepted[-1], LARGE)
        for job_id in accepted:
            client.delete(job_id)
        wait_until(lambda: is_healthy(client))
        right_result(client, client.submit(spec(method="newton")).id)


def test_with_no_byte_to_spare_jobs_wait_and_can_be_cancelled_and_deleted(mesh, gate):
    with mesh.client() as client:
        right_result(client, done := client.submit(spec(LARGE, method="newton")).id, LARGE)
        gate.allow(2)
        kept, unwanted = (client.submit(spec(**gate.options())).id for _ in range(2))
        wait_until(gate.holder)
        on_nats(mesh.nats, take_every_byte)
        try:
            client.delete(done)
            assert state_name(client.cancel(unwanted).state) == "cancelled"
            assert done not in [job.id for job in client.jobs()]
            gate.open()
            wait_until(lambda: client.get(kept).waiting == "the hub's store is full")
            assert not is_healthy(client)
        finally:
            give_back(mesh)
        right_result(client, kept)


def test_a_job_deleted_in_a_full_store_gets_its_tombstone_later(mesh):
    """Without one, its earlier revisions come back when nats-server is killed."""
    with mesh.client() as client:
        right_result(client, job_id := client.submit(spec(method="newton")).id)
        on_nats(mesh.nats, take_every_byte)
        try:
            client.delete(job_id)
        finally:
            give_back(mesh)
        wait_until(lambda: f"{RECORD_SUBJECT}.{job_id}" in stored_subjects(mesh.nats, RECORDS), 30)
        assert job_id not in [job.id for job in client.jobs()]


def test_padding_that_a_crash_left_is_given_up_too(mesh):
    padding = f"{RESERVE_SUBJECT}.margin.1", bytes(2**19)
    on_nats(mesh.nats, lambda connection: connection.jetstream.publish(*padding))
    try:
        on_nats(mesh.nats, lambda connection: asyncio.wait_for(take_every_byte(connection), 120))
        assert padding[0] not in stored_subjects(mesh.nats, HUB)
    finally:
        give_back(mesh)


@pytest.mark.slow
def test_a_hub_recovers_unaided_from_a_disk_that_refused_writes(tmp_path):
    """A limit on the size of nats-server's files fails its writes, as a full disk does."""
    with durable_nats(tmp_path, port=0) as server, Mesh(server) as mesh:
        mesh.orchestrator()
        with mesh.client() as client:
            right_result(client, before := client.submit(spec(method="newton")).id)
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, -1))
            with mesh.client(connect_seconds=1) as hasty, pytest.raises(UnavailableError):
                hasty.submit(spec(method="newton"))
            wait_until(lambda: not is_healthy(client), 30)
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
            with supervised(mesh, []):
                wait_until(lambda: is_healthy(client))
                right_result(client, client.submit(spec(method="newton")).id)
                right_result(client, before)
