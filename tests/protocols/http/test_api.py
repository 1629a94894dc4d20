"""The application for one set of models, which a reload replaces."""

import asyncio
import gc
import threading
import weakref
from types import SimpleNamespace

import httpx

from benchmarks.servers import wait_for
from gcc_ray.config.settings import Settings
from gcc_ray.protocols.http.api import create_api


class Gateway:
    settings, cell = Settings.of(), SimpleNamespace(card=None, cause=None, version="1")
    processes = SimpleNamespace(call=lambda function, *args: function(*args))


def test_an_application_that_is_closed_keeps_neither_its_threads_nor_its_model():
    async def use(api):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(api), base_url="http://127.0.0.1") as http:
            assert (await http.get("/v1/models")).json()["data"][0]["ready"]
        return await api._endpoints.first.offloader.run(True, threading.current_thread)

    api = create_api(gateway := Gateway())
    thread, model = asyncio.run(use(api)), weakref.ref(gateway)
    api.close()
    wait_for(lambda: not thread.is_alive())
    del api, gateway
    gc.collect()
    assert model() is None
