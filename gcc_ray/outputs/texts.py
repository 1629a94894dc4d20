"""The limits on a request's labels and texts."""

from collections.abc import Sequence

from gcc_ray.errors import ParameterError
from gcc_ray.text import abridged

# The most characters that a worker gets of a text.
LONGEST = 1000


def check_texts(texts: Sequence[str], most: int, truncate: bool, template: str = "{}") -> None:
    """Raises if there are too many texts, or if one would be too long in the template. It copies none."""
    if len(texts) > most:
        raise ParameterError(f"a request may hold at most {most} labels or texts, not {len(texts)}")
    if len(template) > LONGEST:
        raise ParameterError(f"a template may have at most {LONGEST} characters, not {len(template)}")
    if truncate:
        return
    added = len(template) - len("{}")
    for text in texts:
        if len(text) + added > LONGEST:
            raise too_long(template.replace("{}", abridged(text)), len(text) + added)


def too_long(text: str, length: int) -> ParameterError:
    return ParameterError(
        f"a text may have at most {LONGEST} characters, and {abridged(text)!r} has {length}; shorten it, "
        "or send truncate=true if those are enough to fill the model's context"
    )
