"""The commands that change a running service's models. Each waits, and exits with 1 if it fails."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from gcc_ray.cli.options import LOCAL_URL, Urls, addresses, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.text import printable

if TYPE_CHECKING:
    from gcc_ray.client import Client
    from gcc_ray.wire import ModelChange

Model = Annotated[
    str | None, typer.Option("--model", metavar="NAME", help="The one served model that this is for.")
]


@with_settings(["token"])
def reload(
    settings: Settings,
    urls: Urls = None,
    model: Model = None,
    shadow: Annotated[
        bool,
        typer.Option("--shadow", help="Load the new version as a candidate, whose answers reach no caller."),
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="With --shadow: the candidate's workers. Unset, 1.")
    ] = None,
    tokens_only: Annotated[bool, typer.Option("--tokens-only", help="Read only the file of tokens.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Load every model, even if its files seem unchanged.")
    ] = False,
) -> None:
    """Have a running service read its files again.

    Those are its tokens, configuration, weights and labels. It waits until they are being served.
    If anything fails, the old models serve on, and it exits with 1.
    """
    _change(
        settings,
        urls,
        lambda client: client.reload(
            force=force, progress=_tell, model=model, shadow=shadow, workers=workers, tokens_only=tokens_only
        ),
    )


@with_settings(["token"])
def promote(settings: Settings, urls: Urls = None, model: Model = None) -> None:
    """Serve the candidate that `reload --shadow` has loaded."""
    _change(settings, urls, lambda client: client.promote(model, progress=_tell))


@with_settings(["token"])
def discard(settings: Settings, urls: Urls = None, model: Model = None) -> None:
    """Stop the candidate that `reload --shadow` has loaded."""
    _change(settings, urls, lambda client: client.discard(model, progress=_tell))


@with_settings(["token"])
def rollback(settings: Settings, urls: Urls = None, model: Model = None) -> None:
    """Serve the version before the present one. It needs none of that version's files."""
    _change(settings, urls, lambda client: client.rollback(model, progress=_tell))


def _change(
    settings: Settings, urls: list[str] | None, ask: Callable[["Client"], list["ModelChange"]]
) -> None:
    from gcc_ray.client import Client

    with Client(addresses(urls or [LOCAL_URL]), settings.secret) as client:
        changes = ask(client)
    for change in changes:
        typer.echo(printable(str(change)))


def _tell(step: str) -> None:
    typer.echo(printable(step), err=True)
