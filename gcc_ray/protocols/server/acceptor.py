"""Takes a cell's part of the new connections at a socket that it may share.

The event loop's own server takes one in each pass, so those of a flood would wait for seconds. It would
also let the cell that wakes first take all of a caller's connections, and keep them.
"""

import asyncio
import socket
from collections.abc import Callable
from math import ceil

from gcc_ray.protocols.server.tcp_info import WAITING_CONNECTIONS, tcp_info

# The most connections to take in one pass of the event loop.
AT_ONCE = 64
# Seconds without accepting, so that the other cells have their turn.
TURN = 0.002
# Seconds without accepting after the system has run out of files or buffers.
SHORTAGE = 0.1


class Acceptor:
    """Accepts this cell's share of the connections at a listening socket.

    - `neighbours`: gives the number of other cells at the socket.
    - `make_room`: is told how many more connections are wanted, and gives how many there are files for.
    """

    def __init__(
        self,
        listening: socket.socket,
        protocol: Callable[[], asyncio.Protocol],
        neighbours: Callable[[], int],
        make_room: Callable[[int], int] = lambda wanted: wanted,
    ) -> None:
        self._make_room = make_room
        self._socket, self._protocol, self._neighbours = listening, protocol, neighbours
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[object]] = set()
        self._stopped = False
        listening.setblocking(False)
        self._listen()

    def stop(self) -> None:
        self._stopped = True
        self._loop.remove_reader(self._socket)

    def _listen(self) -> None:
        if not self._stopped:
            self._loop.add_reader(self._socket, self._accept)

    def _rest(self, seconds: float) -> None:
        self._loop.remove_reader(self._socket)
        self._loop.call_later(seconds, self._listen)

    def _accept(self) -> None:
        neighbours, before = self._neighbours(), len(self._opening)
        waiting = tcp_info(self._socket, WAITING_CONNECTIONS) or 1
        share = min(ceil(waiting / (neighbours + 1)), AT_ONCE)
        if (room := self._make_room(before + share) - before) <= 0:
            self._rest(TURN)  # The connections that are being closed give their files back in the next pass.
            return
        try:
            for _ in range(min(share if neighbours else AT_ONCE, room)):
                self._open(self._socket.accept()[0])
        except (BlockingIOError, ConnectionError):
            pass
        except OSError:  # There are no more files or buffers, for now.
            self._rest(SHORTAGE)
            return
        if neighbours and len(self._opening) > before:
            self._rest(TURN)

    def _open(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        task = self._loop.create_task(self._loop.connect_accepted_socket(self._protocol, connection))
        self._opening.add(task)
        task.add_done_callback(self._opening.discard)
