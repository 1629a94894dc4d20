"""Splits a multipart form that is all in memory. A streaming parser takes as long as decoding a small JPEG."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from email.message import Message

from gcc_ray.errors import RequestError

HEADERS = re.compile(rb"(?:[!#-'*+.^-`|~0-9A-Za-z-]+:[^\r]*\r\n)*+\r\n")
DISPOSITION = re.compile(rb"\r\ncontent-disposition:[ \t]*([^\r]{0,4096})", re.IGNORECASE)
# As browsers and HTTP libraries write it, with nothing that is escaped or needs to be.
USUAL = re.compile(r'form-data; name="([^"\\<]*)"(?:; filename="([^"\\<]*)")?')
# The most bytes of one part's headers, and the most times that a boundary may turn up inside one part.
MOST_HEAD, MOST_LOOKALIKES = 2**16, 1000
# In one header. The standard library's parser may read all of it again for each.
MOST_SEMICOLONS = 32


@dataclass(slots=True)
class Part:
    field: str
    filename: str | None
    data: bytes


def parts(body: bytes, boundary: str) -> Iterator[Part]:
    """Yields the parts of a form. Text before the first boundary and after the last is ignored."""
    if not boundary:
        raise RequestError("the multipart Content-Type names no boundary")
    opening = b"--" + boundary.encode("latin-1", "replace")
    if (at := body.find(opening)) < 0:
        raise _cut_short()
    at += len(opening)
    while not body.startswith(b"--", at):
        if not body.startswith(b"\n", at) and body.find(b"\r\n\r\n", at) < 0:
            raise _cut_short()
        if not (body.startswith(b"\r\n", at) and (head := HEADERS.match(body, at + 2, at + MOST_HEAD))):
            raise RequestError(f"the multipart body is broken: headers with CRLF should begin at byte {at}")
        end = _end(body, b"\r\n" + opening, head.end() - 2)  # An empty part may have no line of its own.
        disposition = DISPOSITION.search(body, at, head.end())
        names = _names(disposition[1].decode(errors="replace") if disposition else "")
        yield Part(*names, body[head.end() : end])
        at = end + 2 + len(opening)


def boundary_of(content_type: str) -> str:
    return _header("content-type", content_type).get_boundary("")


def _end(body: bytes, delimiter: bytes, at: int) -> int:
    for _ in range(MOST_LOOKALIKES):
        if (at := body.find(delimiter, at)) < 0:
            raise _cut_short()
        if body.startswith((b"\r\n", b"--"), at + len(delimiter)):
            return at
        at += len(delimiter)
    raise RequestError("the multipart body is broken: a part holds its boundary")


def _names(disposition: str) -> tuple[str, str | None]:
    """The field's name and the file's name in a Content-Disposition header."""
    if usual := USUAL.fullmatch(disposition):
        return usual[1], usual[2] and usual[2].strip()
    header = _header("content-disposition", disposition)
    return str(header.get_param("name", "", "content-disposition")), header.get_filename()


def _header(name: str, value: str) -> Message:
    if value.count(";") > MOST_SEMICOLONS:
        raise RequestError(f"the multipart body is broken: a {name} has too many parameters")
    message = Message()
    message[name] = value
    return message


def _cut_short() -> RequestError:
    return RequestError("the multipart body is cut short: it has no closing boundary")
