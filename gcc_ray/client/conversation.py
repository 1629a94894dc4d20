"""What the client says and does, without I/O, so that the two clients share it.

A conversation is a generator. It yields a request to send, seconds to sleep, or a result for the caller,
and is sent the response to each request, or the error that took its place.
"""

import random
from collections.abc import Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from time import monotonic
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from gcc_ray import errors
from gcc_ray.client.files import File
from gcc_ray.wire import Classification, Failure, Prediction, Problem, Status

Reply = httpx.Response | httpx.RequestError | None
Body = TypeVar("Body", bound=BaseModel)
Talk = Generator[Any, Reply, Body]

# Errors for which one image of a request may be to blame.
OF_AN_IMAGE = (
    errors.NotAnImageError,
    errors.DamagedImageError,
    errors.TooLargeError,
    errors.InputFailedError,
)
# Nobody listening is more often a wrong URL than a restart, so it is not waited out.
CONNECT_RETRIES = 3


@dataclass
class Conversation:
    http: httpx.Client | httpx.AsyncClient
    timeout: float
    retries: int | None

    def status(self) -> Generator[Any, Reply, None]:
        yield (yield from self._exchange(Status, "GET", "/v1/status"))

    def classify(self, chunks: Iterable[list[File]], query: dict[str, Any]) -> Generator[Any, Reply, None]:
        for chunk in chunks:
            readable = [file for file in chunk if isinstance(file.content, bytes)]
            answers = iter((yield from self._predict(readable, query)) if readable else ())
            for file in chunk:
                if isinstance(file.content, bytes):
                    yield next(answers).model_copy(update={"name": file.name})
                else:
                    yield Prediction(name=file.name, error=Problem.of(file.content))

    def _predict(self, files: list[File], query: dict[str, Any]) -> Generator[Any, Reply, list[Prediction]]:
        parts = [("images", ("image", file.content)) for file in files]
        try:
            answer = yield from self._exchange(
                Classification, "POST", "/v1/classify", params=query, files=parts
            )
        except OF_AN_IMAGE as error:
            if len(files) == 1:
                problem = Problem(code=error.code, message=str(error).removeprefix("image: "))
                return [Prediction(name="", error=problem)]
            half = len(files) // 2
            return (yield from self._predict(files[:half], query)) + (
                yield from self._predict(files[half:], query)
            )
        return answer.predictions

    def _exchange(self, body: type[Body], method: str, path: str, **content: Any) -> Talk[Body]:
        """Tries again after a 429, a 503 or a broken connection, with back-off and jitter, until the timeout."""
        until = monotonic() + self.timeout
        for attempt in count():
            reply = yield self.http.build_request(
                method, path, timeout=max(until - monotonic(), 0.01), **content
            )
            if isinstance(reply, httpx.Response) and reply.is_success:
                try:
                    return body.model_validate_json(reply.content)
                except ValidationError:
                    raise errors.GCCRayError(
                        f"{self.http.base_url} does not answer as gcc-ray does"
                    ) from None
            error, pause = self._error(reply), 0.1 * 2 ** min(attempt, 5) * random.uniform(0.5, 1.5)
            if isinstance(reply, httpx.Response):
                with suppress(ValueError):
                    pause += max(0, float(reply.headers.get("retry-after", 0)))
            refused = isinstance(reply, httpx.ConnectError) and attempt >= CONNECT_RETRIES
            spent = attempt == self.retries or monotonic() + pause >= until
            if refused or spent or not isinstance(error, errors.UnavailableError):
                break
            yield pause
        raise error

    def _error(self, reply: Reply) -> errors.GCCRayError:
        if isinstance(reply, httpx.TimeoutException):
            return errors.TimedOutError(f"{self.http.base_url} gave no answer within {self.timeout:g} s")
        if not isinstance(reply, httpx.Response):
            return errors.UnavailableError(f"cannot reach {self.http.base_url}: {reply}")
        with suppress(ValidationError):
            problem = Failure.model_validate_json(reply.content).error
            return errors.error_for(problem.code, problem.message)
        # From a proxy or a load balancer.
        codes = {
            401: "unauthorized",
            413: "too_large",
            429: "overloaded",
            502: "unavailable",
            503: "unavailable",
        }
        message = f"{self.http.base_url} answered {reply.status_code}: {reply.text[:200]}"
        return errors.error_for(codes.get(reply.status_code, ""), message)
