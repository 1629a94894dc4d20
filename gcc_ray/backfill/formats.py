"""The files that results are written to. Each is written and read a row at a time, so memory stays flat.

A row is a result as a dictionary, with its `path`, and with a `stamp` if a later run is to know its file again.
"""

import csv
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote_to_bytes
from zipfile import ZipFile

from gcc_ray.errors import ConfigError
from gcc_ray.text import printable

Row = dict[str, Any]
# Gives all of the rows, each time that it is called.
Rows = Callable[[], Iterable[Row]]
# The rows of a Parquet file that are in memory at once.
ROW_GROUP = 2048
# Where a spreadsheet would begin a formula. In many countries it splits a line at `;`, even within quotes.
FORMULA = re.compile(r"""(^|;)(?=[\s"]*[=+@-])""")
NOT_UTF8 = re.compile(r"[\ud800-\udfff]")
CSV_COLUMN = re.compile(
    r"name|exact|expected_agreement|error|(index|label|score)(_\d+)?|path|late|model_version|stamp"
)


@dataclass(frozen=True)
class RowLayout:
    """What a run's rows hold.

    - `model`: its served name.
    - `top_k`: the classes in a row. It is 0 for every command but `classify`.
    - `vectors`: whether a row has a vector.
    - `field`: the one that holds a row's answer, if that is `output` or `objects`.
    """

    model: str
    top_k: int = 0
    vectors: bool = False
    field: str = ""

    @property
    def predictions(self) -> bool:
        """Whether its rows are predictions, which have a place for an error, and not bare vectors."""
        return bool(self.top_k or self.field)


@dataclass(frozen=True)
class Format:
    """How a kind of file is written and read. `recognise` says whether a file is one that gcc-ray wrote."""

    write: Callable[[Path, Rows, RowLayout], None]
    read: Callable[[Path], Iterator[Row]]
    recognise: Callable[[Path], bool]


def format_of(path: Path, allowed: Sequence[str], default: str | None = None) -> Format:
    """The format that a path's suffix names, or else the `default`."""
    suffix = path.suffix.lower() if path.suffix.lower() in FORMATS else default
    if not suffix or suffix not in allowed:
        raise ConfigError(f"cannot write {path}: its name must end in {' or '.join(allowed)}")
    if suffix == ".parquet" and not find_spec("pyarrow"):
        raise ConfigError(f"writing {path} needs pyarrow: install gcc-ray with its 'parquet' extra")
    return FORMATS[suffix]


def _as_json(row: Row) -> str:
    return json.dumps(row, default=lambda vector: vector.tolist())


def print_json(file: IO[str], rows: Iterable[Row], layout: RowLayout) -> None:
    """Prints the shape of the HTTP body, with a prediction on each line. It stays valid if the rows break off."""
    file.write(f'{{"model": {json.dumps(layout.model)}, "predictions": [')
    versions, end, separator = set(), dict[str, Any](incomplete=True), ""
    try:
        for row in rows:
            file.write(f"{separator}\n  {_as_json(row)}")
            separator = ","
            if row.get("model_version") is not None:
                versions.add(row["model_version"])
            if row.get("late"):
                end["late"] = True
        del end["incomplete"]
    finally:
        if len(versions) == 1:
            end["model_version"] = versions.pop()
        file.write("\n]" + "".join(f', "{name}": {json.dumps(value)}' for name, value in end.items()) + "}\n")


def print_csv(
    file: IO[str], rows: Iterable[Row], layout: RowLayout, last: Sequence[str] = (), folder: Path = Path()
) -> None:
    """Prints a line for each row. Their relative paths are from that `folder`."""
    writer = csv.writer(file, lineterminator="\n")
    ranks = ["index", "label", "score"]
    for rank in range(2, layout.top_k + 1):
        ranks += [f"index_{rank}", f"label_{rank}", f"score_{rank}"]
    last = ["model_version", *last]
    writer.writerow(["name", "exact", "expected_agreement", "error", *ranks, "path", "late", *last])
    for row in rows:
        error = _defused("{code}: {message}".format(**row["error"])) if row.get("error") else ""
        top = [
            cell
            for s in row.get("top", ())
            for cell in (s["index"], _defused(s["label"]), f"{s['score']:.6f}")
        ]
        top += [""] * (len(ranks) - len(top))
        exact, late = "" if error else str(row["exact"]).lower(), str(row.get("late", False)).lower()
        cells = [
            _defused(row["name"]),
            exact,
            row.get("expected_agreement"),
            error,
            *top,
            _path_in_csv(row["path"], folder),
            late,
        ]
        writer.writerow([*cells, *map(row.get, last)])


