"""A running service has its settings already. A command that is given others must not pretend to apply them."""

import os
from collections.abc import Iterable
from typing import Any

from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Status


def check_settings(settings: Settings, names: Iterable[str], status: Status) -> None:
    given = settings.model_dump(mode="json", include=settings.model_fields_set.intersection(names))
    for name, value in given.items():
        if value != "auto" and _plain(name, value) != _plain(name, running := status.settings.get(name)):
            raise ConfigError(
                f"--{name.replace('_', '-')} is {_shown(value)} here and {_shown(running)} in the running "
                f"service, which --url cannot change; drop the flag (or GCC_RAY_{name.upper()}), or drop --url"
            )


def _plain(name: str, value: Any) -> Any:
    if name in ("mean", "std") and value:
        return [round(number, 4) for number in (value * 3)[:3]]
    return os.path.realpath(value) if isinstance(value, str) else value  # Any text may be a path.


def _shown(value: Any) -> str:
    return "unset" if value is None else ",".join(map(str, value)) if isinstance(value, list) else str(value)
