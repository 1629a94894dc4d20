"""Abandoning a call between a model's layers."""

import time

import numpy as np
import pytest
import timm
import torch

from gcc_ray import Classifier, Preprocessing
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.runner.hooks import CheckTimes, _spread_out
from gcc_ray.models.runner.interruption import Dropped

SMALL = Preprocessing((96, 96), 96)


class Functional(torch.nn.Module):
    """It has no submodule for a hook to sit on, and it swallows exceptions."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(3, 3, 9, 9) / 15)

    def forward(self, batch):
        for _ in range(20):
            try:
                batch = torch.nn.functional.conv2d(batch, self.weight, padding=4)
            except Exception:
                continue
        return batch.mean(dim=(2, 3))


def checks_of(replica):
    calls = []
    plain, watched = replica([replica.sample]), replica([replica.sample], lambda: calls.append(1))
    np.testing.assert_array_equal(plain, watched)
    return len(calls)


@pytest.mark.parametrize(
    "make",
    [
        lambda: timm.create_model("resnet18"),
        lambda: timm.create_model("vit_tiny_patch16_224", img_size=96),
        Functional,
    ],
)
def test_an_eager_model_stops_when_told_and_answers_as_before(make):
    replica = classifier_runner(Classifier(make(), SMALL))
    before, checks = replica([replica.sample]), checks_of(replica)
    assert checks >= 3
    countdown = list(range(checks // 2 + 1))

    def check():
        if not countdown.pop():
            raise Dropped

    with pytest.raises(Dropped):
        replica([replica.sample], check)
    np.testing.assert_array_equal(replica([replica.sample]), before)


def test_a_scripted_model_is_found_to_be_uninterruptible():
    traced = torch.jit.trace(timm.create_model("resnet18").eval(), torch.zeros(1, 3, 96, 96))
    assert checks_of(classifier_runner(Classifier(traced, SMALL))) == 0


def test_a_compiled_model_is_not_compiled_again_for_the_checks():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    layers = [torch.nn.Conv2d(3, 3, 9) for _ in range(8)]
    head = torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
    replica = classifier_runner(
        Classifier(torch.compile(torch.nn.Sequential(*layers, *head), backend=backend), SMALL)
    )
    checks_of(replica)
    assert len(graphs) == 2  # For one image, and for a batch.


class Sleep(torch.nn.Module):
    def forward(self, batch):
        time.sleep(0.002)
        return batch


class Loop(torch.nn.Module):
    def __init__(self, layers, listed=True):
        super().__init__()
        self.layers = torch.nn.ModuleList(layers) if listed else layers

    def forward(self, batch):
        for layer in self.layers:
            batch = layer(batch)
        return batch.mean(dim=(2, 3))


@pytest.mark.parametrize(
    "make, layers",
    [
        (lambda: Loop([Sleep() for _ in range(8)]), 8),
        (lambda: Loop([Sleep() for _ in range(16)]), 16),
        (lambda: Loop([Sleep()] * 16), 16),
        (lambda: Loop([Sleep() for _ in range(16)], listed=False), 16),
    ],
)
def test_a_model_of_few_layers_is_checked_at_each(make, layers):
    assert checks_of(classifier_runner(Classifier(make(), SMALL))) >= layers


@pytest.mark.parametrize("whole", [True, False])
def test_a_model_of_compiled_blocks_is_checked_between_them(whole):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    blocks = [torch.nn.Sequential(torch.nn.Conv2d(3, 3, 9, padding=4)) for _ in range(8)]
    if whole:
        blocks = [torch.compile(block, backend=backend) for block in blocks]
    for block in () if whole else blocks:
        block.compile(backend=backend)
    replica = classifier_runner(Classifier(Loop(blocks), SMALL))
    compiled = len(graphs)
    assert checks_of(replica) >= 8 and len(graphs) == compiled <= 8


def test_a_deep_model_gets_few_checks_no_hook_and_is_left_as_it_was():
    model = timm.create_model("resnet50")
    replica, hooks = classifier_runner(Classifier(model, SMALL)), []
    replica([replica.sample], lambda: hooks.append(len(torch.nn.modules.module._global_forward_pre_hooks)))
    assert 3 <= len(hooks) <= 16 and not any(hooks)
    assert not any("forward" in vars(layer) for layer in model.modules())


@pytest.mark.parametrize("layers", [1, 2, 8])
def test_the_fused_path_of_a_transformer_stays_on(monkeypatch, layers):
    fused, calls = torch._transformer_encoder_layer_fwd, []
    monkeypatch.setattr(torch, "_transformer_encoder_layer_fwd", lambda *x: calls.append(1) or fused(*x))
    layer = torch.nn.TransformerEncoderLayer(96, 4, batch_first=True)
    model = torch.nn.Sequential(
        torch.nn.Flatten(1, 2), torch.nn.TransformerEncoder(layer, layers), torch.nn.AdaptiveAvgPool2d((1, 5))
    )
    replica = classifier_runner(Classifier(model, SMALL))
    calls.clear()
    assert checks_of(replica) >= layers and len(calls) == 2 * layers


@pytest.mark.parametrize("seconds, count", [(0.002, 4), (0.01, 8), (0.4, 16)])
def test_checks_are_spread_by_time_and_not_by_number(seconds, count):
    layers, stretches = [Sleep() for _ in range(400)], np.r_[np.full(100, 9.0), np.ones(301)]
    stretches *= seconds / stretches.sum()
    starts = [stretches.cumsum()[layers.index(x)] for x in _spread_out(CheckTimes(layers, stretches))]
    assert np.diff([0, *starts, seconds]) == pytest.approx([seconds / count] * count, abs=stretches.max())
