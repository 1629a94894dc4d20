from pathlib import Path
from typing import Annotated

import typer

from gcc_ray.images.samples import write_samples


def samples(folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path("photos")) -> None:
    """Write five photos to try the service with."""
    print(*write_samples(folder), sep="\n")
