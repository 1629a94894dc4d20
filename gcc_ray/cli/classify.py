import csv
import json
import sys
from collections.abc import Iterable, Iterator
from itertools import islice, tee
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from gcc_ray.cli.options import CODE, MODEL, POOL, Urls, with_settings
from gcc_ray.cli.photos import as_text, count_images, named_images
from gcc_ray.cli.remote import connected
from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.terminal import progress, terminal
from gcc_ray.text import printable
from gcc_ray.wire import Prediction, Status


class FilePrediction(Prediction):
    """`path` is the file's as it was reached from the command's arguments."""

    path: str


@with_settings((*MODEL, *CODE, *POOL, "deadline_ms", "address", "token"))
def classify(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files and folders.")],
    settings: Settings,
    urls: Urls = None,
    top_k: Annotated[int, typer.Option(min=1, metavar="N", help="The most classes for each image.")] = 5,
    label: Annotated[
        list[str] | None, typer.Option("--label", metavar="TEXT", help="A zero-shot class. Repeat it.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Never approximate.")] = False,
    agreement: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="Do the least work at which this share, such as 0.98, matches the model."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the shape of the HTTP body.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print one row for each image.")] = False,
) -> None:
    """Classify files and folders.

    It uses the service at --url, or else starts one. It exits with 1 if any file failed.
    """
    if as_json and as_csv:
        raise ConfigError("choose --json or --csv, not both")
    if agreement is not None and (exact or not 0 < agreement <= 1):
        raise ConfigError("--agreement must be above 0 and at most 1, and cannot go with --exact")
    total, failures = count_images(paths), 0
    with connected(settings, urls) as (client, status), progress() as bar:
        offers = [offer for model in status.models if model.name == status.model for offer in model.offers]
        labels, template = label, None
        if urls and "zero-shot classes" in offers:
            from gcc_ray.models.labels.files import read_labels

            labels = labels or (read_labels(settings.labels) if settings.labels else None)
            template = settings.template if "template" in settings.model_fields_set else None
        # A service's own deadline is meant for its live traffic, and would shrink a folder's reads.
        in_bulk = settings.deadline_ms is None and not agreement and any(path.is_dir() for path in paths)
        exact = exact or (in_bulk and status.code == "mosaic")

        def predictions() -> Iterator[FilePrediction]:
            nonlocal failures
            files, names = tee(named_images(paths))
            answers = client.stream(
                (file for file, _ in files),
                top_k,
                deadline_ms=settings.deadline_ms,
                exact=exact,
                labels=labels,
                template=template,
                agreement=agreement,
            )
            for (file, name), answer in zip(
                names, bar.track(answers, total, description="Classifying"), strict=True
            ):
                failures += answer.error is not None
                yield FilePrediction(
                    **answer.model_dump(exclude_unset=True) | {"name": name, "path": as_text(file)}
                )
            bar.stop()

        if as_json:
            _print_json(status, predictions())
        elif as_csv:
            _print_csv(predictions(), top_k)
        else:
            # Names are only unique within one argument.
            rows = (p.model_copy(update={"name": p.path}) if len(paths) > 1 else p for p in predictions())
            _print_tables(rows, status.scoring == "sigmoid")
    if failures:
        sys.exit(f"gcc-ray: {failures} of {total} files failed")


def _print_json(status: Status, predictions: Iterable[FilePrediction]) -> None:
    print(f'{{"model": {json.dumps(status.model)}, "predictions": [', end="")
    late, versions = False, set()
    for index, prediction in enumerate(predictions):
        late |= prediction.late
        versions |= {prediction.model_version} - {None}
        print("," * (index > 0) + "\n  " + json.dumps(prediction.model_dump(exclude_unset=True)), end="")
    version = f', "model_version": {json.dumps(versions.pop())}' if len(versions) == 1 else ""
    print("\n]" + ', "late": true' * late + version + "}")


def _print_csv(predictions: Iterable[FilePrediction], top_k: int) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    ranks = [
        f"{part}{f'_{rank}' * (rank > 1)}"
        for rank in range(1, top_k + 1)
        for part in ("index", "label", "score")
    ]
    writer.writerow(["name", "exact", "expected_agreement", "error", *ranks, "path", "late", "model_version"])
    for p in predictions:
        error = _defused(f"{p.error.code}: {p.error.message}") if p.error else ""
        top = [cell for s in p.top for cell in (s.index, _defused(s.label), f"{s.score:.6f}")]
        exact = "" if p.error else str(p.exact).lower()
        top += [""] * (len(ranks) - len(top))
        row = [_defused(p.name), exact, p.expected_agreement, error, *top, _defused(p.path)]
        writer.writerow([*row, str(p.late).lower(), p.model_version])


def _defused(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _print_tables(predictions: Iterator[FilePrediction], several: bool) -> None:
    """If an image may have `several` labels, each one above a half is shown."""
    while page := list(islice(predictions, 1000)):
        table = Table("image", "class", "score", "answer", box=None)
        table.columns[0].overflow = "fold"
        for p in page:
            if p.error:
                table.add_row(printable(p.name), printable(p.error.message), "", p.error.code, style="red")
            else:
                shown = p.top[:1] + [score for score in p.top[1:] if several and score.score > 0.5]
                labels, scores = "; ".join(s.label for s in shown), "; ".join(f"{s.score:.2f}" for s in shown)
                table.add_row(printable(p.name), printable(labels), scores, _kind(p) + ", late" * p.late)
        terminal().print(table)


def _kind(prediction: Prediction) -> str:
    if prediction.expected_agreement is not None:
        return f"recovered, {prediction.expected_agreement:.0%} likely to match the full model"
    return "exact" if prediction.exact else "recovered"
