"""Runs a model as CUDA graphs, which launch all of its layers at once."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.runner.batching import out_of_memory
from gcc_ray.models.runner.traits import ModuleWithTraits, Traits

Function = Callable[[torch.Tensor], torch.Tensor]
# Runs before a capture, in which the libraries choose their kernels and make their handles.
WARM_UP_RUNS = 3
# Before this release, a capture that fails leaves torch's allocator unable to free memory.
SURVIVES_FAILED_CAPTURES = torch.__version__ >= "2.13"  # It compares as a version, and not as text.


@contextmanager
def _without_waits() -> Iterator[None]:
    """Has any operation raise that waits for the device. That is what most often makes a capture fail."""
    with warnings.catch_warnings(action="ignore"):  # That the mode is a prototype.
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


class _Graph(NamedTuple):
    """A captured call. Each replay reads the tensor `input`, and overwrites `output`."""

    graph: "torch.cuda.CUDAGraph"
    input: torch.Tensor
    output: torch.Tensor

    def __call__(self, batch: torch.Tensor) -> torch.Tensor:
        self.input.copy_(batch)
        self.graph.replay()
        return self.output.clone()  # The graphs share their memory, so any later replay may overwrite it.


class Graphed(ModuleWithTraits):
    """Captures a graph for each shape of batch when it first meets it, and checks that against the `eager` function.

    A shape for which either fails stays eager, and `failure` says why. The eager model is no submodule, since
    nothing that is hooked into its layers would run in a replay.
    """

    traits = Traits(single_launch=True)

    def __init__(self, eager: Function, tolerance: float) -> None:
        super().__init__()
        self.failure: str | None = None
        self._eager, self._tolerance = eager, tolerance
        self._functions: dict[torch.Size, Function | _Graph] = {}
        self._pool = torch.cuda.graph_pool_handle()
        self._stream = torch.cuda.Stream()  # One for all shapes, since each stream keeps a cuBLAS workspace.
        self._broken: str | None = None

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        if batch.shape not in self._functions and not self._broken:
            try:
                self._functions[batch.shape] = self._checked(self._captured(batch), batch)
            except Exception as error:
                if out_of_memory(error):  # The batcher tries a smaller batch.
                    raise
                self.failure = f"there is no CUDA graph for the shape {tuple(batch.shape)}: {one_line(error)}"
                self._functions[batch.shape] = self._eager
                warnings.warn(self.failure, stacklevel=1)
        if self._broken:
            raise ModelError(self._broken)
        return self._functions[batch.shape](batch)

    def _captured(self, batch: torch.Tensor) -> _Graph:
        static, graph = batch.clone(), torch.cuda.CUDAGraph()
        compute = torch.cuda.current_stream()
        self._stream.wait_stream(compute)
        with torch.cuda.stream(self._stream):
            for _ in range(WARM_UP_RUNS):
                self._eager(static)
            with _without_waits():
                self._eager(static)
        compute.wait_stream(self._stream)
        try:
            # Another thread may be copying the next call's pixels. The outer block restores the stream after a failure.
            with (
                torch.cuda.stream(compute),
                torch.cuda.graph(graph, self._pool, self._stream, capture_error_mode="thread_local"),
            ):
                output = self._eager(static)
        except Exception as error:
            if not (SURVIVES_FAILED_CAPTURES or out_of_memory(error)):
                self._broken = (
                    f"capturing a CUDA graph failed ({one_line(error)}), and torch {torch.__version__} does not "
                    "recover from that; use --runtime torch"
                )
            raise
        return _Graph(graph, static, output)

    def _checked(self, graph: _Graph, batch: torch.Tensor) -> _Graph:
        """Checks a graph on other pixels than it was captured with, since it keeps whatever Python decided then."""
        other = 0.5 - 0.8 * batch.flip(-1)
        ours, theirs = graph(other).float(), self._eager(other).float()
        gap = float((ours - theirs).abs().max() / theirs.abs().max().clamp(min=1))
        if not gap <= self._tolerance:  # NaN fails too.
            raise ValueError(f"its outputs differ from the eager model's by {gap:.1%} of the largest")
        return graph
