"""A run's output file, which is only ever replaced by a whole one, and the progress that is kept towards it."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from gcc_ray.backfill.formats import Format, Row, RowLayout
from gcc_ray.backfill.input import Input
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.journal import Journal
from gcc_ray.backfill.leftovers import Leftovers
from gcc_ray.backfill.locations import Locations
from gcc_ray.backfill.replacing import check_replaceable, has_content, replace
from gcc_ray.backfill.stamps import Stamp
from gcc_ray.errors import ConfigError, GCCRayError, ModelError, UnreadableFileError, one_line
from gcc_ray.text import digest


@dataclass(frozen=True)
class Recipe:
    """How a run's rows are made.

    - `version`: the model's.
    - `options`: a digest of the options that an output can have only one set of.
    - `exact`: whether only exact answers will do.
    - `earlier_version`: the version that release fa9fb17 gave the same model. Its rows are taken for this one's.
    """

    layout: RowLayout
    version: str | None
    options: str
    exact: bool = True
    earlier_version: str | None = None

    @classmethod
    def of(
        cls,
        layout: RowLayout,
        version: str | None,
        options: Sequence[object],
        exact: bool = True,
        earlier_version: str | None = None,
    ) -> Self:
        return cls(
            layout,
            version,
            digest(layout.top_k, layout.vectors, *options)[:6],
            exact,
            earlier_version or version,
        )


@dataclass
class Tally:
    """What a run has done to its output.

    - `rows`: all that were written. It is 0 if the output was left alone.
    - `answered`, `kept`, `errors`: the rows that are new, that were done already, and that hold a failure.
    - `dropped`: earlier rows whose files have gone.
    - `emptied`: the rows that stay, by the folder that has become empty.
    """

    rows: int = 0
    answered: int = 0
    kept: int = 0
    errors: int = 0
    dropped: int = 0
    emptied: Counter[str] = field(default_factory=Counter)

    @property
    def others(self) -> int:
        """The earlier rows that stay, though this run has not seen their files."""
        return self.rows - self.answered - self.kept - self.errors


class OutputFile:
    """Collects the rows of an output, and then writes it. On resuming, it starts from an earlier run's rows."""

    def __init__(self, path: Path, kind: Format, resume: bool, journal: Journal, inputs: Inputs) -> None:
        self.path, self._format, self._resume, self._journal = path, kind, resume, journal
        self.tally = Tally()
        self._inputs, self._locations = inputs, Locations(path.parent, inputs.named)

    def begin(self, recipe: Recipe) -> None:
        """Takes up earlier work. Raises if that was done by another version of the model, or with other options."""
        self._recipe = recipe
        stopped = self._journal.any()
        if stopped and (objection := self._objection(stopped)):
            if self._resume:
                raise ConfigError(f"cannot resume the stopped run for {self.path}: {objection}")
            self._journal.remove_unmet()
        self._journal.move_all(lambda was_at, row: self._migrated(*self._found_again(row, was_at)))
        if self._resume and has_content(self.path):
            try:
                self._journal.add_earlier(self._earlier_rows())
            except ConfigError:
                if not stopped:  # Otherwise that run was about to replace it.
                    raise

    def meet(self, file: Input) -> bool:
        """Gives a file its place among the rows. Gives False if this run has come to it before."""
        return self._journal.meet(self._key(file))

    def keeps(self, file: Input, content: str = "") -> bool:
        """Whether an earlier row answers for a file: by its state, or else by the digest of its `content`."""
        row = self._journal.get(self._key(file)) if self._resume else None
        if not row or row.get("error") or (self._recipe.exact and row.get("exact") is False):
            return False
        stamp = Stamp.parse(row["stamp"])
        assert stamp
        if not (stamp.content == content if content else stamp.is_untouched(file.state)):
            return False
        current = self._stamped(row, file, stamp.content)
        if "name" in row:
            current["name"] = file.readable_name
        if current != row:
            self._journal.amend(self._key(file), current)
        self.tally.kept += 1
        return True

    def add(self, file: Input, content: str, row: Row) -> None:
        """Takes a file's result. What an earlier run made of a file that cannot be read now stays."""
        key, error = self._key(file), row.get("error")
        if not error and row["model_version"] != self._recipe.version:
            raise ModelError(
                f"the model's version has changed from {self._recipe.version} to {row['model_version']}, and results "
                "of two versions must not share a file; roll the model back and use --resume, or start again"
            )
        if error and error["code"] == UnreadableFileError.code and self._resume:
            earlier = self._journal.get(key)
            if earlier and not earlier.get("error"):
                return
        if error and not self._recipe.layout.predictions:  # Only predictions have a place for an error.
            self._journal.remove(key)
            return
        self._journal.put(key, self._stamped(row, file, content))
        if error:
            self.tally.errors += 1
        else:
            self.tally.answered += 1

    def finish(self) -> None:
        """Writes the file. A run in which everything failed replaces nothing."""
        tally, layout = self.tally, self._recipe.layout
        if not (tally.answered or tally.kept) and (has_content(self.path) or not layout.predictions):
            return
        if self._resume:
            self._drop_what_has_gone()
        else:
            self._check_that_no_folder_is_missed()
            self._journal.remove_unmet()
        check_replaceable(self.path, self._format.recognise)  # A run can take days.
        try:
            replace(self.path, lambda draft: self._format.write(draft, self._journal.rows, layout))
        except OSError as error:
            raise ConfigError(
                f"cannot write {self.path}: {error.strerror or error}; "
                "the results are kept, so --resume will write them"
            ) from None
        tally.rows = len(self._journal)

    def _drop_what_has_gone(self) -> None:
        leftovers = Leftovers(self._inputs, self._locations)
        for key, row in self._journal.unmet():
            if leftovers.has_gone(row):
                self._journal.remove(key)
                self.tally.dropped += 1
        self.tally.emptied = leftovers.emptied

    def _check_that_no_folder_is_missed(self) -> None:
        """Raises if the output that is about to be replaced has rows from a named folder that is now empty."""
        if not (self._inputs.empty and has_content(self.path)):
            return
        leftovers = Leftovers(self._inputs, self._locations)
        for row in self._format.read(self.path):
            if Stamp.parse(row.get("stamp")):
                leftovers.has_gone(self._found_again(row)[1])
        for folder, rows in leftovers.emptied.items():
            raise ConfigError(
                f"{folder} has become empty, and {self.path} has {rows} rows from it, so that was not replaced; "
                "mount the folder or leave it out, and --resume goes on from here"
            )

    def _key(self, file: Input) -> bytes:
        return self._locations.key(self._locations.stored(file.path))

    def _stamped(self, row: Row, file: Input, content: str) -> Row:
        return row | {
            "path": self._locations.stored(file.path),
            "model_version": self._recipe.version,
            "stamp": str(Stamp(self._recipe.options, file.state, content)),
        }

    def _found_again(self, row: Row, was_at: Path | None = None) -> tuple[bytes, Row]:
        """An earlier row's key, and that row with a path that leads to its file."""
        stamp = Stamp.parse(row["stamp"])
        assert stamp
        path = self._locations.found_again(row["path"], stamp, was_at)
        return self._locations.key(path), row | {"path": path}

    def _migrated(self, key: bytes, row: Row) -> tuple[bytes, Row]:
        """An earlier row of this model, under the version that the model has now."""
        return key, row | {"model_version": self._recipe.version}

    def _earlier_rows(self) -> Iterator[tuple[bytes, Row]]:
        try:
            for row in self._format.read(self.path):
                if objection := self._objection(row):
                    raise ConfigError(objection)
                yield self._migrated(*self._found_again(row))
            if self._locations.lost:
                raise ConfigError(
                    "its paths lead to no folder; mount that, or resume from where the output was made"
                )
        except Exception as error:  # A damaged file can fail in any way, in any of the libraries.
            raise ConfigError(f"cannot resume {self.path}: {one_line(error)}") from None

    def _objection(self, row: Row) -> str | None:
        if not (stamp := Stamp.parse(row.get("stamp"))):
            return "another release wrote it, so its model is not known; run once without --resume"
        if row.get("model_version") not in (self._recipe.version, self._recipe.earlier_version):
            return (
                f"it is from the model version {row.get('model_version')}, and the service has "
                f"{self._recipe.version}; name another file, or start again without --resume"
            )
        if stamp.options != self._recipe.options:
            return "it was made by another command, or with other options; use the same, or drop --resume"
        return None


@contextmanager
def opened(path: Path, kind: Format, resume: bool, inputs: Inputs) -> Iterator[OutputFile]:
    """Opens an output, once it is known that it may be written. Its progress file is removed if the block ends well."""
    check_replaceable(path, kind.recognise)
    progress = path.with_name(f"{path.name}.progress")
    journal, needless = None, False
    try:
        journal = Journal(progress)
        yield OutputFile(path, kind, resume, journal, inputs)
        needless = True
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise ConfigError(f"another command is writing {path}") from None
        raise ConfigError(f"cannot keep the progress in {progress}: {error}") from None
    except (GCCRayError, KeyboardInterrupt):
        with suppress(sqlite3.Error):
            needless = journal is not None and not journal.any()
        raise
    finally:
        if journal is not None:
            journal.close(delete=needless)
