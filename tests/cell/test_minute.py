"""The counts of the last minute, and how `gcc-ray status` shows them."""

import pytest

from gcc_ray.cell.minute import Minute, last_minute
from gcc_ray.cell.timeline import Ended, Timeline
from gcc_ray.cli.status import _share
from gcc_ray.wire import LastMinute, Problem

BAD_FILE = Problem(code="not_an_image", message="")


def ended(at, status=200, deadline=0.1, late=False, results=("exact",)):
    timeline = Timeline(at, deadline=deadline, late=late, results=results)
    return Ended(timeline, at, "", "classify", status, None, None)


@pytest.mark.parametrize("rate", [5, 1000])
def test_a_minute_is_counted_at_any_rate_and_then_forgotten(rate):
    minute = Minute()
    for number in range(150 * rate):
        minute.count(ended(1000 + number / rate, late=number % 50 == 0))
    counted = last_minute(minute.seconds(1150))
    assert (counted.requests, counted.late, counted.exact) == (60 * rate, 60 * rate // 50, 60 * rate)
    assert counted.on_time == counted.requests - counted.late and counted.images_per_s == rate
    assert last_minute(minute.seconds(1210)) == LastMinute()


@pytest.mark.parametrize(
    "given, expected",
    [
        (
            {"results": ["exact", "160x160", BAD_FILE]},
            {"on_time": 1, "exact": 1, "recovered": 1, "failed": 1},
        ),
        ({"deadline": None}, {"exact": 1}),
        ({"status": 415, "results": [BAD_FILE]}, {"on_time": 1, "failed": 1}),
        ({"status": 499, "results": []}, {"failed": 1}),
        ({"status": 429, "results": [], "deadline": None}, {"late": 1, "failed": 1}),
        ({"status": 503, "results": [], "deadline": None}, {"late": 1, "failed": 1}),
    ],
)
def test_only_the_services_own_failures_are_late(given, expected):
    minute = Minute()
    minute.count(ended(0, **given))
    assert last_minute(minute.seconds(30)) == LastMinute(requests=1, **expected)


def test_a_cell_that_leaves_hands_its_minute_to_one_with_another_clock():
    leaving, heir = Minute(), Minute()
    leaving.count(ended(100, late=True))
    heir.count(ended(9000))
    heir.inherit(leaving.seconds(130), 9000)
    heir.count(ended(9010))
    assert [last_minute(heir.seconds(now)).late for now in (9029, 9032)] == [1, 0]
    assert last_minute(heir.seconds(9032)).on_time == 2


def test_no_share_is_rounded_to_all_or_to_none():
    shares = 0, 0.00001, 343 / 350, 0.99999, 1
    assert list(map(_share, shares)) == ["0.0%", "0.1%", "98.0%", "99.9%", "100.0%"]
