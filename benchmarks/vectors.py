"""How good recovered vectors and zero-shot classes are, and how fast vectors are served."""

import asyncio
from base64 import b64encode
from collections.abc import Sequence
from json import dumps
from time import perf_counter

import numpy as np

from benchmarks.photos import Photos
from benchmarks.report import parser, spread, write_table
from benchmarks.servers import Server
from benchmarks.serving.load import session
from gcc_ray.codes.base import Array
from gcc_ray.models.card import TEXT
from gcc_ray.models.labels.names import imagenet_labels
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer, Vectors
from gcc_ray.outputs.vectors import unit
from gcc_ray.scheduling import Audit

MODELS = {"SigLIP-base": "google/siglip-base-patch16-224", "DINOv2-small": "facebook/dinov2-small"}
NEIGHBOURS = 5


def recall(queries: Array, exact: Array) -> float:
    """Of each exact vector's nearest others, the share that its query finds too."""
    own = 3 * np.eye(len(exact))
    nearest = (np.argsort(own - rows @ exact.T)[:, :NEIGHBOURS] for rows in (queries, exact))
    return float(np.mean([np.isin(*pair).mean() for pair in zip(*nearest, strict=True)]))


def quality(name: str, photos: Photos, count: int, labels: int) -> list[list[str]]:
    """The labels are some of ImageNet's. Each photo's expectation comes from an audit of those before it."""
    pixels, card, rows = photos.pixels(photos.reporting[:count]), photos.replica.card, []
    exact, head = unit(np.array(photos.model(list(pixels)))), card.zero_shot
    if head:
        names = np.random.default_rng(0).choice(imagenet_labels("imagenet-1k"), labels, replace=False)
        sentences = [np.frombuffer(ModelSource.template.format(n).encode(), np.uint8) for n in names]
        texts = unit(np.array(photos.replica.tasks[TEXT](sentences)))
    for rung in photos.runners:
        small = unit(photos.outputs(rung, pixels))
        cosines, audit, agreed, expected = (small * exact).sum(axis=1), Audit(card.output), [], []
        for recovered, truth in zip(small, exact, strict=True) if head else ():
            assert head
            ours = head.scores(audit.answer(rung.name, recovered), texts)
            agreed.append(ours.output.argmax() == head.scores(Answer(truth), texts).output.argmax())
            expected += [ours.expected_agreement] if ours.expected_agreement else []
            audit.observe(rung.name, recovered, truth)
        used = "yes" if cosines.mean() >= Vectors.least_agreement else "no"
        figures = cosines.mean(), np.percentile(cosines, 5), recall(small, exact)
        shares = (f"{np.mean(each):.0%}" if each else "" for each in (agreed, expected))
        rows.append([name, rung.name, used, *(f"{figure:.3f}" for figure in figures), *shares])
    return rows


async def saturated(url: str, body: bytes, seconds: float) -> float:
    """Requests a second, from 16 callers."""
    start, answered = perf_counter(), 0

    async def caller() -> None:
        nonlocal answered
        while perf_counter() < start + seconds:
            async with http.post(url, data=body, raise_for_status=True) as response:
                await response.read()
            answered += 1

    async with session() as http:
        await asyncio.gather(*(caller() for _ in range(16)))
    return answered / (perf_counter() - start)


def rates(file: bytes, turns: int, seconds: float) -> list[str]:
    """Of vectors in base64 over that of classes, from one service, in turns."""
    url = "data:image/jpeg;base64," + b64encode(file).decode()
    bodies = {
        "classify": dumps({"image": url}).encode(),
        "embeddings": dumps({"input": url, "encoding_format": "base64"}).encode(),
    }
    with Server(model="resnet18.a1_in1k", workers=2) as server:
        taken = [
            [
                asyncio.run(saturated(f"{server.url}/v1/{route}", body, seconds))
                for route, body in bodies.items()
            ]
            for _ in range(turns)
        ]
    classes, vectors = np.array(taken).T
    return [spread(classes, ".0f"), spread(vectors, ".0f"), spread(vectors / classes, ".2f")]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--only", choices=["quality", "rate"])
    args = arguments.parse_args(argv)
    if args.only != "rate":
        sizes = (7, 3) if args.quick else (100, 100)
        each = (quality(name, Photos(args.photos, model, args.out), *sizes) for name, model in MODELS.items())
        header = [
            "model",
            "read",
            "used",
            "cosine",
            "5th percentile",
            "recall",
            "zero-shot agreement",
            "expected",
        ]
        write_table(args.out / "vectors.md", header, [row for rows in each for row in rows])
    if args.only != "quality":
        row = rates(
            next(args.photos.rglob("*.[jJ][pP]*")).read_bytes(), *((2, 0.5) if args.quick else (6, 3))
        )
        write_table(args.out / "vector_rate.md", ["classes a second", "vectors a second", "ratio"], [row])


if __name__ == "__main__":
    main()
