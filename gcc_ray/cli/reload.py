from typing import Annotated

import typer

from gcc_ray.cli.options import LOCAL_URL, Urls, addresses, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.text import printable


@with_settings(["token"])
def reload(
    settings: Settings,
    urls: Urls = None,
    force: Annotated[
        bool, typer.Option("--force", help="Load every model, even if its files seem unchanged.")
    ] = False,
) -> None:
    """Have a running service read its files again.

    Those are its configuration, weights, labels and tokens. It waits until they are being served.
    If anything fails, the old models serve on, and it exits with 1.
    """
    from gcc_ray.client import Client

    with Client(addresses(urls or [LOCAL_URL]), settings.secret) as client:
        changes = client.reload(force=force, progress=lambda step: typer.echo(printable(step), err=True))
    for change in changes:
        typer.echo(printable(str(change)))
