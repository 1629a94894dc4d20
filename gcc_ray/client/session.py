"""Makes the client's requests, and decides what to do about each kind of failure."""

import random
import re
import warnings
from asyncio import sleep
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, Generic, TypeVar

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from gcc_ray import errors
from gcc_ray.client.addresses import PROBE_AFTER, Address, Addresses, SilenceError
from gcc_ray.client.files import File
from gcc_ray.wire import (
    NDJSON,
    Classification,
    Embedding,
    Embeddings,
    Failure,
    ModelChange,
    Prediction,
    Problem,
    Reloaded,
    ReloadStep,
    Status,
)

Reply = httpx.Response | httpx.RequestError
Body = TypeVar("Body", bound=BaseModel)
Answer = TypeVar("Answer", Prediction, Embedding)

ROUTES: dict[type, tuple[Any, str, str]] = {
    Prediction: (Classification, "/v1/classify", "predictions"),
    Embedding: (Embeddings, "/v1/embed", "embeddings"),
}
# Errors for which one image of a request may be the cause.
IMAGE_ERRORS = (
    errors.NotAnImageError,
    errors.DamagedImageError,
    errors.TooLargeError,
    errors.InputFailedError,
)
# Where nobody has ever answered, a refused connection is more often a wrong URL than a restart.
CONNECT_RETRIES = 3
_RELOAD_LINE = TypeAdapter[ReloadStep | Reloaded | Failure](ReloadStep | Reloaded | Failure)


class _TextVectors(BaseModel):
    data: list[dict[str, Any]]
    model_version: str | None = None


@dataclass(frozen=True)
class Question(Generic[Answer]):
    """What a call asks about each of its inputs, and the `kind` of answer that it expects."""

    kind: type[Answer]
    query: dict[str, Any]
    headers: dict[str, str]
    labels: Sequence[str]


