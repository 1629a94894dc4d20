"""Who may reach a service that has no token."""

import asyncio

import pytest

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, ForbiddenError
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.sites import SiteGuard
from gcc_ray.service.app import build
from gcc_ray.service.exposure import check_exposure

OWN = "127.0.0.1:8000"
OPEN, CORS = {"allow_anonymous": True, "host": "::"}, {"cors_origins": "https://app.example"}


@pytest.mark.parametrize("host", ["0.0.0.0", "0", "::", "10.0.0.7", "::ffff:10.0.0.7"])
def test_an_outside_address_needs_a_token_or_leave(host):
    with pytest.raises(ConfigError, match=r"GCC_RAY_TOKEN.*--allow-anonymous"):
        check_exposure(Settings(), ["127.0.0.1", host])
    for cure in {"token": "any"}, {"tokens": "tokens.yaml"}, {"allow_anonymous": True}:
        check_exposure(Settings(**cure), [host])


def test_only_an_address_that_is_listened_on_counts():
    assert all(build({"host": host, "port": 8000}) for host in ("localhost", "127.0.0.2", "127.1", "::1"))
    assert build({"host": "0.0.0.0"})
    with pytest.raises(ConfigError, match="no token"):
        build({"host": "0.0.0.0", "grpc_port": 8002})


def allows(settings, path="/v1/classify", **headers):
    async def ask():
        pairs = [(name.replace("_", "-").encode(), value.encode()) for name, value in headers.items()]
        try:
            SiteGuard(Settings(**settings)).check(Exchange({"path": path, "headers": pairs}, None, None))
        except ForbiddenError:
            return False
        return True

    return asyncio.run(ask())


@pytest.mark.parametrize("host", [OWN, "[::1]:8000", "LOCALHOST.:80", "a.localhost", "10.0.0.7", "upstream"])
def test_a_name_that_no_site_can_have_is_answered(host):
    assert allows({}, host=host)


@pytest.mark.parametrize(
    "host", ["a.example:8000", "localhost.a.example", "127.0.0.1.a.example", "a.xlocalhost"]
)
def test_any_other_name_is_answered_only_by_an_open_service(host):
    assert not allows({}, host=host) and not allows(CORS, host=host)
    assert allows(OPEN, host=host) and allows(OPEN, "/v1/reload", host=host)


@pytest.mark.parametrize("settings", [{}, OPEN, CORS])
@pytest.mark.parametrize(
    "origin", ["https://a.example", "null", "http://127.0.0.1:3000", "http://10.0.0.7:8000"]
)
def test_another_sites_page_is_refused(settings, origin):
    assert not allows(settings, host=OWN, origin=origin)
    assert not allows(settings, "/v1/reload", host=OWN, origin=origin, sec_fetch_site="same-site")


def test_its_own_page_and_the_named_origins_are_answered():
    assert allows({}, "/v1/reload", host=OWN, origin=f"http://{OWN}")
    assert allows(CORS, "/v1/reload", host=OWN, origin="https://app.example", sec_fetch_site="cross-site")
    assert allows(CORS, host="app.example", origin="https://app.example")
    assert allows({"cors_origins": "*"}, host=OWN, origin="https://a.example")


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "vision.example"},
        {"host": OWN, "x_forwarded_host": "vision.example"},
        {"host": OWN, "sec_fetch_site": "same-origin"},
        {"host": OWN, "x_requested_with": "gcc-ray"},
    ],
)
def test_an_open_services_page_works_behind_a_proxy_but_cannot_reload_as_a_rebound_page_could(headers):
    page = headers | {"origin": "http://vision.example"}
    assert allows(OPEN, **page)
    assert not allows(OPEN, "/v1/reload", **page) and not allows({}, **page)
    assert not allows(OPEN, "/v1/reload", **headers, origin="null")
