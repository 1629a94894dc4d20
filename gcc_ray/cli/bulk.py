"""What `classify` and `embed` share: their arguments, and the way from files through the service to rows."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gcc_ray.backfill.formats import Row, RowLayout
from gcc_ray.backfill.inputs import Input, Inputs
from gcc_ray.backfill.output import OutputFile
from gcc_ray.display.terminal import progress
from gcc_ray.text import digest, printable
from gcc_ray.wire import Embedding, Prediction

if TYPE_CHECKING:
    from gcc_ray.client.files import File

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
Ask = Callable[[Iterable["File"]], Iterable[Prediction | Embedding]]
# Files between two lines of progress, where their number is not known.
UNCOUNTED = 10_000


class BulkRun:
    """One command's pass over its inputs. It counts them as it goes, and those that have `failed`."""

    def __init__(self, inputs: Inputs, doing: str) -> None:
        self._inputs, self._doing, self._total = inputs, doing, inputs.count()
        self.done = self.failed = 0

    def rows(self, ask: Ask) -> Iterator[Row]:
        """Yields each input's result."""
        return (row for _, _, row in self._results(ask, None))

    def write(
        self, ask: Ask, output: OutputFile, layout: RowLayout, version: str | None, *options: object
    ) -> None:
        """Puts the results into the output. A later run can resume it only with the same `options`."""
        output.begin(version, digest(layout.top_k, layout.vectors, *options)[:6])
        try:
            for file, place, row in self._results(ask, output):
                if row.get("error"):
                    _say(f"{file.path}: {row['error']['message']}")
                if not layout.top_k:
                    row = {
                        name: row.get(name) for name in ("path", "embedding", "error") if row.get(name)
                    } | {"model_version": row.get("model_version")}
                output.add(file, place, row, with_errors=bool(layout.top_k))
            rows = output.finish(layout, self._inputs.containers)
        except KeyboardInterrupt:
            _say(
                f"stopped after {self.done} files; {output.path} is as it was, and --resume goes on from here"
            )
            raise
        kept, dropped = output.counts["kept"], output.counts["dropped"]
        earlier = f"; {kept} files were done already" * bool(
            kept
        ) + f"; {dropped} that have gone were dropped" * bool(dropped)
        what = "predictions" if layout.top_k else "vectors"
        typer.echo(
            printable(
                f"wrote {rows} {what} to {output.path}{earlier}" if rows else f"{output.path} was not written"
            )
        )

    def end(self) -> None:
        """Says what was left out, and exits with 1 if any file failed."""
        if left_out := self._inputs.left_out:
            _say(f"left out the system folders {', '.join(sorted(left_out))}")
        if self.failed:
            sys.exit(f"gcc-ray: {self.failed} of {self.done} files failed")

    def _results(self, ask: Ask, output: OutputFile | None) -> Iterator[tuple[Input, int, Row]]:
        from gcc_ray.client.files import File

        sent = deque[tuple[Input, int]]()
        with progress() as bar:
            task = bar.add_task(self._doing, total=self._total)

            def advance() -> None:
                self.done += 1
                bar.advance(task)
                if (
                    output
                    and bar.disable
                    and self.done % (max(self._total // 10, 1) if self._total else UNCOUNTED) == 0
                ):
                    _say(f"{self.done}{f' of {self._total}' if self._total else ''} files")

            def files() -> Iterator[File]:
                for file in self._inputs:
                    place = output.meet(file) if output else 0
                    if output and output.is_done(file):
                        advance()
                    else:
                        sent.append((file, place))
                        yield File(file.name.encode(errors="replace").decode(), file.read())

            for result in ask(files()):
                file, place = sent.popleft()
                self.failed += result.error is not None
                yield file, place, result.model_dump(exclude_unset=True) | {"path": file.path}
                advance()


def _say(line: str) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        typer.echo(printable(line), err=True)
