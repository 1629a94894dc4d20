"""Reads class names from JSON, YAML or a Python literal: a list, a map, or a configuration that holds one."""

import ast
import json
import re
from contextlib import suppress
from typing import Any

import yaml

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.columns import (
    INDEX_HEADER,
    Column,
    columns_of,
    heads_names,
    name_column,
    ordered_names,
)
from gcc_ray.models.labels.names import first_name
from gcc_ray.yaml_limits import YamlLimitError, check_yaml

# The keys under which a configuration keeps its labels.
LABEL_KEYS = re.compile(
    r"id2label|idx_to_class|label2id|class_to_idx|(class_|label_)?names|labels|classes|categories",
    re.IGNORECASE,
)
# What comes before a literal that was copied from a program: comments, and an assignment.
PREAMBLE = re.compile(r"(\s*(//|#).*|\s*/\*(?s:.*?)\*/)*+\s*(\w+ *= *)?")
# Text that begins so is meant as JSON. A line such as "[unknown]" is a name.
PLAINLY_JSON = re.compile(r"""\{|\[\s*["'\[{]""")


class _TextLoader(yaml.BaseLoader):
    """A YAML loader that leaves every value but a null as text, so that a class can be called "no"."""


_TextLoader.add_implicit_resolver("!null", re.compile(r"(null|~)$"), list("n~"))
_TextLoader.add_constructor("!null", lambda *_: None)


def parse_document(text: str, suffix: str) -> Any:
    """Parses the text of a file whose name has this suffix. Gives None for plain lines of text."""
    if suffix.lower() in (".yaml", ".yml"):
        return _parse_yaml(text)
    literal = PREAMBLE.sub("", text, count=1)
    if not literal.startswith(("[", "{", "(")):
        return None
    try:
        return json.loads(literal, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        with suppress(ValueError, SyntaxError, TypeError):
            return ast.literal_eval(literal)
        with suppress(ValueError):  # JSON Lines.
            return [json.loads(line) for line in literal.splitlines() if line.strip()]
        if PLAINLY_JSON.match(literal):
            raise ModelError(f"it is not valid JSON: {error}") from None
    return None


def _parse_yaml(text: str) -> Any:
    try:
        check_yaml(text)
        document = yaml.load(text, _TextLoader)
    except YamlLimitError as error:
        raise ModelError(str(error)) from None
    except yaml.YAMLError as error:
        raise ModelError(f"it is not valid YAML: {' '.join(str(error).split())}") from None
    return None if isinstance(document, str) else document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ModelError("a key is there twice")
    return mapping


def names_in(document: Any) -> list[str]:
    """The names in a parsed document, in the order of their indices."""
    if isinstance(document, list | tuple):
        return ordered_names(_columns(dict(enumerate(document)))) if document else []
    if not isinstance(document, dict):
        raise ModelError("it must hold a list of names, or a map between indices and names")
    keys = Column("", list(map(str, document)))
    values = Column("", [_cell(value) or "null" for value in document.values()])
    nested = [key for key, value in document.items() if isinstance(value, dict | list)]
    # Where both sides look like numbers, as with folders named 0, 1 and 10, the real numbers are the indices.
    to_real_numbers = all(isinstance(key, str) and isinstance(value, int) for key, value in document.items())
    if keys.is_numeric and not to_real_numbers:
        return ordered_names([keys, Column("name", name_column(_columns(document)).cells)])
    if values.is_numeric and not nested:
        return ordered_names([Column("name", keys.cells), values])
    if keys.holds_synsets:  # ImageNet's folders are numbered in the order of their names.
        return list(map(first_name, names_in([document[key] for key in sorted(document)])))
    known = [key for key in nested if LABEL_KEYS.fullmatch(str(key))]
    if known or len(nested) == 1:
        return names_in(document[(known or nested)[0]])
    raise ModelError("it has no list of names, no id2label, and no map between indices and names")


def _columns(by_key: dict[Any, Any]) -> list[Column]:
    """Makes a table of entries such as "cat", {"id": 0, "name": "cat"} or ["n02123045", "cat"]."""
    entries = list(by_key.values())
    if all(isinstance(entry, dict) for entry in entries):
        keys = dict.fromkeys(key for entry in entries for key in entry)
        keys_read = [key for key in keys if heads_names(str(key)) or INDEX_HEADER.fullmatch(str(key))]
        return [Column(key, [_cell(entry.get(key)) for entry in entries]) for key in keys_read]
    if all(isinstance(entry, list | tuple) for entry in entries):
        return columns_of((), [list(map(_cell, entry)) for entry in entries])
    for key, entry in by_key.items():
        if not isinstance(entry, str | int):
            raise ModelError(f"the class {key} has {json.dumps(entry, default=str):.60} for its name")
    return [Column("name", list(map(_cell, entries)))]


def _cell(value: Any) -> str:
    return str(value).strip() if isinstance(value, str | int | float) else ""
