"""Abandoning a call between a model's layers."""

from collections import deque

import numpy as np
import pytest
import timm
import torch

from gcc_ray import Classifier, Preprocessing
from gcc_ray.interruption import Dropped
from gcc_ray.models.classifier import Replica
from gcc_ray.models.watching import MARKS, in_step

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
    replica = Replica(Classifier(make(), SMALL))
    before, checks = replica([replica.sample]), checks_of(replica)
    assert checks >= 20
    countdown = list(range(checks // 2))

    def check():
        if not countdown.pop():
            raise Dropped

    with pytest.raises(Dropped):
        replica([replica.sample], check)
    np.testing.assert_array_equal(replica([replica.sample]), before)


def test_a_scripted_model_is_found_to_be_uninterruptible():
    traced = torch.jit.trace(timm.create_model("resnet18").eval(), torch.zeros(1, 3, 96, 96))
    assert checks_of(Replica(Classifier(traced, SMALL))) == 0


def test_a_compiled_model_is_not_compiled_again_for_the_checks():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    layers = [torch.nn.Conv2d(3, 3, 9) for _ in range(8)]
    head = torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
    replica = Replica(Classifier(torch.compile(torch.nn.Sequential(*layers, *head), backend=backend), SMALL))
    checks_of(replica)
    assert len(graphs) == 1


@pytest.mark.parametrize("layers", [10, 64, 1000])
def test_an_emulated_device_is_never_far_behind_and_never_idle(layers):
    queued, depths = deque(), []

    class Mark:
        def __init__(self):
            self.after = queued[-1] if queued else -1

        def synchronize(self):
            while queued and queued[0] <= self.after:
                queued.popleft()

    check = in_step(lambda: depths.append(len(queued)), Mark, layers)
    for layer in range(layers):
        check()
        queued.append(layer)
    assert min(depths[1:]) > 0 and max(depths) <= 2 * max(layers // MARKS, 1)
