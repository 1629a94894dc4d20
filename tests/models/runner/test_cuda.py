"""The code for CUDA, against emulated streams that run their work as late as CUDA's rules allow."""

from collections import deque
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gcc_ray import Classifier, Preprocessing
from gcc_ray.errors import ModelError
from gcc_ray.models.exports import onnx_models
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.runner import graphs
from gcc_ray.models.runner.graphs import Graphed
from gcc_ray.models.runner.inputs import CudaInputs, HostInputs
from gcc_ray.models.runner.interruption import Dropped
from gcc_ray.models.runner.pacing import AHEAD, MARKS, in_step
from gcc_ray.models.source import ModelSource

COLOUR = Preprocessing((6, 8), 8)
GREY = replace(COLOUR, mean=(0.3,), std=(0.2,))


class Stream:
    """Its work is done only when somebody waits for it."""

    def __init__(self):
        self.queue, self.done = deque(), 0

    def run(self, until):
        while self.done < until:
            self.queue.popleft()()
            self.done += 1

    def record_event(self, event=None):
        event = event or SimpleNamespace()
        event.synchronize = partial(self.run, self.done + len(self.queue))
        return event

    def wait_stream(self, other):
        other.synchronize()

    def wait_event(self, event):
        event.synchronize()

    def synchronize(self):
        self.run(self.done + len(self.queue))


@pytest.fixture
def cuda(monkeypatch):
    """Gives the stream that computes. A copy from pinned memory is queued on the current one."""
    current, pinned, empty, to = [Stream()], set(), torch.empty, torch.Tensor.to
    compute = current[0]
    compute.recorded = []

    @contextmanager
    def on(stream):
        current.append(stream)
        yield
        current.pop()

    def allocate(*shape, pin_memory=False, **options):
        tensor = empty(*shape, **options)
        pinned.update([tensor.data_ptr()] * pin_memory)
        return tensor

    def move(tensor, *where, non_blocking=False, **options):
        if not non_blocking:
            return to(tensor, *where, **options)
        assert tensor.data_ptr() in pinned and tensor.is_contiguous()
        copy = torch.zeros_like(tensor)
        current[-1].queue.append(lambda: copy.copy_(tensor))
        return copy

    monkeypatch.setattr(torch.cuda, "Stream", Stream)
    monkeypatch.setattr(torch.cuda, "Event", lambda blocking: SimpleNamespace(blocking=blocking))
    monkeypatch.setattr(torch.cuda, "stream", on)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: current[-1])
    monkeypatch.setattr(torch, "empty", allocate)
    monkeypatch.setattr(torch.Tensor, "to", move)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: compute.recorded.append(stream))
    return compute


def images(preprocessing, kinds, seed):
    """Read-only, as Ray gives them."""
    rng, (channels, height, width) = np.random.default_rng(seed), preprocessing.shape
    makers = {
        "planes": lambda: rng.integers(0, 256, (channels, height, width), np.uint8),
        "view": lambda: rng.integers(0, 256, (height, width, channels), np.uint8).transpose(2, 0, 1),
        "floats": lambda: rng.uniform(-40, 300, (channels, height, width)).astype(np.float32),
    }
    made = [makers[kind]() for kind in kinds.split()]
    for image in made:
        image.flags.writeable = False
    return made


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("channels_last", [False, True])
@pytest.mark.parametrize(
    "preprocessing", [COLOUR, replace(COLOUR, bgr=True), GREY], ids=["RGB", "BGR", "grey"]
)
def test_batches_that_are_staged_together_each_keep_their_own_pixels(
    cuda, on_device, channels_last, preprocessing
):
    inputs = partial(CudaInputs, device="cpu") if on_device else HostInputs
    stage = inputs(preprocessing, channels_last).stage
    kinds = "planes planes", "view view", "view planes", "planes view", "view floats", "floats"
    calls = [images(preprocessing, kind, seed) for seed, kind in enumerate(kinds)]
    staged = list(map(stage, calls))
    assert not cuda.queue  # Or the copies would wait behind the running call.
    for call, batch in zip(calls, [batch() for batch in staged], strict=True):
        np.testing.assert_allclose(batch, preprocessing.normalised(np.stack(call)), atol=1e-5)
        layout = torch.channels_last if channels_last else torch.contiguous_format
        assert batch.dtype == torch.float32 and batch.is_contiguous(memory_format=layout)
    assert cuda.recorded == [cuda] * len(calls) * on_device


