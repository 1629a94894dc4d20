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
    """Gives a client and the service's status, until the block ends. With --url, --model may be a served name."""
    from gcc_ray.client import Client

    with ExitStack() as stack:
        name, checked = None, set[str]()
        if urls:
            checked = {*MODEL, *CODE, *POOL, "address"} - {"timeout_s"}
        else:
            urls = [stack.enter_context(_own_service(settings))]
        with Client(addresses(urls), settings.secret, timeout=2 * settings.timeout_s) as client:
            served = [model.name for model in client.status().models]
            names_a_model = "model" in checked & settings.model_fields_set
            if names_a_model and (settings.model in served or len(served) > 1):
                name = settings.model
                checked.remove("model")
            status = client.status(name)
        if reads_labels(status):
            checked -= {"labels", "template", "activation"}  # A request can bring those.
        check_settings(settings, checked, status)
        for assumption in status.assumptions:
            typer.echo(printable(f"warning: {assumption}"), err=True)
        size, at_once = _request_sizes(status, in_bulk)
        client = Client(
            addresses(urls),
            settings.secret,
            timeout=2 * settings.timeout_s,
            images_per_request=size,
            model=name,
            concurrency=at_once,
        )
        yield stack.enter_context(client), status


@contextmanager
def _own_service(settings: Settings) -> Iterator[str]:
    """Runs a service on a free port for the length of the block, and gives its URL."""
    from gcc_ray.service.launch import running_service

    with running_service(settings.model_copy(update={"port": 0})) as service:
        for event in service.events():
            if event.event not in ("worker_ready", "model_assumed"):
                event.write("text")
        yield service.url


def _request_sizes(status: Status, in_bulk: bool) -> tuple[int, int]:
    """The images in a request, and the requests that may be out at once.

    Work in bulk keeps the workers busy, with requests of about a second each.
    """
    most = min(32, status.settings["max_images"])
    if not in_bulk:
        return most, 1
    size = min(max(round(status.capacity), len(status.workers), 1), most)
    return size, min(max(round(status.capacity / size), 2), 8)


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
    """A setting's value in one spelling, so that two can be compared."""
    if name in ("mean", "std") and value:
        return [round(number, 4) for number in (value * 3)[:3]]
    return os.path.realpath(value) if isinstance(value, str) else value  # Any text may be a path.


def _shown(value: Any) -> str:
    if value is None:
        return "unset"
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
