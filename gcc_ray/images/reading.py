"""Opens the formats that people send, by their content."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO

import pi_heif
from PIL import ExifTags, Image, UnidentifiedImageError

from gcc_ray.codes.base import Array
from gcc_ray.errors import DamagedImageError, GCCRayError, NotAnImageError, TooLargeError, one_line
from gcc_ray.images.colour import to_srgb
from gcc_ray.images.preprocessing import Preprocessing

pi_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
# `open_image` applies the limit that is configured, in place of Pillow's lower one.
Image.MAX_IMAGE_PIXELS = None

# Pillow knows many more, some of which run other programs. MPO opens as JPEG.
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "HEIF")
UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# Pillow keeps a pointer for each row and a filter for each column, so a long line costs more than its pixels.
LONGEST_SIDE = 2**20


def open_image(data: bytes, max_megapixels: float) -> Image.Image:
    """Reads the header only, so the size is known before any memory is spent on pixels."""
    if not data:
        raise NotAnImageError("the file is empty")
    with _as_our_errors():
        if data.startswith(b"GIF8"):
            # Opening a GIF may already fill a canvas.
            _check_size(_gif_extent(data), max_megapixels)
        image = Image.open(BytesIO(data), formats=FORMATS)
    _check_size(image.size, max_megapixels)
    return image


def read_pixels(image: Image.Image, preprocessing: Preprocessing, fast_jpeg: bool = False) -> Array:
    """The first frame, upright, in sRGB, at the model's size: uint8 (channels, height, width)."""
    with _as_our_errors():
        # A JPEG can be decoded at 1/2, 1/4 or 1/8 of its size. With eight times the pixels that are
        # needed each way, the difference is lost in rounding.
        side = max(preprocessing.resized(1, 1)) * (1 if fast_jpeg else 8)
        if image.format in ("JPEG", "MPO"):
            image.draft(None, (side, side))
        image.load()
        turn = _turn(image)
        image = to_srgb(image)
        return preprocessing.pixels(image if turn is None else image.transpose(turn))


def _turn(image: Image.Image) -> Image.Transpose | None:
    # Damaged EXIF is common, and no reason to refuse the pixels.
    with suppress(Exception):
        return UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    return None


def _check_size(size: tuple[int, int], max_megapixels: float) -> None:
    width, height = size
    if width * height > max_megapixels * 1e6 or max(size) > LONGEST_SIDE:
        raise TooLargeError(
            f"the image has {width} x {height} pixels; the limits are {max_megapixels:g} megapixels "
            f"and {LONGEST_SIDE} a side"
        )


def _gif_extent(data: bytes) -> tuple[int, int]:
    """How far a GIF's first frame reaches, which can be beyond the size in its header."""
    at = 13 + (3 << (data[10] & 7) + 1 if data[10] & 128 else 0)
    while data[at] != ord(","):
        at += 1
        if data[at - 1] == ord("!"):
            at += 1
            while data[at]:
                at += data[at] + 1
    left, top, width, height = (int.from_bytes(data[i : i + 2], "little") for i in range(at + 1, at + 9, 2))
    return left + width, top + height


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
    except GCCRayError:
        raise
    except UnidentifiedImageError:
        raise NotAnImageError("not a readable JPEG, PNG, WebP, GIF, BMP, TIFF, HEIC or AVIF image") from None
    except MemoryError:
        raise TooLargeError("there is not enough memory to decode the image") from None
    except Exception as error:  # Decoders raise anything from SyntaxError to struct.error.
        raise DamagedImageError(f"the image is truncated or damaged ({one_line(error)})") from None
