from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from gcc_ray.backfill.replacing import check_replaceable
from gcc_ray.cli.measuring import Photos, describe, read_photos, shuffled_photos, tell
from gcc_ray.cli.options import MODEL, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import progress, terminal
from gcc_ray.errors import ConfigError

if TYPE_CHECKING:
    from gcc_ray.tuning.twins.making import Measure

# A photo to calibrate on, one to choose the recipe on, and two to report on.
LEAST_PHOTOS = 4


@with_settings(MODEL)
def twin(
    folder: Photos,
    settings: Settings,
    out: Annotated[Path, typer.Option("--out", "-o", help="The ONNX file.")] = Path("twin.onnx"),
    images: Annotated[int, typer.Option(min=LEAST_PHOTOS, help="The most photos to use.")] = 300,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Make an 8-bit copy of a model, for recovered answers.

    It is for `serve --twin` on CPU workers.
    """
    check_replaceable(out, _is_a_twin)
    own_files = (
        Path(name)
        for name in (settings.model, settings.weights, settings.labels)
        if isinstance(name, str | Path)
    )
    if any(out.resolve() == file.resolve() for file in own_files):
        raise ConfigError(f"{out} is one of the model's own files; choose another --out")
    files = shuffled_photos(folder, seed)
    _need(len(files))
    tell(f"Loading {settings.model} ...")
    try:
        from gcc_ray.tuning.twins.making import Bench, make_twin, split
        from gcc_ray.tuning.twins.verdict import verdict
    except ModuleNotFoundError as error:
        raise ConfigError(f"this needs {error.name}: install gcc-ray with its 'onnx' extra") from None
    from gcc_ray.models.source import ModelSource
    from gcc_ray.outputs import Classes

    # A CPU worker has one thread, and the twin is made from the weights in full precision.
    model = ModelSource.of(settings.model_copy(update={"precision": "float32", "runtime": "torch"})).load(
        threads=1
    )
    if not isinstance(model.card.output, Classes):
        gives = "vectors" if model.card.vectors else "none"
        raise ConfigError(f"a twin stands in for classes, and this model gives {gives}")
    describe(model.card)
    photos = read_photos(files, images, model.card.preprocessing, settings)
    _need(len(photos))
    with progress() as bar:

        def track(steps: Sequence[Any], title: str) -> Iterator[Any]:
            if bar.disable:
                tell(f"{title} ...")
            task = bar.add_task(title)
            yield from bar.track(steps, task_id=task)
            bar.remove_task(task)

        making, held_out = split(photos)
        made = make_twin(model, settings.model, making, out, track)
        reads = made.measure(Bench(model, held_out, track, "Running the model"))
    console = terminal()
    console.print(
        _table("recipe", made.recipes), f"\nKept: {made.recipe}.\n", _table("read", reads), sep="\n"
    )
    console.print(f"\n{verdict(reads)}\nWrote {out}. Serve it with the same model flags, and --twin {out}")


def _is_a_twin(path: Path) -> bool:
    import onnx

    from gcc_ray.twins.provenance import KEY

    return any(entry.key == KEY for entry in onnx.load(path, load_external_data=False).metadata_props)


def _need(have: int) -> None:
    if have < LEAST_PHOTOS:
        raise ConfigError(
            f"there are too few photos: a twin needs at least {LEAST_PHOTOS} different ones, and has {have}"
        )


def _table(kind: str, measures: list["Measure"]) -> Table:
    from gcc_ray.tuning.twins.verdict import interval

    held_out = " held out" if kind == "read" else ""
    table = Table(
        kind, "cost", f"agreement on {len(measures[0].agreed)} photos{held_out}", "95% interval", box=None
    )
    for m in measures:
        table.add_row(
            m.name, f"{m.cost:.2f}", f"{m.agreed.mean():.1%}", "{:.0%} to {:.0%}".format(*interval(m))
        )
    return table
