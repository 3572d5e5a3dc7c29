"""The transport over NATS JetStream. docs/nats.md describes the protocol, and `delivery` runs it.

Everything below `transport` runs on the one event loop of the `NatsTransport`, and needs no lock.
Only `short_rounds` also works on the jobs' threads.
"""

from qpfmesh.solving.nats.endpoint import RetryPolicy, UseListener
from qpfmesh.solving.nats.registry import ServedSolver, ServedWorker
from qpfmesh.solving.nats.transport import JobTransport, NatsTransport

__all__ = [
    "JobTransport",
    "NatsTransport",
    "RetryPolicy",
    "ServedSolver",
    "ServedWorker",
    "UseListener",
]