@pytest.mark.parametrize("checks", [4, 7, 16, 1000])
def test_the_device_is_never_far_behind_and_never_idle(cuda, checks):
    depths = []
    with in_step(lambda: depths.append(len(cuda.queue)), checks) as check:
        for _ in range(checks):
            cuda.queue.append(lambda: None)
            check()
    stretch = max(checks // MARKS, 1)
    assert min(depths[AHEAD * stretch :]) >= AHEAD * stretch and max(depths) < (AHEAD + 1) * stretch


def test_a_dropped_call_leaves_nothing_queued(cuda):
    with pytest.raises(Dropped), in_step(lambda: None, 8):
        cuda.queue.append(lambda: None)
        raise Dropped
    assert cuda.done == 1


class Graph(TorchDispatchMode):
    """Records operations with their very tensors, and replays those and nothing else, as a CUDA graph does."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        self.operations.append(
            (partial(operation, *args, **kwargs or {}), result := operation(*args, **kwargs or {}))
        )
        return result

    def replay(self):
        for operation, result in self.operations:
            result.copy_(operation())


@pytest.mark.filterwarnings("ignore:there is no CUDA graph")
@pytest.mark.parametrize(
    "eager, failure",
    [
        (lambda batch: batch.mean((2, 3)).tanh(), None),
        (lambda batch: batch.mean((2, 3)) * batch.max().item(), "not permitted"),
        (
            lambda batch: batch.mean((2, 3)) + torch.tensor(batch.mean((2, 3)).tolist()),
            "differ from the eager",
        ),
    ],
)
def test_a_graph_gives_each_batch_its_own_answer_or_else_the_model_runs_eagerly(
    cuda, monkeypatch, eager, failure
):
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "graph", lambda graph, pool, stream, capture_error_mode: graph)
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", lambda mode: None)
    monkeypatch.setattr(graphs, "SURVIVES_FAILED_CAPTURES", True)
    monkeypatch.setattr(torch.cuda, "graph_pool_handle", tuple)
    graphed, batches = Graphed(eager, 1e-3), [torch.rand(count, 3, 4, 4) for count in (1, 2, 2, 1)]
    torch.testing.assert_close(list(map(graphed, batches)), list(map(eager, batches)))
    assert failure in graphed.failure if failure else not graphed.failure
    if failure == "not permitted":
        monkeypatch.setattr(graphs, "SURVIVES_FAILED_CAPTURES", False)
        with pytest.raises(ModelError, match="does not recover from that; use --runtime torch"):
            Graphed(eager, 1e-3)(batches[0])


def test_without_a_gpu_graphs_fall_back_and_tf32_is_refused():
    runner = ModelSource("tests.colours:bare", runtime="cuda-graphs").load()
    assert (
        "runs eagerly, since this worker has no GPU" in runner.card.assumptions[-1]
        and not runner.single_launch
    )
    with pytest.raises(ModelError, match="tf32 is for NVIDIA"):
        ModelSource("tests.colours:bare", precision="tf32").load()


@pytest.fixture
def onnx_on_cuda(monkeypatch, tmp_path):
    """Loads a model of so many convolutions. Its sessions for CUDA run on the CPU, and note their shapes."""
    sessions, lacking = [], []

    class InferenceSession(onnxruntime.InferenceSession):
        def __init__(self, path, options, providers, **more):
            if providers[0][0] == onnx_models.CUDA:
                strict = options.get_session_config_entry("session.disable_cpu_ep_fallback") == "1"
                if strict and lacking:
                    raise RuntimeError(
                        "This session contains graph nodes that are assigned to the default CPU EP"
                    )
                options = onnxruntime.SessionOptions()
            super().__init__(path, options, ["CPUExecutionProvider"], **more)
            [(self.provider, self.options)], self.shapes = providers, set()
            sessions.extend([self] * (self.provider == onnx_models.CUDA))

        def get_providers(self):
            return [self.provider]

        def run(self, outputs, feed, options):
            self.shapes.add(feed["x"].shape)
            return super().run(outputs, feed, options)

    def load(convolutions, without_a_kernel=()):
        lacking.extend(without_a_kernel)
        layers = [torch.nn.Conv2d(3, 3, 3, padding=1) for _ in range(convolutions)]
        net = torch.nn.Sequential(*layers, torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten())
        free = {"x": {0: "n", 2: "h", 3: "w"}}
        path, example = tmp_path / "model", (torch.zeros(1, 3, 8, 8),)
        torch.onnx.export(net, example, path, input_names=["x"], dynamic_axes=free, dynamo=False)
        return classifier_runner(
            load_classifier(ModelSource(str(path), overrides=Overrides(default=True))), "cuda"
        ), sessions

    monkeypatch.setattr(onnxruntime, "InferenceSession", InferenceSession)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [onnx_models.CUDA])
    return load


@pytest.mark.filterwarnings("ignore")
class TestOnnx:
    def test_no_session_of_a_convolutional_model_changes_its_shape_or_falls_back(self, onnx_on_cuda):
        replica, sessions = onnx_on_cuda(5)
        answers = [replica([replica.sample] * count)[-1] for count in (1, 2, 4, 2, 1)]
        np.testing.assert_allclose(answers, [answers[0]] * 5, atol=1e-6)
        assert replica.few_shapes and not replica.card.any_size
        assert [len(session.shapes) for session in sessions] == [1, 1, 1]
        assert not any(session._enable_fallback for session in sessions)
        assert {session.options["cudnn_conv_algo_search"] for session in sessions} == {"HEURISTIC"}

    def test_a_model_with_one_convolution_has_one_session_and_its_thumbnails(self, onnx_on_cuda):
        replica, sessions = onnx_on_cuda(1)
        replica([replica.sample] * 2)
        assert len(sessions) == 1 and replica.card.any_size

    def test_an_operator_that_runs_on_the_cpu_is_told_of(self, onnx_on_cuda):
        assert "on the CPU" not in str(onnx_on_cuda(1)[0].card)
        assert "operators on the CPU" in str(onnx_on_cuda(1, ["Flatten"])[0].card)

    def test_large_weights_are_not_copied_for_every_shape(self, onnx_on_cuda, monkeypatch):
        monkeypatch.setattr(onnx_models, "MOST_WEIGHTS", 2 * 5 * (81 + 3))
        replica, sessions = onnx_on_cuda(5)
        for count in 2, 4, 8:
            replica([replica.sample] * count)
        assert [len(session.shapes) for session in sessions] == [3, 1]

    def test_a_runtime_without_cuda_is_an_error(self, onnx_on_cuda, monkeypatch):
        monkeypatch.setattr(onnxruntime, "get_available_providers", list)
        with pytest.raises(ModelError, match="onnxruntime-gpu"):
            onnx_on_cuda(1)


@pytest.mark.parametrize(
    "fault, named",
    [
        (lambda batch: torch.nn.Linear(5, 2)(batch.flatten(1)), True),
        (lambda batch: batch.reshape(1, 7), True),
        (lambda batch: batch + torch.ones(8, device="meta"), False),
        (lambda batch: batch @ torch.ones(8, 2).double(), False),
        (lambda batch: torch.empty(2**60, dtype=torch.uint8), False),
        (lambda batch: {}["logits"], False),
    ],
)
def test_image_size_is_named_only_for_a_failure_of_shapes(fault, named):
    module = torch.nn.Module()
    module.forward = fault
    with pytest.raises(ModelError, match="the model fails") as caught:
        classifier_runner(Classifier(module, COLOUR))
    assert ("--image-size" in str(caught.value)) == named
