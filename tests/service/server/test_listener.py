"""The cell's HTTP server, with no cell behind it."""

import asyncio
import socket
from collections import Counter
from contextlib import ExitStack
from time import monotonic

import pytest

from gcc_ray.service.server.acceptor import Acceptor
from gcc_ray.service.server.connection import KERNEL_TICK
from gcc_ray.service.server.listener import Listener


@pytest.fixture
def listening():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        yield listening


def test_a_request_arrives_when_the_kernel_has_it_and_not_when_it_is_read(listening):
    async def run():
        arrival = asyncio.Future()

        async def app(scope, receive, send):
            arrival.set_result(scope["arrival"].began)
            await asyncio.Future()

        with socket.create_connection(listening.getsockname()) as caller:
            before = monotonic()
            caller.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
            await asyncio.sleep(0.5)
            started = monotonic()
            await Listener(listening, "127.0.0.1", app, lambda: 0).start()
            assert before - KERNEL_TICK <= await arrival < started

    asyncio.run(run())


@pytest.mark.parametrize("drained", [True, False])
def test_callers_wait_for_a_cells_successor_unless_its_node_is_drained(listening, monkeypatch, drained):
    monkeypatch.setattr("gcc_ray.service.server.listener.own_node_is_draining", lambda: drained)
    address = listening.getsockname()

    async def run():
        listener = Listener(listening, "127.0.0.1", lambda *_: None, lambda: 0)
        await listener.start()
        listener.stop_accepting()
        await listener._shutting

    asyncio.run(run())
    with socket.socket() as caller:
        assert bool(caller.connect_ex(address)) == drained


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_every_cell_at_a_socket_takes_some_of_a_burst_of_connections(listening, cells):
    async def run(stack):
        taken = Counter()

        def protocol(cell):
            taken[cell] += 1
            return asyncio.Protocol()

        for _ in range(60):
            stack.enter_context(socket.create_connection(listening.getsockname()))
        for cell in range(cells):
            Acceptor(
                stack.enter_context(listening.dup()), lambda cell=cell: protocol(cell), lambda: cells - 1
            )
        while taken.total() < 60:
            await asyncio.sleep(0.01)
        return taken

    with ExitStack() as stack:
        taken = asyncio.run(run(stack))
    assert all(taken[cell] >= 30 / cells for cell in range(cells))
