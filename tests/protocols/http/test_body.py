import asyncio
from contextlib import AsyncExitStack

from gcc_ray.errors import OverloadedError
from gcc_ray.protocols.http import body
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.scheduling import Caller


def test_a_token_whose_bodies_fill_the_memory_keeps_no_other_out(monkeypatch):
    monkeypatch.setattr(body, "LEAST_ROOM", 0)
    reader = body.BodyReader(100, 60)

    async def receive():
        await asyncio.sleep(0)
        return {"type": "http.request", "body": bytes(100)}

    async def held(stack, name):
        for count in range(99):
            exchange = Exchange({"headers": []}, receive, None)
            exchange.timeline.caller = Caller(name)
            try:
                await stack.enter_async_context(reader.read(exchange))
            except OverloadedError:
                return count
        return None

    async def run():
        async with AsyncExitStack() as stack:
            return [await held(stack, name) for name in ("flood", "modest", "flood")]

    assert asyncio.run(run()) == [body.BODIES, body.BODIES // 2, 0] and not reader.held
