import asyncio
from math import inf
from time import monotonic

import pytest

from gcc_ray import Preprocessing
from gcc_ray.cell import decoding
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.config.settings import Settings
from gcc_ray.errors import OverloadedError, TooLargeError
from gcc_ray.scheduling import Caller
from tests.any_model import red_box


def test_whole_photos_are_held_only_as_far_as_there_is_room_for_their_caller(monkeypatch):
    monkeypatch.setattr(decoding, "WHOLE_PHOTOS", 6 * 100 * 100 * 3)
    decoders = decoding.Decoders(Settings.of(), None)

    async def hold(photos, name):
        files = decoders.survey([red_box((100, 100), (0, 0, 9, 9))] * photos, inf, Caller(name))
        try:
            await decoders.decode(files, Preprocessing(fit="whole"), RequestOptions(monotonic(), None, 60))
        except (OverloadedError, TooLargeError):
            decoders.release(files)
            raise
        return files

    async def run():
        with pytest.raises(TooLargeError, match="megapixels in all"):
            await hold(4, "a")
        first, _ = await hold(3, "a"), await hold(3, "a")
        with pytest.raises(OverloadedError):
            await hold(1, "a")
        await hold(1, "b")
        decoders.release(first)
        await hold(1, "a")

    asyncio.run(run())
    decoders.close()
