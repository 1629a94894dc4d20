"""Sends load to a server on loopback."""

import asyncio
import json
from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle, takewhile
from time import perf_counter

import aiohttp

TIMEOUT = 60


@dataclass(frozen=True)
class Reply:
    """`seconds` counts from when the request was due. A broken or silent connection has the status 0."""

    seconds: float
    status: int
    classes: list[int | None]
    exact: list[bool]


def body_of(files: Iterable[bytes]) -> bytes:
    return json.dumps({"images": [b64encode(file).decode() for file in files]}).encode()


def session(token: str | None = None) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        headers={"Content-Type": "application/json"}
        | ({"Authorization": f"Bearer {token}"} if token else {}),
        timeout=aiohttp.ClientTimeout(TIMEOUT),
    )


async def send(http: aiohttp.ClientSession, url: str, bodies: Sequence[bytes], due: float) -> Reply:
    """One request, which may be made of several that are sent at once."""

    async def post(body: bytes) -> tuple[int, bytes]:
        try:
            async with http.post(url, data=body) as response:
                return response.status, await response.read()
        except (aiohttp.ClientError, TimeoutError):
            return 0, b""

    parts = await asyncio.gather(*map(post, bodies))
    seconds = perf_counter() - due
    if failures := [status for status, _ in parts if status != 200]:
        return Reply(seconds, failures[0], [], [])
    predictions = [p for _, content in parts for p in json.loads(content)["predictions"]]
    classes = [p["top"][0]["index"] if "top" in p else None for p in predictions]
    return Reply(seconds, 200, classes, [p.get("exact", False) for p in predictions])


def bodies_of(files: Sequence[bytes], split: bool) -> list[bytes]:
    """A peer would run all of a request on one worker, so for it each image is `split` off as a request."""
    return [body_of([file]) for file in files] if split else [body_of(files)]


async def open_loop(
    url: str, requests: Iterable[Sequence[bytes]], moments: Iterable[float], token: str | None = None
) -> list[Reply]:
    """Each request leaves at its moment, whatever has become of the earlier ones."""
    async with session(token) as http:
        start, tasks = perf_counter(), []
        for moment, bodies in zip(moments, requests, strict=False):
            await asyncio.sleep(start + moment - perf_counter())
            tasks.append(asyncio.create_task(send(http, url, bodies, start + moment)))
        return await asyncio.gather(*tasks)


async def closed_loop(url: str, bodies: Sequence[bytes], callers: int, seconds: float) -> float:
    """Images answered in a second, when each caller sends its next request as soon as it can."""
    start = perf_counter()
    queue = takewhile(lambda _: perf_counter() < start + seconds, cycle(bodies))

    async def caller(http: aiohttp.ClientSession) -> int:
        return sum([len((await send(http, url, [body], 0)).classes) for body in queue])

    async with session() as http:
        return sum(await asyncio.gather(*(caller(http) for _ in range(callers)))) / (perf_counter() - start)
