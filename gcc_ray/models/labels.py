"""Names for a model's classes."""

from pathlib import Path

from gcc_ray.errors import ModelError
from gcc_ray.text import decode_text


def default_labels(classes: int) -> list[str]:
    """ImageNet's for 1,000 classes, and otherwise numbers."""
    if classes != 1000:
        return [f"class {index}" for index in range(classes)]
    from timm.data.imagenet_info import ImageNetInfo

    info = ImageNetInfo()
    return [info.index_to_description(index).split(",")[0] for index in range(classes)]


def read_labels(path: Path) -> list[str]:
    try:
        return [line.strip() for line in decode_text(path.read_bytes()).strip().splitlines()]
    except (OSError, UnicodeError) as error:
        raise ModelError(f"cannot read the labels in {path}: {error}") from None
