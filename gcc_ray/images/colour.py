"""Converts any mode and colour profile to 8-bit sRGB or grey, on a white background."""

from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from io import BytesIO

import numpy as np
from PIL import Image, ImageCms

from gcc_ray.errors import TooLargeError
from gcc_ray.images.nclx import Nclx, nclx_transform

Conversion = Callable[[Image.Image], Image.Image]

# The most bytes of a colour profile. A printer's has a few million.
LARGEST_PROFILE = 16 * 2**20
# The most bytes of a profile whose conversion is kept for the next file, so that callers cannot fill the memory.
LARGEST_KEPT = 2**20
PROFILES_KEPT = 32
# The profiles that have lately turned out to be sRGB. Converting with those costs nothing.
KNOWN_SRGB: deque[bytes] = deque(maxlen=PROFILES_KEPT)
# Every fifteenth level of each channel.
_COLOURS = np.mgrid[:256:15, :256:15, :256:15].reshape(3, 1, -1).T.astype(np.uint8)


def conversion_to_srgb(image: Image.Image, profile: object) -> Conversion | None:
    """The conversion of an image of 8 bits a sample, or of a part of it, to the mode RGB or L.

    It is None if the image needs none. The `profile` is ICC's bytes or an `Nclx`, and anything else is ignored.
    """
    transform = None
    if isinstance(profile, Nclx):
        transform = nclx_transform(profile)
    elif isinstance(profile, bytes):
        transform = _icc_transform(profile, _opaque_mode(image))
    if transform or image.mode not in ("RGB", "L") or image.has_transparency_data:
        return partial(_to_srgb, transform=transform)
    return None


def _opaque_mode(image: Image.Image) -> str:
    if image.mode in ("1", "L", "LA", "La"):
        return "L"
    return image.mode if image.mode in ("CMYK", "LAB") and not image.has_transparency_data else "RGB"


def _to_srgb(image: Image.Image, transform: Conversion | None) -> Image.Image:
    mode, alpha = _opaque_mode(image), None
    if image.has_transparency_data:
        image = _in_mode(image, f"{mode}A")
        alpha = image.getchannel("A")
    image = _in_mode(image, mode)
    if transform:
        image = transform(image)
    elif mode in ("CMYK", "LAB"):
        image = image.convert("RGB")
    if alpha:
        white = Image.new(image.mode, image.size, "white")
        white.paste(image, mask=alpha)
        return white
    return image


def _in_mode(image: Image.Image, mode: str) -> Image.Image:
    return image if image.mode == mode else image.convert(mode)


def _icc_transform(profile: bytes, mode: str) -> Conversion | None:
    if len(profile) > LARGEST_PROFILE:
        raise TooLargeError(f"an image's colour profile may hold at most {LARGEST_PROFILE >> 20} MiB")
    return _kept_transform(profile, mode) if len(profile) <= LARGEST_KEPT else _new_transform(profile, mode)


def _new_transform(profile: bytes, mode: str) -> Conversion | None:
    """The conversion from a profile to sRGB.

    There is none for sRGB itself, which comes under many names and so is told by its colours. Nor is there for a
    profile that is damaged or made for another mode, since viewers ignore those.
    """
    try:
        source = ImageCms.ImageCmsProfile(BytesIO(profile))
        # Threads share the transform, and its cache of one pixel is not safe for that.
        flags = ImageCms.Flags.NOCACHE | ImageCms.Flags.BLACKPOINTCOMPENSATION
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB", flags=flags)
    except (OSError, ImageCms.PyCMSError):
        return None
    if (
        mode == "RGB"
        and np.abs(np.asarray(transform.apply(Image.fromarray(_COLOURS)), int) - _COLOURS).max() <= 1
    ):
        if len(profile) <= LARGEST_KEPT:
            KNOWN_SRGB.append(profile)
        return None
    return transform.apply


_kept_transform = lru_cache(PROFILES_KEPT)(_new_transform)
