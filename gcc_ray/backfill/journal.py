"""A run's results so far, in an SQLite file beside its output. Each row is safe as soon as it is put there.

Format 2 has each row under its file's key. Format 1 has the same table, with absolute paths for keys.
"""

import json
import os
import sqlite3
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from gcc_ray.backfill.formats import Row

FORMAT = 2
SCHEMA = """
CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, place INTEGER, met INTEGER, fields TEXT, vector BLOB);
CREATE INDEX IF NOT EXISTS in_order ON rows (met DESC, place);
CREATE TEMP TABLE met (place INTEGER PRIMARY KEY, key BLOB UNIQUE);
"""
# The rows that are in memory at once while they are being changed.
PAGE = 1000
PRIVATE = 0o600


class Journal:
    """Stores result rows by their files' keys. The rows that this run has met come first, in its order.

    It is locked while it is open, and only its owner can read it. Every method may raise `sqlite3.Error`.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.exists():
            path.touch(PRIVATE)  # SQLite gives its write-ahead log the same permissions.
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
        self._db.execute("PRAGMA locking_mode=EXCLUSIVE")
        version = self._db.execute("PRAGMA user_version").fetchone()[0]
        tables = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        if tables - {"rows"}:
            raise sqlite3.DatabaseError("gcc-ray did not write it")
        if version > FORMAT:
            raise sqlite3.DatabaseError("a later gcc-ray wrote it")
        # With one user, the write-ahead log needs no shared memory, and so works on a network's disk too.
        self._db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL;")
        self._db.executescript(f"{SCHEMA} PRAGMA user_version={FORMAT}; UPDATE rows SET met = 0 WHERE met;")
        if version == 1:
            path.chmod(PRIVATE)
            path.with_name(f"{path.name}-wal").chmod(PRIVATE)

    def get(self, key: bytes) -> Row | None:
        """A file's row, without its vector."""
        found = self._db.execute("SELECT fields FROM rows WHERE key = ?", [key]).fetchone()
        return json.loads(found[0]) if found else None

    def any(self) -> Row | None:
        return next(self.rows(), None)

    def meet(self, key: bytes) -> bool:
        """Notes that this run has come to a file. Gives False if it has come to it before."""
        met = self._db.execute("INSERT OR IGNORE INTO met (key) VALUES (?)", [key])
        if met.rowcount:
            self._db.execute("UPDATE rows SET met = 1, place = ? WHERE key = ?", [met.lastrowid, key])
        return bool(met.rowcount)

    def put(self, key: bytes, row: Row) -> None:
        """Sets the row of a file that has been met."""
        self._db.execute(
            "INSERT OR REPLACE INTO rows SELECT key, place, 1, ?, ? FROM met WHERE key = ?",
            [*_packed(row), key],
        )

    def amend(self, key: bytes, row: Row) -> None:
        """Sets a row's fields, and keeps its vector."""
        self._db.execute("UPDATE rows SET fields = ? WHERE key = ?", [json.dumps(row), key])

    def move_all(self, move: Callable[[Path, Row], tuple[bytes, Row]]) -> None:
        """Gives each row the key and the fields that `move` makes of its present ones."""
        for key, row in self.unmet():
            new_key, new_row = move(Path(os.fsdecode(key)), row)
            if (new_key, new_row) != (key, row):
                values = new_key, json.dumps(new_row), key
                self._db.execute("UPDATE OR REPLACE rows SET key = ?, fields = ? WHERE key = ?", values)

    def add_earlier(self, rows: Iterable[tuple[bytes, Row]]) -> None:
        """Adds the rows of an earlier output, for the files that have no row yet."""
        with self._db:
            self._db.execute("BEGIN")
            values = ((key, place, *_packed(row)) for place, (key, row) in enumerate(rows))
            self._db.executemany("INSERT OR IGNORE INTO rows VALUES (?, ?, 0, ?, ?)", values)

    def remove(self, key: bytes) -> None:
        self._db.execute("DELETE FROM rows WHERE key = ?", [key])

    def remove_unmet(self) -> None:
        self._db.execute("DELETE FROM rows WHERE NOT met")

    def unmet(self) -> Iterator[tuple[bytes, Row]]:
        """Yields the rows that this run has not met, without their vectors. They may be changed meanwhile."""
        query = "SELECT rowid, key, fields FROM rows WHERE rowid > ? AND NOT +met ORDER BY rowid LIMIT ?"
        last = 0
        while page := self._db.execute(query, [last, PAGE]).fetchall():
            last = page[-1][0]
            yield from ((key, json.loads(fields)) for _, key, fields in page)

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


def _packed(row: Row) -> tuple[str, bytes | None]:
    if (vector := row.get("embedding")) is None:
        return json.dumps(row), None
    return json.dumps(row | {"embedding": None}), array("f", vector).tobytes()
