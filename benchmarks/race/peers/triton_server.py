"""Writes a model repository, and becomes the Triton server that `make build/triton` has installed."""

import os
import sys
import sysconfig
from pathlib import Path

from benchmarks.race.emulation import FOLDER, Setting
from benchmarks.race.peers.stages import TOP
from benchmarks.race.peers.tuning import Tuning, from_command_line
from benchmarks.servers import ROOT

INSTALLED = ROOT / "build" / "triton"
SERVER = INSTALLED / "pytriton" / "tritonserver"

FILE = '{ name: "file" data_type: TYPE_STRING dims: [1] }'
PIXELS = '{ name: "pixels" data_type: TYPE_UINT8 dims: [-1] }'
ANSWER = f'{{ name: "top" data_type: TYPE_FP32 dims: [{2 * TOP}] }}'
# The backend ignores PYTHONPATH. It needs NumPy 1, so the folder that has that goes first.
MODEL = """
import sys
sys.path[:0] = {path!r}
from benchmarks.race.peers.triton_models import {name} as TritonPythonModel
"""
ENSEMBLE = f"""
platform: "ensemble"
max_batch_size: 1
input {FILE}
output {ANSWER}
ensemble_scheduling {{
  step {{
    model_name: "decoder"
    model_version: -1
    input_map {{ key: "file" value: "file" }}
    output_map {{ key: "pixels" value: "pixels" }}
  }}
  step {{
    model_name: "device"
    model_version: -1
    input_map {{ key: "pixels" value: "pixels" }}
    output_map {{ key: "top" value: "top" }}
  }}
}}
"""


def _stage(tensors: tuple[str, str], instances: int, batch: int, delay_ms: int, tuning: Tuning) -> str:
    return f"""
backend: "python"
max_batch_size: {batch}
input {tensors[0]}
output {tensors[1]}
instance_group {{ kind: KIND_CPU count: {instances} }}
dynamic_batching {{
  max_queue_delay_microseconds: {1000 * delay_ms}
  default_queue_policy {{
    timeout_action: REJECT
    default_timeout_microseconds: {1000 * tuning.timeout_ms}
    max_queue_size: {tuning.queue}
  }}
}}
"""


def _write(model: Path, config: str, python_class: str | None = None) -> None:
    (model / "1").mkdir(parents=True)
    (model / "config.pbtxt").write_text(config)
    if python_class:
        source = MODEL.format(path=[str(INSTALLED), *sys.path], name=python_class)
        (model / "1" / "model.py").write_text(source)


def _write_repository(folder: Path, tuning: Tuning) -> None:
    devices = Setting.installed().workers, tuning.batch, tuning.delay_ms, tuning
    if tuning.decoders:
        decoders = tuning.decoders, tuning.decode_batch, 0, tuning
        _write(folder / "decoder", _stage((FILE, PIXELS), *decoders), "Decoder")
        _write(folder / "device", _stage((PIXELS, ANSWER), *devices), "Device")
        _write(folder / "classify", ENSEMBLE)
    else:
        _write(folder / "classify", _stage((FILE, ANSWER), *devices), "DecodingDevice")


def main() -> None:
    tuning, port = from_command_line()
    _write_repository(repository := Path(os.environ[FOLDER], "models"), tuning)
    environment = os.environ | {
        "LD_LIBRARY_PATH": f"{INSTALLED / 'nvidia_pytriton.libs'}:{sysconfig.get_config_var('LIBDIR')}",
        "PYTHONHOME": sys.base_prefix,
    }
    flags = [
        f"--model-repository={repository}",
        f"--backend-directory={SERVER / 'backends'}",
        "--http-address=127.0.0.1",
        f"--http-port={port}",
        "--allow-grpc=false",
        "--allow-metrics=false",
    ]
    os.execve(SERVER / "bin" / "tritonserver", ["tritonserver", *flags], environment)


if __name__ == "__main__":
    main()
