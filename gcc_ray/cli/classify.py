import csv
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import islice, tee
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from gcc_ray.cli.options import CODE, MODEL, POOL, Urls, addresses, progress, terminal, with_settings
from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.images.files import find_images
from gcc_ray.text import printable
from gcc_ray.wire import Prediction


@with_settings((*MODEL, *CODE, *POOL, "deadline_ms", "address", "token"))
def classify(
    paths: Annotated[list[Path], typer.Argument(help="Files and folders.")],
    settings: Settings,
    urls: Urls = None,
    top_k: Annotated[int, typer.Option(min=1, help="The most classes for each image.")] = 5,
    exact: Annotated[bool, typer.Option("--exact", help="Never approximate.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the shape of the HTTP body.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print one row for each image.")] = False,
) -> None:
    """Classify files and folders, through --url or an embedded service. Exits with 1 if any file failed."""
    from gcc_ray.client import Client

    if as_json and as_csv:
        raise ConfigError("choose --json or --csv, not both")
    total = sum(1 for _ in _named(paths))
    if not total:
        raise ConfigError(f"there is no image in {', '.join(map(str, paths))}")
    failures = 0

    with ExitStack() as stack:
        if not urls:
            from gcc_ray.service.launch import running_service

            print(f"Starting {settings.model} ...", file=sys.stderr)
            service = stack.enter_context(running_service(settings.model_copy(update={"port": 0})))
            urls = [service.url]
            for event in service.events():
                if event.event != "worker_ready":
                    event.write("text")
        client = stack.enter_context(Client(addresses(urls), settings.secret, timeout=2 * settings.timeout_s))
        status, bar = client.status(), stack.enter_context(progress())
        # A service's own deadline is meant for its live traffic, and would shrink a folder's reads.
        in_bulk = settings.deadline_ms is None and any(path.is_dir() for path in paths)
        exact = exact or (in_bulk and status.code == "mosaic")

        def predictions() -> Iterator[Prediction]:
            nonlocal failures
            files, names = tee(_named(paths))
            answers = client.stream(
                (file for file, _ in files), top_k, deadline_ms=settings.deadline_ms, exact=exact
            )
            for (_, name), answer in zip(
                names, bar.track(answers, total, description="Classifying"), strict=True
            ):
                failures += answer.error is not None
                yield answer.model_copy(update={"name": name})
            bar.stop()

        if as_json:
            _print_json(status.model, predictions())
        elif as_csv:
            _print_csv(predictions(), top_k)
        else:
            _print_tables(predictions(), status.scoring == "sigmoid")
    if failures:
        sys.exit(f"gcc-ray: {failures} of {total} files failed")


def _named(paths: list[Path]) -> Iterator[tuple[Path, str]]:
    """A file in a folder is named from that folder on. One that is not there gets its own error later."""
    for path in paths:
        for file in find_images([path]) if path.is_dir() or len(paths) == 1 else [path]:
            name = file.relative_to(path).as_posix() if path.is_dir() else file.name
            yield file, name.encode(errors="replace").decode()


def _print_json(model: str, predictions: Iterable[Prediction]) -> None:
    print(f'{{"model": {json.dumps(model)}, "predictions": [', end="")
    for index, prediction in enumerate(predictions):
        print("," * (index > 0) + "\n  " + json.dumps(prediction.model_dump(exclude_unset=True)), end="")
    print("\n]}")


def _print_csv(predictions: Iterable[Prediction], top_k: int) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    ranks = [
        f"{part}{f'_{rank}' * (rank > 1)}"
        for rank in range(1, top_k + 1)
        for part in ("index", "label", "score")
    ]
    writer.writerow(["name", "exact", "expected_agreement", "error", *ranks])
    for p in predictions:
        error = _as_text(f"{p.error.code}: {p.error.message}") if p.error else ""
        top = [cell for s in p.top for cell in (s.index, _as_text(s.label), f"{s.score:.6f}")]
        exact = "" if p.error else str(p.exact).lower()
        writer.writerow(
            [_as_text(p.name), exact, p.expected_agreement, error, *top, *[""] * (len(ranks) - len(top))]
        )


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _print_tables(predictions: Iterator[Prediction], several: bool) -> None:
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
                table.add_row(printable(p.name), printable(labels), scores, _kind(p))
        terminal().print(table)


def _kind(prediction: Prediction) -> str:
    if prediction.expected_agreement is not None:
        return f"recovered, {prediction.expected_agreement:.0%} sure"
    return "exact" if prediction.exact else "recovered"
