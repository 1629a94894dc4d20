"""The served models by name, each with what its requests need of the HTTP server."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from time import monotonic, time
from typing import Annotated

from fastapi import Depends, Request

from gcc_ray.cell.gateway import Gateway
from gcc_ray.config.tokens import Token
from gcc_ray.errors import ForbiddenError, ModelNotFoundError, RequestError
from gcc_ray.outputs.answer import Answer, Outcome
from gcc_ray.outputs.base import Report
from gcc_ray.protocols.http.body import BodyReader
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.offloading import Offloader

# A body of fewer bytes is parsed on the event loop, which takes about as long as waking a thread.
SMALL_BODY = 2**19
# An answer of up to this many scores is written there too.
FEW_SCORES = 500
# An answer of more scores is too heavy for a thread.
MANY_SCORES = 4000


class Endpoint:
    """One served model's part of the HTTP server.

    It has its own memory for bodies and its own threads, so that a flood of one model does not harm the others.
    """

    def __init__(self, gateway: Gateway) -> None:
        settings = gateway.settings
        self.gateway, self.name = gateway, settings.served_name
        self.created = int(time())
        self.bodies = BodyReader(int(settings.max_body_mib * 2**20), settings.timeout_s)
        self.offloader = Offloader(gateway.processes)

    @property
    def heading(self) -> dict[str, object]:
        """The fields by which an answer names what gave it."""
        return {"model": self.name, "model_version": self.gateway.cell.version}

    def admit(self, exchange: Exchange) -> "Endpoint":
        """Counts a request as this model's. Raises if the model cannot answer."""
        exchange.gateway = self.gateway
        self.gateway.card()
        return self

    async def respond(
        self,
        exchange: Exchange,
        answers: Sequence[Outcome],
        report: Report,
        render: Callable[..., bytes],
        *args: object,
    ) -> None:
        """Sends the response that `render` writes of the answers, which it does where their `report`'s effort suits."""
        began, scores = monotonic(), 0
        for answer in answers:
            scores += report.effort(answer) if isinstance(answer, Answer) else 1
        if scores <= FEW_SCORES:
            body = render(*args)
        else:
            body = await self.offloader.run(scores > MANY_SCORES, render, *args)
        await exchange.respond(body)
        self.gateway.cell.margin.wrote(len(answers), monotonic() - began)


class Endpoints:
    """The endpoints by name, or those of them that one token may see.

    - `unnamed`: reads the bodies that have yet to name their model.
    """

    def __init__(self, gateways: Sequence[Gateway], default: str | None = None) -> None:
        self._all = {endpoint.name: endpoint for endpoint in map(Endpoint, gateways)}
        self._default = default or next(iter(self._all))
        self._limited: Token | None = None
        self._listing = True
        self.unnamed = Endpoint(gateways[0]) if len(gateways) > 1 else self.first

    def __iter__(self) -> Iterator[Endpoint]:
        return iter(self._all.values())

    @property
    def first(self) -> Endpoint:
        """The default model's, or any other if that has been removed or is not to be seen."""
        if not self._all:
            raise self.unknown(self._default)
        return self._all.get(self._default) or next(iter(self))

    def seen_by(self, token: Token | None) -> "Endpoints":
        """The endpoints that a token's `models` allow."""
        if not token or token.models is None:
            return self
        seen = copy(self)
        seen._all, seen._limited = (
            {name: each for name, each in self._all.items() if name in token.models},
            token,
        )
        return seen

    def unlisted(self) -> "Endpoints":
        """The same endpoints, whose errors name none of them."""
        same = copy(self)
        same._listing = False
        return same

    def close(self) -> None:
        for endpoint in *self, self.unnamed:
            endpoint.offloader.close()

    def find(self, name: str | None) -> Endpoint:
        if name is None and self._default not in self._all:
            if self._limited:
                raise self.unknown(self._default)
            raise ModelNotFoundError(
                f"the default model {self._default!r} has been removed; name one of {', '.join(map(repr, self._all))}"
            )
        if name is None:
            return self.first
        if name not in self._all:
            raise self.unknown(name)
        return self._all[name]

    def unknown(self, name: str) -> RequestError:
        """The error for a name that is not here. It tells a token with a limit nothing of the other models."""
        if (token := self._limited) and token.models:
            allowed = ", ".join(map(repr, sorted(token.models)))
            if name not in token.models:
                return ForbiddenError(
                    f"the token {token.name} may use only {allowed}; name one of those as the model"
                )
        others = (
            f"; this service has {', '.join(map(repr, self._all))}" if self._listing and self._all else ""
        )
        return ModelNotFoundError(f"there is no model {name[:200]!r}{others}")


async def _of_the_request(request: Request) -> Endpoints:
    endpoints: Endpoints = request.scope["endpoints"]
    return endpoints


# How a FastAPI route gets the endpoints. FastAPI caches its routes' functions, so a closure would keep a replaced
# model in memory.
CurrentEndpoints = Annotated[Endpoints, Depends(_of_the_request)]
