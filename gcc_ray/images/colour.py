"""Any mode and colour profile to 8-bit sRGB or grey, on white."""

from functools import lru_cache
from io import BytesIO

import numpy as np
from PIL import Image, ImageCms


def to_srgb(image: Image.Image) -> Image.Image:
    """An image of mode RGB or L."""
    profile = image.info.get("icc_profile")
    if image.mode.startswith("I") or image.mode == "F":
        image = _eight_bits(image)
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


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scales deep grey, where Pillow's own conversion would clip it."""
    values = np.asarray(image)
    top = values.max(initial=0)
    if image.mode.startswith("I;16"):
        bits = getattr(image, "tag_v2", {}).get(258, (16,))[0]  # A TIFF may hold 12 bits in 16.
        white = 2**bits - 1
    else:
        # 32-bit samples state no range: take the smallest usual one that holds them.
        white = next((full for full in (1, 255, 65535) if top <= full), 2**31 - 1)
    scaled = np.multiply(values, 255 / white, dtype=np.float32)
    np.nan_to_num(scaled, copy=False).clip(0, 255, out=scaled).round(out=scaled)
    grey = Image.fromarray(scaled.astype(np.uint8))
    if isinstance(clear := image.info.get("transparency"), int):
        grey.putalpha(Image.fromarray(values != clear).convert("L"))
    return grey


@lru_cache(8)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for sRGB itself, and for a profile that is damaged or made for another mode: viewers ignore those."""
    try:
        source = ImageCms.ImageCmsProfile(BytesIO(profile))
        if mode == "RGB" and ImageCms.getProfileDescription(source).startswith(("sRGB IEC", "sRGB built-in")):
            return None
        # Threads share the transform, and its cache of one pixel is not safe for that.
        flags = ImageCms.Flags.NOCACHE | ImageCms.Flags.BLACKPOINTCOMPENSATION
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB", flags=flags)
    except (OSError, ImageCms.PyCMSError):
        return None
