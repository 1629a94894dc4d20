"""Names for a model's classes."""

import re
from collections.abc import Sequence
from typing import Any

from gcc_ray.errors import ModelError

SYNSET = re.compile(r"n\d{2,8}")


def numbered_labels(classes: int) -> list[str]:
    return [f"class {index}" for index in range(classes)]


def imagenet_labels(subset: str) -> list[str]:
    info = _imagenet(subset)
    return [first_name(info.index_to_description(index)) for index in range(info.num_classes())]


def _imagenet(subset: str) -> Any:
    from gcc_ray.models.loaders.lazy_compiler import lazy_compiler

    with lazy_compiler():
        from timm.data.imagenet_info import ImageNetInfo

    return ImageNetInfo(subset)


def first_name(synonyms: str) -> str:
    return synonyms.split(",")[0].strip()


def readable(names: Sequence[str]) -> list[str]:
    """Shortens ImageNet's ids and lists of synonyms to one name each. Any other names stay whole."""
    if not any("," in name or SYNSET.fullmatch(name) for name in names):
        return list(names)
    known = _imagenet("imagenet-1k").label_descriptions(as_dict=True)
    assert isinstance(known, dict)
    if all(name in known for name in names):
        return [first_name(known[name]) for name in names]
    lists, theirs = [name for name in names if "," in name], set(known.values())
    # Copies of ImageNet's list differ in a few spellings.
    return list(map(first_name, names) if sum(name in theirs for name in lists) > 0.8 * len(lists) else names)


def fitting(names: Sequence[object], classes: int) -> tuple[str, ...]:
    if classes == 1 and len(names) == 2:
        raise ModelError("the model has one output and there are 2 labels; name only what a high score means")
    if len(names) != classes:
        ends = f", from {names[0]!r:.40} to {names[-1]!r:.40}" if names else ""
        raise ModelError(f"the model has {classes} classes and there are {len(names)} labels{ends}")
    return tuple(map(str, names))
