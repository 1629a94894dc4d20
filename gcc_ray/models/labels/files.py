"""Reads class names from the files that people keep them in. Where the order is in doubt, it refuses."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import chardet

from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.labels.documents import names_in, parse_document
from gcc_ray.models.labels.lines import names_in_text, split_line
from gcc_ray.models.labels.names import fitting, readable

# A file of labels, or the labels themselves.
Labels = Path | tuple[str, ...]

ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# Nearly any bytes are valid Windows-1252. Read as that, a word in another alphabet is a run of accents and signs.
GIBBERISH = re.compile(rb"[\x80-\xff]{3}")
MARKDOWN_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")


def read_labels(given: Labels, classes: int | None = None) -> list[str]:
    """Reads a classifier's labels, in the order of its outputs. With `classes`, there must be that many."""
    if not isinstance(given, Path):
        return list(fitting(given, classes or len(given)))
    with _refusing(given):
        text = _text(given)
        document = parse_document(text, given.suffix)
        names = names_in_text(text, classes) if document is None else names_in(document)
        if not names and not classes:
            raise ModelError("it holds no label")
        if not all(name.strip() for name in names):
            raise ModelError("a class has an empty name")
        return list(fitting(readable(names), classes or len(names)))


def typed_labels(given: Labels) -> list[str]:
    """Reads zero-shot labels. They are texts for the model to read, so each line is taken as it was typed.

    JSON, YAML, and a CSV file of several columns are read as a classifier's labels are.
    """
    if not isinstance(given, Path):
        return list(given)
    with _refusing(given):
        text = _text(given)
        lines = [line.strip().rstrip(",").strip() for line in text.splitlines()]
        lines = [line for line in lines if line and not line.startswith("# ")]
        is_table = given.suffix.lower() in (".csv", ".tsv") and all(
            re.search(r"[,;\t]", line) for line in lines
        )
        if lines and not is_table and parse_document(text, given.suffix) is None:
            return split_line(lines[0]) if len(lines) == 1 else _unquoted_if_all_are(lines)
    return read_labels(given)


def check_text(path: Path) -> None:
    """Raises unless the file can be read as text. That needs no model, so it is known at once."""
    with _refusing(path):
        _text(path)


def _unquoted_if_all_are(lines: list[str]) -> list[str]:
    quoted = all(re.fullmatch(r'"[^"]+"|\'[^\']+\'', line) for line in lines)
    return [line[1:-1] for line in lines] if quoted else lines


def _text(path: Path) -> str:
    data = path.read_bytes()
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS, no_match_encoding=None)
    if not found["encoding"] or (found["encoding"] == "Windows-1252" and GIBBERISH.search(data)):
        raise ModelError(
            "it is not text in Unicode or Windows-1252; save it as UTF-8, or a workbook's sheet as CSV"
        )
    # Files that were joined have a byte-order mark at each seam, and DOS ended a file with Ctrl-Z.
    text = data.decode(found["encoding"]).replace("\ufeff", "").rstrip("\x1a")
    return MARKDOWN_FENCE.sub("", text)


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Names the flag and the file in any error."""
    try:
        yield
    except OSError as error:
        hint = "; it takes a file, with one label on each line" if "," in path.name else ""
        raise ModelError(f"cannot use --labels {path}: {error.strerror}{hint}") from None
    except (ValueError, RecursionError, csv.Error, ModelError) as error:
        raise ModelError(f"cannot use --labels {path}: {one_line(error)}") from None
