import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import expect, sync_playwright

from benchmarks.servers import ROOT, Server, free_port
from gcc_ray.ray_runtime.startup import LEAN, private_environment
from tests import light
from tests.otlp import OtlpReceiver
from tests.timeouts import shortened

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
expect.set_options(timeout=60_000)
for name in [name for name in os.environ if name.startswith("GCC_RAY_")]:
    del os.environ[name]
# The tests keep the cores busy, so a new worker would give way to them for as long as it may.
os.environ.update(shortened(THROTTLE_PATIENCE=1))
# At Ray's 15, its tasks would get 3% of a busy core. This differs from the 0 and the 2 that the service asks for.
os.environ["RAY_worker_niceness"] = "1"  # noqa: SIM112
# Ray forks to start its processes. After a test has used gRPC, the handlers that gRPC runs at a fork can crash them.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"

# Run by every Python process of the server: notes where each connects, and lets none leave the machine.
WATCH_CONNECTIONS = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = str(arguments[1][0])
    elif event == "socket.getaddrinfo" and arguments[0]:
        host = str(arguments[0])
    else:
        return
    with open(os.path.join(os.path.dirname(__file__), "connections"), "a") as file:
        print(host, file=file)
    if host not in ("127.0.0.1", "::1", "localhost"):
        raise OSError("not loopback")

sys.addaudithook(watch)
"""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps tests that share a service in one process: those of a file, and all that use the shared server.

    That server starts last, since even idle it would take a quarter of a core from the other tests.
    """
    items.sort(key=lambda item: "server" in item.fixturenames)
    for item in items:
        group = "server" if "server" in item.fixturenames else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def shared_data():
    """Photos and digits that are not part of the project."""
    folder = Path(os.environ.get("TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("TEST_DATA names no folder with photos/, mnist/ and ordinary-files/")
    return folder


@pytest.fixture(scope="session")
def sample_photos():
    from skimage import data

    names = ["chelsea.png", "coffee.png", "motorcycle_left.png", "rocket.jpg", "camera.png", "astronaut.png"]
    return [Path(data.data_dir, name) for name in names]


@pytest.fixture(scope="session")
def spans():
    with OtlpReceiver() as receiver:
        yield receiver


@pytest.fixture(scope="session")
def server(tmp_path_factory, spans):
    """For tests that do no lasting harm. It has three cells, two of which coordinate, tokens and small limits.

    It serves gRPC too, and traces the requests that ask for that.
    """
    home = tmp_path_factory.mktemp("home")
    watch = tmp_path_factory.mktemp("watch")
    (watch / "sitecustomize.py").write_text(WATCH_CONNECTIONS)
    plain = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment = plain | {"HOME": str(home), "PYTHONPATH": str(watch), "GCC_RAY_TOKEN": "open-sesame"}
    environment |= {
        "OTEL_EXPORTER_OTLP_ENDPOINT": spans.url,
        "OTEL_TRACES_SAMPLER": "parentbased_always_off",
        "OTEL_BSP_SCHEDULE_DELAY": "100",
    }
    (watch / "tokens.yaml").write_text(
        "tokens: {search: s3cret, payroll: h1dden, tally: t4lly, grafana: {token: l00k, role: monitor}}"
    )
    grpc_port = free_port()
    limits = {"max_body_mib": 4, "max_images": 40, "max_megapixels": 20}
    with Server(
        environment,
        model="tests.colours:model",
        workers=2,
        replicas=3,
        coordinators=2,
        log_format="json",
        cors_origins="http://localhost:3000/",
        tokens=watch / "tokens.yaml",
        grpc_port=grpc_port,
        **limits,
    ) as server:
        server.home, server.connections, server.token = home, watch / "connections", "open-sesame"
        server.grpc = f"127.0.0.1:{grpc_port}"
        yield server


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """A Ray that a test starts without the product, with no node yet. It contacts no other host either."""
    from ray._private import services
    from ray.cluster_utils import Cluster

    def start(command, kind, start=services.start_ray_process, **options):
        """Each of the dashboard's modules is a process, and Serve's commands need only these."""
        if kind == "dashboard":
            command = [*command, "--modules-to-load=ServeHead,JobHead"]
        return start(command, kind, **options)

    for name, value in (private_environment(tmp_path) | LEAN | light.ENVIRONMENT).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
    monkeypatch.setattr(services, "start_ray_process", start)
    cluster = Cluster()
    yield cluster
    cluster.shutdown()


@pytest.fixture
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])
