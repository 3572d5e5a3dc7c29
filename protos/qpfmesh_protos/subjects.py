"""Where everything lives on NATS, and which of it a lab may touch."""

from collections.abc import Iterable
from dataclasses import dataclass

from qpfmesh_protos.errors import InputError
from qpfmesh_protos.settings import check_token

VERSION = 1  # of tasks and of stored answers
CONSUMER = "workers"
DATA_STREAMS = "QPFMESH_DATA_"  # how the name of each begins
ROLL_CALL = "qpfmesh.rollcall"
HEARTBEATS = "qpfmesh.workers.*.*.*"

HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 4.0  # after this long without a heartbeat, a worker's task goes to another
MAX_DELIVERIES = 3  # a task that silences this many workers is set aside
MAX_BACKOFF_SECONDS = 4.0  # after transient faults; jobs wait this long for a paused worker

# A colon cannot be in a stream's name, which is also a directory's.
_SEPARATOR = "~"
_QUEUE = "QPFMESH_WORK_"
_ANSWERS = "QPFMESH_ANSWERS_"


@dataclass(frozen=True)
class BlobStream:
    """A stream that holds large values under `prefix.<key>`."""

    stream: str
    prefix: str


class Subjects:
    """One solver's subjects and streams."""

    def __init__(self, solver: str) -> None:
        service, colon, engine = solver.partition(":")
        if not colon:
            raise InputError(f"a solver's full name is service:engine, not {solver!r}")
        self.solver = solver
        parts = check_token("a service", service), check_token("an engine", engine)
        self._token = _SEPARATOR.join(parts)
        self.queue = _QUEUE + self._token
        self.work = f"qpfmesh.work.{self._token}"
        self.notices = f"qpfmesh.notice.{self._token}"
        self.data = BlobStream(DATA_STREAMS + self._token, f"qpfmesh.data.{self._token}")
        self.answers = BlobStream(_ANSWERS + self._token, f"qpfmesh.answers.{self._token}")
        self.tallies = f"{self.answers.prefix}.tally"  # then a lab, a worker and a serial

    def bills(self, job: str) -> str:
        """Then a bill's key, and a charge's place on it."""
        return f"{self.answers.prefix}.bill.{job}"

    def heartbeat(self, lab: str, worker: str) -> str:
        return f"qpfmesh.workers.{self._token}.{lab}.{worker}"

    def reply(self, lab: str, orchestrator: str) -> str:
        return f"qpfmesh.reply.{self._token}.{lab}.{orchestrator}"

    def pull(self, domain: str | None) -> str:
        return f"{api_prefix(domain)}.CONSUMER.MSG.NEXT.{self.queue}.{CONSUMER}"


def queue_solver(stream: str) -> str | None:
    """The solver whose work queue a stream is, if it is one."""
    return _solver_after(_QUEUE, stream)


def answers_solver(stream: str) -> str | None:
    """The solver whose answers a stream holds, if it does."""
    return _solver_after(_ANSWERS, stream)


def _solver_after(prefix: str, stream: str) -> str | None:
    token = stream.removeprefix(prefix)
    return token.replace(_SEPARATOR, ":") if token != stream and _SEPARATOR in token else None


def paid_answers(job: str) -> str:
    """How the keys of a job's paid answers begin, in an answers stream."""
    return f"paid.{job}"


def replies_to(orchestrator: str) -> str:
    return f"qpfmesh.reply.*.*.{orchestrator}"


def sender(subject: str) -> tuple[str, str, str]:
    """The solver, lab and last token of a heartbeat or a reply.

    NATS permissions vouch for the first two, which is why they are not in the payload.
    """
    _, _, solver, lab, last = subject.split(".")
    return solver.replace(_SEPARATOR, ":"), lab, last


def inbox_prefix(lab: str) -> str:
    """Each lab has its own, so that it can be kept from reading the replies meant for others."""
    return f"qpfmesh.inbox.{lab}"


def api_prefix(domain: str | None) -> str:
    return f"$JS.{domain}.API" if domain else "$JS.API"


@dataclass(frozen=True)
class Permissions:
    """The `allow` lists of a NATS user."""

    publish: tuple[str, ...]
    subscribe: tuple[str, ...]


def lab_permissions(lab: str, solvers: Iterable[str], domain: str | None = None) -> Permissions:
    """All that a lab needs to serve `solvers`, given by full name, with `--nats-lab LAB`.

    `domain` is the hub's JetStream domain, if it has one. A lab creates and deletes nothing.
    """
    publish: list[str] = []
    subscribe = [f"{inbox_prefix(check_token('the lab', lab))}.>", ROLL_CALL]
    for own in map(Subjects, solvers):
        publish += [
            # With "*" in place of ">", a hub would not tell a leaf that orchestrators listen.
            own.heartbeat(lab, ">"),
            own.reply(lab, ">"),
            f"{own.answers.prefix}.>",
            f"$JS.ACK.{own.queue}.{CONSUMER}.>",
            f"$JS.ACK.*.*.{own.queue}.{CONSUMER}.>",  # the form with a domain and an account
        ]
        # A hub checks some requests before it strips its domain from them, and some after.
        for spelling in dict.fromkeys([domain, None]):
            publish.append(own.pull(spelling))
            get = f"{api_prefix(spelling)}.DIRECT.GET"
            publish += [f"{get}.{each.stream}.>" for each in (own.data, own.answers)]
        subscribe.append(own.notices)
    return Permissions(tuple(publish), tuple(subscribe))
