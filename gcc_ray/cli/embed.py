import json
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import tee
from pathlib import Path
from typing import Annotated

import typer

from gcc_ray.cli.options import MODEL, POOL, Urls, with_settings
from gcc_ray.cli.photos import count_images, named_images
from gcc_ray.cli.remote import connected
from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError, ModelError
from gcc_ray.terminal import progress
from gcc_ray.text import printable


@with_settings((*MODEL, *POOL, "address", "token"))
def embed(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files and folders.")],
    settings: Settings,
    out: Annotated[Path, typer.Option("--out", "--output", "-o", help="A .npz or .jsonl file.")],
    urls: Urls = None,
) -> None:
    """Write each image's vector to a file.

    The vectors are exact. It uses --url or an embedded service, and exits with 1 if any file failed.
    """
    if out.suffix not in (".npz", ".jsonl") or out.is_dir() or not out.parent.is_dir():
        raise ConfigError(f"cannot write {out}: it must name a .npz or .jsonl file, in a folder that exists")
    total, failures = count_images(paths), 0
    with (
        connected(settings, urls) as (client, status),
        _collected(out, status.model_version) as vectors,
        progress() as bar,
    ):
        files, again = tee(file for file, _ in named_images(paths))
        embeddings = bar.track(client.embed_stream(files), total, description="Embedding")
        for done, (file, embedding) in enumerate(zip(again, embeddings, strict=True), 1):
            if embedding.error:
                failures += 1
                typer.echo(printable(f"{file}: {embedding.error.message}"), err=True)
            elif embedding.model_version != status.model_version:
                raise ModelError(
                    f"the model's version has changed from {status.model_version} to {embedding.model_version}, "
                    "and vectors of two versions must not share an index; run the command again"
                )
            else:
                vectors[str(file)] = array("f", embedding.embedding)
            if bar.disable and done % max(total // 10, 1) == 0:
                typer.echo(f"{done} of {total} files", err=True)
    typer.echo(printable(f"wrote {len(vectors)} vectors to {out}"))
    if failures:
        sys.exit(f"gcc-ray: {failures} of {total} files failed")


@contextmanager
def _collected(out: Path, version: str | None) -> Iterator[dict[str, "array[float]"]]:
    """The vectors by their paths. Those that have come are written even if the rest never do."""
    import numpy as np

    vectors: dict[str, array[float]] = {}
    try:
        yield vectors
    finally:
        if vectors and out.suffix == ".npz":
            np.savez(
                out,
                version=1,
                model_version=version or "",
                paths=list(vectors),
                vectors=np.array(list(vectors.values())),
            )
        elif vectors:
            with out.open("w") as file:
                for path, vector in vectors.items():
                    print(
                        json.dumps({"path": path, "embedding": vector.tolist(), "model_version": version}),
                        file=file,
                    )
