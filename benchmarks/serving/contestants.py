"""Who is compared. Run as a program, this is one contestant's server."""

import argparse
import os
import signal
from contextlib import suppress
from pathlib import Path

from benchmarks.servers import Process
from benchmarks.serving import peers
from benchmarks.serving.models import Benchmarked
from gcc_ray.config.settings import Settings
from gcc_ray.ray_runtime.environments import MODEL_ENVIRONMENT, PIXEL_ENVIRONMENT
from gcc_ray.service.launch import running_service

NEVER = 1e9
OURS: dict[str, dict[str, object]] = {
    "uncoded": {"code": "uncoded", "hedge_budget": 0, "deadline_ms": NEVER},
    "hedging": {"code": "uncoded", "deadline_ms": NEVER},
    "mosaic": {},
    "replication": {"code": "replication"},
    # Isolated, so that its shards are those whose real outputs the emulated model holds.
    "GCC": {"code": "gcc", "isolate": True},
}
PEERS = ["Ray Serve", "LitServe"]


def contestant(
    name: str, model: str, workers: int, batch: int, folder: Path, hedge_budget: float = 0.1
) -> Process:
    """`batch` is the most requests that a peer's worker takes at once."""
    arguments = "-m", "benchmarks.serving.contestants", name, model, workers, batch, folder, hedge_budget
    # The peers get our settings for memory and for Ray's arguments too.
    return Process(arguments, os.environ | PIXEL_ENVIRONMENT | (MODEL_ENVIRONMENT if name in PEERS else {}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in {
        "name": str,
        "model": str,
        "workers": int,
        "batch": int,
        "folder": Path,
        "hedge_budget": float,
        "--port": int,
    }.items():
        parser.add_argument(name, type=kind)
    args = parser.parse_args()
    source = Benchmarked(args.model, args.folder)
    if args.name == "LitServe":
        return peers.litserve(source, args)
    if args.name == "Ray Serve":
        return peers.ray_serve(source, args)
    options = {"hedge_budget": args.hedge_budget} | OURS[args.name]
    settings = Settings.of(model=args.model, workers=args.workers, port=args.port, **options)
    with suppress(KeyboardInterrupt), running_service(settings, source) as service:
        print("ready at", service.url, flush=True)
        while True:
            signal.pause()


if __name__ == "__main__":
    main()
