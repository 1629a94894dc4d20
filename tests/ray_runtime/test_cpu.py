import pytest

from gcc_ray.ray_runtime import cpu


@pytest.mark.parametrize("thread, process, busy", [(0.5, 0.5, False), (0.95, 0.2, True), (0.2, 0.95, True)])
def test_the_cpu_is_short_while_the_thread_or_its_process_uses_nearly_all_of_it(
    monkeypatch, thread, process, busy
):
    readings = ((tick / 10, thread * tick / 10, process * tick / 10) for tick in range(31))
    monkeypatch.setattr(cpu, "_clocks", readings.__next__)
    gauge = cpu.CpuGauge()
    for _ in range(30):
        gauge.update()
    assert gauge.busy == busy
