"""Turns what a caller passes into files to upload."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import TextIOBase
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from gcc_ray.errors import GCCRayError, NotAnImageError, UnreadableFileError

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from PIL.Image import Image

Unnamed: TypeAlias = (
    "str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes] | Image | NDArray[Any]"
)
ImageLike: TypeAlias = "Unnamed | File | tuple[object, Unnamed]"
Images: TypeAlias = "ImageLike | Iterable[ImageLike]"

# A request of this size is well within the service's default limits, and within its timeout on a CPU.
MOST_BYTES = 16 * 2**20
LINK = re.compile(r"[a-zA-Z][\w+.-]+://")


@dataclass(frozen=True)
class File:
    """An image as it is uploaded. One that could not be read has the error as its content."""

    name: str
    content: bytes | GCCRayError


def chunks(images: Images, most_images: int) -> Iterator[list[File]]:
    """Yields one request's files at a time, and reads them only when their turn comes."""
    many: Any = [images] if _is_single(images) else images
    chunk: list[File] = []
    size = 0
    for index, image in enumerate(many):
        file = _file(image, index)
        length = len(file.content) if isinstance(file.content, bytes) else 0
        if chunk and size + length > MOST_BYTES:
            yield chunk
            chunk, size = [], 0
        chunk.append(file)
        size += length
        if len(chunk) == most_images:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _file(image: Any, index: int) -> File:
    if isinstance(image, tuple) and len(image) == 2:
        name, image = str(image[0]), image[1]
    else:
        name = _name(image, index)
    if isinstance(image, File):
        return image
    return File(name.encode(errors="replace").decode(), _content(image))


def _is_single(images: Any) -> bool:
    """Whether the caller passed one image, which may have a name."""
    if isinstance(images, tuple) and len(images) == 2:
        return not isinstance(images[1], tuple) and _is_name(*images)
    return _is_image(images) or not (isinstance(images, Iterable) or hasattr(images, "__getitem__"))


def _is_name(first: Any, second: Any) -> bool:
    """Whether the first of a pair is the second's name. It is not if it is plainly another image."""
    if not isinstance(first, str):
        return not (isinstance(first, tuple) or _is_image(first))
    if first.startswith("data:"):
        return False
    if not os.path.isfile(first):  # noqa: PTH113 (A name may be too long for `Path.is_file`.)
        return True
    if isinstance(second, bytes):
        return Path(first).read_bytes() == second
    if isinstance(second, str | os.PathLike) and Path(first) == Path(second):
        return True
    return first == _name(second, 0)


def _is_image(given: Any) -> bool:
    plain = isinstance(given, str | os.PathLike | bytes | bytearray | memoryview)
    return plain or hasattr(given, "read") or hasattr(given, "getpixel") or getattr(given, "ndim", 4) < 4


def _name(image: Any, index: int) -> str:
    path = getattr(image, "name", None) if hasattr(image, "read") else image
    is_path = isinstance(path, os.PathLike) or (isinstance(path, str) and not path.startswith("data:"))
    return Path(path).name if is_path else f"image-{index}"  # type: ignore[arg-type]


def _content(image: Any) -> bytes | GCCRayError:
    if isinstance(image, bytes | bytearray | memoryview):
        return bytes(image)
    if isinstance(image, str) and image.startswith("data:") and "," in image:
        return image.encode(errors="replace")
    if isinstance(image, str) and LINK.match(image):
        return UnreadableFileError("links are not fetched; download the image, and pass its bytes")
    if isinstance(image, TextIOBase):
        return UnreadableFileError("the file is open as text; open it with 'rb'")
    try:
        if isinstance(image, str | os.PathLike):
            return Path(image).read_bytes()
        if hasattr(image, "read"):
            if content := bytes(image.read()):
                return content
            return UnreadableFileError("the file is empty, or at its end; seek(0) first")
    except (OSError, ValueError, TypeError) as error:
        return UnreadableFileError(f"cannot read the file: {getattr(error, 'strerror', None) or error}")
    try:
        from gcc_ray.client.pixels import encode

        return encode(image)
    except ImportError as error:
        return NotAnImageError(
            f"sending a {type(image).__name__} needs {error.name}; install numpy and pillow"
        )
    except (OSError, ValueError, TypeError) as error:
        return NotAnImageError(f"cannot send this {type(image).__name__}: {error}")
