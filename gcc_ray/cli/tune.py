from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from gcc_ray.cli.options import MODEL, with_settings
from gcc_ray.cli.photos import read_photos
from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.images.files import find_images
from gcc_ray.terminal import progress, terminal
from gcc_ray.text import printable

if TYPE_CHECKING:
    from gcc_ray.tuning.tuner import Candidate


@with_settings((*MODEL, "batch_size", "redundancy"))
def tune(
    folder: Annotated[Path, typer.Argument(help="Images like those to be served. They need no labels.")],
    settings: Settings,
    out: Annotated[Path, typer.Option("--out", "--output", "--plan", "-o", help="The plan.")] = Path(
        "plan.json"
    ),
    stragglers: Annotated[
        str, typer.Option(help="random:S, consecutive:S, worst:S or independent:P.")
    ] = "random:1",
    images: Annotated[int, typer.Option(min=1, help="The most images to use.")] = 256,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Find the best way to recover a model's answers.

    It writes a plan for `serve --plan`.
    """
    import numpy as np
    import torch

    from gcc_ray.models.source import ModelSource
    from gcc_ray.tuning.plan import Evidence, Plan, code_in_force, weights_digest
    from gcc_ray.tuning.stragglers import parse_stragglers
    from gcc_ray.tuning.trial import Memo, Trial
    from gcc_ray.tuning.tuner import FOLDS, choose, cross_validate, families

    _, spec = code_in_force(settings.model_copy(update={"plan": None, "twin": None, "code": "mosaic"}))
    model, rng = parse_stragglers(stragglers), np.random.default_rng(seed)
    model.survivors(spec.n, rng, lambda _: 0, 1)  # Too many stragglers are refused before the long part.
    if out.is_dir() or not out.parent.is_dir():
        raise ConfigError(f"cannot write the plan {out}: it must name a file in a folder that exists")
    files = list(find_images([folder]))
    _need(FOLDS * spec.k, min(len(files), images))

    replica = ModelSource.of(settings).load(gpu=torch.cuda.is_available())
    if replica.card.vectors:
        raise ConfigError("tune compares classes, and this model gives vectors")
    typer.echo(
        printable("; ".join([f"The model has {replica.card}", *replica.card.assumptions]) + "."), err=True
    )
    pixels = read_photos(
        [files[i] for i in rng.permutation(len(files))], images, replica.card.preprocessing, settings
    )
    _need(FOLDS * spec.k, len(pixels))
    used = len(pixels) // spec.k * spec.k
    with progress() as bar:
        task = bar.add_task("Running the model")
        batches = np.reshape(pixels[:used], (-1, spec.k, *pixels[0].shape))
        trial = Trial(Memo(replica), batches, seed=seed, scoring=replica.card.scoring)
        fits = families(trial, model, spec.n, replica.card.any_size)
        candidates, measured = [], cross_validate(trial, model, fits)
        for done, name in enumerate(fits):
            bar.update(task, description=name, completed=done, total=len(fits))
            if bar.disable:
                typer.echo(f"[{done + 1}/{len(fits)}] {name}", err=True)
            candidates.append(next(measured))

    best, described = choose(candidates), model.describe(spec.n)
    _print(
        candidates,
        best,
        f"{used} images, K = {spec.k}, N = {spec.n}, stragglers {described}, cross-validated",
    )
    evidence = Evidence(
        images=used, stragglers=described, agreement=best.agreement.mean(), mse=best.mse.mean()
    )
    Plan(
        model=settings.model, weights_sha256=weights_digest(settings), code=best.spec, measured=evidence
    ).save(out)
    print(
        f"\nWrote {out}. Serve it with the same model flags: gcc-ray serve --model {settings.model} --plan {out}"
    )


def _need(least: int, have: int) -> None:
    if have < least:
        raise ConfigError(
            f"tuning needs at least {least} readable images and has {have}; add some, or lower --batch-size"
        )


def _print(candidates: list["Candidate"], best: "Candidate", title: str) -> None:
    table = Table("code", "agreement", "MSE", "lambda_enc", "lambda_dec", "", box=None)
    for c in sorted(candidates, key=lambda candidate: -candidate.agreement.mean()):
        lambdas = [
            f"{value:g}" if c.spec.name == "gcc" else "" for value in (c.spec.lambda_enc, c.spec.lambda_dec)
        ]
        note = ", ".join(["default"] * (c is candidates[0]) + ["chosen"] * (c is best))
        table.add_row(c.name, f"{c.agreement.mean():.3f}", f"{c.mse.mean():.4f}", *lambdas, note)
    terminal().print(title, table, sep="\n")
