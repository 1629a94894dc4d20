"""What a GPU does to a worker, on an emulated one."""

import numpy as np
import pytest
import torch

from gcc_ray import Thumbnails
from gcc_ray.errors import ModelError
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.batching import Batcher, finite, out_of_memory
from gcc_ray.models.source import ModelSource
from gcc_ray.scheduling import Purpose, Report
from gcc_ray.worker.warm_up import warm_up
from tests.scheduling.rig import SHAPE, Rig, image, inputs_of, model


class Device(Runner):
    """It holds so many shards at once, and notes each shape that it meets."""

    sample = image(0)

    def __init__(self, room):
        self.room, self.shapes, self.overflows = room, set(), 0

    def __call__(self, shards, check=None):
        if len(shards) > self.room:
            self.overflows += 1
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        for size in {shard.shape[-3:] for shard in shards}:
            self.shapes.add((sum(x.size for x in shards if x.shape[-3:] == size) // np.prod(size), *size))
        return list(map(model, shards))


def test_a_batch_that_does_not_fit_is_halved_once_and_restarts_nobody():
    rig, devices = Rig(3, floor=32, worker_batch=32), [Device(12) for _ in range(3)]
    batchers = list(map(Batcher, devices))

    def behave(call):
        batcher = batchers[call.worker.id]
        return Report(batcher(inputs_of(call)), batch_limit=batcher.most)

    rig.behave = behave
    for _ in range(4):
        rig.calls.clear()
        assert rig.answer([i % 64 for i in range(256)], exact=True).classes == [i % 64 for i in range(256)]
    assert all(1 <= device.overflows <= 2 for device in devices)
    assert all(len(call.pieces) <= call.worker.batch_limit <= 12 for call in rig.calls)
    assert not any(worker.restarts for worker in rig.pool.workers.values())


@pytest.mark.parametrize("padded", [False, True])
def test_the_limit_grows_back_and_ever_more_slowly_while_memory_stays_short(monkeypatch, padded):
    rig, device = Rig(1, floor=32, worker_batch=32), Device(99)
    monkeypatch.setattr("gcc_ray.models.runner.batching.monotonic", lambda: rig.now)
    batcher, [worker] = Batcher(device), rig.pool.workers.values()
    if padded:
        warm_up(batcher, (), 32)

    def behave(call):
        batcher.regrow()
        return Report(batcher(inputs_of(call)), batch_limit=batcher.most)

    def load(seconds, room):
        device.room, device.overflows, until = room, 0, rig.now + seconds
        while rig.now < until:
            assert rig.answer(range(32), exact=True).classes == list(range(32))
            rig.run(1)

    rig.behave = behave
    load(1, room=1)
    assert worker.batch_limit == 1
    load(55, room=99)
    assert worker.batch_limit is None and len(rig.sent(Purpose.ORIGINAL)[-1].pieces) > 16
    load(300, room=8)
    assert worker.batch_limit <= 16 and 3 <= device.overflows <= 7


def test_one_shard_that_does_not_fit_is_an_error():
    with pytest.raises(torch.OutOfMemoryError):
        Batcher(Device(0))([image(0)] * 4)


def test_traffic_meets_no_shape_that_was_not_warmed_up():
    rig, device, code = Rig(3, worker_batch=4), Device(99), Thumbnails(8, 12)
    warm_up(batcher := Batcher(device), code.ladder(SHAPE), 4)
    warm = set(device.shapes)
    rig.behave = lambda call: Report(batcher(inputs_of(call)))
    for rate, size in (4, 1), (8, 3), (25, 8), (50, 5):
        rig.traffic(5, (rate, size, {"deadline": 0.6}))
    assert device.shapes == warm and len({tuple(call.shape) for call in rig.calls}) > 2


@pytest.mark.parametrize(
    "message",
    [
        "cuDNN error: CUDNN_STATUS_ALLOC_FAILED",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_HOST_ALLOCATION_FAILED",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "CUDA_ERROR_OUT_OF_MEMORY",
        "Available memory of 0 is smaller than requested bytes of 256",
        "The following operation failed in the TorchScript interpreter.\n...\nCUDA out of memory",
    ],
)
def test_each_library_is_understood_when_it_runs_out_of_memory(message):
    assert out_of_memory(RuntimeError(message))
    assert not out_of_memory(RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"))


@pytest.mark.parametrize(
    "room, few_shapes, sizes",
    [
        (99, False, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)),
        (99, True, (1, 2, 4, 8, 16, 32)),
        (11, False, (1, 2, 3, 4, 6, 8)),
        (1, False, (1,)),
    ],
)
def test_padding_keeps_to_the_warm_shapes_and_to_the_memory_and_changes_no_answer(room, few_shapes, sizes):
    device, rungs, rng = Device(room), Thumbnails(2, 3).ladder(SHAPE), np.random.default_rng(0)
    device.few_shapes = few_shapes
    warm_up(batcher := Batcher(device), rungs, 32)
    warm, overflows = set(device.shapes), device.overflows
    assert batcher.sizes == sizes and len(warm) == len(sizes) * (1 + len(rungs))
    kinds = image, lambda i: rungs[0](image(i)), lambda i: rungs[1](np.stack([image(i), image(i + 1)]))
    for count in range(40):
        shards = [kinds[rng.integers(3)](i) for i in range(count)]
        for outputs in batcher(shards), batcher.stage(shards)(None):
            for output, shard in zip(outputs, shards, strict=True):
                np.testing.assert_array_equal(output, model(shard), strict=True)
    assert device.shapes == warm and device.overflows == overflows


def test_a_staged_call_keeps_to_a_limit_that_was_found_while_it_waited():
    device, shards = Device(5), [image(i) for i in range(8)]
    device.stage = lambda batch: lambda check: device(batch)
    staged = (batcher := Batcher(device)).stage(shards)
    batcher(shards)
    assert [output.argmax() for output in staged(None)] == list(range(8)) and device.overflows == 1


def test_only_the_outputs_that_are_not_finite_are_withheld():
    outputs = finite([np.ones(3), np.array([[1, np.nan]]), np.array(np.inf), np.array(2)])
    assert [output is None for output in outputs] == [False, True, True, False]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that cannot be used")
def test_a_gpu_that_cannot_be_used_is_an_error():
    with pytest.raises(ModelError, match=r"cannot use it.*--gpus-per-worker 0"):
        ModelSource("tests.colours:bare").load(gpu=True)
