"""Reads class names from the files that people keep them in. Where the order is in doubt, it refuses."""

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.labels.names import SYNSET, first_name, fitting, readable
from gcc_ray.models.labels.tables import (
    NAME_HEADS,
    by_index,
    check_order_from_one,
    count_in_table,
    names_in_table,
    whole_number,
)
from gcc_ray.text import decode_text
from gcc_ray.yaml_limits import YamlLimitError, check_yaml

# A file of labels, or the labels themselves.
Labels = Path | tuple[str, ...]

# Under which a configuration keeps its labels.
KEYS = re.compile(
    r"id2label|idx_to_class|label2id|class_to_idx|(class_|label_)?names|labels|classes|categories",
    re.IGNORECASE,
)

LEADING_COMMENTS = re.compile(
    r"""\A(?>\s*(?://[^\n]*|#[^\n]*|/\*.*?\*/))++\s*(?=(\w+ *= *)?(\{|\[\s*["'\[{]))""", re.DOTALL
)


class _TextLoader(yaml.BaseLoader):
    """A YAML loader that leaves every value but a null as text, so that a class can be called "no"."""


_TextLoader.add_implicit_resolver("!null", re.compile(r"(null|~)$"), list("n~"))
_TextLoader.add_constructor("!null", lambda *_: None)


def read_labels(path: Labels, classes: int | None = None) -> list[str]:
    """Reads the names of so many `classes` from a file, or of as many as it has."""
    if not isinstance(path, Path):
        return list(fitting(path, classes or len(path)))
    text = label_text(path)
    try:
        data = _structure(text, path)
        names = names_in_table(text, classes or count_in_table(text)) if data is None else names_in(data)
        if any(not name.strip() for name in names):
            raise ModelError("a class has an empty name")
        if not names and not classes:
            raise ModelError("it holds no label")
        return list(fitting(readable(names), classes or len(names)))
    except (ValueError, RecursionError, ModelError) as error:
        raise ModelError(f"cannot use --labels {path}: {one_line(error)}") from None


def is_structured(path: Path) -> bool:
    """Whether a file is meant as JSON, YAML or a Python literal, even if it is broken."""
    with suppress(ModelError, RecursionError):
        return _structure(label_text(path), path) is not None
    return True


def label_text(path: Path) -> str:
    try:
        text = _text(path.read_bytes())
    except (OSError, ModelError) as error:
        hint = "; it takes a file, with one label on each line" * ("," in path.name and not path.exists())
        raise ModelError(f"cannot use --labels {path}: {getattr(error, 'strerror', error)}{hint}") from None
    fenced = re.fullmatch(r"\s*```\w*\s*?[\r\n](.*)```\s*", text, re.DOTALL)  # Pasted from Markdown.
    return fenced[1] if fenced else text


