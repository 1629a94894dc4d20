"""A request's query, and the errors of its parameters."""

import json
import re
from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Any, TypeVar, cast
from urllib.parse import parse_qsl

from pydantic import ConfigDict, Field, ValidationError

from gcc_ray.errors import ParameterError
from gcc_ray.service.cell.deadlines import Urgency


class ModelQuery(Urgency):
    model_config = ConfigDict(extra="forbid", frozen=True)

    model: Annotated[str | None, Field(description="A served name. Unset, it is the first model.")] = None


Query = TypeVar("Query", bound=ModelQuery)


def parse_query(kind: type[Query], query: bytes) -> Query:
    return cast(Query, _parsed(kind, query))


@lru_cache(256)
def _parsed(kind: type[ModelQuery], query: bytes) -> ModelQuery:
    try:
        pairs = parse_qsl(query.decode(), keep_blank_values=True, errors="strict")
        given: dict[str, Any] = dict(pairs)
        if "labels" in given:
            given["labels"] = split_labels([value for name, value in pairs if name == "labels"])
        return kind.model_validate(given)
    except UnicodeError:
        raise ParameterError("the query is not UTF-8") from None
    except ValidationError as error:
        raise parameter_error(error) from None


def split_labels(values: list[str]) -> list[str]:
    """The labels of a field that may be repeated. A lone one is a JSON list, or else is split at its commas."""
    if len(values) != 1:
        return values
    if not re.match(r"""\s*\[\s*["']""", values[0]):
        return [label.strip() for label in values[0].rstrip(", \t\r\n").split(",")]
    with suppress(ValueError, RecursionError):
        if all(isinstance(label, str) for label in json.loads(values[0])):
            return list(json.loads(values[0]))
    raise ParameterError(
        'labels looks like a list, and is not valid JSON of strings, as ["a cat", "a dog"] is'
    )


def parameter_error(error: ValidationError) -> ParameterError:
    problem = error.errors()[0]
    reason = "there is no such parameter" if problem["type"] == "extra_forbidden" else problem["msg"]
    return ParameterError(f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {reason}")
