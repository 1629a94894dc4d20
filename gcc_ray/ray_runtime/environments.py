"""The environment variables that our processes start with."""

import os

# For every process that pixels pass through.
PIXEL_ENVIRONMENT = {
    # glibc would hand each large buffer back to the system, and fault its pages in again for the next.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    # From 100 KiB on, Ray would take arguments through its object store, at several messages each.
    "RAY_max_direct_call_object_size": str(2 * 2**20),
    # At Ray's 15, two processes that are starting up, still at 0, would keep two cores from every request.
    "RAY_worker_niceness": "0",
    # At its usual level, Ray logs several lines for each call that is cancelled.
    "RAY_BACKEND_LOG_LEVEL": os.environ.get("RAY_BACKEND_LOG_LEVEL", "warning"),
}
# A batch's activations can exceed the highest threshold that glibc allows, and a thread's own arena maps them anew.
MODEL_ENVIRONMENT = {"MALLOC_MMAP_MAX_": "0", "MALLOC_ARENA_MAX": "1", "MALLOC_TRIM_THRESHOLD_": str(2**29)}
# Where cores are shared, the short work of routing and answering goes before the model's. At Ray's 15,
# any other busy process on the machine would leave a worker 3% of its core. This leaves it 39%.
WORKER_ENVIRONMENT = MODEL_ENVIRONMENT | {"RAY_worker_niceness": "2"}


def tracing_variables() -> dict[str, str]:
    """This process's variables for OpenTelemetry, to pass on to cells on other nodes."""
    return {name: value for name, value in sorted(os.environ.items()) if name.startswith("OTEL_")}
