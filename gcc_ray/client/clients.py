"""The two clients, which differ only in how they wait."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Generator, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

import httpx

from gcc_ray.client.conversation import Conversation, Reply
from gcc_ray.client.files import ImageLike, chunks
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Prediction, Status

Images = ImageLike | Iterable[ImageLike]
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _Base(Generic[Http]):
    _kind: type[Http]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        token: str | None = None,
        *,
        timeout: float = 60.0,
        retries: int | None = None,
        images_per_request: int = 32,
    ) -> None:
        """`token` defaults to GCC_RAY_TOKEN. `timeout` is the seconds for each request, with its retries."""
        token = (token or os.environ.get("GCC_RAY_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ConfigError("the token must be printable ASCII")
        if images_per_request < 1:
            raise ConfigError("images_per_request must be at least 1")
        try:
            if httpx.URL(url).scheme not in ("http", "https"):
                raise httpx.InvalidURL("it must begin with http:// or https://")
        except httpx.InvalidURL as error:
            raise ConfigError(f"{url!r} is no URL: {error}") from None
        self._http: Http = self._kind(
            base_url=url, headers={"Authorization": f"Bearer {token}"} if token else {}
        )
        self._conversation = Conversation(self._http, timeout, retries)
        self._images_per_request = images_per_request

    def _classifying(
        self, images: Images, top_k: int, deadline_ms: float | None, exact: bool
    ) -> Generator[Any, Reply, None]:
        query = {"top_k": top_k, "exact": exact} | (
            {} if deadline_ms is None else {"deadline_ms": deadline_ms}
        )
        return self._conversation.classify(chunks(images, self._images_per_request), query)


class Client(_Base[httpx.Client]):
    _kind = httpx.Client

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
        return self._hold(self._classifying(images, top_k, deadline_ms, exact))

    def status(self) -> Status:
        status: Status = next(self._hold(self._conversation.status()))
        return status

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _hold(self, talk: Generator[Any, Reply, None]) -> Iterator[Any]:
        reply: Reply = None
        while (turn := _next(talk, reply)) is not None:
            reply = None
            if isinstance(turn, httpx.Request):
                try:
                    reply = self._http.send(turn)
                except httpx.RequestError as error:
                    reply = error
            elif isinstance(turn, float):
                time.sleep(turn)
            else:
                yield turn


class AsyncClient(_Base[httpx.AsyncClient]):
    """`Client` for asyncio. Files are read and images are encoded off the event loop."""

    _kind = httpx.AsyncClient

    async def classify(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> list[Prediction]:
        return [answer async for answer in self.stream(images, top_k, deadline_ms=deadline_ms, exact=exact)]

    def stream(
        self, images: Images, top_k: int = 5, *, deadline_ms: float | None = None, exact: bool = False
    ) -> AsyncIterator[Prediction]:
        return self._hold(self._classifying(images, top_k, deadline_ms, exact))

    async def status(self) -> Status:
        statuses: list[Status] = [status async for status in self._hold(self._conversation.status())]
        return statuses[0]

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _hold(self, talk: Generator[Any, Reply, None]) -> AsyncIterator[Any]:
        reply: Reply = None
        while (turn := await asyncio.to_thread(_next, talk, reply)) is not None:
            reply = None
            if isinstance(turn, httpx.Request):
                try:
                    reply = await self._http.send(turn)
                except httpx.RequestError as error:
                    reply = error
            elif isinstance(turn, float):
                await asyncio.sleep(turn)
            else:
                yield turn


def _next(talk: Generator[Any, Reply, None], reply: Reply) -> Any:
    try:
        return talk.send(reply)
    except StopIteration:
        return None
