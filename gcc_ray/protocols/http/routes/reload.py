"""The routes that change the served models: reload, promote, discard and rollback."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from pydantic import BaseModel

from gcc_ray.config.tokens import Token
from gcc_ray.control.changes.commands import Command
from gcc_ray.errors import ForbiddenError, GCCRayError, ParameterError, ReloadError
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.wire import NDJSON, Failure, ModelChange, Problem, Reloaded, ReloadStep

# Takes a command, and a function that is told of the progress.
Reloader = Callable[[Command, Callable[[str], None]], Awaitable[list[ModelChange]]]
# Seconds after which the last step is sent again, so that a proxy keeps the connection.
REPEAT = 5


class _Sent(Response):
    """Stands for a response that has been sent already."""

    async def __call__(self, *_: object) -> None:
        pass


def add_routes(api: FastAPI, reloader: Reloader) -> None:
    post = partial(
        api.post,
        response_model=Reloaded,
        responses={status: {"model": Failure} for status in (401, 403, 409, 422)},
    )

    @post("/v1/reload")
    async def reload(
        request: Request,
        force: bool = False,
        model: str | None = None,
        shadow: bool = False,
        workers: Annotated[int | None, Query(ge=1, le=1000)] = None,
        tokens_only: bool = False,
    ) -> Response | Reloaded:
        """Reads the tokens, configuration, weights and labels again, and answers when they are being served.

        `force` loads a model even if its files seem unchanged. `model` changes only that one. `shadow` loads the new
        version as a candidate, with so many `workers`. A caller who accepts application/x-ndjson gets a line for
        each step, and then one with the result or the error.
        """
        if tokens_only and (force or shadow or model is not None):
            raise ParameterError("tokens_only touches no model, so it takes no force, shadow or model")
        if workers and not shadow:
            raise ParameterError(
                "workers is for a candidate; add shadow, or change the service's own settings"
            )
        command = Command("shadow" if shadow else "reload", model, force, workers or 1)
        taken = {"force", "model", "shadow", "workers", "tokens_only"}
        return await carry_out(Command("tokens") if tokens_only else command, request, taken)

    @post("/v1/promote")
    async def promote(request: Request, model: str | None = None) -> Response | Reloaded:
        """Serves the candidate."""
        return await carry_out(Command("promote", model), request, {"model"})

    @post("/v1/discard")
    async def discard(request: Request, model: str | None = None) -> Response | Reloaded:
        """Stops the candidate."""
        return await carry_out(Command("discard", model), request, {"model"})

    @post("/v1/rollback")
    async def rollback(request: Request, model: str | None = None) -> Response | Reloaded:
        """Serves the version before the present one, from its snapshot."""
        return await carry_out(Command("rollback", model), request, {"model"})

    async def carry_out(command: Command, request: Request, taken: set[str]) -> Response | Reloaded:
        exchange: Exchange = request.scope["exchange"]
        if request.query_params.keys() - taken or await _has_a_body(request):
            raise ParameterError(
                f"this takes only {', '.join(sorted(taken))} in its query; change the service's own files"
            )
        token: Token | None = request.scope["token"]
        if token and token.models and command.model not in token.models:
            allowed = ", ".join(map(repr, sorted(token.models)))
            raise ForbiddenError(
                f"the token {token.name} may change only {allowed}; name one of those as the model"
            )
        steps = asyncio.Queue[str | None]()
        # A task of its own, so that it goes on if the caller leaves.
        result = asyncio.ensure_future(_outcome(reloader(command, steps.put_nowait)))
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
