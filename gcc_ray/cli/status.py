from contextlib import suppress
from time import sleep
from typing import Annotated

import typer
from rich.console import Group
from rich.table import Table

from gcc_ray.cli.options import LOCAL_URL, Urls, addresses, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import terminal
from gcc_ray.errors import TimedOutError, UnavailableError
from gcc_ray.text import printable
from gcc_ray.wire import AgreementStatus, CandidateStatus, Status, WorkerStatus

# The states that a worker's `cause` explains. In the others, it is that of an earlier restart.
EXPLAINED = "starting", "restarting", "disagreeing"


@with_settings(["token"])
def status(
    settings: Settings,
    urls: Urls = None,
    model: Annotated[str | None, typer.Option(help="A served name. Unset, every model is shown.")] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Add each process, each size of image, and the counters.")
    ] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Show it anew each second.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print /v1/status, on one line.")] = False,
) -> None:
    """Show whether a service is ready, on time, and how full.

    Without --url, it is the one on this machine's port 8000.
    """
    from gcc_ray.client import Client

    console, urls = terminal(), addresses(urls or [LOCAL_URL])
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
                    console.print(*(_report(each, details, bool(others)) for each in (now, *others)))
            if not watch:
                return
            sleep(1)


def _report(status: Status, details: bool, among_others: bool) -> Group:
    parts: list[str | Table] = [*_summary(status)]
    if details:
        parts += _details(status)
    if among_others:
        parts.append("")
    return Group(*parts)


def _summary(status: Status) -> list[str]:
    counters, ready = status.counters, sum(worker.state == "ready" for worker in status.workers)
    why = f", since {status.scaling_reason}" if status.scaling_reason else ""
    load = status.last_minute.images_per_s / status.capacity if status.capacity else 0
    lines = [
        f"{status.model}: {'ready' if status.ready else f'not ready: {status.cause}'}",
        f"on time: {_on_time(status)}",
        f"load:    {load:.0%} of a capacity of {status.capacity:.0f} images a second, "
        f"with {status.queue_depth} queued",
        f"workers: {ready} ready, of {status.workers_wanted or len(status.workers)} wanted{why}",
        f"answers: {counters.exact} exact, {counters.recovered} recovered, {counters.failed} failed",
    ]
    if status.model_version:
        lines.append(f"version: {status.model_version}")
    if status.candidate:
        lines += _candidate(status.candidate, status)
    lines += map(_agreement, status.agreements)
    lines += [_trouble(worker) for worker in status.workers if worker.state != "ready"]
    lines += [f"warning: {assumption}" for assumption in status.assumptions]
    return list(map(printable, lines))


def _candidate(candidate: CandidateStatus, status: Status) -> list[str]:
    """How the candidate compares with the served model."""
    lines = [f"candidate {candidate.model_version}: {'ready' if candidate.ready else 'not ready'}"]
    if candidate.agreement is None:
        lines.append("  no image has been compared yet")
    else:
        lowest = candidate.lowest_agreement or 0
        spread = f", and {lowest:.1%} at the least" if 0 < lowest < 1 else ""
        lines.append(f"  agreement: {candidate.agreement:.1%} of {candidate.compared} images{spread}")
    lines += [f"  {each.served} became {each.candidate} in {each.images}" for each in candidate.changes[:5]]
    if candidate.expected_ms and candidate.served_ms:
        lines.append(f"  time: {candidate.expected_ms:.0f} ms an image, against {candidate.served_ms:.0f} ms")
    restarts = sum(worker.restarts for worker in status.workers)
    lines.append(
        f"  failures: {candidate.failed} images and {candidate.restarts} workers, "
        f"against {status.counters.failed} and {restarts} since the served model's start"
    )
    if candidate.cause:
        lines.append(f"  the last cause: {candidate.cause}")
    return lines


def _on_time(status: Status) -> str:
    minute, counters, parts = status.last_minute, status.counters, []
    if timed := minute.on_time + minute.late:
        parts.append(f"{_share(minute.on_time / timed)} of {timed} requests in the last minute")
    if timed := counters.on_time + counters.late:
        parts.append(
            f"since the start, {_share(status.on_time_share)} of {timed} requests with a deadline, "
            f"and {counters.refused} refused"
        )
    return "; ".join(parts) or "no request has had a deadline"


def _trouble(worker: WorkerStatus) -> str:
    line = f"worker {worker.id} is {worker.state}"
    if worker.cause and worker.state in EXPLAINED:
        return f"{line}: {worker.cause}"
    return line


def _agreement(given: AgreementStatus) -> str:
    asked = f"asked:   {100 * given.asked:g}% agreement, for {given.exact + given.recovered} images"
    if given.audited_agreement is None:
        return f"{asked}; they are read exactly, since no cheaper way is known to keep that"
    return (
        f"{asked}; the audit measures {_share(given.audited_agreement)} on {given.audit_samples}, "
        f"with {given.read} first, at {given.work:.0%} of the work"
    )


def _details(status: Status) -> list[str | Table]:
    identity = "worker", "state", "device", "node", "pid", "transport"
    workers = Table(*identity, "calls", "mean ms", "stragglers", "restarts", "last cause", box=None)
    for w in status.workers:
        calls = sum(w.service_times.counts)
        mean = f"{1000 * w.service_times.seconds / calls:.0f}" if calls else None
        cells = (
            w.id,
            w.state,
            w.device,
            (w.node or "")[:8],
            w.pid,
            w.transport,
            calls,
            mean,
            w.stragglers,
            w.restarts,
            w.cause,
        )
        workers.add_row(*("" if cell is None else printable(str(cell)) for cell in cells))
    audited = "not known yet" if status.audited_agreement is None else _share(status.audited_agreement)
    counters = status.counters.model_dump()
    outcomes = {name: counters.pop(name) for name in ("exact", "recovered", "failed", "late", "refused")}
    outcomes |= {
        "on time": _share(status.on_time_share),
        "queued": status.queue_depth,
        "workers lost": status.workers_lost,
        "audited agreement": audited,
    }
    del counters["on_time"]
    counters["cancelled calls"] = counters.pop("dropped")
    reads = Table("read", "in use", "ms", "answers", "audited agreement", box=None)
    for r in status.reads:
        milliseconds = "" if r.expected_ms is None else f"{r.expected_ms:.0f}"
        in_use = "yes"
        if not r.in_use:
            in_use = printable(f"no: {r.cause}") if r.cause else "no"
        reads.add_row(
            r.name,
            in_use,
            milliseconds,
            str(r.answers),
            _share(r.audited_agreement),
        )
    front = Table("cell", "node", "pid", "address", "workers", box=None)
    for c in status.cells:
        front.add_row(str(c.id), c.node[:8], str(c.pid), c.url or "", str(len(c.workers)))
    preprocessing = printable(status.preprocessing or "not known until the model is loaded")
    return [
        f"code: {status.code}; preprocessing: {preprocessing}",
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
        "",
        "docs/glossary.md explains these words. A few stragglers and cancelled calls are normal.",
    ]


def _row(cells: dict[str, object]) -> Table:
    table = Table(*cells, box=None)
    table.add_row(*map(str, cells.values()))
    return table


def _share(share: float | None) -> str:
    """A percentage that is 100.0% only for all, and 0.0% only for none."""
    if share is None:
        return ""
    if 0 < share < 1:
        share = min(max(share, 0.001), 0.999)
    return f"{share:.1%}"
