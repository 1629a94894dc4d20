"""Parses a caller's JSON within the limits on its values and its depth."""

import json
from typing import Any

from gcc_ray.errors import ParameterError, RequestError, TooLargeError
from gcc_ray.text import decode_text

# The most lists and objects within each other. A tensor of pixels in a request is 7 deep.
MOST_DEPTH = 32
CONTAINERS = frozenset({list, dict})


def parse_json(body: bytes, most_marks: int, marks: bytes = b'[{",') -> Any:
    """Parses JSON, and refuses an object that has a field twice.

    Parsed, it can take thirty times its size, so the marks that begin a value are counted first.
    """
    if len(body) - len(body.translate(None, marks)) > most_marks:
        raise TooLargeError("the JSON holds more values than a request may")
    try:
        document = _DECODER.decode(decode_text(body))
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise RequestError(f"the body is not valid JSON: {error}") from None
    _check_depth(document, 0)
    return document


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Makes a dictionary of names and values. Raises if a name is repeated."""
    values = {}
    for name, value in pairs:
        if name in values:
            raise repeated(name)
        values[name] = value
    return values


def repeated(name: str) -> ParameterError:
    return ParameterError(f"{name[:100]!r} is given more than once, and takes one value; keep one")


def _check_depth(value: Any, around: int) -> None:
    """Raises if a value is nested too deeply, given how many containers are `around` it."""
    if type(value) not in CONTAINERS:
        return
    if around == MOST_DEPTH:
        raise _too_deep()
    members = value.values() if isinstance(value, dict) else value
    if not CONTAINERS.isdisjoint(map(type, members)):  # A tensor's numbers get no call each.
        for member in members:
            _check_depth(member, around + 1)


def _too_deep() -> TooLargeError:
    return TooLargeError(f"JSON may be nested at most {MOST_DEPTH} deep")


_DECODER = json.JSONDecoder(object_pairs_hook=unique, strict=False)
