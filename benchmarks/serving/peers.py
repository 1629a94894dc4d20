"""Plain Ray Serve and LitServe, with the service's own image reader and model runner, and its JSON."""

import argparse
import asyncio
import os
import signal
from base64 import b64decode
from threading import Thread
from typing import Any

import httpx

from benchmarks.servers import wait_for
from gcc_ray.cluster.job import Source
from gcc_ray.cluster.resources import WORKER_ENVIRONMENT
from gcc_ray.cluster.runtime import ray_runtime
from gcc_ray.images.reading import open_image, read_pixels

Json = dict[str, Any]
# The default router draws two replicas, and backs off if both are busy. With bursts it falls behind for good.
ROUND_ROBIN: Any = "ray.serve.experimental.round_robin_router:RoundRobinRouter"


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


def ray_serve(source: Source, args: argparse.Namespace) -> None:
    from gcc_ray.service.launch import SERVE_ENVIRONMENT

    with ray_runtime():
        from ray import serve
        from ray.serve.config import RequestRouterConfig

        class Batching:
            def __init__(self) -> None:
                self._model = Model(source)

            @serve.batch(max_batch_size=args.batch, batch_wait_timeout_s=0)
            async def _batch(self, requests: list[Json]) -> list[Json]:
                return await asyncio.to_thread(self._model, requests)

            async def __call__(self, request: Any) -> Any:
                return await self._batch(await request.json())

        # The same speed settings as ours.
        speed = {name: value for name, value in SERVE_ENVIRONMENT.items() if "CALLBACK" not in name}
        serve.start(http_options={"port": args.port}, controller_options={"runtime_env": {"env_vars": speed}})
        deployment: Any = serve.deployment(
            num_replicas=args.workers,
            # With workers to spare, none need queue behind a straggler. A busy pool collapses without a queue.
            max_ongoing_requests=1 if args.model == "emulated" else 2 * args.batch,
            request_router_config=RequestRouterConfig(request_router_class=ROUND_ROBIN),
            ray_actor_options={"num_cpus": 0, "runtime_env": {"env_vars": WORKER_ENVIRONMENT}},
            logging_config={"enable_access_log": False},
        )(Batching)
        serve.run(deployment.bind())
        print("ready at", args.port, flush=True)
        while True:
            signal.pause()


def litserve(source: Source, args: argparse.Namespace) -> None:
    from litserve import LitServer

    from benchmarks.serving.lit import Api

    def announce() -> None:
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{args.port}/health").is_success)
        print("ready at", args.port, flush=True)

    Thread(target=announce, daemon=True).start()
    os.environ["OMP_NUM_THREADS"] = "1"
    server = LitServer(Api(source, args.batch), "cpu", workers_per_device=args.workers)
    server.run("127.0.0.1", args.port, num_api_servers=1, log_level="warning", generate_client_file=False)
