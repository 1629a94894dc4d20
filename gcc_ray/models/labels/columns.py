"""Picks the names out of a table's columns, and orders them by its indices. Every form of file ends up here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.names import SYNSET, first_name

NAME_HEADER = re.compile(r"\W*((class|label|category|display)[ _]?)?names?\W*", re.IGNORECASE)
# Such a header stands over names in some tables, and over indices in others.
CLASS_HEADER = re.compile(r"\W*(labels?|class(es)?|categor(y|ies)|species)\W*", re.IGNORECASE)
INDEX_HEADER = re.compile(
    r"(\w+[ _]|class|label|category)?(id|idx|index)|(class|label|category)[ _]?(number|num|no\.?)|#",
    re.IGNORECASE,
)
# Such a header stands over indices in the first column. After the names, it may as well stand over counts.
NUMBER_HEADER = re.compile(r"number|n[or]\.?", re.IGNORECASE)
COUNT_HEADER = re.compile(
    r"n|(\w+[ _])?(counts?|total|freq(uency)?|support|size|images|photos|samples|examples)", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: Sequence[str]

    @property
    def numbers(self) -> list[int]:
        """The whole numbers among its cells."""
        return [number for number in map(whole_number, self.cells) if number is not None]

    @property
    def is_numeric(self) -> bool:
        return 2 * len(self.numbers) > len(self.cells) and not NAME_HEADER.fullmatch(self.header)

    @property
    def holds_synsets(self) -> bool:
        return all(map(SYNSET.fullmatch, self.cells))


def whole_number(cell: str) -> int | None:
    """The number in a cell, or None. A spreadsheet may have written 3 as 3.0, as 3,0 or as '3."""
    found = re.fullmatch(r"'?(\d{1,9})([.,]0+)?", cell)
    return int(found[1]) if found else None


def heads_names(cell: str) -> bool:
    return bool(NAME_HEADER.fullmatch(cell) or CLASS_HEADER.fullmatch(cell))


def counts_up(numbers: Sequence[int]) -> bool:
    """Whether the numbers, once sorted, count up from 0 or from 1."""
    return sorted(numbers) in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def columns_of(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Column]:
    """A table's columns, without those that only pad it."""
    columns = zip_longest(header, *rows, fillvalue="")
    return [Column(title, cells) for title, *cells in columns if title or any(cells)]


def ordered_names(columns: list[Column]) -> list[str]:
    columns = [
        column for column in columns if not (column.is_numeric and COUNT_HEADER.fullmatch(column.header))
    ]
    index = _index_column(columns)
    names = list(name_column([column for column in columns if column is not index]).cells)
    if any(column.holds_synsets for column in columns):
        names = list(map(first_name, names))
    if not index:
        return names
    ordered = _by_index(index, names)
    declared = INDEX_HEADER.fullmatch(index.header) or CLASS_HEADER.fullmatch(index.header)
    leads = index is columns[0] and NUMBER_HEADER.fullmatch(index.header)
    if ordered == names or declared or leads:
        return ordered
    if index.header:
        raise ModelError(
            "its numbers would change the order of the rows, and may be counts; give them the header 'index' if "
            "they are the classes' indices, or else 'count'"
        )
    if 0 not in index.numbers:
        raise ModelError(
            "its numbers count from 1 and are out of order, so they may be counts, ranks or folders' names; "
            "number the classes from 0, or list them in the order of the model's outputs"
        )
    return ordered


def name_column(columns: list[Column]) -> Column:
    texts = [column for column in columns if not (column.is_numeric or column.holds_synsets)] or columns
    for pattern in NAME_HEADER, CLASS_HEADER:
        for column in texts:
            if pattern.fullmatch(column.header):
                return column
    if len(texts) != 1:
        raise ModelError(
            "it is not clear which column holds the names; give that one the header 'name', "
            "and quote any name that holds the separator"
        )
    return texts[0]


def _index_column(columns: list[Column]) -> Column | None:
    """The column that orders the rows. One with a header goes before the row numbers that pandas adds."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        return None
    counting = [column for column in numeric if counts_up(column.numbers)] or numeric[:1]
    index, *others = [column for column in counting if column.header] or counting
    if any(_by_index(other, index.cells) != _by_index(index, index.cells) for other in others):
        raise ModelError("two columns of indices give the classes different orders; keep one")
    return index


def _by_index(index: Column, names: Sequence[str]) -> list[str]:
    named = {}
    for cell, name in zip(index.cells, names, strict=True):
        if (number := whole_number(cell)) is None:
            raise ModelError(f"the class {name!r:.60} has {cell!r:.60} for its index")
        named[number] = name
    first = 0 if 0 in named else 1
    expected = range(first, first + len(names))
    if gaps := [number for number in expected if number not in named]:
        raise ModelError(
            f"the indices must count up from 0 or 1, each once, and no class has the index {gaps[0]}"
        )
    return [named[number] for number in expected]
