import asyncio

import psutil

from gcc_ray.ray_runtime.memory import Trimmer


def test_freed_buffers_are_given_back_once_requests_stop():
    async def given_back():
        # Every twentieth stays, so the others leave holes, which glibc keeps by itself.
        buffers = [b"x" * size for size in [50_000] * 2000][::20]
        trimmer, before = Trimmer(0.01), psutil.Process().memory_info().rss
        trimmer.postpone()
        await asyncio.sleep(0.1)
        return (before - psutil.Process().memory_info().rss) / sum(map(len, buffers))

    assert asyncio.run(given_back()) > 10