def _text(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ModelError("it is a workbook or an archive; save the sheet as CSV")
    with suppress(UnicodeError):
        return decode_text(data).replace("\ufeff", "").rstrip("\x1a")
    with suppress(UnicodeError):
        # In the other Windows encodings, whole words are beyond ASCII, and would be read as gibberish.
        if not re.search(r"[\0-\x08]|[^\0-\x7f]{3}", text := data.decode("cp1252")):
            return text
    raise ModelError("it is not text in Unicode or Windows-1252; save it as UTF-8")


def _structure(text: str, path: Path) -> Any:
    """Parses JSON, YAML or a Python literal. Gives None for plain lines of text."""
    if path.suffix.lower() in (".yaml", ".yml"):
        try:
            check_yaml(text)
            data = yaml.load(text, _TextLoader)
        except YamlLimitError as error:
            raise ModelError(str(error)) from None
        except yaml.YAMLError as error:
            raise ModelError(f"it is not valid YAML: {' '.join(str(error).split())}") from None
        return None if isinstance(data, str) else data
    text = LEADING_COMMENTS.sub("", text.strip())
    text = re.sub(r"^\w+ *= *(?=[\[{(])", "", text.strip())
    if not text.startswith(("[", "{", "(")):
        return None
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        with suppress(ValueError, SyntaxError, TypeError):
            return ast.literal_eval(text)
        with suppress(ValueError):
            return [json.loads(line) for line in text.splitlines() if line.strip()]
        if re.match(r"""\{|\[\s*["'\[{]""", text):
            raise ModelError(f"it is not valid JSON: {error}") from None
    return None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ModelError("a key is there twice")
    return mapping


def names_in(data: Any) -> list[str]:
    if isinstance(data, list | tuple):
        indices = list(map(_index_in, data))
        if data and None not in indices:
            return by_index(list(zip(indices, map(_name, data), strict=True)))
        return list(map(_name, data))
    if not isinstance(data, dict):
        raise ModelError("it must hold a list of names, or a map between indices and names")
    values = list(data.values())
    _check_map(data)
    numbers = [whole_number(value) for value in values]
    to_indices = None not in numbers and not any(isinstance(key, int) for key in data)
    from_indices = all(whole_number(key) is not None for key in data)
    # Where both sides look like numbers, as with folders named 0, 1 and 10, real numbers are the indices.
    if to_indices and (not from_indices or all(isinstance(value, int) for value in values)):
        check_order_from_one(numbers)
        return by_index(list(zip(numbers, map(str, data), strict=True)))
    if from_indices:
        check_order_from_one(list(map(whole_number, data)))
        return by_index([(whole_number(key), _name(value)) for key, value in data.items()])
    if all(SYNSET.fullmatch(str(key)) for key in data):
        return [first_name(_name(data[key])) for key in sorted(data)]  # As ImageNet's folders are numbered.
    inner = [key for key, value in data.items() if isinstance(value, dict | list)]
    for key in [key for key in inner if KEYS.fullmatch(str(key))] or inner[: len(inner) == 1]:
        return names_in(data[key])
    raise ModelError("it has no list of names, no id2label, and no map between indices and names")


def _check_map(data: dict[Any, Any]) -> None:
    """Raises unless a map is one between indices and names. The error names the entry that is wrong."""
    keys = [key for key in data if whole_number(key) is None]
    if 2 * len(keys) <= len(data):
        for key in keys[: not all(whole_number(value) is not None for value in data.values())]:
            raise ModelError(f"the key {key!r:.60} is no index, as the others are; remove it")
        for key in [key for key, value in data.items() if value is None][:1]:
            raise ModelError(f"the class {key} has null for its name")
    elif not any(isinstance(value, dict | list) for value in data.values()):
        lacking = [key for key, value in data.items() if whole_number(value) is None]
        for key in lacking[: 2 * len(lacking) <= len(data)]:
            raise ModelError(
                f"the class {key!r:.60} has {json.dumps(data[key], default=str):.60} for its index"
            )


def _index_in(entry: Any) -> int | None:
    if isinstance(entry, dict):
        return next(
            (whole_number(entry[key]) for key in ("index", "idx", "id", "class_id") if key in entry), None
        )
    return (
        next((part for part in entry if isinstance(part, int)), None)
        if isinstance(entry, list | tuple)
        else None
    )


def _name(entry: Any) -> str:
    if isinstance(entry, dict):
        keys = [key for pattern in NAME_HEADS for key in entry if pattern.search(str(key))]
        entry = next((entry[key] for key in keys if isinstance(entry[key], str)), entry)
    elif isinstance(entry, list | tuple):
        texts = [part for part in entry if isinstance(part, str) and not SYNSET.fullmatch(part)]
        entry = texts[0] if len(texts) == 1 else entry
    if entry is None:
        raise ModelError("a class has null for its name")
    if not isinstance(entry, str | int):
        raise ModelError(f"cannot tell the class's name in {entry!r:.60}")
    return str(entry).strip()
