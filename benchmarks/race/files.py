"""The JPEGs that callers send, made from a folder of photos of any size."""

from collections.abc import Sequence
from io import BytesIO
from itertools import cycle, product
from pathlib import Path
from random import Random

from PIL import ExifTags, Image, ImageCms, ImageOps

# The range of a photo's longer side. ImageNet's are about 500, at about this quality.
LONGER_SIDE, QUALITY = (400, 640), 95
# How a camera stores a photo that EXIF is to turn upright, by its orientation.
STORED = {
    3: Image.Transpose.ROTATE_180,
    6: Image.Transpose.ROTATE_90,
    8: Image.Transpose.ROTATE_270,
}
_MADE_NOW = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
# Without the moment of its making, so that every run sends the same files.
SRGB = _MADE_NOW[:24] + bytes(12) + _MADE_NOW[36:]


def mixed(photo: Path, random: Random) -> bytes:
    """A photo near 500 x 375, in its own shape.

    Half have EXIF, which turns half of those. A quarter have an sRGB profile, and a tenth are progressive.
    """
    image = _rgb(photo)
    scale = random.randint(*LONGER_SIDE) / max(image.size)
    image = image.resize((round(image.width * scale), round(image.height * scale)), Image.Resampling.LANCZOS)
    options: dict[str, object] = {"progressive": random.random() < 0.1}
    if random.random() < 0.25:
        options["icc_profile"] = SRGB
    orientation = random.choice([1, 1, 1, *STORED]) if random.random() < 0.5 else None
    return _jpeg(image, QUALITY, orientation, **options)


def sized(photo: Path, side: int) -> bytes:
    """A photo that has the model's size already, and no metadata."""
    return _jpeg(ImageOps.fit(_rgb(photo), (side, side)), 90)


def collage(photos: Sequence[Path], size: tuple[int, int], tile: int = 384) -> bytes:
    """A large upright photo, stored on its side as `size`. One enlarged photo would have far too few bytes."""
    canvas = Image.new("RGB", size[::-1])
    corners = product(range(0, canvas.width, tile), range(0, canvas.height, tile))
    for corner, photo in zip(corners, cycle(photos)):
        canvas.paste(ImageOps.fit(_rgb(photo), (tile, tile)), corner)
    return _jpeg(canvas, 90, orientation=6)


def _rgb(photo: Path) -> Image.Image:
    with Image.open(photo) as image:
        return ImageOps.exif_transpose(image).convert("RGB")


def _jpeg(image: Image.Image, quality: int, orientation: int | None = None, **options: object) -> bytes:
    if orientation:
        exif = options["exif"] = Image.Exif()
        exif.update({ExifTags.Base.Orientation: orientation, ExifTags.Base.DateTime: "2020:01:01 12:00:00"})
        image = image.transpose(STORED[orientation]) if orientation in STORED else image
    image.save(file := BytesIO(), "JPEG", quality=quality, **options)
    return file.getvalue()
