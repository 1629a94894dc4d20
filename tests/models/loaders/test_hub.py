"""Models from the hub's cache, and models that are random or give cosines."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
import transformers as hf

from benchmarks.servers import ROOT
from gcc_ray.errors import ModelError
from gcc_ray.models.card import TEXT
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer
from gcc_ray.outputs.both import BOTH
from gcc_ray.outputs.vectors import FEATURES, unit
from tests import towers

SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
LOAD = """
from gcc_ray.models.source import ModelSource
for revision in None, 40 * "a":
    card = ModelSource("team/small", revision=revision).load().card
    print(card.revision[0], len(card.labels), *card.notes)
"""


def test_a_cached_model_loads_where_the_hub_is_silent_and_at_the_revision_that_is_asked_for(tmp_path):
    (repo := tmp_path / "models--team--small").joinpath("refs").mkdir(parents=True)
    for classes, commit in (2, 40 * "a"), (3, 40 * "b"):
        hf.ViTForImageClassification(hf.ViTConfig(**SMALL, num_labels=classes)).save_pretrained(
            repo / "snapshots" / commit
        )
        hf.ViTImageProcessor().save_pretrained(repo / "snapshots" / commit)
    (repo / "refs" / "main").write_text(commit)
    with socket.create_server(("127.0.0.1", 0)) as hub:
        variables = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.getsockname()[1]}", "HF_HUB_CACHE": str(tmp_path)}
        variables |= {"HF_HUB_OFFLINE": "0", "NO_PROXY": "127.0.0.1"}
        latest, pinned = subprocess.check_output(
            [sys.executable, "-c", LOAD], env=os.environ | variables, cwd=ROOT, text=True
        ).splitlines()
    assert latest.startswith("b 3 the hub does not answer") and pinned == "a 2"


def test_a_masked_autoencoder_repeats_its_vectors_and_says_why(tmp_path):
    hf.ViTMAEModel(hf.ViTMAEConfig(**SMALL, initializer_range=0.1)).save_pretrained(tmp_path)
    hf.ViTImageProcessor().save_pretrained(tmp_path)
    runner = ModelSource(str(tmp_path)).load()
    np.testing.assert_allclose(*runner([runner.sample] * 2), atol=1e-4)
    assert "random patches" in runner.card.notes[0]


def test_clip_gives_cosines_when_asked_and_warns_of_a_lone_label(tmp_path):
    folder = str(towers.save(tmp_path, "CLIP"))
    assert "lone label" in ModelSource(folder, labels=("cat",)).load().card.assumptions[0]
    runner = ModelSource(folder, labels=("cat",), activation="none").load()
    [vector], zero_shot = runner([runner.sample]), runner.card.zero_shot
    assert zero_shot.scores(Answer(vector), zero_shot.texts).output == pytest.approx(
        zero_shot.texts @ unit(vector)
    )
    assert not runner.card.assumptions


@pytest.mark.parametrize("name", ["resnet18.a1_in1k", "tests.colours:bare"])
def test_scores_and_features_come_from_one_run(name):
    runner, calls = ModelSource(name).load(), []
    images = [runner.sample, 255 - runner.sample]
    expected = np.hstack([runner(images), runner.tasks[FEATURES](images)])
    first = runner.tasks[BOTH](images)
    stem = next(
        layer
        for layer in runner.module.modules()
        if not isinstance(layer, type(runner.module) | torch.nn.Sequential)
    )
    with stem.register_forward_hook(lambda *_: calls.append(1)):
        np.testing.assert_array_equal([first, runner.tasks[BOTH](images)], [expected] * 2)
    assert len(calls) == 1


def test_a_long_text_stays_within_altclips_positions(tmp_path):
    towers.save(tmp_path, "CLIP")
    text = SMALL | {"vocab_size": len(towers.WORDS), "max_position_embeddings": 20, "project_dim": 16}
    config = hf.AltCLIPConfig(text_config=text, vision_config=SMALL | {"image_size": 64, "patch_size": 8})
    hf.AltCLIPModel(config).save_pretrained(tmp_path)
    tower = ModelSource(str(tmp_path)).load().tasks[TEXT]
    texts = [np.frombuffer(text, np.uint8) for text in (b"cat " * 100, b"a dog", b"a bird")]
    np.testing.assert_allclose(tower.warmed_up()(texts), tower(texts), atol=1e-5)


def test_naflex_is_refused_by_name(tmp_path):
    towers.save(tmp_path)
    config = hf.Siglip2Config(text_config=SMALL | {"vocab_size": len(towers.WORDS)}, vision_config=SMALL)
    hf.Siglip2Model(config).save_pretrained(tmp_path)
    with pytest.raises(ModelError, match="NaFlex"):
        ModelSource(str(tmp_path)).load()
