"""Callers who keep sending while a test changes the service."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import httpx

from tests.colours import picture

FILES = [("images", picture(index)) for index in (10, 20, 30)]


def answer(http, url, model):
    """The version that answered, and by how many classes it moves all three images."""
    response = http.post(f"{url}/v1/classify", params={"model": model} if model else {}, files=FILES)
    assert response.status_code == 200, response.text
    body = response.json()
    [shift] = {
        each["top"][0]["index"] - index for each, index in zip(body["predictions"], (10, 20, 30), strict=True)
    }
    assert body["model_version"] == response.headers["X-Model-Version"]
    return body["model_version"], shift


@contextmanager
def traffic(url, *models, headers=None):
    """Two callers for each model, of whom one connects anew each time. Gives each model's versions and shifts.

    Any request that fails, or whose images are answered by different weights, fails the test.
    """
    seen, stop = defaultdict(set), Event()

    def call(model, connections):
        limits = httpx.Limits(max_keepalive_connections=connections)
        with httpx.Client(timeout=60, limits=limits, headers=headers) as http:
            while True:
                last = stop.wait(0.1)
                seen[model].add(answer(http, url, model))
                if last:
                    return

    with ThreadPoolExecutor(2 * len(models)) as threads:
        callers = [threads.submit(call, model, connections) for model in models for connections in (0, 1)]
        try:
            yield seen
        finally:
            stop.set()
        for caller in callers:
            caller.result()
