"""Makes the client's requests, and decides what to do about each kind of failure."""

import random
import re
from asyncio import sleep
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from gcc_ray import errors
from gcc_ray.client.addresses import PROBE_AFTER, Address, Addresses, SilenceError
from gcc_ray.client.files import File
from gcc_ray.client.questions import Answer, ImageQuestion, TextQuestion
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

TEXTS_PER_REQUEST = 64
# The errors' codes for the statuses that a proxy or a load balancer may answer with.
PROXY_CODES = {
    401: "unauthorized",
    403: "forbidden",
    413: "too_large",
    429: "overloaded",
    502: "unavailable",
    503: "unavailable",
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


@dataclass
class Session:
    """A client's connections and requests on one event loop. `model` is the served name that calls default to."""

    addresses: Addresses
    timeout: float
    retries: int | None
    model: str | None

    async def status(self, model: str | None) -> Status:
        status, _ = await self._exchange(Status, "GET", "/v1/status", {"model": model})
        return status

    async def change(
        self, command: str, progress: Callable[[str], None] | None, **options: Any
    ) -> list[ModelChange]:
        """Asks for a change of the models, such as a reload, and waits for its result.

        Only an address that cannot be reached is tried again, since the change may have begun at any other.
        """
        for tries_left in reversed(range(len(self.addresses.all))):
            address, last = await self.addresses.next(), ""
            query, accept = {name: value for name, value in options.items() if value}, {"Accept": NDJSON}
            try:
                async with address.http.stream(
                    "POST", f"/v1/{command}", params=query, headers=accept, timeout=self.timeout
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
                                last = step
                                progress(step)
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
            f"the connection broke during the {command}; `gcc-ray status` shows what is served"
        )

    async def embed_texts(self, question: TextQuestion) -> list[Embedding]:
        vectors = []
        for at in range(0, len(question.texts), TEXTS_PER_REQUEST):
            texts = question.texts[at : at + TEXTS_PER_REQUEST]
            body = {"input": texts, "encoding_format": "base64"}
            answer, from_headers = await self._exchange(
                _TextVectors, "POST", "/v1/embeddings", question.query, headers=question.headers, json=body
            )
            shared = {"model_version": answer.model_version, **from_headers}
            for text, entry in zip(texts, answer.data, strict=True):
                vectors.append(Embedding.model_validate(entry | {"name": text} | shared))
        return vectors

    async def answers(self, question: ImageQuestion[Answer], files: list[File]) -> list[Answer]:
        """Gives an answer for each file. One that could not be read is not sent, and keeps its error."""
        readable = [file for file in files if isinstance(file.content, bytes)]
        answers = iter(await self._upload(question, readable) if readable else ())
        return [
            next(answers).model_copy(update={"name": file.name})
            if isinstance(file.content, bytes)
            else question.answer_type(name=file.name, error=Problem.of(file.content))
            for file in files
        ]

    async def _upload(self, question: ImageQuestion[Answer], files: list[File]) -> list[Answer]:
        """Sends one request. If an image may have failed all of it, the halves are sent apart."""
        parts: list[Any] = [("images", ("image", file.content)) for file in files]
        parts += question.fields
        body: type[Classification | Embeddings]
        body = Classification if issubclass(question.answer_type, Prediction) else Embeddings
        try:
            answer, from_headers = await self._exchange(
                body, "POST", question.path, question.query, headers=question.headers, files=parts
            )
        except IMAGE_ERRORS as error:
            if len(files) == 1:
                problem = Problem(code=error.code, message=str(error).removeprefix("image: "))
                return [question.answer_type(name="", error=problem, request_id=error.request_id)]
            halves = files[: len(files) // 2], files[len(files) // 2 :]
            return [each for half in halves for each in await self._upload(question, half)]
        shared = answer.model_dump(include={"late", "model_version"}, exclude_unset=True) | from_headers
        results: list[Any] = answer.predictions if isinstance(answer, Classification) else answer.embeddings
        return [each.model_copy(update=shared) for each in results]

    async def _exchange(
        self, body: type[Body], method: str, path: str, query: dict[str, Any], **content: Any
    ) -> tuple[Body, dict[str, Any]]:
        """Makes a request. Gives the response's body, and those fields of a result that its headers hold.

        After a 429, a 503, a broken connection or silence, each other address is tried at once. Further rounds are
        the `retries`, with back-off and jitter, until the timeout. Waiting for a token's rate uses up none of them.
        """
        query = query | {"model": query["model"] or self.model}
        params = {name: value for name, value in query.items() if value is not None}
        until, probe_after = monotonic() + self.timeout, PROBE_AFTER
        rounds, tried = 0, set[Address]()
        while True:
            address = await self.addresses.next()
            request = address.http.build_request(
                method, path, params=params, timeout=max(until - monotonic(), 0.01), **content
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
                    return body.model_validate_json(reply.content), _from_headers(reply)
                except ValidationError:
                    raise errors.GCCRayError(f"{address.name} does not answer as gcc-ray does") from None
            error = self._error(address, reply)
            error.request_id = (
                reply.headers.get("x-request-id") if isinstance(reply, httpx.Response) else None
            )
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
            tried = set()
            if not isinstance(error, errors.RateLimitedError):
                rounds += 1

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
        message = f"{address.name} answered {reply.status_code}: {reply.text[:200]}"
        return errors.error_for(PROXY_CODES.get(reply.status_code, ""), message)


def _from_headers(reply: httpx.Response) -> dict[str, Any]:
    stages = re.findall(r"(\w+);dur=(\d+\.?\d*)", reply.headers.get("server-timing", ""))
    return {
        "request_id": reply.headers.get("x-request-id"),
        "timings": {stage: float(ms) for stage, ms in stages},
    }


def _pause(reply: Reply, rounds: int) -> float:
    """The seconds before the next round: a back-off with jitter, after any Retry-After."""
    pause = 0.1 * 2.0 ** min(rounds, 5) * random.uniform(0.5, 1.5)
    if isinstance(reply, httpx.Response):
        with suppress(ValueError):
            pause += max(0, float(reply.headers.get("retry-after", 0)))
    return pause
