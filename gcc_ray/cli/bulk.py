"""What the commands for many files share: their arguments, and the way from files through the service to rows."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gcc_ray.backfill.formats import Row
from gcc_ray.backfill.input import Input
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import OutputFile, Recipe
from gcc_ray.backfill.stamps import content_digest
from gcc_ray.display.terminal import progress
from gcc_ray.text import printable
from gcc_ray.wire import Status

if TYPE_CHECKING:
    from gcc_ray.backfill.retries import Ask

Paths = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="PATH...", help="Files, folders and tar shards. - reads a list of them from standard input."
    ),
]
ListFile = Annotated[
    Path | None, typer.Option("--files-from", metavar="FILE", help="A list of paths, one on each line.")
]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume", help="Go on from an earlier run for that file, and read only new or changed files."
    ),
]
Extensions = Annotated[
    list[str] | None,
    typer.Option(
        "--member-extension",
        metavar="EXTENSION",
        help="Read only the members of shards that have it, such as jpg or seg.png. Repeat it, or use commas.",
    ),
]
# Files between two lines of progress, where their number is not known.
PROGRESS_EVERY = 10_000


class BulkRun:
    """One command's pass over its inputs, with its progress bar and its closing line."""

    def __init__(self, inputs: Inputs, doing: str) -> None:
        self._inputs, self._doing, self._total = inputs, doing, inputs.count()
        self.done = self.failed = self._repeated = self._emptied = 0

    def rows(self, ask: "Ask", status: Status) -> Iterator[Row]:
        """Yields each input's result."""
        return (row | {"path": file.path} for file, _, row in self._results(ask, status, None))

    def write(self, ask: "Ask", status: Status, output: OutputFile, recipe: Recipe) -> None:
        """Puts the results into the output, and says what that now holds."""
        output.begin(recipe)
        try:
            for file, content, row in self._results(ask, status, output):
                if row.get("error"):
                    _say(f"{file.path}: {row['error']['message']}")
                if not recipe.layout.predictions:
                    row = {name: row[name] for name in ("embedding", "error", "model_version") if name in row}
                output.add(file, content, row)
            output.finish()
        except KeyboardInterrupt:
            _say(
                f"stopped after {self.done} files; {output.path} is as it was, and --resume goes on from here"
            )
            raise
        for folder, rows in output.tally.emptied.items():
            _say(f"{folder}: it has become empty, so its {rows} rows stay; mount it, or else remove it")
        self._emptied = len(output.tally.emptied)
        typer.echo(
            printable(self._summary(output, "predictions" if recipe.layout.predictions else "vectors"))
        )

    def end(self) -> None:
        """Says what was left out, and exits with 1 if anything failed."""
        for what in sorted(self._inputs.left_out):
            _say(f"left out {what}")
        if self.failed:
            sys.exit(f"gcc-ray: {self.failed} of {self.done} files failed")
        if self._emptied:
            sys.exit(f"gcc-ray: {self._emptied} of the folders had become empty")

    def _summary(self, output: OutputFile, what: str) -> str:
        """The closing line. The counts before its first semicolon add up to the rows."""
        tally = output.tally
        if not tally.rows:
            return f"{output.path} was not written"
        rows = {
            "files were answered": tally.answered,
            "files were done already": tally.kept,
            "files have an error": tally.errors,
            "earlier rows stay": tally.others,
        }
        no_rows = {
            "that failed have no new row": self.failed - tally.errors,
            "were named again": self._repeated,
            "that have gone were dropped": tally.dropped,
        }
        parts = ", ".join(f"{count} {words}" for words, count in rows.items() if count)
        rest = "".join(f"; {count} {words}" for words, count in no_rows.items() if count)
        return f"wrote {tally.rows} {what} to {output.path}: {parts}{rest}"

    def _results(
        self, ask: "Ask", status: Status, output: OutputFile | None
    ) -> Iterator[tuple[Input, str, Row]]:
        """Yields each input that needs an answer, with the digest of its content and its result."""
        from gcc_ray.backfill.retries import results
        from gcc_ray.client.files import File

        most_bytes = int(status.settings["max_body_mib"] * 2**20)
        with progress() as bar:
            task = bar.add_task(self._doing, total=self._total)

            def advance() -> None:
                self.done += 1
                bar.advance(task)
                if output and bar.disable:
                    self._say_how_far()

            def files() -> Iterator[tuple[tuple[Input, str], File]]:
                for file in self._inputs:
                    if output and not output.meet(file):
                        self._repeated += 1
                        bar.advance(task)
                        continue
                    if output and output.keeps(file):
                        advance()
                        continue
                    content = file.read(most_bytes)
                    digest = content_digest(content) if output and isinstance(content, bytes) else ""
                    if output and digest and output.keeps(file, digest):
                        advance()
                        continue
                    yield (file, digest), File(file.readable_name, content)

            for (file, digest), row in results(ask, files()):
                if row.get("error"):
                    self.failed += 1
                yield file, digest, row
                advance()

    def _say_how_far(self) -> None:
        if not self._total and self.done % PROGRESS_EVERY == 0:
            _say(f"{self.done} files")
        elif self._total and self.done % max(self._total // 10, 1) == 0:
            _say(f"{self.done} of {self._total} files")


def _say(line: str) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        typer.echo(printable(line), err=True)
