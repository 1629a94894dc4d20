"""Detects a network that was exported before `eval()`.

With one image in a batch, its answers alone do not show that.
"""

from collections.abc import Callable
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


def torch_in_training(run: Callable[[], object]) -> bool:
    """Whether a normalisation that has stored statistics uses the batch's in their place."""
    found = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            names = (argument.name for argument in function._schema.arguments)
            given = dict(zip(names, args, strict=False)) | (kwargs or {})
            updates = (
                given.get("training") or given.get("use_input_stats") or "with_update" in function.__name__
            )
            if updates and given.get("running_mean") is not None:
                found.append(function)
            return function(*args, **(kwargs or {}))

    with Watching():  # type: ignore[no-untyped-call]
        run()
    return bool(found)


def onnx_in_training(graph: Any) -> bool:
    """Whether an ONNX graph normalises by the batch. Such a node is marked, or before opset 14 has further outputs."""
    return any(
        len(node.output) > 1 or any(given.name == "training_mode" and given.i for given in node.attribute)
        for node in graph.node
        if node.op_type == "BatchNormalization"
    )
