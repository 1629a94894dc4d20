"""Moves an exported model to a device. `Module.to` would leave behind the devices and tensors in its graph."""

import json
import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import torch

# How the JSON in a torch.export file names a GPU.
STORED_GPU = re.compile(rb'\{\s*"type":\s*"(cuda|xpu|mps)",\s*"index":\s*\w+\s*\}')


def move_graph(model: torch.fx.GraphModule, device: torch.device, dtype: torch.dtype | None) -> None:
    """Moves a torch.export module's graph to a device.

    Torch's own `move_to_device_pass` takes only a program, not the module that it has been made into.
    """
    model.to(device, dtype)
    for module in model.modules():
        constants = {name: value for name, value in vars(module).items() if isinstance(value, torch.Tensor)}
        vars(module).update({name: _moved(value, device, dtype) for name, value in constants.items()})
        if isinstance(module, torch.fx.GraphModule):
            for node in module.graph.nodes:
                # Torch's own pass leaves names in place of devices.
                if node.target is torch.ops.aten.to.device:
                    node.update_arg(1, device)
                if node.kwargs.get("device"):
                    node.update_kwarg("device", device)
                node.args = tuple(device if isinstance(arg, torch.device) else arg for arg in node.args)
            module.recompile()


def moved_script(model: Any, device: torch.device, dtype: torch.dtype | None) -> Any:
    """A TorchScript model on another device.

    A trace keeps its example's device in constants, and a frozen model keeps its weights there too.
    """
    places = {node.s("value") for node in _constants(model, "Device")}
    places |= {tensor.device for tensor in script_tensors(model)}
    if not dtype and {torch.device(place).type for place in places} == {device.type}:
        return model
    # A model that has run keeps the plan that it made then, so a copy is changed.
    torch.jit.save(model, file := BytesIO())
    model = torch.jit.load(BytesIO(file.getvalue()))
    for node in _constants(model, "Device"):
        node.s_("value", str(device))
    for node in _constants(model, "Tensor"):
        # A lone number works beside any device's tensors. It may be part of a size, which the host needs.
        tensor = node.t("value")
        node.t_("value", _moved(tensor, device, dtype) if tensor.ndim else tensor.cpu())
        node.output().inferTypeFrom(node.t("value"))
    names = {node.s("name") for graph in _graphs(model) for node in graph.findAllNodes("prim::GetAttr")}
    for module in model.modules():
        for name in filter(module._c.hasattr, {*names, *module._parameters.keys(), *module._buffers.keys()}):
            if isinstance(value := module._c.getattr(name), torch.Tensor):
                module._c.setattr(name, _moved(value, device, dtype))
            elif isinstance(value, list) and value and isinstance(value[0], torch.Tensor):
                module._c.setattr(name, [_moved(tensor, device, dtype) for tensor in value])
    return model


def script_tensors(model: Any) -> list[torch.Tensor]:
    """A TorchScript model's parameters, then its buffers and constants. Lone numbers are left out."""
    constants = (node.t("value") for node in _constants(model, "Tensor"))
    return [tensor for tensor in (*model.parameters(), *model.buffers(), *constants) if tensor.ndim]


def program_for_cpu(path: Path) -> IO[bytes]:
    """A copy of a torch.export file that names the CPU as its device.

    Torch loads a file only where the devices that it names exist.
    """
    with ZipFile(path) as archive:
        texts = {name: archive.read(name) for name in archive.namelist() if name.endswith(".json")}
        if not any(map(STORED_GPU.search, texts.values())):
            return path.open("rb")
        cpu = json.dumps({"type": "cpu", "index": None}).encode()
        with ZipFile(file := BytesIO(), "w") as copy:
            for name in archive.namelist():
                if name in texts:
                    copy.writestr(name, STORED_GPU.sub(cpu, texts[name]))
                else:  # The example is a pickle that names its device too, and nothing needs it.
                    copy.writestr(name, b"" if "/sample_inputs/" in name else archive.read(name))
    file.seek(0)
    return file


def _moved(tensor: torch.Tensor, device: torch.device, dtype: torch.dtype | None) -> torch.Tensor:
    return tensor.detach().to(device, dtype if tensor.is_floating_point() else None)


def _graphs(model: Any) -> Iterator[Any]:
    for module in model.modules():
        yield from (module._c._get_method(name).graph for name in module._c._method_names())


def _constants(model: Any, kind: str) -> Iterator[Any]:
    """Yields the nodes of a TorchScript graph that hold a constant of this kind: Device or Tensor."""
    for graph in _graphs(model):
        for node in graph.findAllNodes("prim::Constant"):
            if node.hasAttribute("value") and str(node.output().type()) == kind:
                yield node
