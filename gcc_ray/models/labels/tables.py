"""Reads class names from lines of text: one on each line, or in a table with indices, a header and a title."""

import csv
import re
from collections.abc import Sequence

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.names import SYNSET, first_name

Rows = list[list[str]]

SEPARATORS = "\t;,|"
# The headers of a column of names, the surest first, and of a column of indices.
NAME_HEADS = [
    re.compile(rf"^\W*({words})\W*$", re.IGNORECASE)
    for words in (
        r"((class|label|category|display)[ _]?)?names?",
        r"labels?|class(es)?|categor(y|ies)|species",
    )
]
INDEX_WORDS = re.compile(r"((class|label)[ _]?)?(id|idx|index)", re.IGNORECASE)
COUNT_HEAD = re.compile(
    r"n|(\w+[ _])?(counts?|total|freq(uency)?|support|size|images|photos|samples|examples)", re.IGNORECASE
)
INDEX_HEAD = re.compile(
    r"(\w+[ _]|class|label|category)?(id|idx|index)|(class|label|category)[ _]?(number|num|no\.?)|#",
    re.IGNORECASE,
)
# After the names, such a column may as well hold counts.
FIRST_INDEX_HEAD = re.compile(r"number|n[or]\.?", re.IGNORECASE)
# "0 cat", "0: cat" and "0. cat", and the other way round.
INDEX_FIRST = re.compile(r"(?P<index>\d+)(\s*[:=)]\s*|\.?\s+(- )?)(?P<name>.+)")
INDEX_LAST = re.compile(r"(?P<name>.+?)(\s*[:=]\s*|\s+)(?P<index>\d+)")


def names_in_table(text: str, classes: int) -> list[str]:
    lines = [line.strip(" \xa0") for line in text.splitlines() if re.search(rf'[^\s"{SEPARATORS}]', line)]
    lines = [line for line in lines if not re.fullmatch(r"sep=.|[-|: ]*---[-|: ]*", line)]
    if len(lines) > classes:
        lines = [line for line in lines if not line.startswith(("# ", "##", "//"))]
    tables = {mark: _cells(lines, mark) for mark in SEPARATORS if any(mark in line for line in lines)}
    for mark, rows in tables.items():
        if len(rows) <= 2 and len(rows) < classes:  # The classes run across.
            rows = [list(column) for column in zip(*rows, strict=False)]
            if len(rows) > 1 and len(rows[0]) == 1:
                return _listed([name for [name] in rows], classes)
        if (names := _indexed(rows, mark, classes) or _headed(rows, classes)) is not None:
            return names
    # One column, which a spreadsheet may have quoted, or padded with empty ones.
    single = next((rows for rows in tables.values() if all(len(row) == 1 for row in rows)), None)
    return _listed([name for [name] in single] if single else list(map(_unquoted, lines)), classes)


def whole_number(cell: object) -> int | None:
    found = re.fullmatch(r"'?(\d{1,9})([.,]0+)?", str(cell))
    return int(found[1]) if found else None


def by_index(pairs: Sequence[tuple[int | None, str]]) -> list[str]:
    """Orders names by their indices, which may start at 0 or at 1."""
    names = dict(pairs)
    expected = range(0 not in names, (0 not in names) + len(pairs))
    if (gap := next((index for index in expected if index not in names), None)) is not None:
        raise ModelError(
            f"the indices must count up from 0 or 1, each once, and no class has the index {gap}"
        )
    return [names[index] for index in expected]


def check_order_from_one(numbers: Sequence[int | None]) -> None:
    """Raises if the numbers count from 1 and are out of order.

    A model counts from 0, so they may well not be indices.
    """
    if set(numbers) == set(in_order := range(1, len(numbers) + 1)) and list(numbers) != list(in_order):
        raise ModelError(
            "its numbers count from 1 and are out of order, so they may be counts, ranks or folders' names; "
            "number the classes from 0, or list them in the order of the model's outputs"
        )


def _cells(lines: list[str], mark: str) -> Rows:
    """Splits lines into cells. It drops the columns that are empty throughout, and empty cells at a row's end."""
    try:  # A quoted name may run over several lines.
        records = csv.reader((f"{line} " for line in lines), delimiter=mark, skipinitialspace=True)
        rows = [[cell.strip() for cell in row] for row in records]
    except csv.Error as error:
        raise ModelError(f"it is not a table: {error}") from None
    used = {at for row in rows for at, cell in enumerate(row) if cell}
    rows = [[cell for at, cell in enumerate(row) if at in used] for row in rows]
    return [row[: max(at for at, cell in enumerate(row) if cell) + 1] for row in rows if any(row)]


