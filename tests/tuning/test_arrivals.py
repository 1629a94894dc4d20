import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.errors import ConfigError
from gcc_ray.tuning.arrivals import parse_arrivals


@given(st.sampled_from(["poisson", "even"]), st.integers(2, 500), st.floats(0.01, 1000))
def test_arrivals_are_in_order_and_have_their_rate(name, count, rate):
    moments = parse_arrivals(name)(count, rate, np.random.default_rng(count))
    assert len(moments) == count and (np.diff(moments) >= 0).all()
    assert (moments[0], moments[-1]) == pytest.approx((0, (count - 1) / rate))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_recording_keeps_its_shape_at_any_rate(tmp_path, encoding):
    (tmp_path / "times").write_bytes("1700000001\r\n1700000000\r\n\r\n1700000004\r\n".encode(encoding))
    assert parse_arrivals(str(tmp_path / "times"))(5, 1, None) == pytest.approx([0, 0.5, 2, 2.5, 4])


@pytest.mark.parametrize(
    "text, cause", [("1\n2,5\n", "line 2"), ("1\n1\n", "two different"), ("1\nnan\n", "finite"), ("", "two")]
)
def test_a_bad_recording_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "times").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        parse_arrivals(str(tmp_path / "times"))
