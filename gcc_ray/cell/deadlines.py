"""A request's deadline, as every protocol states it, and its timeout where no coordinator enforces that."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from gcc_ray.cluster.options import RequestOptions
from gcc_ray.errors import TimedOutError


# What a request says about its deadline and its exactness. A docstring would show in every schema that extends it.
class Urgency(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    deadline_ms: Annotated[
        float | None,
        Field(
            ge=0, description="From arrival until recovered answers are given. 0: as soon as there are any."
        ),
    ] = None
    exact: Annotated[bool, Field(description="Never approximate.")] = False
    agreement: Annotated[
        float | None,
        Field(
            gt=0, le=1, description="For classes: do the least work at which this share matches the model."
        ),
    ] = None


# Extra seconds, so that a coordinator or a decoder times out first, since its error says more.
GRACE = 2


@asynccontextmanager
async def timeout_of(options: RequestOptions) -> AsyncIterator[None]:
    """Ends the block with a `TimedOutError` once the request's timeout has passed."""
    try:
        async with asyncio.timeout(options.arrival + options.timeout + GRACE - monotonic()):
            yield
    except TimeoutError:
        raise TimedOutError(f"no answer within the timeout of {options.timeout:g} s") from None
