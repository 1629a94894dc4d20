from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gcc_ray.backfill.formats import RowLayout, format_of
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import Recipe, opened
from gcc_ray.cli.bulk import BulkRun, Extensions, ListFile, Paths, Resume
from gcc_ray.cli.options import MODEL, POOL, Urls, with_settings
from gcc_ray.cli.remote import connected
from gcc_ray.config.settings import Settings


@with_settings((*MODEL, *POOL, "address", "token"))
def embed(
    settings: Settings,
    out: Annotated[Path, typer.Option("--out", "-o", help="A .npz, .jsonl or .parquet file.")],
    paths: Paths = None,
    urls: Urls = None,
    files_from: ListFile = None,
    extensions: Extensions = None,
    resume: Resume = False,
    normalize: Annotated[
        bool, typer.Option("--normalize", help="Scale each vector to a length of 1.")
    ] = False,
) -> None:
    """Write each image's vector to a file.

    The vectors are exact. It uses --url or an embedded service, and exits with 1 if any file failed.
    """
    kind = format_of(out, (".npz", ".jsonl", ".parquet"))
    inputs = Inputs(paths or (), files_from, extensions or ())
    with opened(out, kind, resume, inputs) as output:
        run = BulkRun(inputs, "Embedding")
        with connected(settings, urls, in_bulk=True) as (client, status):
            ask = partial(client.embed_stream, normalize=normalize)
            recipe = Recipe.of(
                RowLayout(status.model, vectors=True),
                status.model_version,
                [normalize],
                earlier_version=status.earlier_version,
            )
            run.write(ask, status, output, recipe)
    run.end()