def _counts_up(numbers: Sequence[int | None]) -> bool:
    return set(numbers) in ({*range(len(numbers))}, {*range(1, len(numbers) + 1)})


def _indexed(rows: Rows, mark: str, classes: int) -> list[str] | None:
    """Reads the names from a table whose rows have an index. A title may come before it, and a footnote after."""
    has_index = [len(row) > 1 and any(whole_number(cell) is not None for cell in row) for row in rows]
    if 2 * sum(has_index) < min(len(rows), classes) + 1:
        return None
    start = has_index.index(True)
    end = len(rows) - has_index[::-1].index(True)
    if end - start == classes + 1 and re.match(
        r"(grand )?total|sum", " ".join(rows[end - 1]).strip(), re.IGNORECASE
    ):
        end -= 1
    if end - start == classes + 1 and not rows[start][0]:  # The header that pandas gives unnamed columns.
        start += 1
    head, body = rows[start - 1] if start and len(rows[start - 1]) > 1 else [], rows[start:end]
    width = min(map(len, body))
    if width < 2:
        raise ModelError(f"the row {min(body, key=len)[0]!r:.60} lacks an index or a name")
    columns = [[row[at] for row in body] for at in range(width)]
    numeric = {
        at: numbers
        for at, cells in enumerate(columns)
        if None not in (numbers := [*map(whole_number, cells)])
    }
    if not numeric:
        if len(rows) == classes and not all(has_index):
            return None  # Names such as "Boeing, 747".
        raise ModelError("some rows have no index")
    numeric = {
        at: numbers
        for at, numbers in numeric.items()
        if not (at < len(head) and COUNT_HEAD.fullmatch(head[at]))
    }
    if not numeric:
        return columns[
            _column_of_names(
                head, [at for at in range(width) if not COUNT_HEAD.fullmatch([*head, *[""] * width][at])]
            )
        ]
    counting = [at for at in numeric if _counts_up(numeric[at])] or [min(numeric)]
    index, *others = [at for at in counting if at < len(head) and head[at]] or counting
    order = by_index([(number, str(row)) for row, number in enumerate(numeric[index])])
    if any(order != by_index([(n, str(row)) for row, n in enumerate(numeric[at])]) for at in others):
        raise ModelError("two columns of indices give the classes different orders; keep one")
    title = head[index] if index < len(head) else ""
    leads = index == 0 and (not title or FIRST_INDEX_HEAD.fullmatch(title))
    if not (leads or INDEX_HEAD.fullmatch(title) or NAME_HEADS[1].search(title)):
        _check_no_counts(numeric[index], bool(title))
    elif not title:
        check_order_from_one(numeric[index])

    others = [at for at in range(width) if at != index]
    texts = [at for at in others if at not in numeric and not all(map(SYNSET.fullmatch, columns[at]))]
    ragged = len({len(row) for row in body}) > 1
    if (len(head) == 2 or (not head and ragged)) and max(map(len, body)) > 2 and texts and texts[0] > index:
        names = [f"{mark} ".join(row[texts[0] :]) for row in body]  # Names that hold the separator, unquoted.
    else:
        names = columns[_column_of_names(head, texts or others)]
    if any(all(map(SYNSET.fullmatch, cells)) for cells in columns):
        names = list(map(first_name, names))
    return [names[int(row)] for row in order]


def _check_no_counts(numbers: Sequence[int | None], headed: bool) -> None:
    """Raises if a column of numbers may be counts or ranks.

    That is so after the names, or under a header that is not an index's.
    """
    if list(numbers) != sorted(numbers, key=lambda number: number or 0) and (headed or 0 not in numbers):
        raise ModelError(
            "its numbers would change the order of the rows, and may be counts; give them the header 'index' if "
            "they are the classes' indices, or else 'count'"
        )


def _column_of_names(head: list[str], columns: list[int]) -> int:
    named = [at for pattern in NAME_HEADS for at in columns if at < len(head) and pattern.search(head[at])]
    if not named and len(columns) > 1:
        raise ModelError("several columns could hold the names; give that one the header 'name'")
    return (named or columns)[0]


