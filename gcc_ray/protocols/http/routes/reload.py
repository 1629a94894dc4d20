"""POST /v1/reload, which has the service read its settings, weights and labels again."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from fastapi import FastAPI, Request, Response
from pydantic import BaseModel

from gcc_ray.errors import GCCRayError, ParameterError, ReloadError
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.wire import NDJSON, Failure, ModelChange, Problem, Reloaded, ReloadStep

# Takes a function that is told of the progress, and whether to load every model.
Reloader = Callable[[Callable[[str], None], bool], Awaitable[list[ModelChange]]]
# Seconds after which the last step is sent again, so that a proxy keeps the connection.
REPEAT = 5


class _Sent(Response):
    """Stands for a response that has been sent already."""

    async def __call__(self, *_: object) -> None:
        pass


def add_routes(api: FastAPI, reloader: Reloader) -> None:
    @api.post(
        "/v1/reload",
        response_model=Reloaded,
        responses={status: {"model": Failure} for status in (401, 403, 409, 422)},
    )
    async def reload(request: Request, force: bool = False) -> Response | Reloaded:
        """Reads the configuration, weights and labels again, and answers when they are being served.

        `force` loads every model, even if its files seem unchanged. A caller who accepts application/x-ndjson
        gets a line for each step, and then one with the result or the error.
        """
        exchange: Exchange = request.scope["exchange"]
        if request.query_params.keys() - {"force"} or await _has_a_body(request):
            raise ParameterError("a reload takes no model, path or setting; change the service's own files")
        steps = asyncio.Queue[str | None]()
        # A task of its own, so that it goes on if the caller leaves.
        result = asyncio.ensure_future(_outcome(reloader(steps.put_nowait, force)))
        result.add_done_callback(lambda _: steps.put_nowait(None))
        if NDJSON in request.headers.get("accept", ""):
            await _stream(exchange, steps, result)
            return _Sent()
        if isinstance(outcome := await asyncio.shield(result), GCCRayError):
            raise outcome
        return outcome


async def _has_a_body(request: Request) -> bool:
    async for chunk in request.stream():
        if chunk.strip() not in (b"", b"{}"):
            return True
    return False


async def _outcome(reloading: Awaitable[list[ModelChange]]) -> Reloaded | GCCRayError:
    try:
        return Reloaded(models=await reloading)
    except GCCRayError as error:
        return ReloadError(str(error))


async def _stream(
    exchange: Exchange, steps: "asyncio.Queue[str | None]", result: "asyncio.Future[Reloaded | GCCRayError]"
) -> None:
    async def send(line: BaseModel, more: bool) -> None:
        body = line.model_dump_json().encode() + b"\n"
        await exchange.send({"type": "http.response.body", "body": body, "more_body": more})

    await exchange.send(
        {"type": "http.response.start", "status": 200, "headers": [(b"content-type", NDJSON.encode())]}
    )
    step: str | None = "starting"
    while True:
        with suppress(TimeoutError):
            step = await asyncio.wait_for(steps.get(), REPEAT)
        if step is None:
            break
        await send(ReloadStep(step=step), more=True)
    outcome = result.result()
    await send(
        Failure(error=Problem.of(outcome)) if isinstance(outcome, GCCRayError) else outcome, more=False
    )
