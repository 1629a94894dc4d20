"""Any mode and colour profile to 8-bit sRGB or grey, on white."""

from functools import lru_cache
from io import BytesIO

from PIL import Image, ImageCms


def to_srgb(image: Image.Image, use_profile: bool = True) -> Image.Image:
    """From 8 bits a sample, to an image of mode RGB or L."""
    profile = image.info.get("icc_profile") if use_profile else None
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
