"""Finds the images in a body: multipart, JSON, or one raw file. A string is only ever read as base64."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from multipart import MultipartError, MultipartSegment, PushMultipartParser, parse_options_header

from gcc_ray.errors import GCCRayError, NotAnImageError, ParameterError, RequestError, TooLargeError
from gcc_ray.images.files import EXTENSIONS, has_image_signature
from gcc_ray.protocols.http.base64_text import from_base64, image_in_text
from gcc_ray.protocols.http.json_parsing import parse_json, repeated
from gcc_ray.protocols.http.parameters import LABEL_MARKS, check_label_count, parse_parameters, split_labels
from gcc_ray.text import decode_text

MULTIPART = re.compile(rb"--([ -~]{1,200})\r\nContent-", re.IGNORECASE)
FILE_NAME = re.compile(rb"[^\0\r\n]*" + EXTENSIONS.pattern.encode() + rb"\s*", re.IGNORECASE)
# So many bytes of base64 take about 5 ms to decode.
HEAVY_TEXT = 2**21
# So many bytes of plain files take about as long to cut out of a form.
HEAVY_FILES = 2**24
# The most bytes in one part of a form that holds labels.
LABEL_BYTES = 2**20
WHAT_TO_SEND = (
    'send the file as the body, multipart files, or JSON: {"images": ["<base64 or data URL>", ...]}'
)


@dataclass(slots=True)
class Upload:
    name: str
    content: bytes | GCCRayError


@dataclass(slots=True)
class Part:
    """One field or file of a multipart form."""

    field: str
    filename: str
    data: bytes


class _PartParser(PushMultipartParser):  # type: ignore[misc]
    """A parser of forms that also takes multipart/mixed, whose parts need not be marked as form data."""

    def _create_segment(self, headers: list[tuple[str, str]]) -> MultipartSegment:
        return MultipartSegment(headers)


class Form(list[Upload]):
    """A body's images, with any labels, parameters and model's name that came with them."""

    labels: Sequence[str] = ()
    parameters: dict[str, Any] | None = None
    model: str | None = None

    @property
    def files(self) -> list[bytes | GCCRayError]:
        return [upload.content for upload in self]


def heavy_uploads(body: bytes) -> bool:
    """Whether parsing a body may hold the interpreter's lock for long. A raw file is not even copied."""
    if form := MULTIPART.match(body):
        first = body[form.end() : 2**12].partition(b"\r\n\r\n")[2]
        return len(body) > (HEAVY_FILES if has_image_signature(first) else HEAVY_TEXT)
    return len(body) > HEAVY_TEXT and not has_image_signature(body)