def _defused(cell: str) -> str:
    """Keeps a spreadsheet from running a cell that begins like a formula."""
    return FORMULA.sub(r"\1'", printable(cell))


def _path_in_csv(path: str, folder: Path) -> str:
    """Spells a path so that it stays text in a spreadsheet, and still leads to its file."""
    if FORMULA.match(path):
        path = f"./{path}"
    return path if _defused(path) == path else _as_uri(path, folder)


def _as_uri(path: str, folder: Path) -> str:
    """A `file:` URI, which holds any bytes in plain letters."""
    return (folder.absolute() / path).as_uri()


def _from_uri(path: str) -> str:
    if path.startswith("file:///"):
        return os.fsdecode(unquote_to_bytes(path.removeprefix("file://")))
    return path


def _is_json(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.fullmatch(rb'{"model": ".*", "predictions": \[\n', file.readline(2**12)))


def _is_lines(path: Path) -> bool:
    with path.open("rb") as file:
        return {"path", "model_version", "stamp"}.issubset(json.loads(file.readline(2**27)).keys())


def _is_csv(path: Path) -> bool:
    with path.open(encoding="utf-8-sig") as file:
        columns = file.readline(2**20).strip().split(",")
    return columns[:2] == ["name", "exact"] and "error" in columns and all(map(CSV_COLUMN.fullmatch, columns))


def _is_parquet(path: Path) -> bool:
    from pyarrow.parquet import read_schema

    from gcc_ray.client.tables import TYPES

    with path.open("rb") as file:
        return {"path", "stamp"} <= set(read_schema(file).names) <= TYPES.keys()


def _is_npz(path: Path) -> bool:
    with ZipFile(path) as archive:
        arrays = {name.removesuffix(".npy") for name in archive.namelist()}
    return arrays - {"model_version", "stamps"} == {"version", "paths", "vectors"}


def _write_json(path: Path, rows: Rows, layout: RowLayout) -> None:
    with path.open("w", encoding="utf-8") as file:
        print_json(file, rows(), layout)


def _read_json(path: Path) -> Iterator[Row]:
    with path.open(encoding="utf-8") as file:
        if not file.readline().endswith('"predictions": [\n'):
            raise ValueError("it is not laid out as gcc-ray writes it")
        yield from (json.loads(line.rstrip(",\n")) for line in file if not line.startswith("]"))


def _write_lines(path: Path, rows: Rows, _: RowLayout) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(_as_json(row) + "\n" for row in rows())


def _read_lines(path: Path) -> Iterator[Row]:
    with path.open(encoding="utf-8") as file:
        yield from map(json.loads, filter(str.strip, file))


def _write_csv(path: Path, rows: Rows, layout: RowLayout) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        print_csv(file, rows(), layout, ["stamp"], path.parent)


def _read_csv(path: Path) -> Iterator[Row]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        yield from map(_row_of_csv, csv.DictReader(file))


def _row_of_csv(line: dict[str, str]) -> Row:
    cells = {column: re.sub(r"^'(?=\s*[=+@-])", "", cell) for column, cell in line.items()}
    top = []
    for column, index in cells.items():
        if column.startswith("index") and index:
            rank = column.removeprefix("index")
            top.append(
                {"index": int(index), "label": cells[f"label{rank}"], "score": float(cells[f"score{rank}"])}
            )
    return {
        "name": cells.get("name") or None,
        "path": _from_uri(cells["path"]).removeprefix("./"),
        "expected_agreement": cells.get("expected_agreement") or None,
        "model_version": cells.get("model_version") or None,
        "stamp": cells.get("stamp") or None,
        **_problem(cells["error"]),
        "top": top,
        "exact": cells["exact"] == "true",
        "late": cells["late"] == "true",
    }


