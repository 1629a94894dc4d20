"""The limit on the accepted images, which holds with or without a deadline."""

import pytest

from gcc_ray.errors import OverloadedError, QueueFullError
from gcc_ray.scheduling import ANYONE, DECODED, Request
from tests.scheduling.rig import Rig


def test_a_large_request_is_refused_before_a_small_one():
    rig = Rig()
    admission, code = rig.scheduler.admission, rig.scheduler.code
    admission.limit = 100

    def admit(inputs):
        admission.admit(Request((), rig.now), inputs, code, rig.now, DECODED, elsewhere=False)

    admit(256)
    with pytest.raises(OverloadedError) as refusal:
        admit(256)
    assert refusal.type is not QueueFullError  # A load balancer would repeat that to small requests too.
    for _ in range(100 - code.k):
        admit(1)
    with pytest.raises(QueueFullError):
        admit(1)
    admission.release(ANYONE, 256)
    admit(256)
    assert admission.ahead(ANYONE, 256, code) == 256 + 100 - code.k
