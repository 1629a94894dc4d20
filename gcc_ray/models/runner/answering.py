"""Makes one image's answer from a model's named outputs. Whatever goes wrong with that is this image's failure."""

import json
from base64 import b64encode
from io import BytesIO
from pathlib import Path
from traceback import extract_tb
from typing import Any

import numpy as np
from PIL import Image
from pydantic_core import from_json

from gcc_ray.codes.base import Array
from gcc_ray.errors import InputFailedError, one_line
from gcc_ray.images.geometry import Geometry
from gcc_ray.models.model import Model
from gcc_ray.outputs.answer import Question
from gcc_ray.outputs.named import Named, record_of, tensors_of


def answer(model: Model, kind: Named, output: Array, pixels: Array, question: Question) -> Array:
    """Gives the tensors or the JSON that are asked for, or else the text of the failure."""
    tensors = tensors_of(output)
    try:
        if question.tensors:
            found = record_of({name: tensors[name] for name in question.tensors if name in tensors})
        else:
            geometry = Geometry.of(model.preprocessing, pixels, question.size)
            text = _as_json(_value(model, tensors, geometry, question), question.most_bytes)
            found = np.frombuffer(kind.checked(text, json.loads(question.parameters)), np.uint8)
        _check_size(found.nbytes, question.most_bytes)
    except InputFailedError as error:
        return np.array(str(error).encode(errors="replace").decode())
    return found


def _value(model: Model, tensors: dict[str, Array], geometry: Geometry, question: Question) -> Any:
    if not model.postprocess:
        return tensors
    copies = {name: tensor.copy() for name, tensor in tensors.items()}
    try:
        return model.postprocess(copies, geometry, json.loads(question.parameters))
    except BaseException as error:  # It is the user's own code.
        _, *frames = extract_tb(error.__traceback__)
        where = f" in line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""
        raise InputFailedError(f"the model's postprocess has failed{where}: {one_line(error)}") from None


def _as_json(value: Any, most_bytes: int) -> bytes:
    def plain(other: Any) -> Any:
        if isinstance(other, Image.Image):
            file = BytesIO()
            other.save(file, "PNG", compress_level=3)
            return f"data:image/png;base64,{b64encode(file.getvalue()).decode()}"
        if not hasattr(other, "tolist"):
            raise TypeError(f"it holds a {type(other).__name__}")
        # Each number takes at least two bytes, and far more as Python's.
        _check_size(2 * int(np.prod(getattr(other, "shape", ()))), most_bytes)
        return other.tolist()

    try:
        text = json.dumps(
            value, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=plain
        ).encode()
        _check_size(len(text), most_bytes)
        # The cell and the client must be able to read it, as deep as it lies within a response.
        from_json(b"[" * 8 + text + b"]" * 8)
    except InputFailedError:
        raise
    except Exception as error:
        raise InputFailedError(f"JSON cannot hold the model's answer: {one_line(error)}") from None
    return text


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise InputFailedError(
            f"the model's output is over the limit of {most / 2**20:.3g} MiB for each image of this request; "
            "give a mask as a PNG, or send fewer images at once"
        )
