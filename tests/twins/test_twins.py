"""Twins that are refused, twins that are taken, and making one."""

import sys
from copy import deepcopy
from types import ModuleType, SimpleNamespace

import numpy as np
import onnx
import pytest
import torch
from PIL import Image
from typer.testing import CliRunner

from gcc_ray import Classifier, Preprocessing
from gcc_ray.cli import app
from gcc_ray.errors import ModelError
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.runner.interruption import Dropped
from gcc_ray.models.source import ModelSource
from gcc_ray.twins.source import TwinOf
from gcc_ray.worker.variant import load_twin
from tests.models.conftest import one_thread  # noqa: F401

SMALL = Preprocessing((48, 48), 48)
nn = torch.nn


def network(classes=30):
    torch.manual_seed(classes)
    layers = [nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU(), nn.AdaptiveAvgPool2d(1)]
    net = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32, classes)).eval()
    net[-1].weight.data *= 30
    return net


class Around(nn.Module):
    def __init__(self, inner, before=lambda x: x, after=lambda y: y):
        super().__init__()
        self.inner, self.before, self.after = inner, before, after

    def forward(self, batch):
        return self.after(self.inner(self.before(batch)))


def roughened(net):
    net = deepcopy(net)
    for parameter in net.parameters():
        parameter.data *= 1 + 0.03 * torch.randn_like(parameter)
    return net


@pytest.fixture
def named(monkeypatch):
    """Gives the name of a factory that returns this."""
    module = ModuleType("factories")
    monkeypatch.setitem(sys.modules, "factories", module)

    def name(made):
        setattr(module, function := f"f{len(vars(module))}", lambda: made)
        return f"factories:{function}"

    return name


@pytest.fixture
def pair(named):
    def load(model, twin, **options):
        source = ModelSource(named(Classifier(model, SMALL, **options)))
        replica = source.load()
        return replica, TwinOf(twin if isinstance(twin, str) else named(twin), source).load(replica)

    return load


def swapped(classes, a, b):
    order = list(range(classes))
    order[a], order[b] = b, a
    return lambda logits: logits[:, order]


@pytest.mark.parametrize("classes", [2, 3, 30, 1000])
def test_a_rough_copy_is_taken_and_one_with_two_classes_swapped_is_not(pair, classes):
    net = network(classes)
    model, twin = pair(net, roughened(net))
    assert twin([model.sample])[0] == pytest.approx(model([model.sample])[0], abs=0.15)
    with pytest.raises(ModelError, match="another order"):
        pair(net, Around(roughened(net), after=swapped(classes, 0, classes - 1)))


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda net: network(31), "31 classes, and the model has 30"),
        (lambda net: Around(net, after=lambda y: y.flip(1)), "another order"),
        (lambda net: Around(net, after=lambda y: torch.sin(50 * y)), "unrelated"),
        (lambda net: Around(net, before=lambda x: x.flip(1)), "preprocessing differs|unrelated"),
        (lambda net: Around(net, before=lambda x: (x - 0.45) / 0.225), "expects values from 0 to 1"),
        (lambda net: Classifier(net, Preprocessing((48, 48), 48, mean=(0.5,) * 3)), "differs in mean"),
        (lambda net: Classifier(net, Preprocessing()), "differs in size"),
        (lambda net: Classifier(net, labels=[f"kind {29 - i}" for i in range(30)]), "'kind 29' where"),
        (lambda net: Classifier(net, labels=[f"sort {i}" for i in range(30)]), "other classes"),
        (lambda net: Around(net, after=torch.sigmoid), "ends in a sigmoid"),
        (lambda net: "missing.onnx", "there is no"),
    ],
)
def test_a_twin_that_is_not_one_is_refused_with_the_cause(pair, make, cause):
    with pytest.raises(ModelError, match=f"--twin .*({cause})"):
        pair(network(), make(network()), labels=[f"kind {i}" for i in range(30)])


