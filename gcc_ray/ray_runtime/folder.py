"""An embedded Ray's own folder: its home, its sockets and its logs. Ray itself never removes any of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir, mkdtemp

PREFIX = "gcc-ray-"
# The most bytes that Linux allows in a Unix socket's path.
SOCKET_PATH = 107
# The longest path that this folder and Ray add to their parent's.
LONGEST_SUFFIX = f"/{PREFIX}12345678/ray/session_2000-01-01_00-00-00_000000_4194304/sockets/plasma_store"


@contextmanager
def private_folder() -> Iterator[Path]:
    """Makes the folder, and removes it after the block.

    It is where Ray would have put its own, unless the sockets' paths would be too long there.
    """
    parent = Path(os.environ.get("RAY_TMPDIR") or gettempdir()).absolute()
    if len(bytes(parent)) + len(LONGEST_SUFFIX) > SOCKET_PATH:
        parent = Path("/tmp")
    parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=PREFIX, dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def keep_logs(folder: Path) -> str:
    """Moves Ray's logs out of the folder, and gives a phrase that says where they are now."""
    try:
        logs = (folder / "ray" / "session_latest" / "logs").resolve(strict=True)
        kept = logs.rename(Path(mkdtemp(prefix=f"{PREFIX}died-", dir=folder.parent), "logs"))
    except OSError as error:
        return f"Ray's logs could not be kept: {error.strerror}"
    return f"Ray's logs are in {kept}"
