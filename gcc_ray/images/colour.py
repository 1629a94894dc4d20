"""Converts any mode and colour profile to 8-bit sRGB or grey, on a white background."""

from collections import deque
from functools import lru_cache
from io import BytesIO

import numpy as np
from PIL import Image, ImageCms

# The profiles that have lately turned out to be sRGB. Converting with those costs nothing.
KNOWN_SRGB: deque[bytes] = deque(maxlen=32)
# Every fifteenth level of each channel.
_COLOURS = np.mgrid[:256:15, :256:15, :256:15].reshape(3, 1, -1).T.astype(np.uint8)


def needs_conversion(image: Image.Image, profile: object) -> bool:
    """Whether `to_srgb` would change the image."""
    plain = image.mode in ("RGB", "L") and not image.has_transparency_data
    return not plain or bool(isinstance(profile, bytes) and _transform(profile, image.mode))


def to_srgb(image: Image.Image, profile: object) -> Image.Image:
    """Converts an image of 8 bits a sample to the mode RGB or L. A `profile` that is not bytes is ignored."""
    alpha = None
    if image.has_transparency_data:
        with_alpha = "LA" if image.mode in ("1", "L", "LA", "La") else "RGBA"
        image = image if image.mode == with_alpha else image.convert(with_alpha)
        alpha = image.getchannel("A")
    if image.mode not in ("RGB", "L", "CMYK", "LAB"):
        image = image.convert("L" if image.mode in ("1", "LA") else "RGB")
    if isinstance(profile, bytes) and (transform := _transform(profile, image.mode)):
        image = transform.apply(image)
    elif image.mode in ("CMYK", "LAB"):
        image = image.convert("RGB")
    if alpha:
        white = Image.new(image.mode, image.size, "white")
        white.paste(image, mask=alpha)
        return white
    return image


@lru_cache(KNOWN_SRGB.maxlen)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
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
        KNOWN_SRGB.append(profile)
        return None
    return transform
