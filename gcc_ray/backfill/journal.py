"""A run's results so far, in an SQLite file beside its output. Each row is safe as soon as it is put there."""

import json
import os
import sqlite3
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path

from gcc_ray.backfill.formats import Row

FORMAT = 1
SCHEMA = """
CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, place INTEGER, met INTEGER, fields TEXT, vector BLOB);
CREATE INDEX IF NOT EXISTS in_order ON rows (met DESC, place);
"""


class Journal:
    """Stores result rows by their files' absolute paths. The rows that this run has `met` come first, in its order.

    It is locked while it is open. Every method may raise `sqlite3.Error`.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._place = path, 0
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
        # With one user, the write-ahead log needs no shared memory, and so works on a network's disk too.
        self._db.executescript(
            "PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL;"
        )
        if self._db.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
            raise sqlite3.DatabaseError("a later gcc-ray wrote it")
        self._db.executescript(f"{SCHEMA} PRAGMA user_version={FORMAT}; UPDATE rows SET met = 0 WHERE met;")

    def get(self, path: str) -> Row | None:
        """A file's row, without its vector."""
        found = self._db.execute("SELECT fields FROM rows WHERE key = ?", [_key(path)]).fetchone()
        return json.loads(found[0]) if found else None

    def any(self) -> Row | None:
        return next(self.rows(), None)

    def meet(self, path: str) -> int:
        """Notes that this run has come to a file. Gives its place, for `put`."""
        self._place += 1
        self._db.execute(
            "UPDATE rows SET met = 1, place = ? WHERE key = ? AND NOT met", [self._place, _key(path)]
        )
        return self._place

    def put(self, row: Row, place: int) -> None:
        self._db.execute(
            "INSERT OR REPLACE INTO rows VALUES (?, ?, 1, ?, ?)", [_key(row["path"]), place, *_packed(row)]
        )

    def add_earlier(self, rows: Iterable[Row]) -> None:
        """Adds the rows of an earlier output, for the files that have no row yet."""
        with self._db:
            self._db.execute("BEGIN")
            values = ((_key(row["path"]), place, *_packed(row)) for place, row in enumerate(rows))
            self._db.executemany("INSERT OR IGNORE INTO rows VALUES (?, ?, 0, ?, ?)", values)

    def remove(self, path: str) -> None:
        self._db.execute("DELETE FROM rows WHERE key = ?", [_key(path)])

    def remove_unmet(self, folder: str | None = None) -> int:
        """Removes the rows that this run has not met: all of them, or those within a folder. Gives how many."""
        within = _within(folder) if folder else (b"", b"\xff")
        return self._db.execute("DELETE FROM rows WHERE NOT +met AND key >= ? AND key < ?", within).rowcount

    def keep(self, folder: str) -> None:
        """Counts the rows within a folder as met."""
        self._db.execute(
            "UPDATE rows SET met = 1, place = ? WHERE key >= ? AND key < ?", [self._place, *_within(folder)]
        )

    def rows(self) -> Iterator[Row]:
        for fields, vector in self._db.execute("SELECT fields, vector FROM rows ORDER BY met DESC, place"):
            row = json.loads(fields)
            yield row | {"embedding": array("f", vector)} if vector else row

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM rows").fetchone()[0])

    def close(self, delete: bool) -> None:
        self._db.close()
        if delete:
            self._path.unlink(missing_ok=True)


def _key(path: str) -> bytes:
    return os.fsencode(os.path.abspath(path))  # noqa: PTH100


def _within(folder: str) -> tuple[bytes, bytes]:
    """The range of keys that a folder's files have. In ASCII, the digit 0 follows the slash."""
    key = _key(folder).rstrip(b"/")
    return key + b"/", key + b"0"


def _packed(row: Row) -> tuple[str, bytes | None]:
    if (vector := row.get("embedding")) is None:
        return json.dumps(row), None
    return json.dumps(row | {"embedding": None}), array("f", vector).tobytes()
