"""The runner on a device. `pytest -m gpu tests/gpu` needs a GPU, and neither Ray nor a download.

Whatever does not need CUDA runs on the CPU too, which checks the tests themselves.
"""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import timm
import torch

from gcc_ray import Classifier, Preprocessing
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.loaders.features import TimmFeatures
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.models.runner.devices import given_gpu
from gcc_ray.models.runner.interruption import Dropped
from gcc_ray.models.runner.runtimes import converted
from gcc_ray.outputs.both import BOTH
from gcc_ray.outputs.vectors import FEATURES
from gcc_ray.ray_runtime.memory import used_and_free
from gcc_ray.worker.warm_up import warm_up
from tests.models.conftest import one_thread  # noqa: F401

NEEDS_A_GPU = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
on_a_gpu = partial(pytest.param, marks=NEEDS_A_GPU)
SMALL = Preprocessing((64, 64), 64)
IMAGES = list(scenes(5, *SMALL.shape))


@pytest.fixture(params=["cpu", on_a_gpu("cuda")])
def device(request):
    yield given_gpu() if request.param == "cuda" else "cpu"
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(params=[on_a_gpu("cuda")])
def gpu():
    yield given_gpu()
    torch.set_float32_matmul_precision("highest")


def network(kind):
    torch.manual_seed(0)
    if kind == "resnet":
        return timm.create_model("resnet10t", num_classes=10, zero_init_last=False).eval()
    sizes = {"img_size": 64, "patch_size": 8, "depth": 4, "embed_dim": 96}
    return timm.create_model("vit_tiny_patch16_224", num_classes=10, **sizes).eval()


def runner_of(module, device, precision="float32"):
    own = deepcopy(module)
    features = TimmFeatures(own) if hasattr(own, "forward_head") else None
    return classifier_runner(Classifier(own, SMALL, channels_last=True, features=features), device, precision)


def assert_like(module, runner, images=IMAGES, run=None):
    """Its logits are those of the bare module on the CPU, within the runner's own tolerance."""
    with torch.no_grad():
        logits = module(torch.from_numpy(SMALL.normalised(np.array(images)))).numpy()
    expected, found = (
        logits - logits.mean(1, keepdims=True),
        runner.card.scoring.logits(np.array((run or runner)(images))),
    )
    assert np.abs(found - expected).max() <= runner.card.tolerance * max(np.abs(expected).max(), 1)


@pytest.mark.parametrize("kind", ["resnet", "vit"])
@pytest.mark.parametrize("precision", ["float32", "bfloat16", on_a_gpu("float16"), on_a_gpu("tf32")])
def test_each_precision_gives_the_bare_models_answers(device, kind, precision):
    if device == "cpu" and precision in ("float16", "tf32"):
        pytest.skip("that precision is for a GPU")
    assert_like(module := network(kind), runner_of(module, device, precision))


def test_calls_that_are_staged_together_and_padded_keep_their_own_answers(device):
    batcher = Batcher(runner := runner_of(module := network("resnet"), device))
    warm_up(batcher, (), 8)
    calls = [IMAGES[:1], IMAGES, IMAGES[2:]]
    for images, staged in zip(calls, list(map(batcher.stage, calls)), strict=True):
        assert_like(module, runner, images, lambda _, staged=staged: staged(None))
    both = np.array(runner.tasks[BOTH](IMAGES))
    np.testing.assert_allclose(both, np.hstack([runner(IMAGES), runner.tasks[FEATURES](IMAGES)]), atol=0.02)


def test_merged_tokens_give_what_they_give_on_the_cpu_and_leave_the_exact_read_alone(device):
    module = network("vit")
    runner, expected = runner_of(module, device), runner_of(module, "cpu").merged()
    merged = runner.merged()
    assert len(merged) == 4 and merged.keys() == expected.keys()
    for read, reader in merged.items():
        np.testing.assert_allclose(reader(IMAGES), expected[read](IMAGES), atol=0.02)
    assert_like(module, runner)


@pytest.mark.parametrize("kind", ["resnet", "vit"])
@pytest.mark.parametrize("room", [0, 2**30], ids=["autocast", "a copy"])
def test_half_precision_is_near_the_exact_read_and_leaves_that_bit_for_bit(device, kind, room):
    runner = runner_of(module := network(kind), device)
    exact, halved = np.array(runner(IMAGES)), runner.halved(False, room)
    assert halved.name == ("float16" if device == "cuda" else "bfloat16")
    assert (halved.how == "autocast") == (room == 0)
    halved.runner.allow_drops()
    assert_like(module, halved.runner, IMAGES, partial(halved.runner, check=lambda: None))
    for read, merged in halved.runner.merged().items():
        np.testing.assert_allclose(merged(IMAGES), runner.merged()[read](IMAGES), atol=0.03)
    assert len(halved.runner.merged()) == len(runner.merged())
    np.testing.assert_array_equal(runner(IMAGES), exact)


def test_the_copy_in_half_precision_gives_its_memory_back_and_the_driver_counts_the_context(gpu):
    runner = runner_of(module := network("vit"), gpu)
    halved = runner.halved(False, 2**30)
    held = torch.cuda.memory_allocated()
    assert halved.release() and held - torch.cuda.memory_allocated() >= halved.runner.module.copy_bytes
    assert_like(module, halved.runner)
    assert used_and_free(on_gpu=True)[0] > torch.cuda.memory_reserved() + 2**27


def test_a_dropped_call_ends_early_and_harms_no_later_one(device):
    runner, heads = runner_of(module := network("resnet"), device), []

    def check():
        raise Dropped

    with runner.module.fc.register_forward_hook(lambda *_: heads.append(1)), pytest.raises(Dropped):
        runner(IMAGES * 6, check)
    assert not heads
    assert_like(module, runner)


def test_a_batch_that_runs_out_of_memory_is_halved(device):
    def greedy(_, inputs):
        if len(inputs[0]) > 2:
            torch.empty(2**50, dtype=torch.uint8, device=inputs[0].device)

    batcher = Batcher(runner := runner_of(module := network("resnet"), device))
    with runner.module.register_forward_pre_hook(greedy):
        assert_like(module, runner, IMAGES, batcher)
    assert batcher.most == 2


@pytest.mark.parametrize("kind", ["resnet", "vit"])
@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_graphs_give_the_bare_models_answers_at_every_size_and_are_never_interrupted(gpu, kind, precision):
    runner = converted(runner_of(module := network(kind), gpu, precision), "cuda-graphs")
    warm_up(batcher := Batcher(runner), (), 8)
    for images in IMAGES, IMAGES[:1], IMAGES[3:], IMAGES[::-1]:
        assert_like(module, runner, images, partial(batcher, check=lambda: pytest.fail("it was checked")))
    assert runner.single_launch and not runner.module.failure and not runner.merged()


@pytest.mark.filterwarnings("ignore:there is no CUDA graph")
def test_a_model_that_cannot_be_captured_runs_eagerly_and_says_so(gpu):
    module = network("resnet")
    module.register_forward_hook(lambda _, __, logits: logits + 0 * logits.max().item())
    runner = converted(runner_of(module, gpu), "cuda-graphs")
    assert "runs eagerly" in runner.card.assumptions[-1] and not runner.single_launch
    assert_like(module, runner)
    held = torch.empty(2**30, dtype=torch.uint8, device=gpu)
    reserved = torch.cuda.memory_reserved()
    del held
    torch.cuda.empty_cache()  # After a capture that has failed, an older torch could not.
    assert torch.cuda.memory_reserved() <= reserved - 2**30
