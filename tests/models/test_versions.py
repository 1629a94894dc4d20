"""What makes two loaded models the same version, and which files a reload looks at."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import transformers as hf
from safetensors.torch import save_file

from gcc_ray.models.source import ModelSource
from gcc_ray.scheduling import Fingerprint
from gcc_ray.worker.identity import Identity
from tests.colours import bare

FACTORY = """
import pathlib, torch
from tests.colours import bare

def make():
    module, folder = bare(), pathlib.Path(__file__).parent
    module.load_state_dict(torch.load(folder / "hidden.pt"))
    with open(folder / "loads.log", "a") as log:
        print("loaded", file=log)
    module.unused = torch.nn.Parameter(torch.tensor(float(len((folder / "loads.log").read_text()))))
    return module
"""


def identity(source):
    runner = source.load()
    return Identity(runner.card, runner.files.digest, Fingerprint(runner([runner.sample])[0], 1e-3))


def test_equal_weights_give_one_version_in_any_file_and_anything_else_gives_another(tmp_path):
    weights = bare().state_dict()
    torch.save({"state_dict": weights, "epoch": 3}, tmp_path / "a.pt")
    save_file(weights, tmp_path / "b.safetensors")
    save_file(weights | {"2.bias": weights["2.bias"] + 1e-6}, tmp_path / "c.safetensors")
    (tmp_path / "labels.txt").write_text("\n".join("abcdefg"))
    source = ModelSource("tests.colours:bare", tmp_path / "a.pt")
    served, copy = identity(source), identity(replace(source, weights=tmp_path / "b.safetensors"))
    assert copy.version == served.version and not copy.difference(served)
    changes = [
        {"weights": tmp_path / "c.safetensors"},
        {"labels": tmp_path / "labels.txt"},
        {"overrides": replace(source.overrides, mean=(0.5,))},
        {"activation": "sigmoid"},
    ]
    others = [identity(replace(source, **change)) for change in changes]
    assert len({each.version for each in (served, *others)}) == 5 and all(
        each.difference(served) for each in others
    )


@pytest.mark.parametrize("edited", ["hidden.pt", "own_factory.py"])
def test_the_files_that_a_factory_reads_are_watched_and_an_unused_random_layer_does_no_harm(tmp_path, edited):
    (tmp_path / "own_factory.py").write_text(FACTORY)
    torch.save(bare().state_dict(), tmp_path / "hidden.pt")
    source = ModelSource("own_factory:make", folder=tmp_path)
    try:
        files = source.load().files
        first, second = identity(source), identity(source)
    finally:
        del sys.modules["own_factory"]
        sys.path.remove(str(tmp_path))
    assert first.card.network != second.card.network and not second.difference(first)
    content = (tmp_path / edited).read_bytes()
    (tmp_path / edited).write_bytes(content)
    assert not files.changed()
    (tmp_path / edited).write_bytes(content[:-1] + b"#")
    assert files.changed()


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
    assert runner.files.changed()
