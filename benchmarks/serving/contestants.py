"""Who is compared, and how each is started."""

import os
from pathlib import Path

from benchmarks.servers import Process, Server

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


def contestant(name: str, model: str, workers: int, batch: int, folder: Path) -> Process:
    """`batch` is the most requests that a peer's worker takes at once."""
    environment, model = os.environ | {"BENCHMARK_FOLDER": str(folder)}, f"benchmarks.serving.models:{model}"
    if name in OURS:
        return Server(environment, model=model, workers=workers, **OURS[name])
    options = "--model", model, "--workers", workers, "--batch", batch
    return Process(["-m", "benchmarks.serving.peers", name, *options], environment)
