from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from gcc_ray.backfill.replacing import check_replaceable
from gcc_ray.cli.measuring import Photos, describe, read_photos, shuffled_photos, steps
from gcc_ray.cli.options import MODEL, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import terminal
from gcc_ray.errors import ConfigError

if TYPE_CHECKING:
    from gcc_ray.tuning.tuner import Candidate


@with_settings((*MODEL, "batch_size", "redundancy"))
def tune(
    folder: Photos,
    settings: Settings,
    out: Annotated[Path, typer.Option("--out", "-o", help="The plan.")] = Path("plan.json"),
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

    from gcc_ray.codes.plan import Evidence, Plan, code_in_force, weights_digest
    from gcc_ray.models.source import ModelSource
    from gcc_ray.outputs import Classes
    from gcc_ray.tuning.stragglers import parse_stragglers
    from gcc_ray.tuning.trial import Memo, Trial
    from gcc_ray.tuning.tuner import FOLDS, choose, cross_validate, families

    _, spec = code_in_force(settings.model_copy(update={"plan": None, "twin": None, "code": "mosaic"}))
    model, rng = parse_stragglers(stragglers), np.random.default_rng(seed)
    model.survivors(spec.n, rng, lambda _: 0, 1)  # Too many stragglers are refused before the long part.
    check_replaceable(out, Plan.load)
    files = shuffled_photos(folder, seed)
    _need(FOLDS * spec.k, min(len(files), images))

    replica = ModelSource.of(settings).load(gpu=torch.cuda.is_available())
    if not isinstance(replica.card.output, Classes):
        raise ConfigError(
            f"tune compares classes, and this model gives {'vectors' if replica.card.vectors else 'none'}"
        )
    describe(replica.card)
    pixels = read_photos(files, images, replica.card.preprocessing, settings)
    _need(FOLDS * spec.k, len(pixels))
    used = len(pixels) // spec.k * spec.k
    batches = np.reshape(pixels[:used], (-1, spec.k, *pixels[0].shape))
    trial = Trial(Memo(replica), batches, seed=seed, scoring=replica.card.scoring)
    fits = families(trial, model, spec.n, replica.card.any_size)
    measured = cross_validate(trial, model, fits)
    candidates = [next(measured) for _ in steps(list(fits), list(fits))]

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
        notes = []
        if c is candidates[0]:
            notes.append("default")
        if c is best:
            notes.append("chosen")
        table.add_row(c.name, f"{c.agreement.mean():.3f}", f"{c.mse.mean():.4f}", *lambdas, ", ".join(notes))
    terminal().print(title, table, sep="\n")
