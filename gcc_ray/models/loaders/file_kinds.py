"""Tells what a model's file is, by its content."""

import json
import zipfile
from enum import StrEnum
from pathlib import Path
from typing import Any

from gcc_ray.errors import ModelError, one_line


class Kind(StrEnum):
    CHECKPOINT = "a PyTorch checkpoint"
    SAFETENSORS = "a safetensors file"
    TORCHSCRIPT = "a TorchScript model"
    EXPORTED = "a torch.export program"
    ONNX = "an ONNX model"


CUT_OFF = "is cut off or damaged; copy or download it again"
# The number at the start of a checkpoint in torch's old format, which is no ZIP archive.
PICKLED_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
# What to say of a file that cannot be used, by its first bytes.
UNSUPPORTED = {
    b"version https://git-lfs": "is a Git LFS pointer, not the file itself; fetch that with `git lfs pull`",
    b"<": "is a web page, as a failed download leaves; download the file again",
    b"\x89HDF": "is an HDF5 file, as Keras writes; convert the model to ONNX",
    b"\x1f\x8b": "is compressed with gzip; unpack it",
    b"\x80": "is a plain pickle, which would run code; save the weights with torch.save(model.state_dict(), ...)",
}


def kind_of(path: Path) -> Kind:
    """The kind of a model's file. Raises, with what to do, if it is of no known kind."""
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        advice = "; give a model's folder as --model" if path.is_dir() else ""
        raise ModelError(f"cannot read {path}: {error.strerror}{advice}") from None
    if head.startswith(b"PK\x03\x04"):
        return _archive(path)
    if head[8:10] in (b'{"', b"{}") and not any(head[4:8]):
        return Kind.SAFETENSORS
    if head.startswith(b"\x80") and PICKLED_MAGIC in head:
        return Kind.CHECKPOINT
    if len(head) > 2 and head[0] == 8 and head[1] < 64:  # Its first field is the version of its format.
        return Kind.ONNX
    if not head:
        raise ModelError(f"{path} is empty, so it {CUT_OFF}")
    for start, cause in UNSUPPORTED.items():
        if head.lstrip().startswith(start):
            raise ModelError(f"{path} {cause}")
    raise ModelError(f"{path} is no checkpoint and no safetensors, ONNX, TorchScript or torch.export file")


def _archive(path: Path) -> Kind:
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.rpartition("/")[2] for name in archive.namelist()}
    except zipfile.BadZipFile:
        raise ModelError(f"{path} {CUT_OFF}") from None
    if names & {"archive_format", "serialized_exported_program.json"}:
        return Kind.EXPORTED
    if "data.pkl" in names:
        return Kind.TORCHSCRIPT if "constants.pkl" in names else Kind.CHECKPOINT
    raise ModelError(f"{path} is a ZIP archive that PyTorch did not write; unpack it, or convert it to ONNX")


def read_json(path: Path) -> dict[str, Any]:
    """Reads a JSON object, and gives an empty one if there is no such file."""
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError) as error:
        raise ModelError(f"{path} is not a JSON object: {one_line(error)}") from None
