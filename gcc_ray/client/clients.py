"""The two clients, which differ only in how they wait."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Sequence
from functools import cache
from threading import Lock, Thread
from typing import Any, Self, TypeVar

from gcc_ray.client.addresses import Addresses
from gcc_ray.client.files import File, ImageLike, chunks
from gcc_ray.client.session import Session
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Embedding, ModelChange, Prediction, Status

Images = ImageLike | Iterable[ImageLike]
Result = TypeVar("Result")
TEXTS_PER_REQUEST = 64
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
        model: str | None = None,
    ) -> None:
        """`url` may be several, of one service. `token` defaults to GCC_RAY_TOKEN.

        `timeout` is the seconds for each request, with its retries. `model` is the served name that calls default to.
        """
        token = (token or os.environ.get("GCC_RAY_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ConfigError("the token must be printable ASCII")
        if images_per_request < 1:
            raise ConfigError("images_per_request must be at least 1")
        urls = list(map(str, url)) if isinstance(url, Iterable) and not isinstance(url, str) else [str(url)]
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._new_session: Callable[[], Session] = lambda: Session(
            Addresses(urls, headers, timeout), timeout, retries
        )
        self._new_session()  # A bad URL is told at once.
        self._sessions: dict[asyncio.AbstractEventLoop, Session] = {}
        self._images_per_request, self._model = images_per_request, model

    def _query(self, model: str | None, **given: Any) -> dict[str, Any]:
        return {
            name: value
            for name, value in (given | {"model": model or self._model}).items()
            if value is not None
        }

    @property
    def _session(self) -> Session:
        """Connections belong to one event loop, and so to one process and one `asyncio.run`."""
        loop = _shared_loop() if isinstance(self, Client) else asyncio.get_running_loop()
        with _LOCK:
            if loop not in self._sessions:
                living = {other: kept for other, kept in self._sessions.items() if not other.is_closed()}
                self._sessions = living | {loop: self._new_session()}
            return self._sessions[loop]


class Client(_Base):
    """Threads can share one."""

    def classify(
        self,
        images: Images,
        top_k: int = 5,
        *,
        deadline_ms: float | None = None,
        exact: bool = False,
        labels: Sequence[str] | None = None,
        template: str | None = None,
        agreement: float | None = None,
        model: str | None = None,
    ) -> list[Prediction]:
        """One prediction for each path, bytes, PIL image or array, in order. A zero-shot model takes `labels`.

        An `agreement` such as 0.98 asks for the least work at which that share of answers matches the exact model.
        An image that cannot be classified has an `error`. Anything else that goes wrong raises a
        `GCCRayError`. A long list takes several requests, each with its own deadline.
        """
        return list(
            self.stream(
                images,
                top_k,
                deadline_ms=deadline_ms,
                exact=exact,
                labels=labels,
                template=template,
                agreement=agreement,
                model=model,
            )
        )

    def stream(
        self,
        images: Images,
        top_k: int = 5,
        *,
        deadline_ms: float | None = None,
        exact: bool = False,
        labels: Sequence[str] | None = None,
        template: str | None = None,
        agreement: float | None = None,
        model: str | None = None,
    ) -> Iterator[Prediction]:
        """`classify`, holding one request's images in memory at a time."""
        query, labels = (
            self._query(
                model,
                top_k=top_k,
                deadline_ms=deadline_ms,
                exact=exact,
                template=template,
                agreement=agreement,
            ),
            _labels(labels),
        )
        for files in chunks(images, self._images_per_request):
            yield from _wait(self._session.answers(Prediction, files, query, labels))

    def embed(
        self, images: Images, *, deadline_ms: float | None = None, model: str | None = None
    ) -> list[Embedding]:
        """One vector or `error` for each image, in order. They are exact unless there is a `deadline_ms`."""
        return list(self.embed_stream(images, deadline_ms=deadline_ms, model=model))

    def embed_stream(
        self, images: Images, *, deadline_ms: float | None = None, model: str | None = None
    ) -> Iterator[Embedding]:
        query = self._query(model, deadline_ms=deadline_ms, encoding_format="base64")
        for files in chunks(images, self._images_per_request):
            yield from _wait(self._session.answers(Embedding, files, query))

    def embed_text(self, texts: str | Iterable[str], *, model: str | None = None) -> list[Embedding]:
        """For a model that has a text tower."""
        talks = (self._session.embed_texts(some, self._query(model)) for some in _in_chunks(texts))
        return [embedding for talk in talks for embedding in _wait(talk)]

    def status(self, model: str | None = None) -> Status:
        return _wait(self._session.status(self._query(model)))

    def reload(
        self, *, force: bool = False, progress: Callable[[str], None] | None = None
    ) -> list[ModelChange]:
        """Has the service read its files again, and waits until it serves them. `progress` is told of each step."""
        return _wait(self._session.reload(force, progress))

    def close(self) -> None:
        _wait(self._session.addresses.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Base):
    """`Client` for asyncio. Files are read and images are encoded off the event loop."""

    async def classify(
        self,
        images: Images,
        top_k: int = 5,
        *,
        deadline_ms: float | None = None,
        exact: bool = False,
        labels: Sequence[str] | None = None,
        template: str | None = None,
        agreement: float | None = None,
        model: str | None = None,
    ) -> list[Prediction]:
        answers = self.stream(
            images,
            top_k,
            deadline_ms=deadline_ms,
            exact=exact,
            labels=labels,
            template=template,
            agreement=agreement,
            model=model,
        )
        return [answer async for answer in answers]

    async def stream(
        self,
        images: Images,
        top_k: int = 5,
        *,
        deadline_ms: float | None = None,
        exact: bool = False,
        labels: Sequence[str] | None = None,
        template: str | None = None,
        agreement: float | None = None,
        model: str | None = None,
    ) -> AsyncIterator[Prediction]:
        query, labels = (
            self._query(
                model,
                top_k=top_k,
                deadline_ms=deadline_ms,
                exact=exact,
                template=template,
                agreement=agreement,
            ),
            _labels(labels),
        )
        async for files in self._chunks(images):
            for prediction in await self._session.answers(Prediction, files, query, labels):
                yield prediction

    async def embed(
        self, images: Images, *, deadline_ms: float | None = None, model: str | None = None
    ) -> list[Embedding]:
        query, talk = (
            self._query(model, deadline_ms=deadline_ms, encoding_format="base64"),
            self._session.answers,
        )
        return [each async for files in self._chunks(images) for each in await talk(Embedding, files, query)]

    async def embed_text(self, texts: str | Iterable[str], *, model: str | None = None) -> list[Embedding]:
        talk = self._session.embed_texts
        return [each for some in _in_chunks(texts) for each in await talk(some, self._query(model))]

    async def status(self, model: str | None = None) -> Status:
        return await self._session.status(self._query(model))

    async def reload(
        self, *, force: bool = False, progress: Callable[[str], None] | None = None
    ) -> list[ModelChange]:
        return await self._session.reload(force, progress)

    async def _chunks(self, images: Images) -> AsyncIterator[list[File]]:
        requests = chunks(images, self._images_per_request)
        while files := await asyncio.to_thread(lambda: next(requests, None)):
            yield files

    async def aclose(self) -> None:
        await self._session.addresses.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


def _labels(labels: Sequence[str] | None) -> list[str]:
    listed = [] if labels is None else list(labels)
    if labels is not None and (
        isinstance(labels, str) or not listed or not all(isinstance(x, str) for x in listed)
    ):
        raise ConfigError("labels must be a list of at least one string")
    return listed


def _in_chunks(texts: str | Iterable[str]) -> list[list[str]]:
    listed = [texts] if isinstance(texts, str) else list(texts)
    return [listed[at : at + TEXTS_PER_REQUEST] for at in range(0, len(listed), TEXTS_PER_REQUEST)]


def _wait(talk: Coroutine[Any, Any, Result]) -> Result:
    """A request and the probe of its address run side by side, so `Client` needs an event loop too."""
    future = asyncio.run_coroutine_threadsafe(talk, _shared_loop())
    try:
        return future.result()
    finally:
        future.cancel()


def _shared_loop() -> asyncio.AbstractEventLoop:
    with _LOCK:
        return _loop_of(os.getpid())


@cache
def _loop_of(pid: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="gcc-ray client", daemon=True).start()
    return loop
