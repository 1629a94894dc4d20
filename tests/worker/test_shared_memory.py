import os

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gcc_ray.worker.shared_memory import SIZE, SharedMemory, create_memory

ARRAYS = arrays(st.sampled_from(["u1", "f4", "f8", "c16"]), array_shapes(min_dims=0, min_side=0))
VIEWS = st.sampled_from([np.asarray, np.transpose, np.flip, lambda x: np.moveaxis(np.atleast_3d(x), 2, 0)])


def both_ends():
    ends = SharedMemory(descriptor := create_memory()), SharedMemory(descriptor)
    os.close(descriptor)
    return ends


@given(st.lists(st.lists(ARRAYS, max_size=4), max_size=3), VIEWS)
def test_each_calls_arrays_arrive_as_they_were_in_any_layout_and_no_drop_outlasts_its_call(calls, view):
    coordinator, worker = both_ends()
    for call in calls:
        sent = list(map(view, call))
        received = worker.unpack(coordinator.pack(sent))
        assert not worker.is_dropped()
        coordinator.drop()
        assert worker.is_dropped()
        for array, got in zip(sent, received, strict=True):
            np.testing.assert_array_equal(got, array, strict=True)


def test_only_an_array_that_does_not_fit_travels_in_the_message():
    coordinator, worker = both_ends()
    sent = [np.full(size, at, np.uint8) for at, size in enumerate([SIZE // 2, SIZE // 2, SIZE // 4])]
    received = worker.unpack(message := coordinator.pack(sent))
    assert SIZE // 2 < len(message) < SIZE // 2 + 1000 and not received[0].flags.writeable
    assert all(map(np.array_equal, received, sent))
