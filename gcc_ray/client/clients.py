"""The two clients, which differ only in how they wait."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import cache
from threading import Lock, Thread
from typing import Any, Self, TypeVar

from gcc_ray.client.addresses import Addresses, Transport
from gcc_ray.client.files import Images, chunks
from gcc_ray.client.session import Answer, Question, Session
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Embedding, ModelChange, Prediction, Status

Result = TypeVar("Result")
Progress = Callable[[str], None]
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
        headers: Mapping[str, str] | None = None,
        transport: Transport | None = None,
        concurrency: int = 1,
    ) -> None:
        """Connects to the service at `url`, which may be several addresses of one service.

        `token` defaults to GCC_RAY_TOKEN.

        `timeout` is the seconds for each request, with its retries. `model` is the served name that calls default
        to. Every request has the `headers`, and goes through httpx's `transport` if one is given. A long list has up
        to `concurrency` requests out at once.
        """
        token = (token or os.environ.get("GCC_RAY_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ConfigError("the token must be printable ASCII")
        if min(images_per_request, concurrency) < 1:
            raise ConfigError("images_per_request and concurrency must be at least 1")
        urls = list(map(str, url)) if isinstance(url, Iterable) and not isinstance(url, str) else [str(url)]
        sent = {"authorization": f"Bearer {token}"} if token else {}
        sent |= {name.lower(): _header(name, value) for name, value in (headers or {}).items()}
        self._new_session: Callable[[], Session] = lambda: Session(
            Addresses(urls, sent, timeout, transport), timeout, retries
        )
        self._new_session()  # A bad URL is told at once.
        self._sessions: dict[asyncio.AbstractEventLoop, Session] = {}
        self._images_per_request, self._model, self._concurrency = images_per_request, model, concurrency

    def _question(
        self,
        kind: type[Answer],
        model: str | None,
        request_id: str | None,
        labels: Sequence[str] = (),
        **query: Any,
    ) -> Question[Answer]:
        headers = {} if request_id is None else {"X-Request-ID": _header("request_id", request_id)}
        given = {
            name: value
            for name, value in (query | {"model": model or self._model}).items()
            if value is not None
        }
        return Question(kind, given, headers, labels)

    def _of_classes(self, arguments: dict[str, Any]) -> Question[Prediction]:
        """Makes the question from the `arguments` of `classify` or `stream`."""
        query = {name: arguments[name] for name in ("top_k", "deadline_ms", "exact", "template", "agreement")}
        query |= {"activation": arguments["activation"], "embedding": arguments["embedding"] or None}
        query["truncate"] = arguments["truncate"] or None
        return self._question(
            Prediction, arguments["model"], arguments["request_id"], _labels(arguments["labels"]), **query
        )

    def _of_vectors(self, arguments: dict[str, Any]) -> Question[Embedding]:
        """Makes the question from the `arguments` of a method that embeds images."""
        query = {"deadline_ms": arguments["deadline_ms"], "normalize": arguments["normalize"] or None}
        return self._question(Embedding, arguments["model"], arguments["request_id"], **query)

    def _of_texts(self, arguments: dict[str, Any]) -> Question[Embedding]:
        """Makes the question from the `arguments` of `embed_text`. Its route normalises unless it is told not to."""
        query: dict[str, Any] = {
            "normalize": bool(arguments["normalize"]),
            "truncate": arguments["truncate"] or None,
        }
        return self._question(Embedding, arguments["model"], arguments["request_id"], **query)

    @property
    def _session(self) -> Session:
        """The session of the running event loop.

        Connections belong to one loop, so each process and each `asyncio.run` has its own.
        """
        loop = _shared_loop() if isinstance(self, Client) else asyncio.get_running_loop()
        with _LOCK:
            if loop not in self._sessions:
                living = {other: kept for other, kept in self._sessions.items() if not other.is_closed()}
                self._sessions = living | {loop: self._new_session()}
            return self._sessions[loop]


class Client(_Base):
    """A client that waits for each call. Threads can share one."""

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
        activation: str | None = None,
        embedding: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Prediction]:
        """Gives one prediction for each image, in order. A zero-shot model takes `labels`.

        An image is a path, bytes, an open file, a PIL image or an array, or a pair of a name and one of those.
        An `agreement` such as 0.98 asks for the least work at which that share of answers matches the exact model.
        With `embedding`, each prediction has the image's vector too. A label that is longer than the model's context
        is refused, unless you `truncate` it.

        An image that cannot be classified has an `error`. Anything else that goes wrong raises a
        `GCCRayError`. A long list takes several requests, each with its own deadline.
        """
        return list(self._answers(images, self._of_classes(locals())))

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
        activation: str | None = None,
        embedding: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> Iterator[Prediction]:
        """Yields what `classify` gives, and holds one request's images in memory at a time."""
        return self._answers(images, self._of_classes(locals()))

    def embed(
        self,
        images: Images,
        *,
        deadline_ms: float | None = None,
        normalize: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Embedding]:
        """Gives one vector or `error` for each image, in order. They are exact unless there is a `deadline_ms`."""
        return list(self._answers(images, self._of_vectors(locals())))

    def embed_stream(
        self,
        images: Images,
        *,
        deadline_ms: float | None = None,
        normalize: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> Iterator[Embedding]:
        """Yields what `embed` gives, and holds one request's images in memory at a time."""
        return self._answers(images, self._of_vectors(locals()))

    def embed_text(
        self,
        texts: str | Iterable[str],
        *,
        normalize: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Embedding]:
        """Gives one vector for each text, from a model that has a text tower.

        A text that is longer than the model's context is refused, unless you `truncate` it.
        """
        return _wait(_embed_texts(self._session, texts, self._of_texts(locals())))

    def status(self, model: str | None = None) -> Status:
        return _wait(self._session.status(model or self._model))

    def reload(self, *, force: bool = False, progress: Progress | None = None) -> list[ModelChange]:
        """Has the service read its files again, and waits until it serves them. `progress` is told of each step."""
        return _wait(self._session.reload(force, progress))

    def close(self) -> None:
        _wait(self._session.addresses.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _answers(self, images: Images, question: Question[Answer]) -> Iterator[Answer]:
        out = deque[Future[list[Answer]]]()
        try:
            for files in chunks(images, self._images_per_request):
                out.append(
                    asyncio.run_coroutine_threadsafe(self._session.answers(question, files), _shared_loop())
                )
                while out and (len(out) >= self._concurrency or out[0].done()):
                    yield from out[0].result()
                    out.popleft()
            for request in out:
                yield from request.result()
        finally:
            for request in out:
                request.cancel()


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
        activation: str | None = None,
        embedding: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Prediction]:
        question = self._of_classes(locals())
        return [each async for each in self._answers(images, question)]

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
        activation: str | None = None,
        embedding: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> AsyncIterator[Prediction]:
        return self._answers(images, self._of_classes(locals()))

    async def embed(
        self,
        images: Images,
        *,
        deadline_ms: float | None = None,
        normalize: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Embedding]:
        question = self._of_vectors(locals())
        return [each async for each in self._answers(images, question)]

    def embed_stream(
        self,
        images: Images,
        *,
        deadline_ms: float | None = None,
        normalize: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> AsyncIterator[Embedding]:
        return self._answers(images, self._of_vectors(locals()))

    async def embed_text(
        self,
        texts: str | Iterable[str],
        *,
        normalize: bool = False,
        truncate: bool = False,
        model: str | None = None,
        request_id: str | None = None,
    ) -> list[Embedding]:
        return await _embed_texts(self._session, texts, self._of_texts(locals()))

    async def status(self, model: str | None = None) -> Status:
        return await self._session.status(model or self._model)

    async def reload(self, *, force: bool = False, progress: Progress | None = None) -> list[ModelChange]:
        return await self._session.reload(force, progress)

    async def aclose(self) -> None:
        await self._session.addresses.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _answers(self, images: Images, question: Question[Answer]) -> AsyncIterator[Answer]:
        requests = chunks(images, self._images_per_request)
        out = deque[asyncio.Task[list[Answer]]]()
        try:
            while (files := await asyncio.to_thread(lambda: next(requests, None))) or out:
                if files:
                    out.append(asyncio.create_task(self._session.answers(question, files)))
                if not files or len(out) >= self._concurrency:
                    for answer in await out.popleft():
                        yield answer
        finally:
            for request in out:
                request.cancel()


def _header(name: str, value: object) -> str:
    if not ((text := str(value).strip()).isascii() and text.isprintable()):
        raise ConfigError(f"{name} must be printable ASCII")
    return text


def _labels(labels: Sequence[str] | None) -> list[str]:
    listed = [] if labels is None else list(labels)
    if labels is not None and (
        isinstance(labels, str) or not listed or not all(isinstance(x, str) for x in listed)
    ):
        raise ConfigError("labels must be a list of at least one string")
    return listed


async def _embed_texts(
    session: Session, texts: str | Iterable[str], question: Question[Embedding]
) -> list[Embedding]:
    listed = [texts] if isinstance(texts, str) else list(texts)
    parts = (listed[at : at + TEXTS_PER_REQUEST] for at in range(0, len(listed), TEXTS_PER_REQUEST))
    return [each for part in parts for each in await session.embed_texts(question, part)]


def _wait(talk: Coroutine[Any, Any, Result]) -> Result:
    """Runs a coroutine on the process's own loop, since a request and the probe of its address run side by side."""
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
