"""Says what a service that is starting is busy with. A first download can take minutes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from time import time

from gcc_ray.display.logs import LogEvent

# Seconds between lines.
EVERY = 5


@contextmanager
def stage(doing: str, log_format: str) -> Iterator[None]:
    """Logs what the block is doing, when it begins and then every few seconds."""
    began, done = time(), Event()

    def remind() -> None:
        while not done.wait(EVERY):
            message = f"still {doing} after {time() - began:.0f} s"
            if (downloaded := _downloading(since=began)) is not None:
                message += f", and has downloaded {downloaded / 1e6:.0f} MB"
            LogEvent("info", "starting", message).write(log_format)

    LogEvent("info", "starting", doing).write(log_format)
    reminder = Thread(target=remind, daemon=True)
    reminder.start()
    try:
        yield
    finally:
        done.set()
        reminder.join()


def _downloading(since: float) -> int | None:
    """The bytes of the unfinished files in this machine's caches of Hugging Face and of torch."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    hub = Path(
        os.environ.get("HF_HUB_CACHE") or Path(os.environ.get("HF_HOME", cache / "huggingface"), "hub")
    )
    torch = Path(os.environ.get("TORCH_HOME", cache / "torch"))
    with suppress(OSError):  # A file has just been finished and renamed. The next line will have the figure.
        files = [file.stat() for file in (*hub.glob("*/blobs/*.incomplete"), *torch.glob("hub/*/*.partial"))]
        if sizes := [file.st_size for file in files if file.st_mtime >= since]:
            return sum(sizes)
    return None
