"""Finds out which ways to run a model this machine can speed up, and orders them from the likeliest to win.

Run as a program, it prints what torch and ONNX Runtime can do.
"""

import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from shutil import which

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.cpu import CORES
from gcc_ray.ray_runtime.resources import EMBEDDED_CPU_WORKERS, Demand
from gcc_ray.tuning.bench.rows import Row

# Each runtime and precision. Compiling takes minutes, so it comes late.
ON_A_GPU = (
    ("cuda-graphs", "float16"),
    ("torch", "float16"),
    ("cuda-graphs", "tf32"),
    ("cuda-graphs", "float32"),
    ("torch", "tf32"),
    ("onnx", "float32"),
    ("compile", "float16"),
    ("cuda-graphs", "bfloat16"),
    ("torch", "bfloat16"),
    ("compile", "tf32"),
    ("compile", "float32"),
    ("compile", "bfloat16"),
)
ON_A_CPU = (
    ("torch", "bfloat16"),
    ("onnx", "float32"),
    ("compile", "bfloat16"),
    ("compile", "float32"),
    ("torch", "float16"),
    ("compile", "float16"),
)


@dataclass(frozen=True)
class Machine:
    """What a worker would run on here.

    - `gpus`: how many CUDA has, or 0 if the workers are to run on the CPU.
    - `runtimes`: those that are installed for that device.
    - `precisions`: those that it has instructions for.
    """

    gpus: int
    runtimes: list[str]
    precisions: list[str]

    @classmethod
    def find(cls, settings: Settings) -> "Machine":
        """Asks in another process, so that this one holds none of the device's memory."""
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        if settings.gpus_per_worker == 0:
            environment["CUDA_VISIBLE_DEVICES"] = ""
        printed = subprocess.check_output([sys.executable, "-m", __name__], env=environment, text=True)
        machine = cls(**json.loads(printed.splitlines()[-1]))
        if settings.gpus_per_worker and not machine.gpus:
            raise ConfigError("torch finds no GPU here; run on the CPU with --gpus-per-worker 0")
        return machine

    def threads(self, settings: Settings) -> int:
        """The threads that `gcc-ray serve` would give each worker here."""
        nodes, demand = [{"CPU": len(CORES), "GPU": self.gpus}], Demand.of(settings)
        if settings.workers == "auto" and not (self.gpus or settings.cpus_per_worker):
            demand = Demand(EMBEDDED_CPU_WORKERS)
        return demand.settled(nodes).threads(nodes)

    def candidates(self, settings: Settings) -> list[Row]:
        """The rows to measure: plain float32, and then each other way that the settings leave open."""
        given = settings.model_fields_set
        runtimes = [settings.runtime] if "runtime" in given else self.runtimes
        precisions = [settings.precision] if "precision" in given else self.precisions
        ways = [
            (runtime, precision)
            for runtime, precision in (ON_A_GPU if self.gpus else ON_A_CPU)
            if runtime in runtimes and precision in precisions
        ]
        ways = ways or [(settings.runtime, settings.precision)]
        return [Row(*way) for way in dict.fromkeys([("torch", "float32"), *ways])]


def _this_machine() -> Machine:
    import torch

    from gcc_ray.models.runner.half import cpu_has_bfloat16

    gpus, runtimes, precisions = torch.cuda.device_count(), ["torch"], ["float32"]
    if gpus:
        runtimes.append("cuda-graphs")
        precisions.append("float16")
        if torch.cuda.is_bf16_supported(including_emulation=False):  # Both came with Ampere.
            precisions += ["tf32", "bfloat16"]
    elif cpu_has_bfloat16():
        precisions.append("bfloat16")
        if torch.ops.mkldnn._is_mkldnn_fp16_supported():
            precisions.append("float16")
    if which(os.environ.get("CC", "gcc") if gpus else os.environ.get("CXX", "g++")):
        runtimes.append("compile")
    if find_spec("onnxruntime"):
        import onnxruntime

        if not gpus or "CUDAExecutionProvider" in onnxruntime.get_available_providers():
            runtimes.append("onnx")
    return Machine(gpus, runtimes, precisions)


if __name__ == "__main__":
    print(json.dumps(asdict(_this_machine())))
