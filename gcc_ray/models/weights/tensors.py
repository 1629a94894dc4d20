"""Digests a loaded network's tensors, and makes them independent of the files that they came from."""

from hashlib import sha256
from pathlib import Path

import torch


def tensors_digest(module: torch.nn.Module) -> str | None:
    """A digest of the kinds of layer and of every tensor's values, or None if there are no tensors."""
    if not (tensors := _tensors(module)):
        return None
    found = sha256(" ".join(type(layer).__name__ for layer in module.modules()).encode())
    for tensor in tensors:
        plain = (tensor.dequantize() if tensor.is_quantized else tensor.to_dense()).detach().cpu()
        found.update(f"{plain.dtype} {tuple(plain.shape)}".encode())
        found.update(plain.contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return found.hexdigest()


def unmap(module: torch.nn.Module) -> None:
    """Copies the tensors that a loader left mapped to a file. Writing new weights there would change them."""
    rows = (line.split() for line in Path("/proc/self/maps").read_text().splitlines())
    mapped = [[int(end, 16) for end in row[0].split("-")] for row in rows if row[4] != "0"]
    for tensor in _tensors(module):
        if tensor.layout == torch.strided and any(low <= tensor.data_ptr() < high for low, high in mapped):
            tensor.data = tensor.data.clone()


def _tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    """The tensors of its state. A quantised layer keeps them in a tuple."""
    values = module.state_dict(keep_vars=True).values()
    parts = (part for value in values for part in (value if isinstance(value, tuple) else [value]))
    return [
        p for p in parts if isinstance(p, torch.Tensor) and not (torch.nn.parameter.is_lazy(p) or p.is_meta)
    ]
