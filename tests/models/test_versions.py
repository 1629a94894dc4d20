"""What makes two loaded models the same version, and what a snapshot of one holds."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
import transformers as hf
from safetensors.torch import save_file

from gcc_ray.config.settings import Settings
from gcc_ray.images.reading import Reading
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.snapshot import Snapshot
from gcc_ray.models.source import ModelSource
from gcc_ray.scheduling import Fingerprint
from gcc_ray.worker.identity import Identity
from tests import towers
from tests.colours import bare

FACTORY = """
import pathlib, torch, own_layers
from tests.colours import bare

def make():
    module, folder = bare(), pathlib.Path(__file__).parent
    module.load_state_dict(torch.load(folder / "hidden.pt"))
    module.scale = float((folder / "scale.txt").read_text())
    module.register_forward_hook(own_layers.scaled)
    return module
"""


def identity(source):
    runner = source.load()
    return Identity(runner.card, Fingerprint(runner([runner.sample])[0], 1e-3))


def version(loaded):
    return loaded.version(Reading(), "{}")


def earlier_version(loaded):
    return loaded.earlier_version(Reading(), "{}")


def from_a_snapshot(source, folder):
    """The same source, with copies of its files in that folder."""
    snapshot = Snapshot.of("", [source])
    assert not snapshot.missing
    for file in snapshot.files:
        (copy := folder / file.path.relative_to("/")).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file.path, copy)
    return replace(source, snapshot=folder)


def test_equal_weights_give_one_version_in_any_file_and_anything_else_gives_another(tmp_path):
    weights = bare().state_dict()
    torch.save({"state_dict": weights, "epoch": 3}, tmp_path / "a.pt")
    save_file(weights, tmp_path / "b.safetensors")
    save_file(weights | {"2.bias": weights["2.bias"] + torch.arange(7) / 10}, tmp_path / "c.safetensors")
    (tmp_path / "labels.txt").write_text("\n".join("abcdefg"))
    source = ModelSource("tests.colours:bare", tmp_path / "a.pt")
    served, copy = identity(source), identity(replace(source, weights=tmp_path / "b.safetensors"))
    assert version(copy) == version(served) and not copy.difference(served)
    changes = [
        {"weights": tmp_path / "c.safetensors"},
        {"labels": tmp_path / "labels.txt"},
        {"overrides": replace(source.overrides, mean=(0.5,))},
        {"activation": "sigmoid"},
    ]
    others = [identity(replace(source, **change)) for change in changes]
    assert len({version(each) for each in (served, *others)}) == 5 and all(
        each.difference(served) for each in others
    )


@pytest.fixture
def factory(tmp_path, monkeypatch):
    """Gives a function that loads a factory afresh, as a new worker does."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own_factory.py").write_text(FACTORY)
    (tmp_path / "own_layers.py").write_text("def scaled(module, _, logits): return logits * module.scale")
    (tmp_path / "scale.txt").write_text("1")
    torch.save(bare().state_dict(), tmp_path / "hidden.pt")

    def load(**fields):
        try:
            return identity(ModelSource("own_factory:make", folder=tmp_path, **fields))
        finally:
            del sys.modules["own_factory"], sys.modules["own_layers"]

    return load


def test_a_factory_is_known_by_what_it_imports_and_what_it_leaves_in_its_layers(factory, tmp_path):
    served = factory()
    assert version(factory()) == version(served) and set(served.card.sources) == {"own_factory", "own_layers"}
    (tmp_path / "scale.txt").write_text("9")
    rescaled = factory()
    (tmp_path / "own_layers.py").write_text("def scaled(module, _, logits): return -logits")
    versions = [served, rescaled, factory()]
    assert len(set(map(version, versions))) == 3 and len(set(map(earlier_version, versions))) == 1
    assert rescaled.difference(served) == "weights"


def test_a_later_worker_runs_the_recorded_code_and_an_unused_random_layer_does_no_harm(factory, tmp_path):
    code = FACTORY.replace(
        "return module", "module.unused = torch.nn.Parameter(torch.rand(2))\n    return module"
    )
    (tmp_path / "own_factory.py").write_text(code.replace("module.unused", "torch.seed()\n    module.unused"))
    served = factory()
    (tmp_path / "own_factory.py").unlink()
    (tmp_path / "own_layers.py").write_text("raise ImportError")
    later = factory(sources=served.card.sources)
    assert later.card.network != served.card.network and not later.difference(served)
    assert later.card.sources == served.card.sources


@pytest.mark.parametrize(
    "file, change, same",
    [
        ("config.json", {"transformers_version": "1.0"}, True),
        (
            "config.json",
            {"vision_config": towers.SMALL | {"image_size": 64, "patch_size": 8, "num_attention_heads": 4}},
            False,
        ),
        ("tokenizer_config.json", {"padding_side": "left"}, False),
    ],
)
def test_a_folders_configuration_and_tokenizer_count_and_its_snapshot_keeps_them(
    tmp_path, file, change, same
):
    source = ModelSource(str(folder := towers.save(tmp_path / "model")))
    (folder / "optimizer.pt").write_text("large")
    served, copy = identity(source), from_a_snapshot(source, tmp_path / "snapshot")
    (folder / file).write_text(json.dumps(json.loads((folder / file).read_text()) | change))
    changed = identity(source)
    assert (version(changed) == version(served)) == same and earlier_version(changed) == earlier_version(
        served
    )
    shutil.rmtree(folder)
    assert version(identity(copy)) == version(served) and not list(tmp_path.rglob("optimizer.pt"))


def test_an_exports_weights_count_under_any_name_and_its_snapshot_has_them_and_its_labels(tmp_path):
    def export(bias):
        module, file = bare(), tmp_path / "model" / "onnx" / "model.onnx"
        module[2].bias.data[0] += bias
        shutil.rmtree(file.parent, ignore_errors=True)
        file.parent.mkdir(parents=True)
        torch.onnx.export(module, (torch.zeros(1, 3, 8, 8),), file, dynamo=False)
        onnx.save(onnx.load(file), file, save_as_external_data=True, location="weights.bin", size_threshold=0)
        (tmp_path / "model" / "config.json").write_text(json.dumps({"id2label": dict(enumerate("abcdefg"))}))
        return ModelSource(str(tmp_path / "model"), overrides=Overrides(default=True))

    served, copy = identity(source := export(0)), from_a_snapshot(source, tmp_path / "snapshot")
    assert version(identity(export(1))) != version(served)
    shutil.rmtree(tmp_path / "model")
    assert version(identity(copy)) == version(served) and served.card.labels == tuple("abcdefg")


def test_the_default_model_has_the_version_that_its_released_results_have():
    template = Settings.model_fields["template"].default
    assert identity(ModelSource("resnet18.a1_in1k")).version(Reading(), template) == "206beed4f06f"


def test_writing_over_a_folders_weights_changes_no_loaded_model(tmp_path):
    config = hf.ViTConfig(
        hidden_size=32, num_hidden_layers=1, num_attention_heads=2, intermediate_size=32, num_labels=3
    )
    hf.ViTForImageClassification(config).save_pretrained(tmp_path)
    hf.ViTImageProcessor().save_pretrained(tmp_path)
    runner = ModelSource(str(tmp_path)).load()
    before, size = runner([runner.sample]), (tmp_path / "model.safetensors").stat().st_size
    with (tmp_path / "model.safetensors").open("r+b") as file:
        file.write(bytes(size))
    np.testing.assert_array_equal(runner([runner.sample]), before)
