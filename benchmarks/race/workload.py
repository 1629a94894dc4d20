"""The JPEGs that are sent, and the real ResNet-50's outputs for them at every size that may be read."""

from dataclasses import dataclass
from hashlib import sha256
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from benchmarks.race.emulation import SIDE, Setting
from benchmarks.race.table import Table, keys_of
from benchmarks.reads import RUNGS
from gcc_ray import Preprocessing
from gcc_ray.images.files import find_images

MODEL = "resnet50.a1_in1k"
QUALITY = 90


@dataclass(frozen=True)
class Workload:
    files: list[bytes]
    table: Table


def workload(photos: Path, count: int, setting: Setting, out: Path) -> Workload:
    """Of at most `count` photos. The table is cached, so that later runs need not load the model."""
    found = list(find_images([photos]))
    # The half that `Photos` reports on, without the seconds that it takes to load its model.
    reporting = np.random.default_rng(setting.seed).permutation(len(found))[len(found) // 2 :]
    files = [_jpeg(found[index]) for index in reporting[:count]]
    digest = sha256(b"".join([*files, repr((MODEL, setting.resize, RUNGS)).encode()])).hexdigest()
    path = out / "cache" / f"race-{digest[:16]}.npz"
    if not path.exists():
        print(f"Running {MODEL} on {len(files)} photos at {1 + len(RUNGS)} sizes, for {path}", flush=True)
        _table(photos, files, setting.resize, out).save(partial := path.with_name("race-partial.npz"))
        partial.replace(path)
    return Workload(files, Table.load(path))


def _jpeg(photo: Path) -> bytes:
    with Image.open(photo) as image:
        ImageOps.fit(image.convert("RGB"), (SIDE, SIDE)).save(file := BytesIO(), "JPEG", quality=QUALITY)
    return file.getvalue()


def _table(photos: Path, files: list[bytes], resize: int, out: Path) -> Table:
    from benchmarks.photos import Photos

    model = Photos(photos, MODEL, out).model
    whole = [Preprocessing(resize=resize).pixels(Image.open(BytesIO(file))) for file in files]
    reads = {SIDE: whole} | {rung.size[0]: list(map(rung, whole)) for rung in RUNGS}
    return Table(
        {side: keys_of(np.array(images)) for side, images in reads.items()},
        {side: np.log(np.array(model(images)).clip(1e-30)) for side, images in reads.items()},
    )
