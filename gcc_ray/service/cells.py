"""One process's cells. They follow the service's catalog, and requests are routed to them."""

import asyncio
import gc
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from starlette.types import Receive, Scope, Send

from gcc_ray.cell.cell import Cell
from gcc_ray.cell.gateway import Gateway
from gcc_ray.cell.process import Process
from gcc_ray.config.tokens import Token
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.deployment import ProcessReport, Progress
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.peers import QUIET, TICK
from gcc_ray.errors import GCCRayError, SupersededError
from gcc_ray.protocols.http.api import Api
from gcc_ray.scheduling import Caller


@dataclass(frozen=True, eq=False)
class Routes:
    """An API, and the models that it was made for. A request stays with the one that it arrived at."""

    api: Api
    models: tuple[ServedModel, ...]
    default: str


class Cells:
    """A cell for each generation that is serving, loading or a candidate, or that requests still need.

    The `first` cells of a launched service find workers that were started ahead of them.

    A process that starts with `tokens` never goes without. While one deployment replaces another, the stored ones may
    be those of a deployment on loopback, which needs none.
    """

    def __init__(
        self,
        process: Process,
        store: Store,
        catalog: Catalog,
        make_api: Callable[..., Api],
        tokens: tuple[Token, ...],
        first: bool,
    ) -> None:
        self.catalog, self._process, self._store, self._make_api = catalog, process, store, make_api
        self._tokens, self._tokens_read_at = list(tokens), 0  # Every API has this very list.
        self._gateways: dict[str, Gateway] = {}
        self._open(first)
        self._routes = [self._routes_for(catalog.serving, catalog.default)]  # The last is in force.
        process.in_use = lambda: any(cell.in_use for cell in self.routed)

    def __iter__(self) -> Iterator[Cell]:
        return iter([gateway.cell for gateway in self._gateways.values()])

    @property
    def routed(self) -> list[Cell]:
        """The cells that new requests go to."""
        return [self._gateways[model.generation].cell for model in self._routes[-1].models]

    @property
    def answering(self) -> frozenset[str]:
        """The names of the models that would answer a request now."""
        return frozenset(cell.model.name for cell in self.routed if not cell.cause)

    def admits(self, authorization: str, path: str) -> Caller | None:
        return self._routes[-1].api.admits(authorization, path)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        while True:
            with suppress(SupersededError):  # It is answered again, by the models that are in force now.
                return await self._routes[-1].api(scope, receive, send)

    def take_tokens(self, read_at: int, tokens: tuple[Token, ...]) -> None:
        if tokens and read_at > self._tokens_read_at:
            self._tokens[:], self._tokens_read_at = tokens, read_at

    def follow(self, catalog: Catalog) -> None:
        if catalog.number > self.catalog.number and not self._process.leaving:
            self.catalog = catalog
            self._open(first=False)
            self._connect()

    def report(self, deployment: str) -> ProcessReport:
        routed = self._routes[-1]
        return ProcessReport(
            name=self._process.name,
            deployment=deployment,
            url=self._process.url,
            leaving=self._process.leaving,
            cells={cell.model.generation: _progress(cell) for cell in self},
            routes=frozenset(
                model.generation
                for model in routed.models
                if model in self.catalog.serving and routed.default == self.catalog.default
            ),
            answers=self.answering,
        )

    async def run(self) -> None:
        """Routes requests to each new cell once it can answer, and closes the cells that no request needs."""
        while True:
            wanted = self._wanted(), self.catalog.default
            if wanted != (self._routes[-1].models, self._routes[-1].default):
                # In a thread, since FastAPI takes longer over its routes than a request may.
                self._routes.append(await asyncio.to_thread(self._routes_for, *wanted))
            for replaced in self._routes[:-1]:
                if not replaced.api.requests:
                    self._routes.remove(replaced)
                    replaced.api.close()
            routed = [model for routes in self._routes for model in routes.models]
            needed = self.catalog.generations | {model.generation for model in routed}
            self._connect()
            for generation, gateway in list(self._gateways.items()):
                gateway.cell.needed = generation in needed
                if gateway.cell.finished:
                    await self._gateways.pop(generation).close()
                    # Its objects are old and refer to each other, so an idle process would keep them for ever.
                    asyncio.get_running_loop().call_later(QUIET * TICK, gc.collect)
            await asyncio.sleep(TICK)

    def _connect(self) -> None:
        """Gives each routed model its candidate, and has each replaced one that has no worker hand its requests on."""
        routed = {cell.model.name: cell for cell in self.routed}
        candidates = {model.rival: self._gateways[model.generation] for model in self.catalog.candidates}
        for gateway in self._gateways.values():
            cell, name = gateway.cell, gateway.cell.model.name
            in_force = routed.get(name)
            gateway.compare_with(
                candidates.get(name) if cell is in_force and not self._process.leaving else None
            )
            replaced = cell.model.generation not in self.catalog.generations
            if replaced and in_force and in_force is not cell and not in_force.cause and not cell.rate:
                cell.router.supersede()

    def _wanted(self) -> tuple[ServedModel, ...]:
        """The models that requests should be routed to.

        A process that has heard of a change late keeps to the old cell while that is better.
        """
        current = {model.name: model for model in self._routes[-1].models}

        def better(new: ServedModel) -> ServedModel:
            old = current.get(new.name, new)
            return old if self._cause(new) and not self._cause(old) else new

        return tuple(map(better, self.catalog.serving))

    def _cause(self, model: ServedModel) -> str | None:
        return self._gateways[model.generation].cell.cause

    def _routes_for(self, models: tuple[ServedModel, ...], default: str) -> Routes:
        gateways = [self._gateways[model.generation] for model in models]
        return Routes(self._make_api(*gateways, tokens=self._tokens, default=default), models, default)

    def _open(self, first: bool) -> None:
        """Opens the catalog's new cells, and updates the others. A pool grows while a change is still loading."""
        models = {model.generation: model for model in (*self.catalog.serving, *self.catalog.candidates)}
        for model in self.catalog.loading:
            if not (serving := models.get(model.generation)):
                models[model.generation] = model
            elif model.room.needed:
                models[model.generation] = replace(serving, job=model.job, room=model.room)
        for generation, model in models.items():
            if gateway := self._gateways.get(generation):
                gateway.update(model)
            else:
                # The other processes open theirs at the same moment, and each would take itself for the leader.
                delay = QUIET * TICK if model in self.catalog.loading else 0
                self._gateways[generation] = Gateway(Cell(model, self._process, self._store, first, delay))


def _progress(cell: Cell) -> Progress:
    coordinator, problem = cell.coordinator, None
    try:
        coordinator.loader.check_all()
    except GCCRayError as error:
        problem = type(error)(str(error))
    room = cell.share.scaling.target.size if cell.share.scaling else cell.model.room.size
    if cell.share.settled:
        room = min(room, coordinator.manager.room)
    return Progress(frozenset(coordinator.loader.ready), room, None if cell.cause else cell.version, problem)
