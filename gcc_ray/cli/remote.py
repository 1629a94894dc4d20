"""The service that a command talks to: the one at --url, or else one that it starts."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import typer

from gcc_ray.cli.options import CODE, MODEL, POOL, addresses
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.text import printable
from gcc_ray.wire import Status

if TYPE_CHECKING:
    from gcc_ray.client import Client


@contextmanager
def connected(settings: Settings, urls: list[str] | None, in_bulk: bool) -> Iterator[tuple["Client", Status]]:
    """Gives a client and the service's status, for the length of the block. With `urls`, --model may be a served name.

    A client that works `in_bulk` keeps the workers busy, with requests of about a second each.
    """
    from gcc_ray.client import Client

    with ExitStack() as stack:
        name, checked = None, {*MODEL, *CODE, *POOL, "address"} - {"timeout_s"} if urls else set()
        if not urls:
            from gcc_ray.service.launch import running_service

            service = stack.enter_context(running_service(settings.model_copy(update={"port": 0})))
            urls = [service.url]
            for event in service.events():
                if event.event not in ("worker_ready", "model_assumed"):
                    event.write("text")
        with Client(addresses(urls), settings.secret, timeout=2 * settings.timeout_s) as client:
            served = [model.name for model in client.status().models]
            if (
                checked
                and "model" in settings.model_fields_set
                and (settings.model in served or len(served) > 1)
            ):
                name, checked = settings.model, checked - {"model"}
            status = client.status(name)
        if reads_labels(status):
            checked -= {"labels", "template", "activation"}  # A request can bring those.
        check_settings(settings, checked, status)
        for assumption in status.assumptions:
            typer.echo(printable(f"warning: {assumption}"), err=True)
        size = min(max(round(status.capacity), len(status.workers), 1), 32) if in_bulk else 32
        size = min(size, status.settings.get("max_images", size))
        at_once = min(max(round(status.capacity / size), 2), 8) if in_bulk else 1
        client = Client(
            addresses(urls),
            settings.secret,
            timeout=2 * settings.timeout_s,
            images_per_request=size,
            model=name,
            concurrency=at_once,
        )
        yield stack.enter_context(client), status


def reads_labels(status: Status) -> bool:
    return any(model.name == status.model and "zero-shot classes" in model.offers for model in status.models)


def check_settings(settings: Settings, names: Iterable[str], status: Status) -> None:
    """Raises if the flags differ from a running service's settings, since the command could not apply them."""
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
