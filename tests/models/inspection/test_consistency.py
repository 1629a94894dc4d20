"""Nothing but an image decides its answer: neither the other images in its batch, nor chance."""

import random
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
from torch import nn

from gcc_ray import Classifier, Preprocessing, Thumbnails
from gcc_ray.errors import ModelError
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs.both import BOTH
from gcc_ray.outputs.vectors import FEATURES
from gcc_ray.worker.warm_up import warm_up
from tests.models.exports.test_exported import WAYS, network
from tests.models.exports.test_kinds import Around, load

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = Preprocessing((64, 64), 64)
IMAGES = list(scenes(5, *SMALL.shape))
NOISE = torch.Generator().manual_seed(0)


def by_the_batchs_statistics():
    net = network()
    net[1] = nn.BatchNorm2d(8, track_running_stats=False)
    return net


def along_the_batch():
    """A recurrent layer without `batch_first` takes the images for a sequence."""
    return Around(nn.ModuleList([network(), nn.GRU(4, 4)]), lambda net, x: net[1](net[0](x))[0])


def quantised(batch):
    step = batch.abs().max() / 127
    return (batch / step).round() * step


MIXING = {
    "the batch's statistics": by_the_batchs_statistics,
    "earlier images": along_the_batch,
    "the last image": lambda: Around(network(), lambda net, x: net(x - x[-1].mean())),
    "the place": lambda: Around(network(), lambda net, x: net(x + torch.arange(len(x)).view(-1, 1, 1, 1))),
    "the number of images": lambda: Around(network(), lambda net, x: net(x) / len(x)),
    "scales for 8 bits": lambda: Around(network(), lambda net, x: net(quantised(x))),
    "a confident softmax": lambda: Around(
        by_the_batchs_statistics(), lambda net, x: (net(x) + torch.tensor([40, 0, 0, 0])).softmax(1)
    ),
    "one image only": lambda: Around(network(), lambda net, x: net(x).view(1, 4)),
}


def assert_as_alone(runner, images=IMAGES):
    np.testing.assert_array_equal(runner(images), [runner([image])[0] for image in images])


@pytest.mark.parametrize("kind", MIXING)
def test_a_model_that_depends_on_its_batch_answers_each_image_as_if_alone(kind):
    net = MIXING[kind]().eval()
    runner = classifier_runner(Classifier(net, SMALL, any_size=True, activation="none"))
    assert "one image at a time" in str(runner.card)
    with torch.no_grad():
        alone = [net(torch.tensor(SMALL.normalised(image[None])))[0] for image in IMAGES]
    np.testing.assert_allclose(runner(IMAGES), alone, atol=0.01)
    assert_as_alone(runner)
    assert_as_alone(runner, list(map(Thumbnails(2, 3).ladder(SMALL.shape)[0], IMAGES)))


def test_so_do_its_features_and_merged_reads_and_it_is_not_padded():
    net = timm.create_model("test_vit", num_classes=3, img_size=64, patch_size=8)
    net.norm_pre.register_forward_hook(lambda _, __, tokens: tokens - tokens.mean((0, 1)))
    runner = classifier_runner(Classifier(net, SMALL))
    merged = runner.merged()
    assert merged
    for other in runner.tasks[FEATURES], runner.tasks[BOTH], *merged.values():
        assert_as_alone(other)
    warm_up(batcher := Batcher(runner), (), 32)
    assert not batcher.sizes


def test_a_factorys_features_are_checked_apart(monkeypatch):
    net = network()
    made = Classifier(net, SMALL, features=Around(net, lambda net, x: net(x) / net(x).norm()))
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(make=lambda: made))
    runner = ModelSource("mine:make").load()
    assert not runner.card.one_at_a_time
    assert_as_alone(runner.tasks[FEATURES])
    assert_as_alone(runner.tasks[BOTH])


@pytest.mark.parametrize("way", ["traced", "program, fixed", "program, any batch"])
def test_so_does_an_export(tmp_path, way):
    WAYS[way](by_the_batchs_statistics().eval(), torch.rand(2, *SMALL.shape), tmp_path / "model")
    assert_as_alone(load(tmp_path / "model"))


def test_a_slight_effect_is_found_in_half_precision():
    net = Around(network(), lambda net, x: net(x) + 0.01 * x.mean())
    assert classifier_runner(Classifier(net, SMALL), precision="bfloat16").card.one_at_a_time


@pytest.mark.parametrize("precision", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("name", ["test_resnet", "test_vit", "test_efficientnet_gn", "test_nfnet"])
def test_a_sound_model_keeps_its_batches(name, precision):
    net = timm.create_model(name, num_classes=10)
    classifier = Classifier(net, Preprocessing((160, 160), 160), channels_last=True)
    assert not classifier_runner(classifier, precision=precision).card.one_at_a_time


@pytest.mark.parametrize(
    "function",
    [
        lambda net, x: net(x) * (1 + 3e-5 * torch.randn(len(x), 4, generator=NOISE)),
        lambda net, x: net(x) * (1 + 1e-4 * len(x)),
        lambda net, x: net(x / x.std((1, 2, 3), keepdim=True)),
    ],
    ids=["noise in each run", "other kernels for each size", "each image's own statistics"],
)
def test_so_does_one_that_only_rounds_differently(function):
    assert not classifier_runner(Classifier(Around(network(), function), SMALL)).card.one_at_a_time


def test_so_does_the_emulated_gpu():
    assert not ModelSource("tests.colours:model").load().card.one_at_a_time


def remembering():
    seen = []
    return Around(network(), lambda net, x: seen.append(x.mean()) or net(x - sum(seen) / len(seen)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Around(network(), lambda net, x: nn.functional.dropout(net(x), 0.5)),
        lambda: Around(network(), lambda net, x: net(x) * (2 if torch.rand(()) < 0.07 else 1)),
        lambda: Around(network(), lambda net, x: net(x) * (2 if random.random() < 0.07 else 1)),
        lambda: Around(network(), lambda net, x: net(x) * np.random.default_rng().uniform(1, 2)),
        remembering,
    ],
    ids=["dropout", "now and then", "Python's generator", "its own generator", "a memory"],
)
def test_a_random_model_is_refused(make):
    with pytest.raises(ModelError, match="answers the same input differently each time"):
        classifier_runner(Classifier(make(), SMALL))


def test_one_that_draws_numbers_and_does_not_use_them_is_not():
    net = Around(network(), lambda net, x: net(x) * (2 if torch.rand(()) < 0 else 1))
    assert classifier_runner(Classifier(net, SMALL)).card.labels == (
        "class 0",
        "class 1",
        "class 2",
        "class 3",
    )
