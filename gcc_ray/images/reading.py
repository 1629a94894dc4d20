"""Opens the formats that people send, by their content."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Self

import imagecodecs
import numpy as np
import pi_heif
from PIL import ExifTags, Image, ImageFile, UnidentifiedImageError
from tifffile import TiffPage

from gcc_ray.codes.base import Array
from gcc_ray.config import Settings
from gcc_ray.errors import DamagedImageError, GCCRayError, NotAnImageError, TooLargeError, one_line
from gcc_ray.images.colour import to_srgb
from gcc_ray.images.depth import eight_bits
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.repair import repaired
from gcc_ray.images.tiffs import bytes_needed, deep_page, read_page
from gcc_ray.images.unsupported import unsupported_kind

pi_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
# `open_image` applies the limit that is configured, in place of Pillow's lower one.
Image.MAX_IMAGE_PIXELS = None

# Pillow knows many more, some of which run other programs. MPO opens as JPEG.
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "HEIF", "PPM", "JPEG2000")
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
# What a pixel of the usual formats may take to decode. A dearer one counts as more than one against the limit.
BYTES_A_PIXEL = 8


@dataclass(frozen=True)
class Reading:
    """The settings of the same names."""

    fast_jpeg: bool = False
    ignore_colour_profiles: bool = False
    bit_depth: int | None = None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.fast_jpeg, settings.ignore_colour_profiles, settings.bit_depth)


@dataclass(frozen=True)
class Opened:
    """A file of which only the header has been read. Decoding it will cost as much as `weight` pixels."""

    data: bytes
    header: ImageFile.ImageFile | TiffPage
    weight: int


def open_image(data: bytes, max_megapixels: float) -> Opened:
    """Reads the header only, so the size is known before any memory is spent on pixels."""
    if not data:
        raise NotAnImageError("the file is empty")
    with _as_our_errors(data):
        if data.startswith(b"GIF8"):
            # Opening a GIF may already fill a canvas.
            _checked_pixels(_gif_extent(data), 0, max_megapixels)
        if data.startswith((b"II", b"MM")) and (page := deep_page(data)) is not None:
            size = page.imagewidth, page.imagelength
            return Opened(data, page, _checked_pixels(size, bytes_needed(page), max_megapixels))
        try:
            image = _open(data)
        except ValueError:
            if not (data.startswith(b"\x89PNG") and (whole := repaired(data))):
                raise
            image = _open(data := whole)
        # OpenJPEG holds each sample as 32 bits, beside two copies of the result.
        needed = 6 * len(image.getbands()) * image.width * image.height if image.format == "JPEG2000" else 0
        return Opened(data, image, _checked_pixels(image.size, needed, max_megapixels))


def read_pixels(opened: Opened, preprocessing: Preprocessing, reading: Reading | None = None) -> Array:
    """The first frame, upright, in sRGB, at the model's size: uint8 (channels, height, width)."""
    reading = reading or Reading()
    side = draft_side(preprocessing, reading)
    with _as_our_errors(opened.data):
        if isinstance(opened.header, TiffPage):
            image = read_page(opened.header, reading.bit_depth)
        else:
            try:
                image = _decode(opened.header, opened.data, side, reading.bit_depth)
            except (OSError, ValueError):
                opened.header.close()
                if not (whole := repaired(opened.data)):
                    raise
                image = _decode(_open(whole), whole, side, reading.bit_depth)
        turn = _turn(image)
        image = to_srgb(image, not reading.ignore_colour_profiles)
        return preprocessing.pixels(image if turn is None else image.transpose(turn))


def draft_side(preprocessing: Preprocessing, reading: Reading) -> int:
    """A JPEG is decoded at 1/2, 1/4 or 1/8 of its size, if that leaves so many pixels each way.

    With eight times those that are needed, the difference is lost in rounding.
    """
    return max(preprocessing.box) * (1 if reading.fast_jpeg else 8)


def _open(data: bytes) -> ImageFile.ImageFile:
    return Image.open(BytesIO(data), formats=FORMATS)


def _decode(image: ImageFile.ImageFile, data: bytes, side: int, bit_depth: int | None) -> Image.Image:
    """With 8 bits a sample."""
    if image.format in ("JPEG", "MPO"):
        image.draft(None, (side, side))
    elif image.format == "PPM" and image.mode != "F" and data[1] in b"56":
        return _netpbm(image, data, bit_depth)
    elif (
        image.format == "PNG" and bit_depth and data[24:26] == b"\x10\x02"
    ):  # Pillow keeps only the high byte.
        return _like(image, eight_bits(imagecodecs.png_decode(data)[..., :3], bit_depth))
    image.load()
    if not (image.mode.startswith("I") or image.mode == "F"):
        return image
    values = np.asarray(image)
    grey = _like(image, eight_bits(values, 16 if image.format == "PPM" and image.mode == "I" else bit_depth))
    if isinstance(clear := grey.info.pop("transparency", None), int):
        grey.putalpha(Image.fromarray(values != clear).convert("L"))
    return grey


def _netpbm(image: ImageFile.ImageFile, data: bytes, bit_depth: int | None) -> Image.Image:
    """Unless white is 255, Pillow would decode it in Python, for minutes."""
    decoder, _, offset, arguments = image.tile[0]
    white = arguments[-1] if decoder == "ppm" and isinstance(arguments, tuple) else 65535
    if decoder == "raw" and image.mode != "I":
        image.load()
        return image
    shape = (image.height, image.width, 3)[: 2 + (image.mode == "RGB")]
    values = np.frombuffer(data, "u1" if white < 256 else ">u2", int(np.prod(shape)), offset).reshape(shape)
    white = 2**bit_depth - 1 if bit_depth and white == 65535 else white
    return Image.fromarray(
        (np.arange(65536).clip(max=white) * (255 / white)).round().astype(np.uint8)[values]
    )


def _like(image: Image.Image, pixels: Array) -> Image.Image:
    other = Image.fromarray(pixels)
    other.info = dict(image.info)
    return other


def _turn(image: Image.Image) -> Image.Transpose | None:
    # Damaged EXIF is common, and no reason to refuse the pixels.
    with suppress(Exception):
        return UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    return None


def _checked_pixels(size: tuple[int, int], needed: int, max_megapixels: float) -> int:
    """The pixels that an image counts as, if it takes so many bytes to decode. Raises beyond the limit."""
    width, height = size
    weight = max(width * height, needed // BYTES_A_PIXEL)
    if weight > max_megapixels * 1e6 or max(size) > LONGEST_SIDE:
        dear = f", which in its format count as {weight / 1e6:.0f} megapixels" * (weight > width * height)
        raise TooLargeError(
            f"the image has {width} x {height} pixels{dear}; the limits are {max_megapixels:g} megapixels "
            f"and {LONGEST_SIDE} a side"
        )
    return weight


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
def _as_our_errors(data: bytes) -> Iterator[None]:
    try:
        yield
    except GCCRayError:
        raise
    except MemoryError:
        raise TooLargeError("there is not enough memory to decode the image") from None
    except Exception as error:  # Decoders raise anything from SyntaxError to struct.error.
        if kind := unsupported_kind(data):
            raise NotAnImageError(
                f"the file is {kind}, which is not read; send a JPEG, PNG or TIFF"
            ) from None
        if isinstance(error, UnidentifiedImageError):
            formats = "JPEG, PNG, WebP, GIF, BMP, TIFF, HEIC, AVIF, PPM or JPEG 2000"
            raise NotAnImageError(f"not a readable {formats} image") from None
        raise DamagedImageError(f"the image is truncated or damaged ({one_line(error)})") from None
