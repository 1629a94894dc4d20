"""Refuses a model whose preprocessing nothing states, since a wrong guess gives wrong answers that look right."""

from dataclasses import replace

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.overrides import Overrides

# The parts of a preprocessing, by their flags.
SIZE = ("--image-size",)
RESIZING = "--resize", "--interpolation"
SCALE = "--mean", "--std"
EVERY_PART = SIZE + RESIZING + SCALE


def check_guesses(
    guessed: tuple[str, ...], needed: tuple[str, ...], overrides: Overrides, preprocessing: Preprocessing
) -> tuple[str, ...]:
    """Raises if a `needed` part is still a guess after the user's flags. Gives a note on any other that is."""
    left = [flag for flag in guessed if flag not in overrides.flags]
    lacking = [flag for flag in left if flag in needed]
    if lacking and not overrides.default:
        raise ModelError(
            f"nothing states its preprocessing ({', '.join(lacking)}), and a guess could make every answer wrong. "
            "If it was trained with the usual one, add --default-preprocessing. If not, paste these flags, "
            f"and correct them as docs/own-model.md shows: {replace(preprocessing, fit='squash')}"
        )
    return (f"took the usual value for {', '.join(left)}",) if left else ()
