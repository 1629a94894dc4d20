"""Makes flags of the settings, so that each is described in one place."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from itertools import takewhile
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from gcc_ray.cli.help import SETTINGS
from gcc_ray.config.settings import Settings

Command = Callable[..., None]

MODEL = tuple(takewhile(lambda name: name != "code", Settings.model_fields))
CODE = ("code", "layout", "batch_size", "redundancy", "lambda_enc", "lambda_dec", "plan", "twin")
POOL = (
    "workers",
    "gpus_per_worker",
    "cpus_per_worker",
    "worker_batch",
    "hedge_budget",
    "min_agreement",
    "timeout_s",
)
LOCAL_URL = "http://127.0.0.1:8000"
Urls = Annotated[
    list[str] | None,
    typer.Option(
        "--url",
        metavar="URL",
        envvar="GCC_RAY_URL",
        help="A running service. Repeat it, or use commas, for several addresses.",
    ),
]


def addresses(urls: list[str]) -> list[str]:
    return [url for text in urls for url in text.replace(",", " ").split()]


def with_settings(names: Iterable[str]) -> Callable[[Command], Command]:
    """Gives a command these flags, in place of its parameter `settings`."""
    flags = [_flag(name) for name in names]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            given = {flag.name: value for flag in flags if (value := arguments.pop(flag.name)) is not None}
            command(settings=Settings.of(**given), **arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
        run.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *flags)}
        return run

    return decorate


def _flag(name: str) -> inspect.Parameter:
    """Makes the flag for one setting. Its value stays text, so that it is checked just as a variable is."""
    field = Settings.model_fields[name]
    default = "" if field.default in (None, False, ()) else f" [default: {field.default}]"
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    switch = field.annotation is bool
    metavar = None if switch else "|".join(choices) or SETTINGS[name][1]
    option = typer.Option(help=f"{field.description}{default}", metavar=metavar, show_default=False)
    kind = Annotated[bool | None, option] if switch else Annotated[str | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
