"""Limits the messages that are being read. gRPC tells a message's size only once it holds all of it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from gcc_ray.cell.gates import Gate
from gcc_ray.errors import OverloadedError, SlowBodyError
from gcc_ray.protocols.http.body import room_for_bodies
from gcc_ray.scheduling import Caller, Holdings

Opened = TypeVar("Opened")
# The bytes that a call may send before its message is read.
WINDOW = 2**20
# The most calls that may wait to be read. The callers share them, and the turns, by their weights.
MOST_WAITING = 512
# A turn is counted in ticks of this many seconds, so that a hold-up of the event loop costs it one tick at most.
TICK = 0.05
# The ticks for which a message that is still arriving keeps other calls waiting.
TURN = 10
BUSY = "too many large or slow messages are in flight; try again shortly"


class Intake:
    """Reads only as many messages at once as there is room for if each is of the largest size.

    A quarter of that room is taken in turns. The rest is for messages that outlast their turn, so that slow
    senders cannot keep all others out.
    """

    def __init__(self, limit: int, timeout_s: float) -> None:
        places = room_for_bodies(limit) // max(limit, 1)
        self._turns, self._slow = Gate(places // 4), asyncio.Semaphore(places - places // 4)
        self._waiting, self._timeout_s = Holdings(), timeout_s

    async def take(self, arrive: Callable[[], Awaitable[Opened]], caller: Caller) -> Opened:
        """Calls a function that reads and opens one message, once there is room for that."""
        try:
            async with asyncio.timeout(self._timeout_s):
                return await self._in_turn(arrive, caller)
        except TimeoutError:
            raise SlowBodyError(f"the message did not arrive within {self._timeout_s:g} s") from None

    async def _in_turn(self, arrive: Callable[[], Awaitable[Opened]], caller: Caller) -> Opened:
        await self._wait_for_a_turn(caller)
        leave, arriving = self._turns.leave, asyncio.ensure_future(arrive())
        try:
            for _ in range(TURN):
                await asyncio.wait([arriving], timeout=TICK)
                if arriving.done():
                    return arriving.result()
            if self._slow.locked():
                raise OverloadedError(BUSY)
            await self._slow.acquire()
            leave = self._slow.release
            self._turns.leave()
            return await arriving
        finally:
            arriving.cancel()
            leave()

    async def _wait_for_a_turn(self, caller: Caller) -> None:
        if self._waiting.through(caller) >= MOST_WAITING:
            raise OverloadedError(BUSY)
        self._waiting.add(caller, 1)
        try:
            await self._turns.enter(TICK, 0, caller)
        finally:
            self._waiting.add(caller, -1)