def parse_uploads(body: bytes, content_type: str, limit: int) -> Form:
    """Finds the images in a body by its content, since tools send images and JSON under any Content-Type."""
    kind, _, subtype = content_type.partition(";")[0].strip().lower().partition("/")
    if not body:
        raise RequestError("the body is empty; send an image, multipart files or JSON")
    form = subtype == "x-www-form-urlencoded"
    if form and not re.search(rb"[\0\r\n]", body) and (has_image_signature(body) or not body.isascii()):
        raise RequestError(
            "the file has lost bytes on the way, as it does with `curl -d`; use --data-binary @FILE"
        )
    if has_image_signature(body):
        return Form([Upload("image-0", body)])
    if opening := MULTIPART.match(body):
        return _multipart(body, opening[1].decode("latin-1"), limit)
    if kind == "multipart" and subtype:
        _, options = parse_options_header(content_type)
        if not options.get("boundary"):
            raise RequestError("the multipart Content-Type names no boundary")
        return _multipart(body, options["boundary"], limit)
    if not body.startswith(b"{") and (file := image_in_text(body)):
        return Form([Upload("image-0", file)])
    first = body[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    if subtype.endswith("json") or first in (b"{", b"[", b'"'):
        return _json(body, limit)
    if form and re.match(rb"[\w\[\]%.-]{1,64}=", body):
        raise RequestError(f"a URL-encoded form cannot hold an image; {WHAT_TO_SEND}")
    return Form([Upload("image-0", _why_not(body) if FILE_NAME.fullmatch(body[:4096]) else body)])


def _why_not(text: bytes) -> GCCRayError:
    """The error for a text that stands where an image should."""
    if FILE_NAME.fullmatch(text[:4096]):
        return NotAnImageError(
            "this is a file's name, not its content; with curl, put @ before it, as in -F image=@cat.jpg. "
            "Paths and links are never opened"
        )
    return NotAnImageError(
        f"this field {'holds no image' if text else 'is empty'}; send a file, base64 or a data URL"
    )


def check_count(images: int, limit: int) -> None:
    if images > limit:
        raise TooLargeError(f"a request may hold at most {limit} images")


def _json(body: bytes, limit: int) -> Form:
    document = parse_json(body, 4 * limit + LABEL_MARKS)
    if isinstance(document, str) and document.lstrip()[:1] in ("{", "["):
        raise ParameterError("the JSON is encoded twice, so it is one string; send the object itself")
    given = (
        [document[key] for key in document if key in ("images", "image")]
        if isinstance(document, dict)
        else []
    )
    if not given or not all(isinstance(value, str | list) for value in given):
        raise ParameterError('the JSON must be {"images": ["<base64 or data URL>", ...]} or {"image": "..."}')
    for name in document:
        _refuse_parameter(name)
        if name not in ("images", "image", "labels", "parameters", "model"):
            raise ParameterError(
                f"{name[:100]!r} is no field of the JSON, which has images, labels, parameters and model"
            )
    images = [image for value in given for image in (value if isinstance(value, list) else [value])]
    check_count(len(images), limit)
    wrong = NotAnImageError("an image must be a string of base64, or a data URL")
    form = Form(
        Upload(f"image-{i}", from_base64(x) if isinstance(x, str) else wrong) for i, x in enumerate(images)
    )
    form.labels = labels = document.get("labels", [])
    if not (isinstance(labels, list) and all(isinstance(label, str) for label in labels)):
        raise ParameterError("labels must be a list of strings")
    if document.get("parameters") is not None:
        form.parameters = parse_parameters(json.dumps(document["parameters"]).encode())
    form.model = document.get("model")
    if not isinstance(form.model, str | None):
        raise ParameterError("model must be a string: the name that it is served under")
    return form


def _multipart(body: bytes, boundary: str, limit: int) -> Form:
    uploads, labels, labels_are_a_file = Form(), list[str](), False
    for part in parts(body, boundary):
        if part.field == "labels" and not has_image_signature(part.data):
            labels_are_a_file |= bool(part.filename)
            labels += _labels(part)
            check_label_count(len(labels))
            continue
        if part.field == "parameters" and not has_image_signature(part.data):
            if uploads.parameters is not None:
                raise repeated("parameters")
            uploads.parameters = parse_parameters(part.data)
            continue
        if part.field == "model" and not (part.filename or has_image_signature(part.data)):
            if uploads.model is not None:
                raise repeated("model")
            uploads.model = part.data[:1000].decode(errors="replace").strip()
            continue
        name = part.filename or part.field or f"image-{len(uploads)}"
        file = part.data if has_image_signature(part.data) else image_in_text(part.data)
        if file or part.filename:
            uploads.append(Upload(name, file or part.data))
        else:
            _refuse_parameter(part.field)
            uploads.append(Upload(name, _why_not(part.data)))
        check_count(len(uploads), limit)
    uploads.labels = labels if labels_are_a_file else split_labels(labels)
    return uploads


def parts(body: bytes, boundary: str) -> Iterator[Part]:
    """Yields the parts of a multipart form that is all in memory."""
    try:
        # Any bytes are Latin-1, so a file whose name is not UTF-8 is still read.
        with _PartParser(boundary.encode("latin-1", "replace"), header_charset="latin-1") as parser:
            for event in parser.parse(body):
                if isinstance(event, MultipartSegment):
                    part = Part(_utf8(event.name), _utf8(event.filename).strip(), b"")
                elif event is None:
                    yield part
                else:
                    part.data += event
    except MultipartError as error:
        raise RequestError(f"the multipart body is broken or cut short: {error.args[0]}") from None


def _utf8(name: str | None) -> str:
    return (name or "").encode("latin-1").decode(errors="replace")


def _labels(part: Part) -> list[str]:
    """The labels in a part of a form. A field is one label, and a file has one on each line."""
    if len(part.data) > LABEL_BYTES:
        raise TooLargeError(f"a form's field or file of labels may hold at most {LABEL_BYTES >> 20} MiB")
    try:
        text = decode_text(part.data) if part.data else ""
    except UnicodeError:
        raise ParameterError("the labels are not UTF-8") from None
    if not part.filename:
        return [text]
    if part.filename.lower().endswith(".json"):
        return split_labels([text])
    return [line.strip() for line in text.splitlines() if line.strip()]


def one_model(first: str | None, second: str | None) -> str | None:
    """The model of a request that has two places to name it. Raises if they differ."""
    if None not in (first, second) and first != second:
        raise ParameterError(f"the request names two models, {first!r:.200} and {second!r:.200}; keep one")
    return second if first is None else first


def _refuse_parameter(name: str) -> None:
    """Raises if a field of the body has the name of one of the query's parameters."""
    if name in (
        "top_k",
        "deadline_ms",
        "exact",
        "agreement",
        "template",
        "encoding_format",
        "activation",
        "embedding",
        "normalize",
        "truncate",
        "threshold",
    ):
        raise ParameterError(f"{name} belongs in the query, not in the body")