def _headed(rows: Rows, classes: int) -> list[str] | None:
    """Reads the names from a table with no indices, whose header says which column holds them."""
    head = rows[-classes - 1] if len(rows) > classes else []
    if len(head) < 2 or not any(pattern.search(cell) for pattern in NAME_HEADS for cell in head):
        return None
    at = _column_of_names(head, list(range(len(head))))
    return [row[at] if at < len(row) else "" for row in rows[-classes:]]


def _listed(lines: list[str], classes: int) -> list[str]:
    """Reads one class from each line, perhaps under a header, and perhaps with its index or its synset id."""
    if len(lines) > classes:
        words = lines[-classes - 1].split()[:2]
        of_indices = any(head.fullmatch(word) for head in (INDEX_HEAD, FIRST_INDEX_HEAD) for word in words)
        if _has_header(lines[-classes - 1 :]) or (len(words) == 2 and of_indices):
            lines = lines[-classes:]
    elif len(lines) == classes > 1 and (_has_header(lines) or _may_be_header(lines)):
        raise ModelError(
            f"its first line, {lines[0]!r:.60}, looks like a header, and without it there are only {classes - 1} "
            f"labels for {classes} classes; if it is a class, write the names as a JSON list"
        )
    for pattern in INDEX_FIRST, INDEX_LAST:
        found = [match for line in lines if (match := pattern.fullmatch(line))]
        pairs = [(int(match["index"]), _unquoted(match["name"].rstrip(","))) for match in found]
        # In "1 euro" and "2 euro", or "grade 1" and "grade 2", the number is part of the name.
        stems = {name.rstrip("s") for _, name in pairs}
        distinct = len(stems) > 1 and len(stems) >= 0.9 * len(pairs)
        if len(found) == len(lines) and distinct and (_counts_up([i for i, _ in pairs]) or 0 in dict(pairs)):
            if _counts_up([index for index, _ in pairs]):
                if pattern is INDEX_LAST:
                    _check_no_counts([index for index, _ in pairs], headed=False)
                check_order_from_one([index for index, _ in pairs])
                lines = by_index(pairs)
            elif len(dict(pairs)) < len(pairs) or max(pairs)[0] <= len(pairs) + 1:
                by_index(pairs)  # Nearly indices, which is a slip. "0 mph" and "30 km/h" are names.
            break
    synsets = [re.fullmatch(rf"{SYNSET.pattern}[\s,:;]+(.+)", line) for line in lines]
    return [first_name(_unquoted(match[1])) for match in synsets if match] if all(synsets) else lines


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"|\'([^\']*)\'', cell)
    return (quoted[1] or quoted[2] or "").replace('""', '"') if quoted else cell


def count_in_table(text: str) -> int:
    """Counts the classes in a text: one for each line that is no comment or header.

    A lone line has them between its commas.
    """
    lines = [
        line for line in map(str.strip, text.splitlines()) if line and not line.startswith(("#", "sep="))
    ]
    if len(lines) <= 1:
        return len(re.findall(r"[^,;\t]+", "".join(lines)))
    return len(lines) - _has_header(lines)


def _has_header(lines: list[str]) -> bool:
    first, cells = lines[0], [cell.strip(' "') for cell in re.split(f"[{SEPARATORS}]", lines[0])]
    words = first.split() if len(cells) == 1 and len(first.split()) > 1 else cells
    named = any(pattern.search(cell) for pattern in NAME_HEADS for cell in cells)
    return (
        first.startswith(("# ", "//"))
        or (named and len(cells) < 4)
        or all(any(head.search(word) for head in NAME_HEADS) or INDEX_WORDS.fullmatch(word) for word in words)
        or (first.endswith(":") and not lines[-1].endswith(":"))
        or any(_numbered(lines[1:], form) and not form.fullmatch(first) for form in (INDEX_FIRST, INDEX_LAST))
    )


def _numbered(lines: list[str], form: re.Pattern[str]) -> bool:
    """Whether the lines are numbered from 0, and have names that differ. Those of "grade 0" and "grade 1" do not."""
    found = [match for line in lines if (match := form.fullmatch(line))]
    in_order = [int(match["index"]) for match in found] == list(range(len(lines)))
    return in_order and len({match["name"] for match in found}) > 1


def _may_be_header(lines: list[str]) -> bool:
    """Whether the first line may be a header. pandas heads an unnamed column with 0, and some tools begin with the
    number of classes.
    """
    first, *rest = map(whole_number, lines)
    return first in (0, len(rest)) and len(rest) > 1 and set(rest) == {None}
