"""A run's output file, which is only ever replaced by a whole one, and the progress that is kept towards it."""

import os
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gcc_ray.backfill.formats import Format, Row, RowLayout
from gcc_ray.backfill.inputs import Input
from gcc_ray.backfill.journal import Journal
from gcc_ray.errors import ConfigError, GCCRayError, ModelError, UnreadableFileError, one_line

# A stamp's first part, which is the version of the rows' format.
FORMAT = "1"


class OutputFile:
    """Collects rows for a file. If it is to `resume`, it starts from those of a stopped or a finished run.

    A row's stamp is `FORMAT:OPTIONS:FILE`, of a digest of the run's options and of its input's own stamp.
    `counts` has the rows that were kept from before, and those dropped since their files have gone.
    """

    def __init__(self, path: Path, kind: Format, resume: bool, journal: Journal) -> None:
        self.path, self._format, self._resume, self._journal = path, kind, resume, journal
        self.counts, self._answered = Counter[str](), False
        self._version: str | None = None
        self._prefix = ""

    def begin(self, version: str | None, options: str) -> None:
        """Takes up earlier work. Raises if that was done by another version of the model, or with other options."""
        self._version, self._prefix = version, f"{FORMAT}:{options}:"
        stopped = self._journal.any()
        if stopped and (objection := self._objection(stopped)):
            if self._resume:
                raise ConfigError(f"cannot resume the stopped run for {self.path}: {objection}")
            self._journal.remove_unmet()
        if self._resume and self.path.exists():
            try:
                self._journal.add_earlier(self._earlier_rows())
            except ConfigError:
                if not stopped:  # Otherwise that run was about to replace it.
                    raise

    def is_done(self, file: Input) -> bool:
        """Whether an earlier run has answered for the file, as it is now."""
        row = self._journal.get(file.path) if self._resume and file.stamp else None
        done = bool(row and row["stamp"] == self._prefix + file.stamp and not row.get("error"))
        self.counts["kept"] += done
        return done

    def meet(self, file: Input) -> int:
        return self._journal.meet(file.path)

    def add(self, file: Input, place: int, row: Row, with_errors: bool) -> None:
        """Takes a file's result. What an earlier run made of a file or folder that cannot be read now stays."""
        if not (error := row.get("error")):
            if row["model_version"] != self._version:
                raise ModelError(
                    f"the model's version has changed from {self._version} to {row['model_version']}, and results "
                    "of two versions must not share a file; roll the model back and use --resume, or start again"
                )
            self._answered = True
        elif self._resume and error["code"] == UnreadableFileError.code:
            self._journal.keep(file.path)
            if (earlier := self._journal.get(file.path)) and not earlier.get("error"):
                return
        if error and not with_errors:
            self._journal.remove(file.path)
        else:
            self._journal.put(
                row | {"model_version": self._version, "stamp": self._prefix + file.stamp}, place
            )

    def finish(self, layout: RowLayout, containers: Iterable[str]) -> int:
        """Writes the file, and gives its number of rows. A run in which everything failed replaces nothing.

        When it resumes, only the rows of files that have gone from the `containers` are dropped.
        """
        if not (self._answered or self.counts["kept"]) and (self.path.exists() or not layout.top_k):
            return 0
        if self._resume:
            self.counts["dropped"] = sum(map(self._journal.remove_unmet, containers))
        else:
            self._journal.remove_unmet()
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.draft")
        try:
            self._format.write(draft, self._journal.rows, layout)
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        except OSError as error:
            raise ConfigError(
                f"cannot write {self.path}: {error.strerror or error}; "
                "the results are kept, so --resume will write them"
            ) from None
        finally:
            draft.unlink(missing_ok=True)
        return len(self._journal)

    def _earlier_rows(self) -> Iterator[Row]:
        try:
            for row in self._format.read(self.path):
                if objection := self._objection(row):
                    raise ConfigError(objection)
                yield row
        except Exception as error:  # A damaged file can fail in any way, in any of the libraries.
            raise ConfigError(f"cannot resume {self.path}: {one_line(error)}") from None

    def _objection(self, row: Row) -> str | None:
        if not (stamp := row.get("stamp")) or not stamp.startswith(f"{FORMAT}:"):
            return "another release wrote it, so its model is not known; run once without --resume"
        if row.get("model_version") != self._version:
            return (
                f"it is from the model version {row.get('model_version')}, and the service has {self._version}; "
                "name another file, or start again without --resume"
            )
        if not stamp.startswith(self._prefix):
            return "it was made by another command, or with other options; use the same, or drop --resume"
        return None


@contextmanager
def opened(path: Path, kind: Format, resume: bool) -> Iterator[OutputFile]:
    """Opens an output, once its place is known to be writable. Its progress file is removed if the block ends well."""
    progress = path.with_name(f"{path.name}.progress")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ConfigError(f"cannot write {path}: it is {'read-only' if path.is_file() else 'not a file'}")
    for folder in {path.parent, path.resolve().parent}:
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise ConfigError(
                f"cannot write {path}: its folder {'is read-only' if folder.is_dir() else 'does not exist'}"
            )
    journal, needless = None, False
    try:
        journal = Journal(progress)
        yield OutputFile(path, kind, resume, journal)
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
