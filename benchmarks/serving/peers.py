"""Plain Ray Serve and LitServe, with the service's own image reader and model runner, and its JSON."""

import argparse
import asyncio
import os
import signal
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from threading import Thread
from typing import Any

import httpx

from benchmarks.servers import wait_for
from gcc_ray.images.reading import open_image, read_pixels
from gcc_ray.ray_runtime.environments import WORKER_ENVIRONMENT
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.worker.job import Source

Json = dict[str, Any]
SPEED = {
    "RAY_SERVE_ENABLE_HA_PROXY": "1",  # The quickest way in that reaches every replica.
    "RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0",
    "RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP": "0",
    "RAY_SERVE_FREEZE_GC_ON_STARTUP": "1",
    "RAY_SERVE_LOG_TO_STDERR": "0",
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.25",
}


class Model:
    def __init__(self, source: Source) -> None:
        self._replica = source.load(False, 1)
        self._replica([self._replica.sample])

    def __call__(self, requests: list[Json]) -> list[Json]:
        card = self._replica.card
        assert card
        files = [b64decode(text) for request in requests for text in request["images"]]
        rows = iter(self._replica([read_pixels(open_image(file, 256), card.preprocessing) for file in files]))

        def prediction(scores: Any) -> Json:
            best = (-scores).argsort()[:5].tolist()
            return {
                "exact": True,
                "top": [{"index": i, "label": card.labels[i], "score": float(scores[i])} for i in best],
            }

        return [{"predictions": [prediction(next(rows)) for _ in request["images"]]} for request in requests]


@contextmanager
def serving(port: int) -> Iterator[None]:
    """The block deploys an application, which is then served for good.

    Serve's HAProxy also opens a port on all interfaces.
    """
    os.environ.update(SPEED)
    with ray_runtime():
        from ray import serve

        serve.start(http_options={"port": port}, logging_config={"enable_access_log": False})
        yield
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}/-/healthz").is_success)
        print(f"ready at http://127.0.0.1:{port}", flush=True)
        while True:
            signal.pause()


def ray_serve(source: Source, args: argparse.Namespace) -> None:
    with serving(args.port):
        from ray import serve

        class Batching:
            def __init__(self) -> None:
                self._model = Model(source)

            @serve.batch(max_batch_size=args.batch, batch_wait_timeout_s=0)
            async def _batch(self, requests: list[Json]) -> list[Json]:
                return await asyncio.to_thread(self._model, requests)

            async def __call__(self, request: Any) -> Any:
                return await self._batch(await request.json())

        deployment: Any = serve.deployment(
            num_replicas=args.workers,
            # With workers to spare, none need queue behind a straggler. A busy pool collapses without a queue.
            max_ongoing_requests=1 if args.model == "emulated" else 2 * args.batch,
            ray_actor_options={"num_cpus": 0, "runtime_env": {"env_vars": WORKER_ENVIRONMENT}},
            logging_config={"enable_access_log": False},
        )(Batching)
        serve.run(deployment.bind())


def litserve(source: Source, args: argparse.Namespace) -> None:
    from litserve import LitServer

    from benchmarks.serving.lit import Api

    def announce() -> None:
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{args.port}/health").is_success)
        print(f"ready at http://127.0.0.1:{args.port}", flush=True)

    Thread(target=announce, daemon=True).start()
    os.environ["OMP_NUM_THREADS"] = "1"
    server = LitServer(Api(partial(Model, source), args.batch), "cpu", workers_per_device=args.workers)
    server.run("127.0.0.1", args.port, num_api_servers=1, log_level="warning", generate_client_file=False)
