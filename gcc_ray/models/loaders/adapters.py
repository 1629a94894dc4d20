"""Merges a PEFT adapter, such as LoRA, into its base model."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gcc_ray.errors import ModelError
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.loaders.image_processors import processor_file
from gcc_ray.models.loaders.sidecars import CONFIG
from gcc_ray.models.snapshot import ADAPTER

WEIGHTS = "model*.safetensors", "pytorch_model*.bin"


class Adapter:
    """A PEFT adapter's folder. Its base model is in the same folder, or else where its configuration says."""

    def __init__(self, folder: Path) -> None:
        if not find_spec("peft"):
            raise ModelError(
                f"{folder} holds an adapter, which needs peft; install that, with `pip install peft`"
            )
        from peft import load_peft_weights

        self._folder, self._weights = folder, load_peft_weights(str(folder), "cpu")

    @classmethod
    def of(cls, name: str, revision: str | None) -> "Adapter | None":
        from transformers.utils import find_adapter_config_file

        if not find_adapter_config_file(name, revision=revision):
            return None
        from huggingface_hub import snapshot_download

        return cls(Path(name if Path(name).is_dir() else snapshot_download(name, revision=revision)))

    @contextmanager
    def base(self) -> Iterator[str]:
        """Gives a name under which transformers finds the base alone.

        Otherwise it would load the adapter too, but only if peft is installed.
        """
        if not any(any(self._folder.glob(pattern)) for pattern in WEIGHTS):
            if not (name := read_json(self._folder / ADAPTER).get("base_model_name_or_path")):
                raise ModelError(f"its {ADAPTER} names no base model; set base_model_name_or_path there")
            yield name
            return
        with TemporaryDirectory() as alone:
            for file in self._folder.iterdir():
                if not file.name.startswith("adapter_"):
                    Path(alone, file.name).symlink_to(file.absolute())
            yield alone

    def config(self, base: str) -> Any:
        """The configuration of the adapted model.

        An adapter with its own head makes a classifier of any base, with that head's classes.
        """
        from transformers import AutoConfig

        config = AutoConfig.from_pretrained(self._folder if (self._folder / CONFIG).is_file() else base)
        if (head := self._weights.get("base_model.model.classifier.weight")) is not None:
            config.architectures = ["ForImageClassification"]
            if len(head) != config.num_labels or not (self._folder / CONFIG).is_file():
                kept = config.id2label if len(head) == config.num_labels else {}
                config.id2label = {at: kept.get(at, f"class {at}") for at in range(len(head))}
        return config

    def processor(self, base: str) -> str:
        return str(self._folder) if processor_file(self._folder) else base

    def supplies(self, key: str) -> bool:
        return f"base_model.model.{key}" in self._weights

    def merged_into(self, model: Any) -> Any:
        """The model with the adapter merged in.

        Raises for a tensor that has no place in it, of which peft would only warn.
        """
        from peft import PeftConfig, PeftModel

        adapted = PeftModel(model, PeftConfig.from_pretrained(str(self._folder)))
        report = adapted.load_adapter(str(self._folder), "default", torch_device="cpu")
        if strays := [*report.unexpected_keys, *report.missing_keys]:
            raise ModelError(f"the adapter does not fit its base model, at {strays[0]}")
        return adapted.merge_and_unload()
