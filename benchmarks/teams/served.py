"""How tokens share a short pool, in a real service. Its four workers are emulated, and take 100 ms for an image."""

import asyncio
import io
import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.serving.contestants import contestant
from benchmarks.serving.load import Reply, body_of, open_loop
from benchmarks.serving.models import LEVELS
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.world import Team

WORKERS = 4
CAPACITY = WORKERS / 0.1
DEADLINE = 0.5
TOKENS = "tokens: {modest: modest, flood: flood, heavy: {token: heavy, weight: 3}}"
# Each token's rate is a load, in images over those that the pool can read exactly.
CASES = {
    "a flood alone": {"flood": Team(4)},
    "beside it": {"flood": Team(4), "modest": Team(0.2)},
    "a flood with half the deadline, alone": {"flood": Team(4, 0.5)},
    "beside that": {"flood": Team(4, 0.5), "modest": Team(0.2)},
    "two floods": {"flood": Team(5), "heavy": Team(5)},
}


def colour(level: Sequence[int]) -> list[bytes]:
    file = io.BytesIO()
    Image.new("RGB", (224, 224), tuple(level)).save(file, "PNG")
    return [body_of([file.getvalue()])]


async def offer(url: str, teams: Mapping[str, Team], seconds: float, seed: int) -> dict[str, list[Reply]]:
    """Each token's replies, without the first fifth."""
    rng, requests = np.random.default_rng(seed), [colour(level) for level in LEVELS[::23].tolist()]
    loops = (
        open_loop(
            f"{url}/v1/classify?deadline_ms={1000 * DEADLINE * team.deadline}",
            cycle(requests),
            poisson(round(team.rate * CAPACITY * seconds), team.rate * CAPACITY, rng),
            token,
        )
        for token, team in teams.items()
    )
    replies = await asyncio.gather(*loops)
    return {token: own[len(own) // 5 :] for token, own in zip(teams, replies, strict=True)}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cells", type=int, default=1)
    arguments.add_argument("--seconds", type=float, default=20, help="of each case")
    args = arguments.parse_args(argv)
    rows = []
    with TemporaryDirectory() as folder:
        (tokens := Path(folder, "tokens.yaml")).write_text(TOKENS)
        cells = str(args.cells)
        settings = {"GCC_RAY_TOKENS": str(tokens), "GCC_RAY_REPLICAS": cells, "GCC_RAY_COORDINATORS": cells}
        with (
            patch.dict(os.environ, settings),
            contestant("mosaic", "colours", WORKERS, 1, Path(folder)) as server,
        ):
            asyncio.run(offer(server.url, {"flood": Team(0.3)}, args.seconds, args.seed))  # The audit learns.
            for case, teams in CASES.items():
                for token, replies in asyncio.run(offer(server.url, teams, args.seconds, args.seed)).items():
                    answered = [reply for reply in replies if reply.status == 200]
                    on_time = sum(reply.seconds <= DEADLINE * teams[token].deadline for reply in answered)
                    exact = sum(reply.exact[0] for reply in answered) / max(len(answered), 1)
                    shares = len(answered) / len(replies), on_time / len(replies), exact
                    rate = len(answered) / (0.8 * args.seconds)
                    rows.append([case, token, rate, *(f"{share:.1%}" for share in shares)])
    header = "case", "token", "answers a second", "answered", "on time", "exact"
    write_table(args.out / "teams-served.md", header, rows)


if __name__ == "__main__":
    main()
