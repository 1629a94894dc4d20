import pytest

from gcc_ray.cell.queue_limit import QueueLimit
from gcc_ray.errors import OverloadedError, QueueFullError


def test_admission_refuses_large_requests_before_small_ones():
    admission = QueueLimit(capacity=100, turn=8)
    with admission.holding(256):
        with pytest.raises(OverloadedError) as refusal, admission.holding(256):
            pass
        assert refusal.type is not QueueFullError  # The proxy would repeat that to small requests too.
        with admission.holding(1):
            assert admission.ahead() == 9
    with admission.holding(256):
        assert admission.ahead(256) == 256
