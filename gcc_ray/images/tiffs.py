"""Reads the TIFFs that Pillow refuses or misreads: those whose samples are not plain bytes, and raw photos."""

import logging
from contextlib import suppress
from io import BytesIO
from itertools import islice

import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from gcc_ray.errors import DamagedImageError, NotAnImageError
from gcc_ray.images.depth import eight_bits
from gcc_ray.images.unsupported import RAW, unsupported, unsupported_kind

logging.getLogger("tifffile").disabled = True  # A caller's odd tags are no news for the operator.

MODES = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
SENSOR_DATA = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW
# DNG's version, and the pattern of a sensor's colour filters.
RAW_TAGS = {50706, 33422}
MOST_PAGES = 8


def first_page(data: bytes) -> tifffile.TiffPage | None:
    """The header of a TIFF's first image, or None if that cannot be read.

    Raises if that image is only a preview, as in a camera's raw photo. Pillow would give it for the picture.
    """
    if unsupported_kind(data) == RAW:
        raise unsupported(RAW)
    try:
        file = tifffile.TiffFile(BytesIO(data))
        first = file.pages.first
    except Exception:  # Pillow may yet make something of it, and has the words if not.
        return None
    pages = [first, *_later_pages(file)]
    if any(page.photometric in SENSOR_DATA or not RAW_TAGS.isdisjoint(page.tags.keys()) for page in pages):
        raise unsupported(RAW)
    if first.is_reduced and any(page.imagewidth > first.imagewidth for page in pages):
        raise NotAnImageError("the TIFF begins with a thumbnail; save its full image alone")
    return first


def _later_pages(file: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    """The first few images that are under a TIFF's first, and after it. A damaged one ends the list."""
    pages: list[tifffile.TiffPage] = []
    with suppress(Exception):  # tifffile raises errors of many types.
        for offset in islice(file.pages.first.subifds or (), MOST_PAGES):
            file.filehandle.seek(offset)
            pages.append(tifffile.TiffPage(file, len(pages)))
        for number in range(1, MOST_PAGES):
            pages.append(file.pages[number].aspage())
    return pages


def is_deep(page: tifffile.TiffPage) -> bool:
    """Whether a page has samples other than bytes or bits, and so is read here. Pillow reads the others."""
    return page.dtype is not None and page.dtype not in (np.uint8, np.bool_) and page.photometric in MODES


def bytes_needed(page: tifffile.TiffPage) -> int:
    """The memory that it takes to decode a page. A tile may be larger than its image."""
    assert page.dtype is not None
    return page.nbytes + int(np.prod(page.chunks, dtype=object)) * page.dtype.itemsize


def read_page(page: tifffile.TiffPage, bit_depth: int | None) -> Image.Image:
    """Decodes a page to 8 bits a sample, and keeps the file's orientation and colour profile."""
    mode = MODES[PHOTOMETRIC(page.photometric)]
    extras = zip(range(len(mode), page.samplesperpixel), page.extrasamples, strict=False)
    alpha = [(at, kind) for at, kind in extras if kind != EXTRASAMPLE.UNSPECIFIED][:1]
    if (
        page.dtype is None
        or page.dtype.kind == "c"
        or (mode == "L" and page.samplesperpixel > 1 + len(alpha))
    ):
        raise NotAnImageError(
            f"a TIFF with {page.samplesperpixel} bands of {page.dtype} does not say what picture they make; "
            "save it as RGB or grey"
        )
    ends = (start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise DamagedImageError("the image is truncated")

    samples = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, height, width, samples in each)
    samples = samples[0] if len(samples) == 1 else np.moveaxis(samples[..., 0], 0, -1)
    colours = eight_bits(samples[..., : len(mode)], _bits(page, bit_depth))
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        np.invert(colours, out=colours)
    image = Image.frombytes(mode, colours.shape[1::-1], colours.data)
    if alpha and mode != "CMYK":
        [(at, kind)] = alpha
        whole = 8 * page.dtype.itemsize if page.dtype.kind == "u" else None
        opacity = Image.fromarray(eight_bits(samples[..., at], _bits(page, bit_depth or whole)))
        suffix = "a" if kind == EXTRASAMPLE.ASSOCALPHA else "A"
        image = Image.merge(mode + suffix, [*image.split(), opacity]).convert(f"{mode}A")
    image.info["icc_profile"] = page.iccprofile
    image.getexif()[ExifTags.Base.Orientation] = page.tags.valueof("Orientation", 1)
    return image


def _bits(page: tifffile.TiffPage, bit_depth: int | None) -> int | None:
    """The bits of a sample that are in use. A file may say that it uses fewer than it stores."""
    assert page.dtype is not None
    if page.dtype.kind == "u":
        if isinstance(page.bitspersample, int) and page.bitspersample < 8 * page.dtype.itemsize:
            return page.bitspersample
        most = int(np.max(page.tags.valueof("MaxSampleValue", 0)))
        if most >= 255 and (most + 1).bit_count() == 1 and most < np.iinfo(page.dtype).max:
            return most.bit_length()
    return bit_depth
