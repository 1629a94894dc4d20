"""Tables and progress bars."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def progress(shown: bool | None = None) -> Progress:
    """Makes a progress bar on standard error.

    Unless `shown` says otherwise, it appears only on a terminal, and goes when done.
    """
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    hidden = not (console.is_terminal if shown is None else shown)
    return Progress(*columns, console=console, transient=not shown, redirect_stdout=False, disable=hidden)


def terminal() -> Console:
    """Makes the console for tables.

    It never reads names and labels as markup, and does not squeeze them when it writes to a pipe.
    """
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 400
    return console
