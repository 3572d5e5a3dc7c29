"""The parts of an orchestrator that its calls and its jobs share."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from qpfmesh.server.access import Access
from qpfmesh.server.accounts import Accounts
from qpfmesh.server.limits import Limits
from qpfmesh.server.peers import Peers
from qpfmesh.server.places import Places
from qpfmesh.server.roster import Roster
from qpfmesh.server.store.index import JobIndex
from qpfmesh.server.store.jobs import JobStore
from qpfmesh.server.store.ledger import Ledger
from qpfmesh.server.store.room import Room
from qpfmesh.server.store.streams import Streams
from qpfmesh.solving.nats import NatsTransport
from qpfmesh_protos.nats_connection import Connection

_CALL_TIMEOUT_SECONDS = 3.0  # for JetStream, before a call is UNAVAILABLE
_START_TIMEOUT_SECONDS = 30.0  # a cluster that starts with us must first elect its leaders


@dataclass(frozen=True)
class Hub:
    limits: Limits
    access: Access
    transport: NatsTransport
    # A caller would rather hear of an outage; a running job must outlast it.
    for_calls: JobStore
    for_jobs: JobStore
    index: JobIndex
    room: Room
    accounts: Accounts
    roster: Roster
    peers: Peers
    places: Places


@asynccontextmanager
async def open_hub(connection: Connection, access: Access, limits: Limits) -> AsyncIterator[Hub]:
    await Streams(connection, _START_TIMEOUT_SECONDS).create()
    streams = Streams(connection, _CALL_TIMEOUT_SECONDS)
    await (index := JobIndex(streams)).open()
    await (room := Room(Streams(connection, _CALL_TIMEOUT_SECONDS, await_room=False))).look()
    accounts = Accounts(Ledger(streams), index, access)
    with NatsTransport(connection.settings, listener=accounts) as transport:
        await (roster := Roster(streams, transport)).read_stored()
        yield Hub(
            limits=limits,
            access=access,
            transport=transport,
            for_calls=JobStore(streams, index.take_own),
            for_jobs=JobStore(Streams(connection, math.inf), index.take_own),
            index=index,
            room=room,
            accounts=accounts,
            roster=roster,
            peers=Peers(connection, access),
            places=Places(limits.max_running_jobs),
        )
