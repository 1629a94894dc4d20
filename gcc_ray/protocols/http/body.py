"""Reads request bodies within the limits on size, time and memory."""

import asyncio
import zlib
from collections.abc import AsyncIterator

from gcc_ray.errors import OverloadedError, RequestError, SlowBodyError, SupersededError, TooLargeError
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.scheduling import Caller, Holdings

# All requests together may hold this many bodies of the largest size.
BODIES = 8
# They may hold this many bytes even if the largest body is small.
LEAST_ROOM = 2**28
# From so many bytes on, a body's pieces are joined in a thread. `bytes.join` lets go of the interpreter's lock.
LONG_COPY = 2**22


def room_for_bodies(limit: int) -> int:
    """The bytes that all requests in flight may hold together, if each may hold `limit`."""
    return max(BODIES * limit, LEAST_ROOM)


class BodyReader:
    """Reads bodies within a limit for each and one for all. The callers share the latter by their weights.

    - `held`: the bytes that each caller's bodies take now.
    """

    def __init__(self, limit: int, timeout_s: float) -> None:
        self._limit, self.timeout_s = limit, timeout_s
        self.held, self._room = Holdings(), room_for_bodies(limit)

    def read(self, exchange: Exchange) -> "Body":
        return Body(self, exchange)

    def check(self, size: int, caller: Caller) -> None:
        if size > self._limit:
            raise TooLargeError(f"a request body may hold at most {self._limit / 2**20:g} MiB")
        if self.held.total > self._room and self.held.through(caller) > self._room:
            raise OverloadedError("too many large requests are in flight; try again shortly")


class Body:
    """A context manager that gives a request's body, decompressed.

    It counts against the memory for bodies until the block ends.
    """

    def __init__(self, reader: BodyReader, exchange: Exchange) -> None:
        self._reader, self._exchange = reader, exchange
        self._caller = exchange.timeline.caller
        self._size, self._more = 0, True

    async def __aenter__(self) -> bytes:
        if self._exchange.body is None:
            self._exchange.body = await self._receive()
        return self._exchange.body

    async def _receive(self) -> bytes:
        length = self._exchange.header(b"content-length") or ""
        self._reader.check(int(length) if length.isdecimal() else 0, self._caller)
        try:
            if self._exchange.whole:
                return await self._read()
            async with asyncio.timeout(self._reader.timeout_s):
                return await self._read()
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, TimeoutError):
                raise SlowBodyError(f"the body did not arrive within {self._reader.timeout_s:g} s") from None
            raise

    async def __aexit__(self, kind: object = None, *_: object) -> None:
        if kind is not SupersededError:
            self._exchange.body = None
        self._reader.held.add(self._caller, -self._size)

    async def _read(self) -> bytes:
        encoding = self._exchange.header(b"content-encoding")
        encoding = "identity" if encoding is None else encoding.strip().lower()
        if encoding in ("gzip", "deflate"):
            chunks = [self._hold(piece) async for piece in self._inflated(encoding)]
        elif encoding == "identity":
            chunks = []
            while self._more:
                chunks.append(self._hold(await self._chunk()))
        else:
            raise RequestError("the Content-Encoding must be gzip or deflate")
        return b"".join(chunks) if self._size < LONG_COPY else await asyncio.to_thread(b"".join, chunks)

    async def _chunk(self) -> bytes:
        message = await self._exchange.receive()
        if message["type"] == "http.disconnect":
            raise RequestError("the connection closed before the body ended")
        self._more = message.get("more_body", False)
        chunk: bytes = message.get("body", b"")
        return chunk

    def _hold(self, chunk: bytes) -> bytes:
        self._size += len(chunk)
        self._reader.held.add(self._caller, len(chunk))
        self._reader.check(self._size, self._caller)
        return chunk

    async def _inflated(self, encoding: str) -> AsyncIterator[bytes]:
        inflater, received = zlib.decompressobj(zlib.MAX_WBITS | 32), 0
        while self._more:
            chunk = await self._chunk()
            received += len(chunk)
            self._reader.check(received, self._caller)
            try:
                while piece := await asyncio.to_thread(inflater.decompress, chunk, 2**20):
                    yield piece
                    chunk = inflater.unconsumed_tail
            except zlib.error as error:
                raise RequestError(f"the body is not valid {encoding}: {error}") from None
        if not inflater.eof or inflater.unused_data:
            raise RequestError(f"the body is not one whole {encoding} stream")
