"""Photos to try the service with, made from those that are installed with scikit-image.

The cat is by Stefan van der Walt, the cup by Rachel Michetti and the tripod by Lav Varshney, all under CC0.
The rocket is by SpaceX and the astronaut by NASA, both in the public domain.
"""

from io import BytesIO
from pathlib import Path

from PIL import Image

from gcc_ray.errors import ConfigError

# By the names that scikit-image has for them.
NAMES = {"cat": "chelsea", "cup": "coffee", "rocket": "rocket", "tripod": "camera", "astronaut": "astronaut"}
LONGEST_SIDE = 480
JPEG_QUALITY = 88


def write_samples(folder: Path) -> list[Path]:
    copies = {folder / f"{name}.jpg": _jpeg(photo) for name, photo in sample_images().items()}
    try:
        for file, content in copies.items():
            if file.exists() and file.read_bytes() != content:
                raise ConfigError(f"{file} is another file already; name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in copies.items():
            file.write_bytes(content)
    except OSError as error:
        raise ConfigError(f"cannot write {error.filename}: {error.strerror}") from None
    return list(copies)


def sample_images() -> dict[str, Image.Image]:
    from skimage import data

    return {name: Image.fromarray(getattr(data, theirs)()).convert("RGB") for name, theirs in NAMES.items()}


def _jpeg(photo: Image.Image) -> bytes:
    file = BytesIO()
    photo.thumbnail((LONGEST_SIDE, LONGEST_SIDE), Image.Resampling.LANCZOS)
    photo.save(file, "JPEG", quality=JPEG_QUALITY)
    return file.getvalue()