def _problem(text: str | None) -> Row:
    return {"error": dict(zip(("code", "message"), text.split(": ", 1), strict=True))} if text else {}


def _write_parquet(path: Path, rows: Rows, layout: RowLayout) -> None:
    from pyarrow.parquet import ParquetWriter

    from gcc_ray.client.tables import CLASSES, MARKS, table

    columns = ["path"]
    if layout.vectors:
        columns.append("embedding")
    if layout.field:
        columns += ["name", layout.field, *MARKS]
    else:
        columns += ["name", *CLASSES] if layout.top_k else ["model_version"]
    columns.append("stamp")
    remaining = iter(rows())
    with path.open("wb") as file, ParquetWriter(file, table([], columns).schema) as writer:
        while group := list(islice(remaining, ROW_GROUP)):
            for row in group:
                if NOT_UTF8.search(row["path"]):
                    row["path"] = _as_uri(row["path"], path.parent)
            writer.write_table(table(group, columns))


def _read_parquet(path: Path) -> Iterator[Row]:
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as stream, ParquetFile(stream, pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(256, [group]):
                for row in batch.to_pylist():
                    if row.get("output"):
                        row["output"] = json.loads(row["output"])
                    yield row | {"path": _from_uri(row["path"])} | _problem(row.get("error"))


def _write_npz(path: Path, rows: Rows, _: RowLayout) -> None:
    import numpy as np
    from numpy.lib import format as npy

    # An array's header holds its shape and its widest text, so the rows are read once for those.
    count, path_width, stamp_width, last = 0, 1, 1, Row()
    for last in rows():
        count += 1
        path_width, stamp_width = max(path_width, len(last["path"])), max(stamp_width, len(last["stamp"]))

    def write_column(name: str, key: str, dtype: str, *shape: int) -> None:
        with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
            npy.write_array_header_1_0(
                file, {"descr": dtype, "fortran_order": False, "shape": (count, *shape)}
            )
            for row in rows():
                file.write(np.asarray(row[key], dtype).tobytes())

    with ZipFile(path, "w") as archive:
        for name, value in {"version": 1, "model_version": last["model_version"] or ""}.items():
            with archive.open(f"{name}.npy", "w") as file:
                npy.write_array(file, np.array(value))
        write_column("paths", "path", f"<U{path_width}")
        write_column("stamps", "stamp", f"<U{stamp_width}")
        write_column("vectors", "embedding", "<f4", len(last["embedding"]))


def _read_npz(path: Path) -> Iterator[Row]:
    import numpy as np
    from numpy.lib import format as npy

    def entries(name: str) -> Iterator[Any]:
        with archive.open(f"{name}.npy") as file:
            npy.read_magic(file)
            (count, *shape), _, dtype = npy.read_array_header_1_0(file)
            for _ in range(count):
                values = np.frombuffer(file.read(dtype.itemsize * int(np.prod(shape))), dtype)
                yield values if shape else str(values[0])

    with ZipFile(path) as archive, np.load(path) as arrays:
        if "stamps" not in arrays:
            yield from ({"path": each} for each in entries("paths"))
            return
        version = str(arrays["model_version"])
        for each, stamp, vector in zip(*map(entries, ("paths", "stamps", "vectors")), strict=True):
            yield {"path": each, "embedding": vector, "model_version": version, "stamp": stamp}


FORMATS = {
    ".npz": Format(_write_npz, _read_npz, _is_npz),
    ".jsonl": Format(_write_lines, _read_lines, _is_lines),
    ".json": Format(_write_json, _read_json, _is_json),
    ".csv": Format(_write_csv, _read_csv, _is_csv),
    ".parquet": Format(_write_parquet, _read_parquet, _is_parquet),
}
