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
    printed = None  # A file whose suffix names no format gets the one that would have been printed.
    if as_json:
        printed = ".json"
    elif as_csv:
        printed = ".csv"
    with opened(out, format_of(out, suffixes, printed), resume, inputs) if out else nullcontext() as output:
        run = BulkRun(inputs, "Classifying")
        with connected(settings, urls, in_bulk=settings.deadline_ms is None) as (client, status):
            labels, template, activation = label, None, None
            if urls and reads_labels(status):
                from gcc_ray.models.labels.files import typed_labels

                if settings.labels and not labels:
                    labels = typed_labels(settings.labels)
                template = settings.template if "template" in settings.model_fields_set else None
                activation = None if settings.activation == "auto" else settings.activation
            # A service's own deadline is meant for its live traffic, and would shrink a folder's reads.
            allows_recovery = settings.deadline_ms is not None or agreement is not None
            if inputs.in_bulk and not allows_recovery and status.code == "mosaic":
                exact = True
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
                only_exact = exact or not allows_recovery
                run.write(
                    ask,
                    status,
                    output,
                    Recipe.of(layout, status.model_version, options, only_exact, status.earlier_version),
                )
            elif as_json:
                print_json(sys.stdout, run.rows(ask, status), layout)
            elif as_csv:
                print_csv(sys.stdout, run.rows(ask, status), layout)
            else:
                # Names are only unique within one argument.
                column = (
                    "name" if len(paths or ()) == 1 and not (files_from or paths == [Path("-")]) else "path"
                )
                _print_tables(run.rows(ask, status), column, status.scoring == "sigmoid")
    run.end()


def _print_tables(rows: Iterator[Row], column: str, multi_label: bool) -> None:
    """Prints each image's best class, or for a multi-label model all that score above a half."""
    while page := list(islice(rows, 1000)):
        table = Table("image", "class", "score", "answer", box=None)
        table.columns[0].overflow = "fold"
        for row in page:
            p, image = Prediction.model_validate(row), printable(row[column])
            if p.error:
                table.add_row(image, printable(p.error.message), "", p.error.code, style="red")
            else:
                shown = p.top[:1] + [score for score in p.top[1:] if multi_label and score.score > 0.5]
                scores = (f"{s.score:.2f}" if abs(s.score) >= 0.01 else f"{s.score:.2g}" for s in shown)
                labels = printable("; ".join(s.label for s in shown))
                table.add_row(image, labels, "; ".join(scores), f"{_kind(p)}, late" if p.late else _kind(p))
        terminal().print(table)


def _kind(prediction: Prediction) -> str:
    if prediction.expected_agreement is not None:
        return f"recovered, {prediction.expected_agreement:.0%} likely to match the full model"
    return "exact" if prediction.exact else "recovered"
