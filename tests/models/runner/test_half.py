"""The read in half precision. The processor's instructions decide only its speed, so these run on any."""

import numpy as np
import pytest
import timm
import torch

from gcc_ray import Classifier, Preprocessing
from gcc_ray.errors import ModelError
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.runner import runner as runner_module
from gcc_ray.models.runner.batching import Batcher, finite
from gcc_ray.models.runner.half import Weights
from gcc_ray.models.runner.interruption import Dropped

SMALL = Preprocessing((32, 32), 32)
IMAGES = list(scenes(4, *SMALL.shape))
PLENTY = 2**30


class Net(torch.nn.Module):
    """`after` changes the maps of its convolution."""

    def __init__(self, after=lambda maps: maps):
        super().__init__()
        self.conv, self.head, self.after = torch.nn.Conv2d(3, 4, 8, 8), torch.nn.Linear(64, 5), after

    def forward(self, batch):
        return self.head(self.after(self.conv(batch)).flatten(1))


def runner_of(module, **fields):
    return classifier_runner(Classifier(module, SMALL, **fields))


def vit():
    return timm.create_model("vit_tiny_patch16_224", img_size=32, patch_size=4, depth=3, embed_dim=48)


@pytest.mark.parametrize(
    "make, room, weights",
    [
        (Net, PLENTY, Weights.CHANNELS_LAST),
        (Net, 100, Weights.AUTOCAST),
        (vit, PLENTY, Weights.CHANNELS_LAST),
        (lambda: Net(lambda maps: maps.view(len(maps), -1)), PLENTY, Weights.COPY),
        (lambda: Net(lambda maps: maps + torch.ones(4, 4)), PLENTY, Weights.AUTOCAST),
        (lambda: torch.jit.trace(Net().eval(), torch.zeros(2, 3, 32, 32)), PLENTY, Weights.CHANNELS_LAST),
    ],
    ids=["plain", "no room", "ViT", "a view", "a float32 constant", "traced"],
)
def test_it_is_near_the_exact_read_and_leaves_that_bit_for_bit(make, room, weights):
    runner = runner_of(make())
    exact, halved = np.array(runner(IMAGES)), runner.halved(False, room)
    assert (halved.name, halved.how) == ("bfloat16", weights.value)
    assert 0 < runner.gap(halved.runner, IMAGES) < 0.05
    assert halved.release() == (weights != Weights.AUTOCAST) and not halved.release()
    assert 0 < runner.gap(halved.runner, IMAGES) < 0.05
    np.testing.assert_array_equal(runner(IMAGES), exact)
    own, original = (next(each.module.parameters()) for each in (halved.runner, runner))
    assert own.data_ptr() == original.data_ptr()


def test_it_merges_tokens_gives_vectors_and_can_be_dropped():
    runner = runner_of(vit(), vectors=True)
    half = runner.halved(False, PLENTY).runner
    for read, merged in half.merged().items():
        cosines = map(runner.card.output.agreement, merged(IMAGES), runner.merged()[read](IMAGES))
        assert min(cosines) > 0.98
    assert half.merged()

    def check():
        raise Dropped

    half.allow_drops()
    with pytest.raises(Dropped):
        half(IMAGES, check)


def test_an_image_that_overflows_has_no_output_even_under_a_sigmoid(monkeypatch):
    monkeypatch.setattr(runner_module, "half_types", lambda _: [torch.float16])
    module = Net()
    module.register_forward_hook(
        lambda _, inputs, logits: logits + 1e4 * (inputs[0].mean((1, 2, 3)) - 2).relu()[:, None] * 100
    )
    runner, white = runner_of(module, activation="sigmoid"), np.full(SMALL.shape, 255, np.uint8)
    outputs = finite(runner.halved(False, PLENTY).runner([IMAGES[0], white]))
    assert outputs[0] is not None and outputs[1] is None and finite(runner([white]))[0] is not None


def test_a_model_that_overflows_in_float16_gets_bfloat16(monkeypatch):
    monkeypatch.setattr(runner_module, "half_types", lambda _: [torch.float16, torch.bfloat16])
    assert runner_of(Net(lambda maps: maps * 1e6 / 1e6)).halved(False, PLENTY).name == "bfloat16"


def test_a_model_that_cannot_says_why(monkeypatch):
    with pytest.raises(ModelError, match=r"it fails in bfloat16: .*BFloat16"):
        runner_of(Net(lambda maps: torch.from_numpy(maps.numpy()))).halved(False, PLENTY)
    with pytest.raises(ModelError, match="far from float32's"):
        runner_of(Net(lambda maps: (maps + 1e4 - 1e4) * 10)).halved(False, PLENTY)
    monkeypatch.setattr(runner_module, "cpu_has_bfloat16", lambda: False)
    with pytest.raises(ModelError, match="no bfloat16 instructions"):
        runner_of(Net()).halved(True, PLENTY)
    assert classifier_runner(Classifier(Net(), SMALL), precision="bfloat16").halved(False, PLENTY) is None


def test_the_copy_is_given_up_before_a_batch_of_the_model_is_halved():
    runner = runner_of(Net())
    halved, batcher = runner.halved(False, PLENTY), Batcher(runner)

    def short_of_memory(*_):
        if halved.runner.module.weights != Weights.AUTOCAST:
            raise RuntimeError("FIND was unable to find an engine to execute this computation")

    runner.module.register_forward_pre_hook(short_of_memory)
    batcher.make_room = halved.release
    assert len(batcher(IMAGES)) == 4 and batcher.most is None
