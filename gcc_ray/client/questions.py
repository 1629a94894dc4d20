"""The arguments of the clients' methods, checked and turned into what a request carries."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from gcc_ray.client.files import Images
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Embedding, Prediction

Answer = TypeVar("Answer", Prediction, Embedding)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class ImageQuestion(Generic[Answer]):
    """What a call asks about each of its images. `fields` are the parts of the form beside those."""

    path: str
    images: Images
    answer_type: type[Answer]
    query: dict[str, Any]
    headers: dict[str, str]
    fields: Sequence[tuple[str, tuple[str | None, bytes]]] = ()


@dataclass(frozen=True)
class TextQuestion:
    """A call for the vectors of some texts."""

    texts: list[str]
    query: dict[str, Any]
    headers: dict[str, str]


def ask_for_classes(
    images: Images,
    top_k: int = 5,
    *,
    deadline_ms: float | None = None,
    exact: bool = False,
    labels: Sequence[str] | None = None,
    template: str | None = None,
    agreement: float | None = None,
    activation: str | None = None,
    embedding: bool = False,
    truncate: bool = False,
    model: str | None = None,
    request_id: str | None = None,
) -> ImageQuestion[Prediction]:
    query = {
        "top_k": top_k,
        "deadline_ms": deadline_ms,
        "exact": exact,
        "template": template,
        "agreement": agreement,
        "activation": activation,
        "model": model,
    }
    if embedding:
        query |= {"embedding": True, "encoding_format": "base64"}
    if truncate:
        query["truncate"] = True
    labels = _labels(labels)
    filename = "label" if len(labels) == 1 else None  # As a file, a lone label is not split at its commas.
    fields = [("labels", (filename, label.encode(errors="replace"))) for label in labels]
    return ImageQuestion("/v1/classify", images, Prediction, query, _headers(request_id), fields)


def ask_for_outputs(
    images: Images,
    parameters: Mapping[str, Any] | None = None,
    *,
    deadline_ms: float | None = None,
    exact: bool = False,
    agreement: float | None = None,
    model: str | None = None,
    request_id: str | None = None,
) -> ImageQuestion[Prediction]:
    query = {"deadline_ms": deadline_ms, "exact": exact, "agreement": agreement, "model": model}
    return ImageQuestion(
        "/v1/predict", images, Prediction, query, _headers(request_id), _parameters(parameters)
    )


def ask_for_objects(
    images: Images,
    threshold: float | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    deadline_ms: float | None = None,
    exact: bool = False,
    agreement: float | None = None,
    model: str | None = None,
    request_id: str | None = None,
) -> ImageQuestion[Prediction]:
    query = {
        "threshold": threshold,
        "deadline_ms": deadline_ms,
        "exact": exact,
        "agreement": agreement,
        "model": model,
    }
    return ImageQuestion(
        "/v1/detect", images, Prediction, query, _headers(request_id), _parameters(parameters)
    )


def ask_for_vectors(
    images: Images,
    *,
    deadline_ms: float | None = None,
    normalize: bool = False,
    model: str | None = None,
    request_id: str | None = None,
) -> ImageQuestion[Embedding]:
    query = {"deadline_ms": deadline_ms, "encoding_format": "base64", "model": model}
    if normalize:
        query["normalize"] = True
    return ImageQuestion("/v1/embed", images, Embedding, query, _headers(request_id))


def ask_for_text_vectors(
    texts: str | Iterable[str],
    *,
    normalize: bool = False,
    truncate: bool = False,
    model: str | None = None,
    request_id: str | None = None,
) -> TextQuestion:
    # This route normalises unless it is told not to.
    query = {"normalize": bool(normalize), "model": model}
    if truncate:
        query["truncate"] = True
    return TextQuestion([texts] if isinstance(texts, str) else list(texts), query, _headers(request_id))


def arguments_of(
    function: Callable[Arguments, object],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Arguments], Result]]:
    """Gives a method that passes its arguments on to a function that function's signature.

    Type checkers, editors and `help` then show the arguments as the method's own.
    """

    def decorate(method: Callable[..., Result]) -> Callable[Concatenate[Any, Arguments], Result]:
        own = signature(method)
        parameters = [own.parameters["self"], *signature(function).parameters.values()]
        method.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        return method

    return decorate


def header_value(name: str, value: object) -> str:
    text = str(value).strip()
    if not (text.isascii() and text.isprintable()):
        raise ConfigError(f"{name} must be printable ASCII")
    return text


def _headers(request_id: str | None) -> dict[str, str]:
    return {} if request_id is None else {"X-Request-ID": header_value("request_id", request_id)}


def _parameters(parameters: Mapping[str, Any] | None) -> list[tuple[str, tuple[None, bytes]]]:
    try:
        return (
            [("parameters", (None, json.dumps(dict(parameters), allow_nan=False).encode()))]
            if parameters
            else []
        )
    except (TypeError, ValueError) as error:
        raise ConfigError(f"parameters must be a dictionary that JSON can hold: {error}") from None


def _labels(labels: Sequence[str] | None) -> list[str]:
    if labels is None:
        return []
    listed = list(labels)
    if isinstance(labels, str) or not listed or not all(isinstance(label, str) for label in listed):
        raise ConfigError("labels must be a list of at least one string")
    return listed
