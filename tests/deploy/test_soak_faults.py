"""1,000 jobs of all kinds, amid kills, freezes, a cut link and a store that fills.

`-s` shows the figures, and SOAK_JOBS sets another number of jobs.
"""

import itertools
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from copy import deepcopy
from functools import cache

import pytest

from qpfmesh.jobs.context import JobContext
from qpfmesh.jobs.registry import COMMANDS, kind_named
from qpfmesh.jobs.runner import run
from qpfmesh.mesh.target import Target
from qpfmesh.solving.local import LocalTransport
from qpfmesh.solving.solvers import Solvers
from qpfmesh_protos.errors import InputError, UnavailableError
from tests.deploy.containers import ROOT
from tests.deploy.relay import Relay
from tests.deploy.sites import Sites, edit
from tests.support.gated import Gate
from tests.support.jobs import on_nats, take_every_byte
from tests.support.mesh import wait_until

SEED = 7
JOBS, CLIENTS = int(os.environ.get("SOAK_JOBS", 1000)), 8
JOBS_BETWEEN_FAULTS = min(40, JOBS // 12)
FREEZE_SECONDS = 12  # longer than a lease, and than a worker may be silent
LAB_OF = {"gated:paid": "delft", "gated:free": "local"}
FEEDER = ROOT / "orchestrator/qpfmesh/kinds/planning/builtin/demo.dss"

# For each kind: its share of the jobs, its input and options, and the figures that must be right.
KINDS = {
    "power_flow": (20, "paper4", {}, lambda result: abs(result.voltage)),
    "sample": (20, ROOT / "examples/knapsack.lp", {"reads": 2}, lambda result: [result.objective]),
    "batch": (4, "paper4", {"n_1": True}, lambda result: [s.losses_mw for s in result.scenarios]),
    "optimize": (
        4,
        "case16ci",
        {"control": "switches", "restarts": 0, "ignore_limits": True},
        lambda result: [result.after.losses_mw],
    ),
    "planning": (1, "demo", {}, lambda result: [result.net_utility]),
    "three_phase": (1, FEEDER, {}, lambda result: [1e3 * result.losses_mw]),
}


@cache
def plan_from(request, checkpoint):
    """In process: the net utility that the search ends with, and the checkpoints on its way."""
    kind, saved = kind_named("planning"), {}
    with closing(LocalTransport()) as transport:
        context = JobContext(Solvers.of_job(request.options, transport), lambda event: None)
        context.checkpoint, context.report = checkpoint, lambda _, at: saved.setdefault(at())
        return kind.run(request, context).net_utility, list(saved)


def net_utilities_after(request, takeovers, checkpoint=None):
    """A resumed search takes another path, which its checkpoint alone decides."""
    net_utility, later = plan_from(request, checkpoint)
    yield net_utility
    for each in later if takeovers else ():
        yield from net_utilities_after(request, takeovers - 1, each)


class Soak:
    def __init__(self, sites, scratch):
        self.sites = sites
        self.finished = {}  # by id
        self.faults, self.refusals = Counter(), Counter()
        self.work = []  # the client, solver and gate of each job
        self.killed = set()  # process ids
        self.over = threading.Event()
        self.relay = sites.enter_context(Relay(sites.leaf_ports[0]))
        self.leaf = sites.leaf("delft", dial=[self.relay.port])
        self.orchestrators = [sites.orchestrator("--lease-seconds=8") for _ in range(2)]
        self.workers = sites.workers("gated:paid", leaf=self.leaf) + sites.workers("gated:free")
        self.requests, self.specs, self.right = {}, {}, {}
        for name in COMMANDS:
            (_, source, options, figures), kind = KINDS[name], kind_named(name)
            self.requests[name] = request = kind.read_request(source, **options)
            self.specs[name] = kind.spec(request)
            self.right[name] = figures(run(kind, request, Target()))
        self._scratch = scratch
        with sites.client("ops") as ops:
            wait_until(lambda: len(ops.solvers()) == 2)

    def be_a_client(self, name, orders):
        with self.sites.client(name, connect_seconds=300, resume_seconds=300) as client:
            for number, kind, solver in orders:
                (folder := self._scratch / "gates" / str(number)).mkdir(parents=True)
                self.work.append((name, solver, gate := Gate(folder)))
                job_id = self.submit(client, str(number), kind, gate.options(solver))
                *updates, last = client.watch(job_id)
                events = [each.sequence for each in updates if each.HasField("event")]
                assert events == [*range(1, last.job.events + 1)]
                figures = KINDS[kind][3](result := client.result(job_id))
                if kind == "planning":
                    right = net_utilities_after(self.requests[kind], last.job.attempts - 1)
                    assert result.feasible and pytest.approx(figures[0], abs=1e-5) in right
                else:
                    assert figures == pytest.approx(self.right[kind], abs=1e-5, nan_ok=True), kind
                last.job.ClearField("result")
                self.finished[job_id] = last.job
                with suppress(InputError):  # the first try worked, and its answer was lost
                    client.delete(job_id)

    def submit(self, client, key, kind, solver):
        spec = deepcopy(self.specs[kind])
        options = getattr(spec, kind).options
        options.solvers[:] = solver["solvers"]
        options.solver_settings.update(solver["solver_settings"])
        while True:
            try:
                return client.submit(spec, idempotency_key=key).id
            except UnavailableError as error:
                assert "store is full" in str(error)
                self.refusals[kind] += 1
                time.sleep(1)

    def do_harm(self, rng):
        victims = {"orchestrator": self.orchestrators, "worker": self.workers}
        victims |= {"nats-server": self.sites.nodes, "leaf": [self.leaf]}
        faults = [(self.kill, name) for name in victims] + [
            (self.freeze, n) for n in list(victims)[:2]
        ]
        faults += [(self.cut, "link"), (self.fill, "store")]
        for turn, (fault, name) in enumerate(itertools.cycle(faults), 1):
            while len(self.finished) < (turn - 0.5) * JOBS_BETWEEN_FAULTS:
                if self.over.wait(0.1):
                    return
            fault(rng.choice(victims.get(name, [None])))
            self.faults[f"{fault.__name__} {name}"] += 1

    def kill(self, victim):
        assert victim.process.poll() is None, "it died by itself"
        self.killed.add(victim.process.pid)
        victim.kill()
        self.sites.mesh.restart(victim)
        self.sites.mesh.ready()

    def freeze(self, victim):
        victim.process.send_signal(signal.SIGSTOP)
        time.sleep(FREEZE_SECONDS)
        victim.process.send_signal(signal.SIGCONT)

    def cut(self, _):
        self.relay.cut()
        time.sleep(FREEZE_SECONDS)
        self.relay.restore()

    def fill(self, _):
        on_nats(self.sites.nats, take_every_byte)
        time.sleep(3)
        on_nats(self.sites.nats, lambda connection: connection.jetstream.delete_stream("OTHER"))

    def done_by_workers(self):
        """Paid work costs money once it is begun, and free work counts once it is finished."""
        done = Counter()
        for client, solver, gate in self.work:
            finished = sum(subproblems for _, _, subproblems in gate.solved())
            own = len(gate.arrivals()) if solver == "gated:paid" else finished
            done[client, LAB_OF[solver], solver] += own
        return done

    def last_of_killed_workers(self):
        """By client: free work that a worker may have finished, and not lived to report."""
        free = [(client, gate) for client, solver, gate in self.work if solver == "gated:free"]
        batches = sorted((*each, client) for client, gate in free for each in gate.solved())
        last = {process: {client: count} for _, process, count, client in batches}
        return sum((Counter(last[process]) for process in self.killed & last.keys()), Counter())


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_no_job_is_lost_or_wrong_and_the_ledger_equals_the_work(tmp_path):
    rng, names = random.Random(SEED), [f"client-{number}" for number in range(CLIENTS)]
    mixture = [name for name in COMMANDS for _ in range(KINDS[name][0])]
    kinds = rng.sample(list(itertools.islice(itertools.cycle(mixture), JOBS)), JOBS)
    orders = [(number, kind, rng.choice(list(LAB_OF))) for number, kind in enumerate(kinds)]
    members = ["--lab=delft=gated:paid", "--admin=ops", *(f"--client={name}" for name in names)]
    sites = Sites(tmp_path, *members)
    edit(sites.folder / "hub/hub.conf", 'store_dir: "."', 'store_dir: ".", max_file_store: 30MB')
    with sites, ThreadPoolExecutor(CLIENTS + 1) as pool:
        soak = Soak(sites, tmp_path)
        harming, shared = pool.submit(soak.do_harm, rng), iter(orders)
        try:
            for client in as_completed(pool.submit(soak.be_a_client, n, shared) for n in names):
                client.result()
        finally:
            orders.clear()
            soak.over.set()
            (tmp_path / "mesh.log").write_text("\n".join(sites.lines))
        harming.result()
        time.sleep(10)  # for the last accounts to be closed
        with sites.client("ops") as ops:
            rows, left = ops.ledger(), list(ops.jobs(all_clients=True))

    done, jobs = soak.done_by_workers(), soak.finished.values()
    print(f"\n{dict(soak.faults)}; refused {soak.refusals.total()} times for a full store")
    print(f"{Counter(job.kind for job in jobs)}; attempts {Counter(job.attempts for job in jobs)}")
    for solver in LAB_OF:
        own = [row for row in rows if row.solver == solver]
        print(
            f"{solver}: {sum(done[key] for key in done if solver in key)} done, "
            f"{sum(row.subproblems for row in own)} in the ledger, "
            f"{sum(row.unconfirmed_calls for row in own)} unconfirmed"
        )

    assert (len(jobs), left) == (JOBS, [])
    assert {job.kind for job in jobs} == COMMANDS.keys()
    assert len(soak.faults) == 8 and soak.refusals
    assert set(Counter(record["job"] for record in sites.logged("job finished")).values()) == {1}
    assert not [line for line in sites.lines if "Traceback" in line]
    assert {(row.client, row.lab, row.solver) for row in rows} == done.keys()
    unreported = soak.last_of_killed_workers()
    for row in rows:
        truth = done[row.client, row.lab, row.solver]
        if row.solver == "gated:paid":  # a worker may die between a bill and its call
            assert row.paid_subproblems - row.unconfirmed_calls <= truth <= row.paid_subproblems
        else:
            assert truth - unreported[row.client] <= row.subproblems <= truth
