import sys
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from gcc_ray.backfill.formats import Row, RowLayout, format_of, print_csv, print_json
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import Recipe, opened
from gcc_ray.cli.bulk import BulkRun, Extensions, ListFile, Paths, Resume
from gcc_ray.cli.options import CODE, MODEL, POOL, Urls, with_settings
from gcc_ray.cli.remote import connected, reads_labels
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import terminal
from gcc_ray.errors import ConfigError
from gcc_ray.text import printable
from gcc_ray.wire import Prediction


@with_settings((*MODEL, *CODE, *POOL, "deadline_ms", "address", "token"))
def classify(
    settings: Settings,
    paths: Paths = None,
    urls: Urls = None,
    top_k: Annotated[int, typer.Option(min=1, metavar="N", help="The most classes for each image.")] = 5,
    label: Annotated[
        list[str] | None, typer.Option("--label", metavar="TEXT", help="A zero-shot class. Repeat it.")
    ] = None,
    truncate: Annotated[
        bool, typer.Option("--truncate", help="Cut a --label that is longer than the model's context.")
    ] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Never approximate.")] = False,
    agreement: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="Do the least work at which this share, such as 0.98, matches the model."
        ),
    ] = None,
    embedding: Annotated[bool, typer.Option("--embedding", help="Give each image's vector too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the shape of the HTTP body.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print one row for each image.")] = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Write a .parquet, .jsonl, .json or .csv file."),
    ] = None,
    files_from: ListFile = None,
    extensions: Extensions = None,
    resume: Resume = False,
) -> None:
    """Classify files, folders and tar shards.

    It uses the service at --url, or else starts one. It exits with 1 if any file failed.
    """
    if as_json and as_csv:
        raise ConfigError("choose --json or --csv, not both")
    if agreement is not None and (exact or not 0 < agreement <= 1):
        raise ConfigError("--agreement must be above 0 and at most 1, and cannot go with --exact")
    if resume and not out:
        raise ConfigError("--resume needs --out")
    if embedding and not (out or as_json):
        raise ConfigError("--embedding needs --out or --json")
    inputs, suffixes = Inputs(paths or (), files_from, extensions or ()), [".parquet", ".jsonl", ".json"]
    if not embedding:
        suffixes.append(".csv")
    kind = out and format_of(out, suffixes, ".json" if as_json else ".csv" if as_csv else None)
    with opened(out, kind, resume, inputs) if out and kind else nullcontext() as output:
        run = BulkRun(inputs, "Classifying")
        with connected(settings, urls, in_bulk=settings.deadline_ms is None) as (client, status):
            labels, template, activation = label, None, None
            if urls and reads_labels(status):
                from gcc_ray.models.labels.files import typed_labels

                labels = labels or (typed_labels(settings.labels) if settings.labels else None)
                template = settings.template if "template" in settings.model_fields_set else None
                activation = None if settings.activation == "auto" else settings.activation
            # A service's own deadline is meant for its live traffic, and would shrink a folder's reads.
            exact |= (
                inputs.in_bulk and settings.deadline_ms is None and not agreement and status.code == "mosaic"
            )
            ask = partial(
                client.stream,
                top_k=top_k,
                deadline_ms=settings.deadline_ms,
                exact=exact,
                labels=labels,
                template=template,
                agreement=agreement,
                activation=activation,
                embedding=embedding,
                truncate=truncate,
            )
            layout = RowLayout(status.model, top_k, embedding)
            if output:
                options = labels, template, agreement, activation
                only_exact = exact or (settings.deadline_ms is None and not agreement)
                run.write(ask, status, output, Recipe.of(layout, status.model_version, options, only_exact))
            elif as_json or as_csv:
                (print_json if as_json else print_csv)(sys.stdout, run.rows(ask, status), layout)
            else:
                # Names are only unique within one argument.
                by = "name" if len(paths or ()) == 1 and not (files_from or paths == [Path("-")]) else "path"
                _print_tables(run.rows(ask, status), by, status.scoring == "sigmoid")
    run.end()


def _print_tables(rows: Iterator[Row], by: str, several: bool) -> None:
    """Prints each image `by` its name or its path. If it may have `several` labels, all above a half are shown."""
    while page := list(islice(rows, 1000)):
        table = Table("image", "class", "score", "answer", box=None)
        table.columns[0].overflow = "fold"
        for row in page:
            p, image = Prediction.model_validate(row), printable(row[by])
            if p.error:
                table.add_row(image, printable(p.error.message), "", p.error.code, style="red")
            else:
                shown = p.top[:1] + [score for score in p.top[1:] if several and score.score > 0.5]
                scores = (f"{s.score:.2f}" if abs(s.score) >= 0.01 else f"{s.score:.2g}" for s in shown)
                labels = printable("; ".join(s.label for s in shown))
                table.add_row(image, labels, "; ".join(scores), _kind(p) + ", late" * p.late)
        terminal().print(table)


def _kind(prediction: Prediction) -> str:
    if prediction.expected_agreement is not None:
        return f"recovered, {prediction.expected_agreement:.0%} likely to match the full model"
    return "exact" if prediction.exact else "recovered"
