"""A request's query, and the errors of its parameters."""

import re
from functools import lru_cache
from typing import Annotated, Any, TypeVar, cast
from urllib.parse import parse_qsl

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import Request

from gcc_ray.errors import ParameterError, RequestError, TooLargeError
from gcc_ray.outputs import Urgency
from gcc_ray.protocols.http.json_parsing import parse_json, unique

# The highest that --max-labels can be.
MOST_LABELS = 10_000
# The marks in JSON that so many labels or texts may take: quotes, a comma, and some punctuation of their own.
LABEL_MARKS = 8 * MOST_LABELS
# The most bytes of a request's parameters for a postprocess.
PARAMETER_BYTES = 2**16
# The bytes of the longest query that is cached.
LONGEST_CACHED = 4096

Truncate = Annotated[
    bool, Field(description="Cut a text that is longer than the model's context, which is otherwise refused.")
]


class ModelQuery(Urgency):
    model_config = ConfigDict(extra="forbid", frozen=True)

    model: Annotated[str | None, Field(description="A served name. Unset, it is the first model.")] = None


Query = TypeVar("Query", bound=ModelQuery)
Body = TypeVar("Body", bound=BaseModel)


def parse_query(kind: type[Query], query: bytes) -> Query:
    """Parses and checks a query. Callers repeat theirs, so the short ones are cached."""
    parse = _cached if len(query) <= LONGEST_CACHED else _parsed
    return cast(Query, parse(kind, query))


def _parsed(kind: type[ModelQuery], query: bytes) -> ModelQuery:
    try:
        pairs = parse_qsl(query.decode(), keep_blank_values=True, errors="strict")
        given = unique([(name, value) for name, value in pairs if name != "labels"])
        if labels := [value for name, value in pairs if name == "labels"]:
            given["labels"] = split_labels(labels)
        return kind.model_validate(given)
    except UnicodeError:
        raise ParameterError("the query is not UTF-8") from None
    except ValidationError as error:
        raise parameter_error(error) from None


_cached = lru_cache(256)(_parsed)


async def refuse_repeats(request: Request) -> None:
    """Raises if the query of one of FastAPI's routes repeats a parameter. FastAPI would take the last."""
    unique(request.query_params.multi_items())


def with_query(body: Body, query: ModelQuery) -> Body:
    """Adds a query's values to those of a body that has fields of the same names. Raises if the two differ."""
    in_body = body.model_dump(include=query.model_fields_set, exclude_unset=True, exclude_none=True)
    in_query = query.model_dump(include=set(type(body).model_fields), exclude_unset=True)
    for name, value in in_body.items():
        if in_query[name] != value:
            raise ParameterError(
                f"{name} is {in_query[name]!r:.200} in the query and {value!r:.200} in the body; keep one"
            )
    return body.model_copy(update=in_query)


def split_labels(values: list[str]) -> list[str]:
    """The labels of a field that may be repeated. A lone one is a JSON list, or else is split at its commas."""
    if len(values) != 1:
        return values
    if not re.match(r"""\s*\[\s*["']""", values[0]):
        labels = values[0].rstrip(", \t\r\n").split(",", MOST_LABELS)
        check_label_count(len(labels))
        return [label.strip() for label in labels]
    wrong = 'labels looks like a list, and is not valid JSON of strings, as ["a cat", "a dog"] is'
    try:
        labels = parse_json(values[0].encode(errors="replace"), LABEL_MARKS)
    except TooLargeError:
        raise
    except RequestError:
        raise ParameterError(wrong) from None
    if not all(isinstance(label, str) for label in labels):
        raise ParameterError(wrong)
    return list(labels)


def parse_parameters(text: bytes) -> dict[str, Any]:
    """Parses the parameters for a model's postprocess."""
    if len(text) > PARAMETER_BYTES:
        raise TooLargeError(f"parameters may hold at most {PARAMETER_BYTES >> 10} KiB")
    try:
        parameters = parse_json(text, PARAMETER_BYTES)
    except (TooLargeError, ParameterError):
        raise
    except RequestError:
        parameters = None
    if not isinstance(parameters, dict):
        raise ParameterError('parameters must be a JSON object, as {"threshold": 0.5} is')
    return parameters


def check_label_count(labels: int) -> None:
    """Raises if there are more labels than any model may take. The model's own limit is checked later."""
    if labels > MOST_LABELS:
        raise ParameterError(
            f"a request may hold at most --max-labels labels, and this has over {MOST_LABELS}"
        )


def parameter_error(error: ValidationError) -> ParameterError:
    problem = error.errors()[0]
    reason = "there is no such parameter" if problem["type"] == "extra_forbidden" else problem["msg"]
    return ParameterError(f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {reason}")
