"""The two pages for browsers. They need no token, hold nothing private, and fetch nothing from elsewhere.

Each finds the service from its own address, so it works behind any proxy's path.
"""

import json
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from gcc_ray.errors import NotFoundError

SWAGGER = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}

router = APIRouter()


def _text(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")


@cache
def _home_page() -> tuple[str, str]:
    """The page, and its Content-Security-Policy."""
    style, script = _text("page.css"), "\n".join(map(_text, ("common.js", "photos.js", "live.js")))
    page = _text("page.html").replace("/* style */", style).replace("/* script */", script)
    script_hash = b64encode(sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'unsafe-inline'; "
        "img-src blob: data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return page, policy


@router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
async def home() -> Response:
    page, policy = _home_page()
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})


@router.get("/docs", include_in_schema=False)
async def docs(request: Request) -> Response:
    description = json.dumps(request.app.openapi()).replace("<", "\\u003c")
    return HTMLResponse(_text("docs.html").replace("/* description */", description))


@router.get("/docs/{name}", include_in_schema=False)
def asset(name: str) -> Response:
    if name not in SWAGGER:
        raise NotFoundError(f"there is no /docs/{name}")
    content = files("fastapi_offline").joinpath("static", name).read_bytes()
    return Response(content, media_type=SWAGGER[name], headers={"Cache-Control": "max-age=86400"})
