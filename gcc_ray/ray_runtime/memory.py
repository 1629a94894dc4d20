"""A process's memory: how much it uses, and giving back its freed buffers when no request comes."""

import asyncio
import ctypes
import os
from time import monotonic

import psutil


class Trimmer:
    """Gives freed memory back to the system once no request has come for a while."""

    def __init__(self, idle_seconds: float = 5) -> None:
        self._idle_seconds = idle_seconds
        self._due: float | None = None

    def postpone(self) -> None:
        """Puts off the next trim. It is called for each request, so it does not touch the timer."""
        if self._due is None:
            asyncio.get_running_loop().call_later(self._idle_seconds, self._wake)
        self._due = monotonic() + self._idle_seconds

    def _wake(self) -> None:
        if self._due and (left := self._due - monotonic()) > 0:
            asyncio.get_running_loop().call_later(left, self._wake)
        else:
            self._due = None
            trim()


def used_and_free(on_gpu: bool) -> tuple[int, int]:
    """The bytes that this process has to itself, and those that are free: on its GPU, or else on its node."""
    if on_gpu:
        return _on_gpu()
    # Unlike psutil's, these know a container's limit.
    from ray._common.utils import get_system_memory
    from ray._private.utils import get_used_memory

    return psutil.Process().memory_full_info().uss, get_system_memory() - get_used_memory()


def _on_gpu() -> tuple[int, int]:
    """Asks the driver, since torch counts neither the CUDA context nor ONNX Runtime's memory.

    In a container the driver may know this process by another id. It is then taken to be the largest on the GPU.
    """
    import pynvml
    import torch

    free, total = torch.cuda.mem_get_info()
    try:
        pynvml.nvmlInit()
        gpu = pynvml.nvmlDeviceGetHandleByUUID(f"GPU-{torch.cuda.get_device_properties(0).uuid}")
        used = {each.pid: each.usedGpuMemory for each in pynvml.nvmlDeviceGetComputeRunningProcesses(gpu)}
    except pynvml.NVMLError:  # It is not NVIDIA's, or is a part of a GPU.
        used = {}
    return used.get(os.getpid()) or max(filter(None, used.values()), default=total - free), free


def trim() -> None:
    """Has the allocator give its free memory back to the system."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        malloc_trim(0)
