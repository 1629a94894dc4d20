"""Finds the images in a body: multipart, JSON, or one raw file. A string is only ever read as base64."""

import binascii
import json
import logging
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from typing import Any
from urllib.parse import unquote_to_bytes

from python_multipart import MultipartParser

from gcc_ray.errors import GCCRayError, NotAnImageError, ParameterError, RequestError, TooLargeError
from gcc_ray.images.files import has_image_signature
from gcc_ray.text import decode_text

# The parser logs each fault that it also raises.
logging.getLogger("python_multipart").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Upload:
    name: str
    content: bytes | GCCRayError


def parse_uploads(body: bytes, content_type: str, limit: int) -> list[Upload]:
    """The content has the last word: tools send images and JSON under any Content-Type."""
    header = _header("content-type", content_type)
    if not body:
        raise RequestError("the body is empty; send an image, multipart files or JSON")
    if has_image_signature(body):
        return [Upload("image-0", body)]
    if header.get_content_maintype() == "multipart":
        return _multipart(body, header.get_boundary(""), limit)
    if (
        header.get_content_subtype().endswith("json")
        or body[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] == b"{"
    ):
        return _json(body, limit)
    return [Upload("image-0", body)]


def check_count(images: int, limit: int) -> None:
    if images > limit:
        raise TooLargeError(f"a request may hold at most {limit} images")


def parse_json(body: bytes, most_marks: int, marks: bytes = b'[{",') -> Any:
    """Parsed, JSON can take thirty times its size, so the marks that begin a value are counted first."""
    if len(body) - len(body.translate(None, marks)) > most_marks:
        raise TooLargeError("the JSON holds more values than a request may")
    try:
        return json.loads(decode_text(body), strict=False)
    except (ValueError, RecursionError) as error:
        raise RequestError(f"the body is not valid JSON: {error}") from None


def from_base64(text: str) -> bytes | GCCRayError:
    """Standard or URL-safe, padded or not, wrapped in lines or not, bare or in a data URL."""
    with suppress(ValueError):
        return binascii.a2b_base64(text, strict_mode=True)  # The usual form needs none of the copies below.
    data = text.strip().encode(errors="replace")
    if data[:5].lower() == b"data:":
        kind, _, data = data.partition(b",")
        # Decoding escapes takes an object for each, and base64 needs few.
        if data.count(b"%") < 2**20:
            data = unquote_to_bytes(data)
        if not kind.lower().endswith(b";base64"):
            return data
    data = data.translate(bytes.maketrans(b"-_", b"+/"), b" \t\r\n").rstrip(b"=")
    try:
        return binascii.a2b_base64(data + b"=" * (-len(data) % 4), strict_mode=True)
    except binascii.Error:
        return NotAnImageError("not base64 or a data URL; paths and links are never opened")


def _json(body: bytes, limit: int) -> list[Upload]:
    document = parse_json(body, 4 * limit + 10_000)
    images = document.get("images") if isinstance(document, dict) else None
    if not isinstance(images, list):
        raise ParameterError('the JSON must be {"images": ["<base64 or data URL>", ...]}')
    for name in document:
        _refuse_parameter(name)
    check_count(len(images), limit)
    wrong = NotAnImageError("an image must be a string of base64, or a data URL")
    return [
        Upload(f"image-{i}", from_base64(x) if isinstance(x, str) else wrong) for i, x in enumerate(images)
    ]


def _multipart(body: bytes, boundary: str, limit: int) -> list[Upload]:
    if not boundary:
        raise RequestError("the multipart Content-Type names no boundary")
    form = _Form(limit)
    try:
        parser = MultipartParser(boundary, form.callbacks())
        # Text before the first boundary is allowed, and means nothing.
        parser.write(body[max(body.find(b"--" + boundary.encode("latin-1")), 0) :])
    except ValueError as error:
        raise RequestError(f"the multipart body is broken: {error}") from None
    if not form.ended:
        raise RequestError("the multipart body is cut short: it has no closing boundary")
    return form.uploads


class _Form:
    """Collects parts in memory. Starlette's form would spool them to disk, and read some as text."""

    def __init__(self, limit: int) -> None:
        self.uploads: list[Upload] = []
        self.ended = False
        self._limit, self._parts = limit, 0
        self._field, self._value, self._disposition, self._data = (bytearray() for _ in range(4))

    def callbacks(self) -> Any:
        return {
            "on_header_field": lambda data, start, end: self._field.extend(data[start:end]),
            "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
            "on_part_data": lambda data, start, end: self._data.extend(data[start:end]),
            "on_header_end": self._end_header,
            "on_part_end": self._end_part,
            "on_end": lambda: setattr(self, "ended", True),
        }

    def _end_header(self) -> None:
        if self._field.lower() == b"content-disposition":
            self._disposition[:] = self._value[:4096]
        self._field.clear()
        self._value.clear()

    def _end_part(self) -> None:
        header = _header("content-disposition", self._disposition.decode(errors="replace"))
        filename, data = header.get_filename(), bytes(self._data)
        field = str(header.get_param("name", "", "content-disposition"))
        if filename or has_image_signature(data):
            name = (filename or field or f"image-{len(self.uploads)}").encode(errors="replace").decode()
            self.uploads.append(Upload(name, data))
        else:
            _refuse_parameter(field)
        self._parts += 1
        check_count(max(len(self.uploads), self._parts - 64), self._limit)
        self._disposition.clear()
        self._data.clear()


def _refuse_parameter(name: str) -> None:
    if name in ("top_k", "deadline_ms", "exact"):
        raise ParameterError(f"{name} belongs in the query, not in the body")


def _header(name: str, value: str) -> Message:
    message = Message()
    message[name] = value
    return message
