"""The commands. Each imports Ray, torch and SciPy only when it runs, so that `--help` answers at once."""

import os
import signal
import sys
import warnings
from importlib.metadata import version
from typing import Annotated

import typer

from gcc_ray.cli.bench import bench
from gcc_ray.cli.classify import classify
from gcc_ray.cli.drill import drill
from gcc_ray.cli.embed import embed
from gcc_ray.cli.help import GroupedCommand
from gcc_ray.cli.predict import detect, predict
from gcc_ray.cli.reload import discard, promote, reload, rollback
from gcc_ray.cli.samples import samples
from gcc_ray.cli.serve import serve
from gcc_ray.cli.status import status
from gcc_ray.cli.tune import tune
from gcc_ray.cli.twin import twin
from gcc_ray.errors import GCCRayError
from gcc_ray.text import printable

app = typer.Typer(
    help="Serves image models on Ray, and keeps deadlines when workers stall or die.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    serve,
    classify,
    embed,
    predict,
    detect,
    status,
    reload,
    promote,
    discard,
    rollback,
    bench,
    drill,
    tune,
    twin,
    samples,
):
    app.command(cls=GroupedCommand)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gcc-ray {version('gcc-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _hang_up(*_: object) -> None:
    """Stops the command as Ctrl-C does. A closing terminal may send a second SIGHUP, which is ignored."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    raise KeyboardInterrupt


def main() -> None:
    for number in signal.SIGINT, signal.SIGTERM:  # A shell starts background jobs with SIGINT ignored.
        signal.signal(number, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        signal.signal(signal.SIGHUP, _hang_up)
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    warnings.formatwarning = lambda message, *_: f"warning: {printable(str(message))}\n"
    try:
        app(prog_name="gcc-ray")
    except GCCRayError as error:
        sys.exit(f"gcc-ray: {printable(str(error))}")
    except ModuleNotFoundError as error:
        sys.exit(f"gcc-ray: this needs {error.name}, which is not installed")
