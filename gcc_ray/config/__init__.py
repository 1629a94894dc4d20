"""The settings, and the files that hold them: the one for --config, and the one for --tokens."""

from gcc_ray.config.settings import Settings

__all__ = ["Settings"]
