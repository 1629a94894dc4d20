import pytest

from gcc_ray.errors import OverloadedError, QueueFullError
from gcc_ray.service.cell.admission import QueueLimit


def test_admission_refuses_large_requests_before_small_ones():
    admission = QueueLimit(capacity=100, turn=8)
    with admission.admit(256):
        with pytest.raises(OverloadedError) as refusal:
            admission.check(256)
        assert refusal.type is not QueueFullError  # The proxy would repeat that to small requests too.
        admission.check(1)
    admission.check(256)
