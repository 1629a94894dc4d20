"""The two clients, which differ only in how they wait."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Sequence
from functools import cache
from threading import Lock, Thread
from typing import Any, Self, TypeVar

from gcc_ray.client.addresses import Addresses
from gcc_ray.client.conversation import Conversation
from gcc_ray.client.files import ImageLike, chunks
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Prediction, Status

Images = ImageLike | Iterable[ImageLike]
Result = TypeVar("Result")
_LOCK = Lock()


class _Base:
    def __init__(
        self,
        url: str | Sequence[str] = "http://127.0.0.1:8000",
        token: str | None = None,
        *,
        timeout: float = 60.0,
        retries: int | None = None,
        images_per_request: int = 32,
    ) -> None:
        """`url` may be several, of one service. `token` defaults to GCC_RAY_TOKEN.

        `timeout` is the seconds for each request, with its retries.
        """
        token = (token or os.environ.get("GCC_RAY_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ConfigError("the token must be printable ASCII")
        if images_per_request < 1:
            raise ConfigError("images_per_request must be at least 1")
        urls = list(map(str, url)) if isinstance(url, Iterable) and not isinstance(url, str) else [str(url)]
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._converse: Callable[[], Conversation] = lambda: Conversation(
            Addresses(urls, headers, timeout), timeout, retries
        )
        self._conversations = {os.getpid(): self._converse()}
        self._images_per_request = images_per_request

    @property
    def _conversation(self) -> Conversation:
        """A forked child must not speak on its parent's connections."""
        if os.getpid() not in self._conversations:
            self._conversations[os.getpid()] = self._converse()
        return self._conversations[os.getpid()]


class Client(_Base):
    """Threads can share one."""

    def classify(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> list[Prediction]:
        """One prediction for each path, bytes, PIL image or array, in order.

        An image that cannot be classified has an `error`. Anything else that goes wrong raises a
        `GCCRayError`. A long list takes several requests, each with its own deadline.
        """
        return list(self.stream(images, top_k, deadline_ms=deadline_ms, exact=exact))

    def stream(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> Iterator[Prediction]:
        """`classify`, holding one request's images in memory at a time."""
        query = _query(top_k, deadline_ms, exact)
        for files in chunks(images, self._images_per_request):
            yield from _wait(self._conversation.classify(files, query))

    def status(self) -> Status:
        return _wait(self._conversation.status())

    def close(self) -> None:
        _wait(self._conversation.addresses.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Base):
    """`Client` for asyncio. Files are read and images are encoded off the event loop."""

    async def classify(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> list[Prediction]:
        return [answer async for answer in self.stream(images, top_k, deadline_ms=deadline_ms, exact=exact)]

    async def stream(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> AsyncIterator[Prediction]:
        query, requests = _query(top_k, deadline_ms, exact), chunks(images, self._images_per_request)
        while files := await asyncio.to_thread(lambda: next(requests, None)):
            for prediction in await self._conversation.classify(files, query):
                yield prediction

    async def status(self) -> Status:
        return await self._conversation.status()

    async def aclose(self) -> None:
        await self._conversation.addresses.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


def _query(top_k: int, deadline_ms: float | None, exact: bool) -> dict[str, Any]:
    return {"top_k": top_k, "exact": exact} | ({} if deadline_ms is None else {"deadline_ms": deadline_ms})


def _wait(talk: Coroutine[Any, Any, Result]) -> Result:
    """A request and the probe of its address run side by side, so `Client` needs an event loop too."""
    with _LOCK:
        loop = _loop_of(os.getpid())
    future = asyncio.run_coroutine_threadsafe(talk, loop)
    try:
        return future.result()
    finally:
        future.cancel()


@cache
def _loop_of(pid: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="gcc-ray client", daemon=True).start()
    return loop
