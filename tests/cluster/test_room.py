"""Where new workers go while the old ones serve."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.cluster.room import Planner
from gcc_ray.config.settings import Settings
from gcc_ray.control.changes.origin import Origin
from gcc_ray.control.changes.planning import RunningWorker, Survey
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.nodes import Node
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.worker.actor import Inspection


@given(
    st.integers(1, 8), st.integers(0, 8), st.sampled_from([0.25, 0.5, 1]), st.sampled_from([0.25, 0.5, 1, 2])
)
def test_free_devices_go_first_and_no_device_is_given_out_twice(devices, held, old_share, new_share):
    held = min(held, devices)
    outgoing = [
        Placement("n", (str(gpu),), {"GPU": old_share})
        for gpu in range(held)
        for _ in range(int(1 / old_share))
    ]
    planner = Planner({"n": {"GPU": devices - held}}, {"n": 4}, outgoing)
    places = list(iter(lambda: planner.place(Demand(1, new_share, 0), False), None))
    assert [place.colocated for place in places] == sorted(place.colocated for place in places)
    assert len(places) == (devices - held) // new_share + held // new_share
    users = Counter(gpu for place in places for gpu in place.gpus)
    assert all(count * min(new_share, 1) <= 1 and int(gpu) < held for gpu, count in users.items())


def test_workers_that_share_the_cpus_need_no_reservation_and_follow_the_cores():
    planner = Planner({"small": {}, "large": {}, "head": {}}, {"small": 2, "large": 6, "head": 0}, [])
    assert planner.place(Demand(1, 0, 1), False) is None
    places = [planner.place(Demand(4, 0, 1), True) for _ in range(4)]
    assert Counter(place.node for place in places) == {"small": 1, "large": 3} and not places[0].resources


def served(seed, **settings):
    origin = Origin(Settings.of(model="m:f", **settings))
    return origin.served(origin.read(), seed)


def survey(model, free_memory=100):
    workers = [
        RunningWorker(
            f"{model.prefix('app')}{n}",
            Placement("n", (str(n),), {"GPU": 1}),
            Inspection(10, free_memory),
        )
        for n in range(2)
    ]
    return Survey("app", workers, {"n": Node({"GPU": 3, "CPU": 4}, ("", 0), available={"GPU": 1, "CPU": 4})})


def test_what_is_lacking_is_said_at_once():
    [old] = served("old", workers=2)
    with pytest.raises(ConfigError, match="room for 4 workers of 1 GPU, and has room for 3"):
        survey(old).plan(served("new", workers=4), [old], (), whole=True)
    with pytest.raises(ConfigError, match=r"GPU 0 of node n has 0\.0 GiB of memory free"):
        survey(old, free_memory=5).plan(served("new", workers=2), [old], (), whole=True)
    [waiting] = survey(old).plan(served("new", workers=4), [old], (), whole=False).models
    assert (waiting.room.size, waiting.room.needed) == (4, 3)


@pytest.mark.parametrize(
    "change, loads",
    [
        *(
            ({name: 2}, False)
            for name in ("deadline_ms", "timeout_s", "max_queue", "stall_s", "max_megapixels")
        ),
        ({"hedge_budget": 0.5, "min_agreement": 0.9, "workers": 1}, False),
        *(({name: 4}, True) for name in ("image_size", "worker_batch", "batch_size")),
        ({"fast_jpeg": True}, True),
        ({"precision": "bfloat16"}, True),
    ],
)
def test_only_what_a_worker_loads_takes_new_workers(change, loads):
    [old] = served("old", workers=2)
    found = survey(old)
    wanted = found.kept(served("new", **{"workers": 2} | change), [old], trusting=True)
    [new] = found.plan(wanted, [old], (), whole=True).models
    assert (new.generation != old.generation, bool(new.room.needed)) == (loads, loads)
