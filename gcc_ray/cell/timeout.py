"""Enforces a request's timeout where no coordinator does."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

from gcc_ray.cluster.options import RequestOptions
from gcc_ray.errors import TimedOutError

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
