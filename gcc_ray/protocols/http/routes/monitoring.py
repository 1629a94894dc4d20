"""The health probes, the status and the metrics."""

import asyncio
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gcc_ray.cell.minute import last_minute
from gcc_ray.cell.stats import MOST_LATE, MOST_RECENT, Snapshot, total
from gcc_ray.cell.timeline import is_missed
from gcc_ray.cluster.reporting import audited_agreement, merged
from gcc_ray.codes.scoring import Scoring
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Token
from gcc_ray.errors import UnavailableError
from gcc_ray.models.card import ModelCard
from gcc_ray.protocols.http.endpoints import CurrentEndpoints, Endpoint, Endpoints
from gcc_ray.protocols.http.routes.candidate import candidate_status, exact_ms
from gcc_ray.protocols.http.routes.inference import OPEN_INFERENCE
from gcc_ray.protocols.http.routes.metrics import exposition
from gcc_ray.wire import SILENT_CELLS, Failure, ModelStatus, Status

router = APIRouter()


def _in_force(settings: Settings, card: ModelCard | None) -> dict[str, Any]:
    """The settings in force, with the values that the model has decided filled in."""
    in_force = settings.model_dump(mode="json")
    if card:
        own = card.preprocessing
        in_force |= {
            "image_size": own.size,
            "resize": own.resize,
            "interpolation": own.interpolation,
            "bgr": own.bgr,
            # As flags, they are in the order of the model's channels.
            "mean": own.mean[::-1] if own.bgr else own.mean,
            "std": own.std[::-1] if own.bgr else own.std,
            "activation": card.activation,
        }
        if settings.code == "mosaic" and settings.layout == "auto":
            in_force["layout"] = "thumbnails" if card.any_size else "strips"
    return in_force


def _seen_by(token: Token | None, snapshot: Snapshot) -> Snapshot:
    """The part of a snapshot that a token may see. A service with no tokens cannot tell its callers apart."""
    if not token or token.operates:
        return snapshot
    return replace(
        snapshot,
        recent=[request for request in snapshot.recent if request.caller == token.name],
        callers={key: count for key, count in snapshot.callers.items() if key[0] == token.name},
        outcomes={key: count for key, count in snapshot.outcomes.items() if key[0] == token.name},
        work={name: seconds for name, seconds in snapshot.work.items() if name == token.name},
        status=snapshot.status.model_copy(
            update={"agreements": [each for each in snapshot.status.agreements if each.caller == token.name]}
        ),
        top_labels={},
        # A cause may quote what the model has said of another caller's input.
        workers=[worker.model_copy(update={"cause": None}) for worker in snapshot.workers],
    )


async def _status_of(
    endpoints: Endpoints, endpoint: Endpoint, token: Token | None, recent: bool = False
) -> tuple[Status, list[Snapshot]]:
    """Asks every cell about one model. Gives its status, and the cells' snapshots that it was made from."""
    cell, settings = endpoint.gateway.cell, endpoint.gateway.settings
    cells = {each.name: each.gateway.cell for each in endpoints}
    snapshots = [_seen_by(token, snapshot) for snapshot in await cell.snapshots(recent)]
    requests = sorted((r for snapshot in snapshots for r in snapshot.recent), key=lambda r: r.age_s)
    parts = [snapshot.status for snapshot in snapshots]
    coordinators = [snapshot.status for snapshot in snapshots if snapshot.coordinates]
    reads = merged([read for part in coordinators for read in part.reads])
    counters = total([snapshot.totals for snapshot in snapshots])
    status = Status(
        model=endpoint.name,
        model_version=cell.version,
        earlier_version=cell.earlier_version,
        code=settings.code,
        ready=not cell.cause,
        cause=cell.cause,
        settings=_in_force(settings, cell.card),
        counters=counters,
        queue_depth=sum(part.queue_depth for part in parts),
        audited_agreement=audited_agreement(reads),
        workers=sorted((w for snapshot in snapshots for w in snapshot.workers), key=lambda w: w.id),
        coordinators=coordinators,
        on_time_share=counters.on_time / timed if (timed := counters.on_time + counters.late) else None,
        reads=reads,
        agreements=[each for part in parts for each in part.agreements],
        scoring=cell.card.scoring if cell.card else Scoring.SOFTMAX,
        workers_lost=max(snapshot.workers_lost for snapshot in snapshots),
        preprocessing=str(cell.card.preprocessing) if cell.card else None,
        assumptions=list(cell.card.assumptions) if cell.card else [],
        capacity=cell.rate,
        workers_wanted=cell.coordinator.manager.size,
        scaling_reason=cell.share.scaling.target.reason if cell.share.scaling else None,
        recent=requests[:MOST_RECENT],
        earlier_late=[r for r in requests[MOST_RECENT:] if is_missed(r.status, r.late, r.error)][:MOST_LATE],
        last_minute=last_minute([second for snapshot in snapshots for second in snapshot.seconds]),
        cells=[snapshot.cell for snapshot in snapshots],
        models=[
            ModelStatus(
                name=name,
                ready=not each.cause,
                cause=each.cause,
                offers=each.card.offers if each.card else [],
                model_version=each.version,
            )
            for name, each in cells.items()
        ],
    )
    if settings.default_model not in cells:
        status.settings["default_model"] = None
    if candidate := endpoint.gateway.candidate:
        status.candidate = await candidate_status(candidate.cell, operator=not token or token.operates)
        status.candidate.served_ms = exact_ms(reads)
    return status, snapshots


@router.get("/livez")
@router.head("/livez", include_in_schema=False)
@router.get("/v2/health/live", tags=[OPEN_INFERENCE])
@router.head("/v2/health/live", include_in_schema=False)
async def live(endpoints: CurrentEndpoints, response: Response) -> dict[str, bool]:
    """Answers 200 while the process is alive."""
    first = endpoints.first.gateway.cell
    if silent := first.peers.silent_neighbours(first.process.url):
        response.headers[SILENT_CELLS] = silent
    return {"live": True, "ready": not any(endpoint.gateway.cell.cause for endpoint in endpoints)}


@router.get("/readyz", responses={404: {"model": Failure}, 503: {"model": Failure}})
@router.head("/readyz", include_in_schema=False)
@router.get("/v2/health/ready", tags=[OPEN_INFERENCE], responses={404: {}, 503: {}})
@router.head("/v2/health/ready", include_in_schema=False)
async def ready(endpoints: CurrentEndpoints, model: str | None = None) -> dict[str, bool]:
    """Answers 200 if a request sent now would be answered, by every model or by the one that is named."""
    if endpoints.first.gateway.cell.process.turning_away:
        raise UnavailableError("this cell is leaving; send requests to another")
    for endpoint in endpoints if model is None else [endpoints.find(model)]:
        endpoint.gateway.card()
    return {"live": True, "ready": True}


@router.get("/v1/status", responses={401: {"model": Failure}, 404: {"model": Failure}})
async def status(endpoints: CurrentEndpoints, request: Request, model: str | None = None) -> Status:
    """The settings in force, the counters and the workers: of the model that is named, or else of the default."""
    endpoint = endpoints.first if model is None else endpoints.find(model)
    found, _ = await _status_of(endpoints, endpoint, request.scope["token"], recent=True)
    return found


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(endpoints: CurrentEndpoints, request: Request) -> Response:
    """Gives the metrics as Prometheus text. Any cell gives the figures of the whole service."""
    statuses = await asyncio.gather(
        *(_status_of(endpoints, endpoint, request.scope["token"]) for endpoint in endpoints)
    )
    return Response(exposition(statuses), media_type=CONTENT_TYPE_PLAIN_0_0_4)
