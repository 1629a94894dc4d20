from contextlib import suppress
from time import sleep
from typing import Annotated

import typer
from rich.console import Group
from rich.table import Table

from gcc_ray.cli.options import Urls, addresses, with_settings
from gcc_ray.config import Settings
from gcc_ray.errors import TimedOutError, UnavailableError
from gcc_ray.terminal import terminal
from gcc_ray.text import printable
from gcc_ray.wire import Status


@with_settings(["token"])
def status(
    settings: Settings,
    urls: Urls = None,
    model: Annotated[str | None, typer.Option(help="A served name. Unset, every model is shown.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Show it anew each second.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print /v1/status, on one line.")] = False,
) -> None:
    """Show a running service's workers and outcomes. Without --url, it is the one on this machine's port 8000."""
    from gcc_ray.client import Client

    console, urls = terminal(), addresses(urls or ["http://127.0.0.1:8000"])
    with Client(urls, settings.secret, timeout=10, retries=0) as client, suppress(KeyboardInterrupt):
        while True:
            try:
                now = client.status(model)
                others = [client.status(other.name) for other in now.models[1:] if not (model or as_json)]
            except (UnavailableError, TimedOutError) as error:
                if not watch:
                    raise
                typer.echo(error, err=True)
            else:
                if as_json:
                    print(now.model_dump_json(), flush=True)
                else:
                    if watch:
                        console.clear()
                    console.print(*(Group(_view(each), *[""] * bool(others)) for each in (now, *others)))
            if not watch:
                return
            sleep(1)


def _view(status: Status) -> Group:
    workers = Table(
        "worker", "state", "device", "node", "pid", "calls", "mean ms", "stragglers", "restarts", box=None
    )
    workers.add_column("last cause")
    for w in status.workers:
        calls = sum(w.service_times.counts)
        mean = f"{1000 * w.service_times.seconds / calls:.0f}" if calls else None
        cells = (
            w.id,
            w.state,
            w.device,
            w.node and w.node[:8],
            w.pid,
            calls,
            mean,
            w.stragglers,
            w.restarts,
            w.cause,
        )
        workers.add_row(*("" if cell is None else printable(str(cell)) for cell in cells))
    audited = "not known yet" if status.audited_agreement is None else f"{status.audited_agreement:.1%}"
    counters = status.counters.model_dump()
    outcomes = {name: counters.pop(name) for name in ("exact", "recovered", "failed", "late", "refused")}
    outcomes |= {
        "on time": _share(status.on_time_share),
        "queued": status.queue_depth,
        "workers lost": status.workers_lost,
        "audited agreement": audited,
    }
    del counters["on_time"]
    reads = Table("read", "in use", "ms", "answers", "audited agreement", box=None)
    for r in status.reads:
        milliseconds = "" if r.expected_ms is None else f"{r.expected_ms:.0f}"
        reads.add_row(
            r.name,
            "yes" if r.in_use else printable(f"no: {r.cause}") if r.cause else "no",
            milliseconds,
            str(r.answers),
            _share(r.audited_agreement),
        )
    front = Table("cell", "node", "pid", "address", "workers", box=None)
    for c in status.cells:
        front.add_row(str(c.id), c.node[:8], str(c.pid), c.url or "", str(len(c.workers)))
    state = "ready" if status.ready else f"not ready: {status.cause}"
    return Group(
        printable(f"{status.model}, {status.code} code: {state}"),
        *(printable(f"warning: {warning}") for warning in (status.warning, *status.assumptions) if warning),
        printable(f"preprocessing: {status.preprocessing or 'not known until the model is loaded'}"),
        *(
            [f"workers wanted: {status.workers_wanted}, since {status.scaling_reason}"]
            if status.scaling_reason
            else []
        ),
        "",
        workers,
        "",
        front,
        "",
        reads,
        "",
        _row(outcomes),
        "",
        _row(counters),
    )


def _row(cells: dict[str, object]) -> Table:
    table = Table(*cells, box=None)
    table.add_row(*map(str, cells.values()))
    return table


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"