@pytest.mark.parametrize("activation", ["softmax", "sigmoid", "none"])
def test_its_scores_mean_what_the_models_do(pair, activation):
    model, twin = pair(network(), network(), activation=activation)
    assert twin([model.sample])[0] == pytest.approx(model([model.sample])[0], abs=1e-4)


def test_one_image_never_moves_anothers_answer(pair):
    def by_the_batch(batch):
        scale = batch.abs().max() / 127
        return (batch / scale).round() * scale

    model, twin = pair(network(), Around(network(), before=by_the_batch))
    white = model.sample * 0 + 255
    assert np.array_equal(twin([model.sample, white])[0], twin([model.sample])[0])
    assert np.array_equal(twin([np.stack([white, model.sample])])[0][1], twin([model.sample])[0])
    assert twin.card.one_at_a_time


def test_a_twin_that_does_not_fit_or_breaks_is_let_go(named):
    source = ModelSource(named(Classifier(network(), SMALL)))
    model = source.load()
    huge = load_twin(
        TwinOf(named(Around(network(), before=lambda x: torch.empty(2**60, dtype=torch.uint8))), source),
        model,
    )
    assert "does not fit" in huge.fault and not huge.refusal
    breaking = load_twin(TwinOf(named(twin := Around(network())), source), model)
    assert breaking([model.sample], lambda: None)[0] is not None
    twin.after = lambda y: y / 0 * 0
    assert breaking([model.sample], lambda: None) == [None] and "NaN" in breaking.fault


def test_a_made_twin_is_ordinary_onnx_can_be_dropped_and_knows_its_weights(named, pair, tmp_path):
    for index, scene in enumerate(scenes(12, 3, 48, 48)):
        Image.fromarray(scene.transpose(1, 2, 0)).save(tmp_path / f"{index}.png")
    out = tmp_path / "twin.onnx"
    name = named(Classifier(network(), SMALL, any_size=True))
    result = CliRunner().invoke(
        app, ["twin", str(tmp_path), "--model", name, "--out", str(out)], catch_exceptions=False
    )
    assert "on 6 photos held out" in result.stdout and "twin 34x34" in result.stdout
    assert "too few photos to tell" in result.stdout or "no better" in result.stdout
    onnx.checker.check_model(out)
    assert "QuantizeLinear" in {node.op_type for node in onnx.load(out).graph.node}

    model, twin = pair(network(), str(out))
    assert twin([model.sample])[0] == pytest.approx(model([model.sample])[0], abs=0.1)
    checks = iter([None] * 3)  # Two are on the way into the runtime.

    def check():
        if next(checks, True):
            raise Dropped

    twin.replica.sizes.add((2000, 2000))
    with pytest.raises(Dropped):
        twin([np.zeros((3, 2000, 2000), np.uint8)], check)
    with pytest.raises(ModelError, match="made from other weights"):
        pair(roughened(network()), str(out))


def test_a_twin_of_format_1_still_opens(tmp_path, monkeypatch):
    """The record is as that format has it, and its logits are for the probe picture of that time."""
    net = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()).eval()
    monkeypatch.setitem(sys.modules, "means", SimpleNamespace(make=lambda: net))
    torch.onnx.export(net, (torch.zeros(1, 3, 224, 224),), tmp_path / "twin.onnx", dynamo=False)
    record = (
        '{"version":1,"model":"means:make","weights_sha256":"","recipe":"","probe_logits":[-0.1501,-0.0093,0.1594],'
        '"preprocessing":{"size":[224,224],"resize":256,"interpolation":"bilinear","mean":[0.485,0.456,0.406],'
        '"std":[0.229,0.224,0.225],"fit":"squash","bgr":false,"round_down":false}}'
    )
    onnx.helper.set_model_props(file := onnx.load(tmp_path / "twin.onnx"), {"gcc_ray.twin": record})
    onnx.save(file, tmp_path / "twin.onnx")
    model = ModelSource("means:make").load()
    twin = TwinOf(str(tmp_path / "twin.onnx"), ModelSource("means:make")).load(model)
    np.testing.assert_allclose(twin([model.sample]), model([model.sample]), atol=1e-5)
