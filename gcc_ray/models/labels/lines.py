"""Reads class names from plain text: a table, one name on each line, or all names on one line."""

import csv
import re

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.columns import Column, columns_of, counts_up, heads_names, ordered_names
from gcc_ray.models.labels.names import SYNSET, first_name

Rows = list[list[str]]

SEPARATORS = "\t;,|"
# A spreadsheet's empty row, Excel's line that names the separator, and the rule under a Markdown table's header.
FILLER = re.compile(rf'[\s"{SEPARATORS}]*|sep=.|[-|: ]*---[-|: ]*')
COMMENTS = "# ", "##", "//"
TOTAL = re.compile(r"(grand )?total|sum", re.IGNORECASE)
INDEX_FIRST = re.compile(
    r"(?P<index>\d+)(\s*[:=)]\s*|\.?\s+(- )?)(?P<name>.+)"
)  # "0 cat", "0: cat", "0. cat"
INDEX_LAST = re.compile(r"(?P<name>.+?)(\s*[:=]\s*|\s+)(?P<index>\d+)")  # "cat 0", "cat: 0"
SYNSET_FIRST = re.compile(rf"{SYNSET.pattern}[\s,:;]+(?P<name>.+)")
# Numbers are indices only if this share of the names beside them differ. In "grade 1" and "grade 2" none do.
DISTINCT = 0.9


def names_in_text(text: str, classes: int | None) -> list[str]:
    """Reads the names. The number of `classes`, if it is known, tells them from titles and comments."""
    lines = [line.strip(" \xa0") for line in text.splitlines() if not FILLER.fullmatch(line)]
    if len(lines) > (classes or 0):
        lines = [line for line in lines if not line.startswith(COMMENTS)]
    if len(lines) == 1 and classes != 1:
        lines = split_line(lines[0])
    if not classes:
        classes = len(lines) - 1 if _has_header(lines) else len(lines)
    for separator in SEPARATORS:
        if columns := _table(_split_cells(lines, separator), classes):
            return ordered_names(columns)
    names = _one_on_each_line(lines, classes)
    after_synsets = [match["name"] for match in map(SYNSET_FIRST.fullmatch, names) if match]
    return (
        [first_name(_unquoted(name)) for name in after_synsets] if len(after_synsets) == len(names) else names
    )


def split_line(line: str) -> list[str]:
    """Splits a line that holds all of the names."""
    separator = next((separator for separator in "\t;" if separator in line), ",")
    return [cell for cell in _split_cells([line], separator)[0] if cell]


def _split_cells(lines: list[str], separator: str) -> Rows:
    # The space takes the place of a line break inside a quoted name.
    records = csv.reader((f"{line} " for line in lines), delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in record] for record in records]


def _table(rows: Rows, classes: int) -> list[Column]:
    """The columns of the rows' table. There are none if it has neither indices nor a header for the names."""
    numbered = [at for at, row in enumerate(rows) if Column("", row).numbers and sum(map(bool, row)) > 1]
    if 2 * len(numbered) > min(len(rows), classes):
        start, end = numbered[0], numbered[-1] + 1  # Any others are a title, a header and footnotes.
        if end - start == classes + 1 and TOTAL.match("".join(rows[end - 1])):
            end -= 1
    elif len(rows) > classes and any(map(heads_names, rows[-classes - 1])) and any(rows[-classes - 1][1:]):
        start, end = len(rows) - classes, len(rows)
    else:
        return []
    header = rows[start - 1] if start and any(rows[start - 1][1:]) else []
    for row in rows[start:end]:
        if header and any(row[len(header) :]):
            raise ModelError(f"the row {' '.join(row)!r:.60} has more cells than the header; quote its name")
    return columns_of(header, rows[start:end])


def _one_on_each_line(lines: list[str], classes: int) -> list[str]:
    lines = [
        _unquoted(line.strip(SEPARATORS)) for line in lines
    ]  # A spreadsheet quotes and pads its one column.
    if len(lines) > classes and _has_header(lines[-classes - 1 :]):
        lines = lines[-classes:]
    elif len(lines) == classes and (_has_header(lines) or _begins_with_a_lone_number(lines)):
        raise ModelError(
            f"its first line, {lines[0]!r:.60}, looks like a header, and without it there are only {classes - 1} "
            f"labels for {classes} classes; if it is a class, write the names as a JSON list"
        )
    columns = _indices_and_names(lines)
    return ordered_names(columns) if columns else lines


def _has_header(lines: list[str]) -> bool:
    if len(lines) < 2:
        return False
    first, *rest = lines
    under_it = _indices_and_names(rest)
    return (
        first.startswith(COMMENTS)
        or any(map(heads_names, split_line(first)))
        or all(heads_names(word) or word in ("id", "idx", "index") for word in first.lower().split())
        or (first.endswith(":") and not rest[-1].endswith(":"))
        or (bool(under_it) and 0 in under_it[0].numbers and not re.search(r"\d", first))
    )


def _begins_with_a_lone_number(lines: list[str]) -> bool:
    """Whether the first line may be the 0 that pandas puts over an unnamed column, or the number of classes."""
    return len(lines) > 2 and lines[0] in ("0", str(len(lines) - 1)) and not Column("", lines[1:]).numbers


def _indices_and_names(lines: list[str]) -> list[Column]:
    """Splits lines such as "0 cat" into two columns. There are none if the numbers are parts of the names."""
    for pattern in INDEX_FIRST, INDEX_LAST:
        matches = [match for match in map(pattern.fullmatch, lines) if match]
        index = Column("", [match["index"] for match in matches])
        names = Column("name", [_unquoted(match["name"]) for match in matches])
        distinct = len({name.rstrip("s") for name in names.cells})  # "1 euro" and "2 euros" have one name.
        if len(matches) < len(lines) or distinct < max(2, DISTINCT * len(lines)):
            continue
        # Indices with a gap or a repeat are a slip, which is refused later. "0 mph" and "30 km/h" are names.
        numbers = index.numbers
        has_slip = 0 in numbers and (max(numbers) <= len(lines) + 1 or len(set(numbers)) < len(lines))
        if counts_up(numbers) or has_slip:
            return [index, names]
    return []


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"|\'([^\']*)\'', cell)
    return (quoted[1] or quoted[2] or "").replace('""', '"') if quoted else cell
