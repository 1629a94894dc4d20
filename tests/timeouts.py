"""Shortens the service's waits, in the processes that a test starts."""

from benchmarks.servers import ROOT
from gcc_ray.timeouts import PREFIX

SOURCE = "".join(file.read_text() for file in (ROOT / "gcc_ray").rglob("*.py"))


def shortened(**seconds):
    """The environment variables that set these waits. A process reads them once, when it imports the module."""
    for name in seconds:
        assert f'adjustable("{name}",' in SOURCE, f"no wait is named {name}"
    return {PREFIX + name: str(value) for name, value in seconds.items()}
