"""Keeps OTEL_PROPAGATORS to what is installed. A platform may set it for all of its programs."""

import logging
import os
from importlib.metadata import entry_points

VARIABLE = "OTEL_PROPAGATORS"


def drop_missing_propagators() -> None:
    """Takes the propagators that are not installed out of the variable. With one, importing FastAPI would raise."""
    if not os.environ.get(VARIABLE):
        return
    named = [name.strip() for name in os.environ[VARIABLE].split(",")]
    installed = entry_points(group="opentelemetry_propagator").names
    kept = [name for name in named if name in installed or name.lower() == "none"]
    os.environ[VARIABLE] = ",".join(kept)  # Empty, it stands for the default.
    if missing := [name for name in named if name and name not in kept]:
        logging.getLogger(__name__).warning(
            "%s names %s, which is not installed, so traces are not continued from its headers",
            VARIABLE,
            ", ".join(missing),
        )
