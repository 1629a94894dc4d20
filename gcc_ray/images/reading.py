"""Opens the formats that people send, by their content."""

import errno
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import NamedTuple, Self

import imagecodecs
import numpy as np
import pi_heif
from PIL import ExifTags, Image, ImageFile, UnidentifiedImageError
from tifffile import TiffPage

from gcc_ray.codes.base import Array
from gcc_ray.config.settings import Settings
from gcc_ray.errors import (
    DamagedImageError,
    GCCRayError,
    NotAnImageError,
    TooLargeError,
    UnavailableError,
    one_line,
)
from gcc_ray.images.colour import conversion_to_srgb
from gcc_ray.images.depth import eight_bits, is_dark
from gcc_ray.images.jpeg import Jpeg, ordinary_jpeg
from gcc_ray.images.nclx import stated_nclx
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.repair import repaired
from gcc_ray.images.resizing import TURNS, StoredImage, Turn, model_pixels
from gcc_ray.images.tiffs import bytes_needed, first_page, is_deep, read_page
from gcc_ray.images.unsupported import unsupported, unsupported_kind

pi_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
# Or Pillow would open each format's module for the first such file, and might be out of files by then.
Image.init()
# `open_image` applies the limit that is configured, in place of Pillow's lower one.
Image.MAX_IMAGE_PIXELS = None

# Pillow knows many more, some of which run other programs. MPO opens as JPEG.
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "HEIF", "PPM", "JPEG2000")
JPEGS = "JPEG", "MPO"
# A JPEG can be decoded at 1/2, 1/4 or 1/8 of its size, which moves sharp edges between saturated colours by a few
# levels. So by default that is done only to save memory, and must leave this many times the model's side.
OVERSAMPLING = 8
# It must also leave this many pixels each way, however small the model's side is.
LEAST_REDUCED_SIDE = 2500
# Pillow keeps a pointer for each row and a filter for each column, so a long line costs more than its pixels.
LONGEST_SIDE = 2**20
# What a pixel of the usual formats may take to decode. A dearer one counts as more than one against the limit.
BYTES_PER_PIXEL = 8
# The errors of a system call that say nothing of the file.
SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOSPC, errno.EAGAIN

Header = Jpeg | ImageFile.ImageFile | TiffPage


@dataclass(frozen=True)
class Reading:
    """The settings that decide how a file is read. `Settings` describes each."""

    fast_jpeg: bool = False
    ignore_colour_profiles: bool = False
    bit_depth: int | None = None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.fast_jpeg, settings.ignore_colour_profiles, settings.bit_depth)


class Opened(NamedTuple):
    """A file of which only the header has been read. Decoding it will cost as much as `weight` pixels."""

    data: bytes
    header: Header
    weight: int


def open_image(data: bytes, max_megapixels: float) -> Opened:
    """Opens a file and reads only its header, so that the size is known before any memory is spent on pixels."""
    if not data:
        raise NotAnImageError("the file is empty")
    if jpeg := ordinary_jpeg(data):
        return Opened(data, jpeg, _checked_pixels(jpeg.size, 0, max_megapixels))
    try:
        if data.startswith(b"GIF8"):
            # Opening a GIF may already fill a canvas.
            _checked_pixels(_gif_extent(data), 0, max_megapixels)
        page = first_page(data) if data.startswith((b"II", b"MM")) else None
        if page is not None and is_deep(page):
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
    except Exception as error:
        raise _as_our_error(error, data) from None


class Photo(NamedTuple):
    """A model's input, with the upright width and height of the file that it is from, if it is from one."""

    pixels: Array
    size: tuple[int, int] | None = None


def read_pixels(opened: Opened, preprocessing: Preprocessing, reading: Reading | None = None) -> Array:
    """Decodes the first frame: upright, in sRGB and at the model's size, as uint8 (channels, height, width)."""
    return read_photo(opened, preprocessing, reading or Reading()).pixels


def read_photo(opened: Opened, preprocessing: Preprocessing, reading: Reading) -> Photo:
    needed = max(preprocessing.box)
    side = needed if reading.fast_jpeg else max(OVERSAMPLING * needed, LEAST_REDUCED_SIDE)
    try:
        decoded = _decoded(opened.header, opened.data, side, reading.bit_depth)
        profile = None if reading.ignore_colour_profiles else _profile(opened, decoded.image)
        convert = conversion_to_srgb(decoded.image, profile)
        # Converting colours after the resize is far quicker, and moves saturated edges by ten levels or more.
        late = reading.fast_jpeg and isinstance(opened.header, Jpeg) and opened.header.mode == "RGB"
        return Photo(model_pixels(decoded, preprocessing, convert, late), decoded.upright_size)
    except Exception as error:
        raise _as_our_error(error, opened.data) from None


def _profile(opened: Opened, decoded: Image.Image) -> object:
    """What a file says of its colours: code points, an ICC profile, or nothing."""
    if isinstance(opened.header, Image.Image) and (nclx := stated_nclx(opened.header, opened.data)):
        return nclx
    return decoded.info.get("icc_profile")


