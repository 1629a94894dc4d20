"""Lets a test shorten a wait that it would otherwise have to sit through. These are not settings for users."""

import os

PREFIX = "GCC_RAY_TEST_"


def adjustable(name: str, seconds: float) -> float:
    """Gives `seconds`, unless a test has set another value under this name.

    The value travels in the environment, since Ray's processes inherit that from whoever starts their node.
    """
    return float(os.environ.get(PREFIX + name, seconds))
