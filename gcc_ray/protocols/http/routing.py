"""The routes that run a model. They go round FastAPI, whose layers would take longer than all their own work."""

import re
from collections.abc import Awaitable, Callable, Mapping
from inspect import Parameter, Signature
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Query
from starlette.types import Scope

from gcc_ray.errors import NotFoundError
from gcc_ray.protocols.http.endpoints import Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.parameters import refuse_repeats
from gcc_ray.protocols.http.responses import path_of
from gcc_ray.wire import Failure

# Its name is the route's in the metrics, and its docstring is the route's description.
Handler = Callable[[Endpoints, Exchange], Awaitable[None]]

FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
# The image in the example bodies of the API's page, in base64: an orange square.
EXAMPLE_IMAGE = (
    "iVBORw0KGgoAAAANSUhEUgAAACAAAAAgAQMAAABJtOi3AAAAA1BMVEX/gAAiYZF8"
    "AAAADElEQVR42mNgGNwAAACgAAGO+7G0AAAAAElFTkSuQmCC"
)
MODEL_NAME = "{name:path}"
ERRORS = 400, 401, 403, 404, 408, 413, 415, 422, 429, 503, 504


def json_body(example: Mapping[str, Any]) -> dict[str, Any]:
    """Describes a JSON body for OpenAPI by an example."""
    return {"application/json": {"schema": {"type": "object"}, "example": example}}


class ModelRoutes:
    """The routes that run a model, which parse their own queries.

    They refuse a repeated parameter. So does every FastAPI route that is added after this has been made.
    """

    def __init__(self, api: FastAPI) -> None:
        self._api = api
        self._routes: list[tuple[re.Pattern[str], str, Handler]] = []
        api.router.dependencies.append(Depends(refuse_repeats))

    def find(self, scope: Scope) -> Handler | None:
        """Finds a request's handler, and notes the route's `template` in the scope."""
        if scope.get("method") != "POST":
            return None
        path = path_of(scope)
        for pattern, template, handler in self._routes:
            if pattern.fullmatch(path):
                scope["template"] = template
                return handler
        return None

    def post(
        self, path: str, handler: Handler, body: Mapping[str, Any], query: Any = None, response: Any = None
    ) -> None:
        """Adds a route.

        FastAPI is told of it too, for the OpenAPI description and for the error that any other method gets.
        """
        pattern = re.compile(path.replace(MODEL_NAME, ".*"), re.DOTALL)
        self._routes.append((pattern, path.replace(MODEL_NAME, "{name}"), handler))

        async def described(**_: object) -> None:
            raise NotFoundError(f"the route is POST {path}, with nothing after it")

        kinds: dict[str, Any] = {}
        if MODEL_NAME in path:
            kinds["name"] = str
        elif query:
            kinds["parameters"] = Annotated[query, Query()]
        parameters = [
            Parameter(name, Parameter.KEYWORD_ONLY, annotation=kind) for name, kind in kinds.items()
        ]
        described.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        self._api.post(
            path,
            name=handler.__name__,
            response_model=response,
            responses={status: {"model": Failure} if response else {} for status in ERRORS},
            openapi_extra={"requestBody": {"required": True, "content": body}},
            description=handler.__doc__,
        )(described)
