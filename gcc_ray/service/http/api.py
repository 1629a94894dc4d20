"""Puts the routes together."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from gcc_ray.errors import NotFoundError, ParameterError, RequestError
from gcc_ray.service.cell.gateway import Gateway
from gcc_ray.service.http import classify, inference, monitoring
from gcc_ray.service.http.access import Access
from gcc_ray.service.http.body import BodyReader
from gcc_ray.service.http.responses import error_response


def create_api(gateway: Gateway) -> FastAPI:
    api = FastAPI(
        title="gcc-ray",
        version="1",
        summary="Every image gets an answer by its deadline: exact, or else recovered and marked so.",
        redoc_url=None,
        exception_handlers={HTTPException: _no_route, RequestValidationError: _bad_parameter},
    )
    bodies = BodyReader(int(gateway.settings.max_body_mib * 2**20), gateway.settings.timeout_s)
    classify.add_routes(api, gateway, bodies)
    monitoring.add_routes(api, gateway)
    inference.add_routes(api, gateway, bodies)
    api.add_middleware(Access, gateway)
    return api


async def _no_route(request: Request, error: HTTPException) -> Response:
    kind = NotFoundError if error.status_code == 404 else RequestError
    problem = kind(f"{error.detail}: {request.method} {request.scope['path']}")
    response = error_response(request.scope["path"], problem, error.status_code)
    response.headers.update(error.headers or {})
    return response


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    problem = error.errors()[0]
    reason = "there is no such parameter" if problem["type"] == "extra_forbidden" else problem["msg"]
    return error_response(request.scope["path"], ParameterError(f"{problem['loc'][-1]}: {reason}"))
