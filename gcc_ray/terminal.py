"""Tables and progress bars."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def progress(shown: bool | None = None) -> Progress:
    """On standard error. Unless `shown` says otherwise, it is only on a terminal, and goes when it is done."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    hidden = not (console.is_terminal if shown is None else shown)
    return Progress(*columns, console=console, transient=not shown, redirect_stdout=False, disable=hidden)


def terminal() -> Console:
    """Names and labels are shown as they are, never read as markup. A pipe has no width to squeeze them to."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 400
    return console
