"""The private names of Ray, torch and uvicorn that gcc-ray relies on. A test here fails when a release moves one."""

import inspect
import pickletools
import re
import subprocess
import sys
from io import BytesIO
from pkgutil import resolve_name
from zipfile import ZipFile

import pytest
import torch

from benchmarks.servers import ROOT

NAMES = [
    "ray._common.tls_utils:add_port_to_grpc_server",
    "ray._common.utils:get_system_memory",
    "ray._private.node:Node.start_api_server",
    "ray._private.node:Node.start_log_monitor",
    "ray._private.node:Node.start_monitor",
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
    "ray._private.state:state.actor_table",
    "ray._private.state:state.available_resources_per_node",
    "ray._private.state:state.get_draining_nodes",
    "ray._private.utils:get_dashboard_dependency_error",
    "ray._private.utils:get_num_cpus",
    "ray._private.utils:get_used_memory",
    "ray._private.worker:listen_error_messages",
    "ray._raylet:CoreWorker.get_current_task_id",
    "ray._raylet:IMPLICIT_RESOURCE_PREFIX",
    "ray._raylet:async_task_id.set",
    *(f"ray.experimental.internal_kv:_internal_kv_{verb}" for verb in ("del", "get", "list", "put")),
    "ray.serve._private.client:CLIENT_POLLING_INTERVAL_S",
    "ray.serve._private.constants:SERVE_PROXY_NAME",
    "ray.serve._private.replica:add_port_to_grpc_server",
    "ray.serve.context:_get_global_client",
    "torch._compile:_disable_dynamo",
    "torch._dynamo.utils:is_compile_supported",
    "torch.nn:Module._compiled_call_impl",
    "torch:ops.aten.add.default._schema.arguments",
    "torch.utils._python_dispatch:TorchDispatchMode",
    "uvicorn.protocols.http.httptools_impl:HttpToolsProtocol._should_upgrade",
]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_still_there(name):
    module, _, path = name.partition(":")
    owner, _, last = path.rpartition(".")
    assert hasattr(resolve_name(f"{module}:{owner}"), last)


def test_every_private_import_is_among_those_names():
    source = "".join(path.read_text() for path in (ROOT / "gcc_ray").rglob("*.py"))
    imports = re.findall(r"from ((?:ray|torch|uvicorn)[\w.]*) import ([\w, ]+)", source)
    used = {f"{module}.{name.strip()}" for module, names in imports for name in names.split(",")}
    private = {name for name in used if "._" in name}
    listed = [name.replace(":", ".") for name in NAMES]
    assert private and not [name for name in private if not any(each.startswith(name) for each in listed)]


@pytest.mark.parametrize(
    "user, use",
    [
        ("ray.serve._private.replica", "add_port_to_grpc_server("),
        ("ray.serve._private.client", "time.sleep(CLIENT_POLLING_INTERVAL_S)"),
        ("ray._private.services", "ray_constants.ENABLE_RAY_CLUSTER"),
        ("ray._private.worker", "target=listen_error_messages"),
        ("ray.actor", "def __ray_call__("),
        ("uvicorn.protocols.http.httptools_impl", "self._should_upgrade()"),
        ("uvicorn.protocols.http.httptools_impl", "self.handle_websocket_upgrade()"),
    ],
)
def test_what_is_replaced_is_still_used(user, use):
    assert use in inspect.getsource(resolve_name(user))


def test_compiled_and_scripted_modules_are_still_told_by_the_same_names():
    layer = torch.nn.Linear(2, 2)
    assert "_orig_mod" in torch.compile(layer)._modules and not layer._compiled_call_impl
    scripted = torch.jit.trace(layer, torch.ones(2))
    assert "weight" in scripted._parameters.keys() and not scripted._buffers.keys()  # noqa: SIM118
    scripted._c.setattr("weight", 0 * scripted._c.getattr("weight"))
    assert scripted._c.hasattr("weight") and not scripted.weight.any()
    assert all(scripted._c._get_method(name).graph for name in scripted._c._method_names())
    layer.compile()
    assert layer._compiled_call_impl


def test_checkpoints_still_name_the_functions_that_our_unpickler_stands_in_for():
    file, marked = BytesIO(), torch.ones(1)
    marked.note = "has an attribute"
    torch.save([torch.nn.Parameter(torch.ones(1)), marked], file)
    archive = ZipFile(file)
    pickled = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    named = {argument for code, argument, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {name for name in named if " _" in name} == {
        "torch._utils _rebuild_tensor_v2",
        "torch._utils _rebuild_parameter",
        "torch._tensor _rebuild_from_type_v2",
    }


def test_models_are_imported_in_the_plain_way_if_torch_loses_its_lazy_decorator():
    program = """
import torch, torch._compile
del torch._compile._disable_dynamo
from gcc_ray.models.loaders.lazy_compiler import lazy_compiler
disable = torch.compiler.disable
with lazy_compiler():
    assert torch.compiler.disable is disable
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