def _decoded(header: Header, data: bytes, side: int, bit_depth: int | None) -> StoredImage:
    if isinstance(header, TiffPage):
        image = read_page(header, bit_depth)
        return StoredImage(image, image.size, _turn(image))
    if isinstance(header, Jpeg):
        # Pillow opens a file that it must reduce or invert, or say what is wrong with.
        if header.mode != "CMYK" and min(header.size) < 2 * side:
            with suppress(ValueError):
                image = header.decode(data)
                image.info["icc_profile"] = header.profile
                return StoredImage(image, image.size, TURNS.get(header.orientation, TURNS[1]))
        header = _open(data)
    size = header.size
    try:
        image = _decode(header, data, side, bit_depth)
    except (OSError, ValueError):
        header.close()
        if not (whole := repaired(data)):
            raise
        image = _decode(_open(whole), whole, side, bit_depth)
    return StoredImage(image, size if image.format in JPEGS else image.size, _turn(image))


def _open(data: bytes) -> ImageFile.ImageFile:
    return Image.open(BytesIO(data), formats=FORMATS)


def _decode(image: ImageFile.ImageFile, data: bytes, side: int, bit_depth: int | None) -> Image.Image:
    """Decodes to 8 bits a sample. A JPEG is reduced, as far as leaves `side` pixels each way."""
    if image.format in JPEGS:
        image.draft(None, (side, side))
    elif image.format == "PPM" and image.mode != "F" and data[1] in b"56":
        return _netpbm(image, data, bit_depth)
    image.load()
    # Pillow keeps only the high byte of such samples, which will not do if the rest may be the picture.
    deep_png = image.format == "PNG" and data[24] == 16 and image.mode in ("RGB", "RGBA", "LA")
    if deep_png and (bit_depth or is_dark(np.asarray(image.convert("RGB")), 255)):
        return _deep_png(image, data, bit_depth)
    if not (image.mode.startswith("I") or image.mode == "F"):
        return image
    values = np.asarray(image)
    grey = _like(image, eight_bits(values, 16 if image.format == "PPM" and image.mode == "I" else bit_depth))
    if isinstance(clear := grey.info.pop("transparency", None), int):
        grey.putalpha(Image.fromarray(values != clear).convert("L"))
    return grey


def _deep_png(image: Image.Image, data: bytes, bit_depth: int | None) -> Image.Image:
    """Decodes a PNG of 16 bits that has colours or an alpha channel."""
    values = imagecodecs.png_decode(data)
    colours = 3 if values.shape[-1] >= 3 else 1
    pixels = eight_bits(values[..., :colours], bit_depth)
    if values.shape[-1] > colours:
        pixels = np.dstack([pixels, eight_bits(values[..., colours], bit_depth or 16)])
    converted = _like(image, pixels)
    converted.info.pop("transparency", None)  # That has become the alpha channel.
    return converted


def _netpbm(image: ImageFile.ImageFile, data: bytes, bit_depth: int | None) -> Image.Image:
    """Decodes a Netpbm file. Unless its white is 255, Pillow would do that in Python, which takes minutes."""
    decoder, _, offset, arguments = image.tile[0]
    white = arguments[-1] if decoder == "ppm" and isinstance(arguments, tuple) else 65535
    if decoder == "raw" and image.mode != "I":
        image.load()
        return image
    shape = (image.height, image.width, 3) if image.mode == "RGB" else (image.height, image.width)
    values = np.frombuffer(data, "u1" if white < 256 else ">u2", int(np.prod(shape)), offset).reshape(shape)
    if white == 65535:  # Programs write that whatever the depth is.
        return Image.fromarray(eight_bits(values, bit_depth))
    return Image.fromarray(
        (np.arange(65536).clip(max=white) * (255 / white)).round().astype(np.uint8)[values]
    )


def _like(image: Image.Image, pixels: Array) -> Image.Image:
    other = Image.fromarray(pixels)
    other.info = dict(image.info)
    return other


def _turn(image: Image.Image) -> Turn:
    # Damaged EXIF is common, and no reason to refuse the pixels.
    with suppress(Exception):
        return TURNS[image.getexif().get(ExifTags.Base.Orientation, 1)]
    return TURNS[1]


def _checked_pixels(size: tuple[int, int], needed: int, max_megapixels: float) -> int:
    """The pixels that an image counts as, if it takes so many bytes to decode. Raises beyond the limit."""
    width, height = size
    weight = max(width * height, needed // BYTES_PER_PIXEL)
    if weight > max_megapixels * 1e6 or max(size) > LONGEST_SIDE:
        dear = ""
        if weight > width * height:
            dear = f", which in its format count as {weight / 1e6:.0f} megapixels"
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


def _as_our_error(error: Exception, data: bytes) -> GCCRayError:
    """What a caller is told of a decoder's error, which may be anything from SyntaxError to struct.error."""
    if isinstance(error, GCCRayError):
        return error
    if isinstance(error, MemoryError):
        return TooLargeError("there is not enough memory to decode the image")
    if isinstance(error, OSError) and error.errno in SHORTAGES:
        return UnavailableError(f"the server cannot decode now ({error.strerror}); try again shortly")
    if kind := unsupported_kind(data):
        return unsupported(kind)
    if isinstance(error, UnidentifiedImageError):
        formats = "JPEG, PNG, WebP, GIF, BMP, TIFF, HEIC, AVIF, PPM or JPEG 2000"
        return NotAnImageError(f"not a readable {formats} image")
    detail = one_line(error).partition(": ")[2]  # The decoder's type of error means nothing to a caller.
    damaged = "the image is truncated or damaged"
    return DamagedImageError(f"{damaged} ({detail})" if detail else damaged)
