"""The cell's HTTP server, with no cell behind it."""

import asyncio
import resource
import socket
from collections import Counter
from contextlib import ExitStack
from time import monotonic

import pytest
import uvloop

from gcc_ray.protocols.server import connection, listener
from gcc_ray.protocols.server.acceptor import Acceptor
from gcc_ray.protocols.server.connection import KERNEL_TICK
from gcc_ray.protocols.server.listener import Listener


@pytest.fixture
def listening():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        yield listening


def test_a_request_arrives_when_the_kernel_has_it_and_not_when_it_is_read(listening):
    async def run():
        arrival = asyncio.Future()

        async def app(scope, receive, send):
            arrival.set_result(scope["timeline"].began)
            await asyncio.Future()

        with socket.create_connection(listening.getsockname()) as caller:
            before = monotonic()
            caller.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
            await asyncio.sleep(0.5)
            started = monotonic()
            await Listener(listening, "127.0.0.1", app, lambda: 0, print).start()
            assert before - KERNEL_TICK <= await arrival < started

    asyncio.run(run())


def test_a_kernel_that_hides_arrivals_is_logged(listening, monkeypatch):
    monkeypatch.setattr(socket, "TCP_INFO", 9999)
    Listener(listening, "127.0.0.1", None, lambda: 0, (log := []).append)
    assert [event.event for event in log] == ["no_tcp_info"]


@pytest.mark.parametrize("drained", [True, False])
def test_callers_wait_for_a_cells_successor_unless_its_node_is_drained(listening, monkeypatch, drained):
    monkeypatch.setattr("gcc_ray.protocols.server.listener.own_node_is_draining", lambda: drained)
    address = listening.getsockname()

    async def run():
        server = Listener(listening, "127.0.0.1", lambda *_: None, lambda: 0, print)
        await server.start()
        server.stop_accepting()
        await server._shutting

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


GET, POST = b"GET / HTTP/1.1\r\nHost: x\r\n", b"POST /early HTTP/1.1\r\nHost: x\r\n"


@pytest.fixture
def talk(listening, monkeypatch):
    """Runs a conversation with a server whose seconds pass in 50 ms. It is given a way to connect."""
    monkeypatch.setattr(listener, "SWEEP", 0.05)
    monkeypatch.setattr(connection, "PATIENCE", 1)
    monkeypatch.setattr(connection.Connection, "seconds_left", 1)

    async def app(scope, receive, send):
        while scope["path"] != "/early" and (await receive()).get("more_body"):
            pass
        await asyncio.sleep(2 if scope["path"] == "/slow" else 0)
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]})
        await send({"type": "http.response.body"})

    async def connect(sent=b""):
        reader, writer = await asyncio.open_connection(*listening.getsockname())
        writer.write(sent)
        return reader, writer

    async def run(conversation):
        await Listener(listening, "127.0.0.1", app, lambda: 0, print).start()
        await asyncio.wait_for(conversation(connect), 60)

    return lambda conversation: uvloop.run(run(conversation))


async def head(reader):
    return await reader.readuntil(b"\r\n\r\n")


async def closed(reader):
    try:
        return await reader.read() == b""
    except ConnectionError:
        return True


@pytest.mark.parametrize(
    "request_, status",
    [
        (GET + b"X: " + b"a" * 50_000 + b"\r\n\r\n", b"200"),
        (GET + b"X: " + b"a" * 70_000 + b"\r\n\r\n", b"431"),
        (GET + b"X: " + b"a" * 2**24, b"431"),
        (GET + b"X: a\r\n" * 2**20, b"431"),
        (b"GET /" + b"a" * 62_000 + b" HTTP/1.1\r\n\r\n", b"414"),
        (b"GET /" + b"a" * 2**24, b"414"),
        (b"POST / HTTP/1.1\r\nContent-Length: 16777216\r\n\r\n" + bytes(2**24), b"200"),
    ],
    ids=range(7),
)
def test_a_head_is_limited_and_a_body_is_no_part_of_it(talk, request_, status):
    async def conversation(connect):
        for earlier in b"", GET + b"\r\n":
            reader, writer = await connect(earlier)
            assert not earlier or b" 200 " in await head(reader)
            writer.write(request_)
            assert (await head(reader))[9:12] == status
            assert status == b"200" or b"at most 60 KiB" in await reader.read()

    talk(conversation)


def test_endless_trailers_end_the_connection(talk):
    async def conversation(connect):
        chunked = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n"
        reader, _ = await connect(chunked + b"X: a\r\n" * 2**18)
        assert await closed(reader)

    talk(conversation)


def test_only_callers_that_keep_the_server_waiting_are_closed(talk):
    async def dribble(reader, writer):
        while not (reader.at_eof() or writer.is_closing()):
            writer.write(b"a")
            await asyncio.sleep(0.05)

    async def conversation(connect):
        kept, slow = await connect(GET + b"\r\n"), await connect(b"GET /slow HTTP/1.1\r\n\r\n")
        silent, half = await connect(), await connect(GET + b"X: ")
        second, early = await connect(GET + b"\r\n"), await connect(POST + b"Content-Length: 99999\r\n\r\n")
        assert all([b" 200 " in await head(reader) for reader, _ in (kept, second, early)])
        second[1].write(GET + b"X: ")
        await asyncio.gather(*(dribble(*caller) for caller in (half, second, early)))
        assert await closed(silent[0]) and b" 200 " in await head(slow[0])
        kept[1].write(GET + b"\r\n")
        assert b" 200 " in await head(kept[0])

    talk(conversation)


def test_an_early_answer_to_a_caller_that_awaits_leave_closes_the_connection(talk):
    async def conversation(connect):
        reader, _ = await connect(POST + b"Expect: 100-continue\r\nContent-Length: 5\r\n\r\n")
        assert b"connection: close" in await head(reader) and await closed(reader)

    talk(conversation)


def test_at_the_limit_on_files_the_idlest_make_room_and_nobody_loses_an_answer(talk, monkeypatch):
    monkeypatch.setattr(connection.Connection, "seconds_left", 1000)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (50, 50))

    async def conversation(connect):
        slow, silent = await connect(b"GET /slow HTTP/1.1\r\n\r\n"), []
        for _ in range(70):
            await asyncio.sleep(0.005)
            silent.append(await connect())
        reader, _ = await connect(GET + b"\r\n")
        assert b" 200 " in await head(reader) and b" 200 " in await head(slow[0])
        assert all([await closed(reader) for reader, _ in silent[:40]]) and not silent[-1][0].at_eof()

    talk(conversation)
