import numpy as np
import pytest
import torch
from torch import nn

from gcc_ray import Classifier, Preprocessing
from gcc_ray.errors import ModelError
from gcc_ray.models.kinds.classifiers import classifier_runner

SMALL = Preprocessing((8, 8), 8)


def network(outputs, *ending):
    return nn.Sequential(nn.Flatten(), nn.Linear(192, outputs), *ending)


@pytest.mark.parametrize(
    "outputs, ending, asked, right, scoring",
    [
        (5, nn.Identity(), "auto", nn.Softmax(1), "softmax"),
        (5, nn.Softmax(1), "auto", nn.Softmax(1), "softmax"),
        (5, nn.LogSoftmax(1), "auto", nn.Softmax(1), "softmax"),
        (5, nn.Sigmoid(), "auto", nn.Sigmoid(), "sigmoid"),
        (5, nn.Identity(), "sigmoid", nn.Sigmoid(), "sigmoid"),
        (5, nn.Identity(), "none", nn.Identity(), "none"),
        (1, nn.Identity(), "auto", nn.Sigmoid(), "sigmoid"),
        (1, nn.Flatten(0), "auto", nn.Sigmoid(), "sigmoid"),
        (1, nn.Sigmoid(), "auto", nn.Sigmoid(), "sigmoid"),
        (1, nn.Identity(), "none", nn.Identity(), "none"),
    ],
)
def test_scores_are_activated_once(outputs, ending, asked, right, scoring):
    net = network(outputs, ending)
    replica = classifier_runner(Classifier(net, SMALL, activation=asked))
    pixels = np.random.default_rng(0).integers(0, 256, (3, *SMALL.shape), np.uint8)
    expected = right(net[:2](torch.tensor(SMALL.normalised(pixels)))).detach()
    np.testing.assert_allclose(replica(list(pixels)), expected, atol=1e-5)
    assert replica.card.scoring == scoring


def test_logits_that_happen_to_lie_between_0_and_1_are_logits():
    net = network(2)
    nn.init.zeros_(net[1].weight)
    net[1].bias.data = torch.tensor([0.2, 0.6])
    replica = classifier_runner(Classifier(net, SMALL))
    np.testing.assert_allclose(replica([replica.sample])[0], [0.4013, 0.5987], atol=1e-4)


def test_a_softmax_of_one_output_is_refused():
    with pytest.raises(ModelError, match="--activation sigmoid"):
        classifier_runner(Classifier(network(1), SMALL, activation="softmax"))
