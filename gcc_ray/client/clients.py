"""The two clients, which differ only in how they wait. `questions.py` has their methods' arguments."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import cache
from threading import Lock, Thread
from typing import Any, Self, TypeVar

from gcc_ray.client.addresses import Addresses, Transport
from gcc_ray.client.files import chunks
from gcc_ray.client.questions import (
    Answer,
    ImageQuestion,
    arguments_of,
    ask_for_classes,
    ask_for_objects,
    ask_for_outputs,
    ask_for_text_vectors,
    ask_for_vectors,
    header_value,
)
from gcc_ray.client.session import Session
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Embedding, ModelChange, Prediction, Status

Result = TypeVar("Result")
Progress = Callable[[str], None]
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
        """Makes a client. It connects at its first call.

        url: the service's address, or several addresses of one service.
        token: defaults to GCC_RAY_TOKEN.
        timeout: the seconds for each request, with its retries.
        retries: the most further rounds of tries. Unset, only the timeout ends them.
        images_per_request: a longer list is split into several requests.
        model: the served name that calls default to.
        headers: sent with every request.
        transport: one of httpx's, in place of the network.
        concurrency: how many of a long list's requests may be out at once.
        """
        if min(images_per_request, concurrency) < 1:
            raise ConfigError("images_per_request and concurrency must be at least 1")
        self._images_per_request, self._concurrency = images_per_request, concurrency
        urls = list(map(str, url)) if isinstance(url, Iterable) and not isinstance(url, str) else [str(url)]
        token = header_value("the token", token or os.environ.get("GCC_RAY_TOKEN", ""))
        sent = {"authorization": f"Bearer {token}"} if token else {}
        sent |= {name.lower(): header_value(name, value) for name, value in (headers or {}).items()}

        def new_session() -> Session:
            return Session(Addresses(urls, sent, timeout, transport), timeout, retries, model)

        new_session()  # So that a bad URL is refused at once.
        self._new_session = new_session
        self._sessions: dict[asyncio.AbstractEventLoop, Session] = {}

    def _session_on(self, loop: asyncio.AbstractEventLoop) -> Session:
        """Connections belong to one event loop, so each process and each `asyncio.run` has a session of its own."""
        with _LOCK:
            if loop not in self._sessions:
                living = {other: kept for other, kept in self._sessions.items() if not other.is_closed()}
                self._sessions = living | {loop: self._new_session()}
            return self._sessions[loop]


class Client(_Base):
    """A client that waits for each call. Threads can share one."""

    @arguments_of(ask_for_classes)
    def classify(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        """Gives one prediction for each image, in order. A zero-shot model takes `labels`.

        An image is a path, bytes, an open file, a PIL image or an array, or a pair of a name and one of those.
        An `agreement` such as 0.98 asks for the least work at which that share of answers matches the exact model.
        With `embedding`, each prediction has the image's vector too. A label that is longer than the model's context
        is refused, unless you `truncate` it.

        An image that cannot be classified has an `error`. Anything else that goes wrong raises a
        `GCCRayError`. A long list takes several requests, each with its own deadline.
        """
        return list(self.stream(*args, **kwargs))

    @arguments_of(ask_for_classes)
    def stream(self, *args: Any, **kwargs: Any) -> Iterator[Prediction]:
        """Yields what `classify` gives, and holds one request's images in memory at a time."""
        return self._answers(ask_for_classes(*args, **kwargs))

    @arguments_of(ask_for_vectors)
    def embed(self, *args: Any, **kwargs: Any) -> list[Embedding]:
        """Gives one vector or `error` for each image, in order. They are exact unless there is a `deadline_ms`."""
        return list(self.embed_stream(*args, **kwargs))

    @arguments_of(ask_for_vectors)
    def embed_stream(self, *args: Any, **kwargs: Any) -> Iterator[Embedding]:
        """Yields what `embed` gives, and holds one request's images in memory at a time."""
        return self._answers(ask_for_vectors(*args, **kwargs))

    @arguments_of(ask_for_outputs)
    def predict(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        """Gives each image's `output` or `error`, in order. The `parameters` go to the model's postprocess."""
        return list(self.predict_stream(*args, **kwargs))

    @arguments_of(ask_for_outputs)
    def predict_stream(self, *args: Any, **kwargs: Any) -> Iterator[Prediction]:
        return self._answers(ask_for_outputs(*args, **kwargs))

    @arguments_of(ask_for_objects)
    def detect(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        """Gives each image's `objects` or `error`, in order. An object must score above the `threshold`."""
        return list(self.detect_stream(*args, **kwargs))

    @arguments_of(ask_for_objects)
    def detect_stream(self, *args: Any, **kwargs: Any) -> Iterator[Prediction]:
        return self._answers(ask_for_objects(*args, **kwargs))

    @arguments_of(ask_for_text_vectors)
    def embed_text(self, *args: Any, **kwargs: Any) -> list[Embedding]:
        """Gives one vector for each text, from a model that has a text tower.

        A text that is longer than the model's context is refused, unless you `truncate` it.
        """
        return _wait(self._session.embed_texts(ask_for_text_vectors(*args, **kwargs)))

    def status(self, model: str | None = None) -> Status:
        return _wait(self._session.status(model))

    def reload(
        self,
        *,
        force: bool = False,
        progress: Progress | None = None,
        model: str | None = None,
        shadow: bool = False,
        workers: int | None = None,
        tokens_only: bool = False,
    ) -> list[ModelChange]:
        """Has the service read its files again, and waits until it serves them. `progress` is told of each step."""
        return _wait(
            self._session.change(
                "reload",
                progress,
                force=force,
                model=model,
                shadow=shadow,
                workers=workers,
                tokens_only=tokens_only,
            )
        )

    def promote(self, model: str | None = None, *, progress: Progress | None = None) -> list[ModelChange]:
        """Has the service serve its candidate."""
        return _wait(self._session.change("promote", progress, model=model))

    def discard(self, model: str | None = None, *, progress: Progress | None = None) -> list[ModelChange]:
        """Has the service stop its candidate."""
        return _wait(self._session.change("discard", progress, model=model))

    def rollback(self, model: str | None = None, *, progress: Progress | None = None) -> list[ModelChange]:
        """Has the service serve the version before the present one."""
        return _wait(self._session.change("rollback", progress, model=model))

    def close(self) -> None:
        _wait(self._session.addresses.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _session(self) -> Session:
        return self._session_on(_shared_loop())

    def _answers(self, question: ImageQuestion[Answer]) -> Iterator[Answer]:
        """The images are read in the caller's thread, since their iterator may belong to it."""
        out = deque[Future[list[Answer]]]()
        try:
            for files in chunks(question.images, self._images_per_request):
                asking = self._session.answers(question, files)
                out.append(asyncio.run_coroutine_threadsafe(asking, _shared_loop()))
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

    @arguments_of(ask_for_classes)
    async def classify(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        return [each async for each in self.stream(*args, **kwargs)]

    @arguments_of(ask_for_classes)
    def stream(self, *args: Any, **kwargs: Any) -> AsyncIterator[Prediction]:
        return self._answers(ask_for_classes(*args, **kwargs))

    @arguments_of(ask_for_vectors)
    async def embed(self, *args: Any, **kwargs: Any) -> list[Embedding]:
        return [each async for each in self.embed_stream(*args, **kwargs)]

    @arguments_of(ask_for_vectors)
    def embed_stream(self, *args: Any, **kwargs: Any) -> AsyncIterator[Embedding]:
        return self._answers(ask_for_vectors(*args, **kwargs))

    @arguments_of(ask_for_outputs)
    async def predict(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        return [each async for each in self.predict_stream(*args, **kwargs)]

    @arguments_of(ask_for_outputs)
    def predict_stream(self, *args: Any, **kwargs: Any) -> AsyncIterator[Prediction]:
        return self._answers(ask_for_outputs(*args, **kwargs))

    @arguments_of(ask_for_objects)
    async def detect(self, *args: Any, **kwargs: Any) -> list[Prediction]:
        return [each async for each in self.detect_stream(*args, **kwargs)]

    @arguments_of(ask_for_objects)
    def detect_stream(self, *args: Any, **kwargs: Any) -> AsyncIterator[Prediction]:
        return self._answers(ask_for_objects(*args, **kwargs))

    @arguments_of(ask_for_text_vectors)
    async def embed_text(self, *args: Any, **kwargs: Any) -> list[Embedding]:
        return await self._session.embed_texts(ask_for_text_vectors(*args, **kwargs))

    async def status(self, model: str | None = None) -> Status:
        return await self._session.status(model)

    async def reload(
        self,
        *,
        force: bool = False,
        progress: Progress | None = None,
        model: str | None = None,
        shadow: bool = False,
        workers: int | None = None,
        tokens_only: bool = False,
    ) -> list[ModelChange]:
        return await self._session.change(
            "reload",
            progress,
            force=force,
            model=model,
            shadow=shadow,
            workers=workers,
            tokens_only=tokens_only,
        )

    async def promote(
        self, model: str | None = None, *, progress: Progress | None = None
    ) -> list[ModelChange]:
        return await self._session.change("promote", progress, model=model)

    async def discard(
        self, model: str | None = None, *, progress: Progress | None = None
    ) -> list[ModelChange]:
        return await self._session.change("discard", progress, model=model)

    async def rollback(
        self, model: str | None = None, *, progress: Progress | None = None
    ) -> list[ModelChange]:
        return await self._session.change("rollback", progress, model=model)

    async def aclose(self) -> None:
        await self._session.addresses.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    @property
    def _session(self) -> Session:
        return self._session_on(asyncio.get_running_loop())

    async def _answers(self, question: ImageQuestion[Answer]) -> AsyncIterator[Answer]:
        requests = chunks(question.images, self._images_per_request)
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


def _wait(coroutine: Coroutine[Any, Any, Result]) -> Result:
    future = asyncio.run_coroutine_threadsafe(coroutine, _shared_loop())
    try:
        return future.result()
    finally:
        future.cancel()


def _shared_loop() -> asyncio.AbstractEventLoop:
    """The event loop of this process's blocking clients. A request and the probe of its address run side by side."""
    with _LOCK:
        return _loop_of(os.getpid())


@cache
def _loop_of(pid: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="gcc-ray client", daemon=True).start()
    return loop
