"""The commands for models whose outputs are neither classes nor vectors."""

import json
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gcc_ray.backfill.formats import Row, RowLayout, format_of, print_json
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import Recipe, opened
from gcc_ray.cli.bulk import BulkRun, Extensions, ListFile, Paths, Resume
from gcc_ray.cli.options import CODE, MODEL, POOL, Urls, with_settings
from gcc_ray.cli.remote import connected
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.text import printable

if TYPE_CHECKING:
    pass

SETTINGS = *MODEL, *CODE, *POOL, "deadline_ms", "address", "token"
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write a .parquet, .jsonl or .json file.")]
Parameters = Annotated[str, typer.Option(metavar="JSON", help="An object for the model's postprocess.")]


@with_settings(SETTINGS)
def predict(
    settings: Settings,
    paths: Paths = None,
    urls: Urls = None,
    parameters: Parameters = "{}",
    out: Out = None,
    files_from: ListFile = None,
    extensions: Extensions = None,
    resume: Resume = False,
) -> None:
    """Give any model's output for each image.

    Without --out, it prints JSON. It uses --url or an embedded service, and exits with 1 if any file failed.
    """
    inputs = Inputs(paths or (), files_from, extensions or ())
    _run(settings, urls, inputs, "output", _parsed(parameters), out, resume, as_json=True)


@with_settings(SETTINGS)
def detect(
    settings: Settings,
    paths: Paths = None,
    urls: Urls = None,
    threshold: Annotated[
        float | None,
        typer.Option(min=0, max=1, metavar="SCORE", help="The score to exceed. Unset, it is 0.5."),
    ] = None,
    parameters: Parameters = "{}",
    as_json: Annotated[bool, typer.Option("--json", help="Print the shape of the HTTP body.")] = False,
    out: Out = None,
    files_from: ListFile = None,
    extensions: Extensions = None,
    resume: Resume = False,
) -> None:
    """Find the objects in each image, with their boxes.

    It uses --url or an embedded service, and exits with 1 if any file failed.
    """
    inputs = Inputs(paths or (), files_from, extensions or ())
    given = _parsed(parameters) | ({} if threshold is None else {"threshold": threshold})
    _run(settings, urls, inputs, "objects", given, out, resume, as_json)


def _run(
    settings: Settings,
    urls: list[str] | None,
    inputs: Inputs,
    field: str,
    parameters: dict[str, Any],
    out: Path | None,
    resume: bool,
    as_json: bool,
) -> None:
    """The answers are exact, unless the command has a --deadline-ms of its own."""
    if resume and not out:
        raise ConfigError("--resume needs --out")
    exact = settings.deadline_ms is None
    with (
        opened(out, format_of(out, (".parquet", ".jsonl", ".json")), resume, inputs)
        if out
        else nullcontext() as output
    ):
        run = BulkRun(inputs, "Detecting" if field == "objects" else "Predicting")
        with connected(settings, urls, in_bulk=exact) as (client, status):
            method = client.detect_stream if field == "objects" else client.predict_stream
            ask = partial(method, parameters=parameters, deadline_ms=settings.deadline_ms, exact=exact)
            layout = RowLayout(status.model, field=field)
            if output:
                options = field, json.dumps(parameters, sort_keys=True)
                run.write(ask, status, output, Recipe.of(layout, status.model_version, options, exact))
            elif as_json:
                print_json(sys.stdout, run.rows(ask, status), layout)
            else:
                for row in run.rows(ask, status):
                    typer.echo("\n".join(map(printable, _lines(row))))
    run.end()


def _parsed(parameters: str) -> dict[str, Any]:
    try:
        parsed = json.loads(parameters)
    except ValueError:
        parsed = None
    if not isinstance(parsed, dict):
        raise ConfigError("""--parameters must be a JSON object, as '{"level": 0.5}' is""")
    return parsed


def _lines(row: Row) -> list[str]:
    """A line for an image, and one for each of its objects."""
    if error := row.get("error"):
        return [f"{row['path']}: {error['message']}"]
    marks = "exact" if row["exact"] else "recovered"
    lines = [f"{row['path']}: {len(row['objects'])} found, {marks}{', late' if row.get('late') else ''}"]
    for each in row["objects"]:
        lines.append(
            f"  {each['label']:<20} {each['score']:.2f}  {' '.join(f'{side:.0f}' for side in each['box'])}"
        )
    return lines
