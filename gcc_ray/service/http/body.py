"""Reads request bodies within the limits on size, time and memory."""

import asyncio
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import ClientDisconnect, Request

from gcc_ray.errors import OverloadedError, RequestError, SlowBodyError, TooLargeError

# All requests together may hold this many bodies of the largest size.
BODIES = 8


class BodyReader:
    def __init__(self, limit: int, timeout_s: float) -> None:
        self._limit, self._timeout_s = limit, timeout_s
        self._held = 0

    @asynccontextmanager
    async def read(self, request: Request) -> AsyncIterator[bytes]:
        """The body, decompressed. It counts against the memory for bodies until the block ends."""
        length = request.headers.get("content-length", "")
        self._check(int(length) if length.isdecimal() else 0)
        chunks: list[bytes] = []
        size = 0
        try:
            try:
                async with asyncio.timeout(self._timeout_s):
                    async for chunk in self._decompressed(request):
                        size, self._held = size + len(chunk), self._held + len(chunk)
                        self._check(size)
                        chunks.append(chunk)
            except TimeoutError:
                raise SlowBodyError(f"the body did not arrive within {self._timeout_s:g} s") from None
            except ClientDisconnect:
                raise RequestError("the connection closed before the body ended") from None
            chunks = [b"".join(chunks)]
            yield chunks[0]
        finally:
            self._held -= size

    def _check(self, size: int) -> None:
        if size > self._limit:
            raise TooLargeError(f"a request body may hold at most {self._limit / 2**20:g} MiB")
        if self._held > max(BODIES * self._limit, 2**28):
            raise OverloadedError("too many large requests are in flight; try again shortly")

    async def _decompressed(self, request: Request) -> AsyncIterator[bytes]:
        encoding = request.headers.get("content-encoding", "identity").strip().lower()
        if encoding == "identity":
            async for chunk in request.stream():
                yield chunk
            return
        if encoding not in ("gzip", "deflate"):
            raise RequestError("the Content-Encoding must be gzip or deflate")
        inflater, received = zlib.decompressobj(zlib.MAX_WBITS | 32), 0
        async for chunk in request.stream():
            received += len(chunk)
            self._check(received)
            try:
                while piece := await asyncio.to_thread(inflater.decompress, chunk, 2**20):
                    yield piece
                    chunk = inflater.unconsumed_tail
            except zlib.error as error:
                raise RequestError(f"the body is not valid {encoding}: {error}") from None
        if not inflater.eof or inflater.unused_data:
            raise RequestError(f"the body is not one whole {encoding} stream")
