"""Starts a private Ray, or joins a cluster."""

import logging
import os
import signal
import socket
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from secrets import token_hex
from typing import Any
from unittest.mock import DEFAULT, patch

import psutil

from gcc_ray.errors import ConfigError, UnavailableError, one_line
from gcc_ray.ray_runtime.folder import keep_logs, private_folder
from gcc_ray.ray_runtime.watchdog import family_of, kill, watching

# One for the process, since Ray reads it once however often it is started.
_TOKEN = token_hex(32)
# The Ray that was started here lasts until the last of its users' blocks ends, in whatever order they do.
_STARTED = ExitStack()
_USERS: list[str | None] = []
# Variables that turn off the parts of Ray that the service does not use.
LEAN = {
    # Only a dashboard would read these.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    # Our actors have environments of their own, so processes that are started ahead would never be used.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}


def private_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray head contacts no other host. It writes into `home`."""
    # Without this file in its home, a head asks the clouds' metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Ray would make a token of its own, and announce it on the terminal.
    token = home / ".ray" / "auth_token"
    token.parent.mkdir(0o700, exist_ok=True)
    token.touch(0o600)
    token.write_text(_TOKEN)
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    kept = {
        "XDG_CACHE_HOME": str(cache),
        "HF_HOME": str(cache / "huggingface"),
        "TORCH_HOME": str(cache / "torch"),
        "PYTHONUSERBASE": str(Path.home() / ".local"),
    }
    return {name: os.environ.get(name, value) for name, value in kept.items()} | {
        "HOME": str(home),
        # Otherwise Ray finds its address by aiming a socket at a public server, and listens on that.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        # A head that has opted out still reports that once.
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
    }


@contextmanager
def without_monitoring() -> Iterator[None]:
    """Leaves Ray's autoscaler, log monitor and dashboard out of the nodes that start in the block.

    The dashboard's agent cannot be left out, so it runs in its minimal form.
    Each is a Python process that takes a second to start and then polls, and `ray.init` has no option for them. If
    Ray renames one of these functions, its process is started after all.
    """
    from ray._private import node, utils

    unstarted = dict.fromkeys(["start_monitor", "start_log_monitor", "start_api_server"], DEFAULT)
    with (
        patch.multiple(node.Node, create=True, **unstarted),
        patch.object(utils, "get_dashboard_dependency_error", ImportError, create=True),
    ):
        yield


@contextmanager
def ray_runtime(
    address: str | None = None, on_fatal_error: Callable[[str], None] | None = None
) -> Iterator[None]:
    """Starts or joins Ray for the length of the block.

    With `on_fatal_error`, the death of an embedded Ray ends this process, after that function has been given the cause.
    """
    warnings.filterwarnings("ignore", module=r"ray(\.|$)")
    if not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
        _STARTED.enter_context(_joined(address) if address else _embedded(on_fatal_error))
    _USERS.append(address)
    try:
        yield
    finally:
        _USERS.pop()
        if not _USERS:
            _STARTED.close()


@contextmanager
def _embedded(on_fatal_error: Callable[[str], None] | None) -> Iterator[None]:
    me = psutil.Process()
    with private_folder() as folder:
        earlier, started = set(me.children()), None
        try:
            with _environment(private_environment(folder) | LEAN | {"RAY_TMPDIR": str(folder)}):
                from ray._private import ray_constants, utils

                # Ray reads the variable on import, which the program may have done already.
                ray_constants.ENABLE_RAY_CLUSTER = False
                try:
                    # Ray rounds a container's share of the CPUs down, even to none, and ignores `taskset`.
                    cpus = max(min(int(utils.get_num_cpus(True)), len(os.sched_getaffinity(0))), 1)
                    with without_monitoring(), _without_sighup():
                        _init("local", include_dashboard=False, num_cpus=cpus)
                except Exception as error:
                    raise UnavailableError(
                        f"Ray did not start: {one_line(error)}; {keep_logs(folder)}"
                    ) from error
            started = set(me.children()) - earlier
            with watching(started, on_fatal_error, folder):
                yield
        finally:
            _shut_down(started or set(me.children()) - earlier)


@contextmanager
def _without_sighup() -> Iterator[None]:
    """Has the processes that start in the block outlast a closing terminal, to finish the accepted requests."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _init(address: str, **options: Any) -> None:
    import ray

    # Even with `log_to_driver` off, this thread prints a paragraph for each worker that dies.
    with patch("ray._private.worker.listen_error_messages", create=True):
        ray.init(address, log_to_driver=False, logging_level=logging.ERROR, **options)


def _shut_down(children: set[psutil.Process]) -> None:
    """Shuts Ray down, and kills what is left of it. Ray's own shutdown leaves a frozen worker behind."""
    family = family_of(children)
    try:
        if "ray" in sys.modules:
            sys.modules["ray"].shutdown()
    finally:
        kill(family)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    try:
        host, _, port = address.removeprefix("ray://").rpartition(":")
        if host:
            # Ray itself would go on trying for minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        elif address != "auto":
            raise ValueError("the address must be 'auto' or HOST:PORT")
        _init(address)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise ConfigError(f"cannot join the Ray cluster at {address}: {one_line(error)}") from None
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Sets these variables for the length of the block. Others that are set meanwhile stay."""
    changed = {name: os.environ.get(name) for name in variables if os.environ.get(name) != variables[name]}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in changed.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
