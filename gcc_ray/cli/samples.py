from pathlib import Path
from typing import Annotated

import typer

from gcc_ray.errors import ConfigError
from gcc_ray.samples import SAMPLES


def samples(folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path("photos")) -> None:
    """Write five photos to try the service with."""
    copies = {folder / sample.name: sample.read_bytes() for sample in SAMPLES}
    try:
        if taken := [
            file for file, content in copies.items() if file.exists() and file.read_bytes() != content
        ]:
            raise ConfigError(f"{taken[0]} is another file already; name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in copies.items():
            file.write_bytes(content)
    except OSError as error:
        raise ConfigError(f"cannot write {error.filename}: {error.strerror}") from None
    print(*copies, sep="\n")
