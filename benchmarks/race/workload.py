"""The JPEGs that are sent, and a real model's outputs for them at every size that may be read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.race.emulation import Setting
from benchmarks.race.files import mixed, sized
from benchmarks.race.peers.stages import with_pillow
from benchmarks.race.table import Array, Table, keys_of
from gcc_ray import Preprocessing, Thumbnails
from gcc_ray.images.files import find_images
from gcc_ray.tuning.simulation.reads import SHAPE


@dataclass(frozen=True)
class Workload:
    files: list[bytes]
    table: Table


def workload(photos: Path, count: int, setting: Setting, out: Path) -> Workload:
    """At most `count` photos. The table is cached, so that later runs need not load the model."""
    found, random = list(find_images([photos])), Random(setting.seed)
    # The half that `Photos` reports on, without the seconds that it takes to load its model.
    reporting = np.random.default_rng(setting.seed).permutation(len(found))[len(found) // 2 :]
    files = [
        sized(found[index], setting.model.side) if setting.sized else mixed(found[index], random)
        for index in reporting[:count]
    ]
    digest = sha256(b"".join([*files, repr((setting.model, setting.preprocessing)).encode()]))
    path = out / "cache" / f"race-{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        print(f"Running {setting.model.outputs_of} on {len(files)} photos, for {path}", flush=True)
        _table(photos, files, setting, out).save(partial := path.with_name("race-partial.npz"))
        partial.replace(path)
    return Workload(files, Table.load(path))


def _table(photos: Path, files: list[bytes], setting: Setting, out: Path) -> Table:
    """The real model takes 224 pixels. Where the emulated one takes more, their rungs stand for one another."""
    from benchmarks.photos import Photos

    model, served = Photos(photos, setting.model.outputs_of, out), setting.preprocessing
    real = served if served.shape == SHAPE else replace(served, size=SHAPE[1:], resize=SHAPE[1:])
    seen, given = _reads(files, served), _reads(files, real)

    def logits(run: Callable[[list[Array]], list[Array]]) -> dict[int, Array]:
        pairs = zip(seen, given, strict=True)
        return {images.shape[-1]: np.log(np.array(run(list(inputs))).clip(1e-30)) for images, inputs in pairs}

    keys = {images.shape[-1]: keys_of(images) for images in seen}
    return Table(keys, logits(model.model), logits(model.in_float16) if setting.model.half else None)


def _reads(files: list[bytes], preprocessing: Preprocessing) -> list[Array]:
    """The photos at full size, and on each rung."""
    whole = [with_pillow(file, preprocessing).transpose(2, 0, 1) for file in files]
    rungs = Thumbnails(2, 3).ladder(preprocessing.shape)
    return [np.array(whole), *(np.array(list(map(rung, whole))) for rung in rungs)]