@dataclass
class Session:
    addresses: Addresses
    timeout: float
    retries: int | None

    async def status(self, model: str | None) -> Status:
        return (await self._exchange(Status, "GET", "/v1/status", params={"model": model} if model else {}))[
            0
        ]

    async def reload(self, force: bool, progress: Callable[[str], None] | None) -> list[ModelChange]:
        """Asks for a reload, and waits for its result.

        Only an address that cannot be reached is tried again, since a reload may have begun at any other.
        """
        for tries_left in reversed(range(len(self.addresses.all))):
            address, last = await self.addresses.next(), ""
            query, accept = {"force": True} if force else {}, {"Accept": NDJSON}
            try:
                async with address.http.stream(
                    "POST", "/v1/reload", params=query, headers=accept, timeout=self.timeout
                ) as reply:
                    if not reply.is_success:
                        await reply.aread()
                        raise self._error(address, reply)
                    async for line in reply.aiter_lines():
                        match _RELOAD_LINE.validate_json(line):
                            case Reloaded(models=changes):
                                return changes
                            case Failure(error=problem):
                                raise errors.error_for(problem.code, problem.message)
                            case ReloadStep(step=step) if progress and step != last:
                                progress(last := step)
            except httpx.ConnectError as failure:
                if tries_left:
                    continue
                raise self._error(address, failure) from None
            except ValidationError:
                raise errors.GCCRayError(f"{address.name} does not answer as gcc-ray does") from None
            except httpx.RequestError:
                pass
            break
        raise errors.UnavailableError(
            "the connection broke during the reload; `gcc-ray status` shows what is served"
        )

    async def embed_texts(self, question: Question[Embedding], texts: list[str]) -> list[Embedding]:
        body = {"input": texts, "encoding_format": "base64"}
        answer, told = await self._exchange(
            _TextVectors, "POST", "/v1/embeddings", params=question.query, headers=question.headers, json=body
        )
        shared = {"model_version": answer.model_version, **told}
        return [
            Embedding.model_validate(entry | {"name": text} | shared)
            for text, entry in zip(texts, answer.data, strict=True)
        ]

    async def answers(self, question: Question[Answer], files: list[File]) -> list[Answer]:
        readable = [file for file in files if isinstance(file.content, bytes)]
        answers = iter(await self._upload(question, readable) if readable else ())
        return [
            next(answers).model_copy(update={"name": file.name})
            if isinstance(file.content, bytes)
            else question.kind(name=file.name, error=Problem.of(file.content))
            for file in files
        ]

    async def _upload(self, question: Question[Answer], files: list[File]) -> list[Answer]:
        """Sends one request. If an image may have failed all of it, the halves are sent apart."""
        parts: list[Any] = [("images", ("image", file.content)) for file in files]
        # As a file, a lone label is not split at its commas.
        parts += [
            ("labels", ("label" if len(question.labels) == 1 else None, label.encode(errors="replace")))
            for label in question.labels
        ]
        body, path, key = ROUTES[question.kind]
        has_vectors = question.kind is Embedding or "embedding" in question.query
        query = question.query | ({"encoding_format": "base64"} if has_vectors else {})
        try:
            answer, told = await self._exchange(
                body, "POST", path, params=query, headers=question.headers, files=parts
            )
        except IMAGE_ERRORS as error:
            if len(files) == 1:
                problem = Problem(code=error.code, message=str(error).removeprefix("image: "))
                return [question.kind(name="", error=problem, request_id=error.request_id)]
            halves = files[: len(files) // 2], files[len(files) // 2 :]
            return [each for half in halves for each in await self._upload(question, half)]
        for warning in getattr(answer, "warnings", ()):
            warnings.warn(warning, stacklevel=1)
        shared = answer.model_dump(include={"late", "model_version"}, exclude_unset=True) | told
        return [each.model_copy(update=shared) for each in getattr(answer, key)]

    async def _exchange(
        self, body: type[Body], method: str, path: str, **content: Any
    ) -> tuple[Body, dict[str, Any]]:
        """Makes a request. Gives the response's body, and those fields of a result that its headers hold.

        After a 429, a 503, a broken connection or silence, each other address is tried at once. Further rounds are
        the `retries`, with back-off and jitter, until the timeout.
        """
        until, probe_after, rounds, tried = monotonic() + self.timeout, PROBE_AFTER, 0, set[Address]()
        while True:
            address = await self.addresses.next()
            request = address.http.build_request(
                method, path, timeout=max(until - monotonic(), 0.01), **content
            )
            reply: Reply
            try:
                reply = await self.addresses.send(address, request, probe_after)
                address.has_answered = True
            except SilenceError:
                probe_after *= 2  # It may only be slow, and so may the others.
                continue
            except httpx.RequestError as failure:
                reply = failure
            address.down = not isinstance(reply, httpx.Response) or reply.status_code in (502, 503)
            if isinstance(reply, httpx.Response) and reply.is_success:
                try:
                    return body.model_validate_json(reply.content), _told(reply)
                except ValidationError:
                    raise errors.GCCRayError(f"{address.name} does not answer as gcc-ray does") from None
            error = self._error(address, reply)
            error.request_id = _told(reply)["request_id"] if isinstance(reply, httpx.Response) else None
            if not isinstance(error, errors.UnavailableError):
                raise error
            tried.add(address)
            if not all(a.down or a in tried for a in self.addresses.all):
                continue
            pause = _pause(reply, rounds)
            unknown = not any(address.has_answered for address in self.addresses.all)
            refused = isinstance(reply, httpx.ConnectError) and unknown and rounds >= CONNECT_RETRIES
            if refused or rounds == self.retries or monotonic() + pause >= until:
                raise error
            await sleep(pause)
            rounds, tried = rounds + 1, set()

    def _error(self, address: Address, reply: Reply) -> errors.GCCRayError:
        if isinstance(reply, httpx.TimeoutException):
            return errors.TimedOutError(f"{address.name} gave no answer within {self.timeout:g} s")
        if not isinstance(reply, httpx.Response):
            return errors.UnavailableError(
                f"cannot reach {address.name}: {str(reply) or 'the connection broke'}"
            )
        with suppress(ValidationError):
            problem = Failure.model_validate_json(reply.content).error
            return errors.error_for(problem.code, problem.message)
        # From a proxy or a load balancer.
        codes = {
            401: "unauthorized",
            403: "forbidden",
            413: "too_large",
            429: "overloaded",
            502: "unavailable",
            503: "unavailable",
        }
        message = f"{address.name} answered {reply.status_code}: {reply.text[:200]}"
        return errors.error_for(codes.get(reply.status_code, ""), message)


def _told(reply: httpx.Response) -> dict[str, Any]:
    stages = re.findall(r"(\w+);dur=(\d+\.?\d*)", reply.headers.get("server-timing", ""))
    return {
        "request_id": reply.headers.get("x-request-id"),
        "timings": {stage: float(ms) for stage, ms in stages},
    }


def _pause(reply: Reply, rounds: int) -> float:
    pause = 0.1 * 2.0 ** min(rounds, 5) * random.uniform(0.5, 1.5)
    if isinstance(reply, httpx.Response):
        with suppress(ValueError):
            pause += max(0, float(reply.headers.get("retry-after", 0)))
    return pause
