import pytest

from gcc_ray.ray_runtime import cpu


@pytest.mark.parametrize("beyond, share, full", [(0, 1, False), (1, 0.1, False), (1, 0.5, True)])
def test_the_cpu_is_full_while_tasks_often_outnumber_the_spare_cores(monkeypatch, beyond, share, full):
    clock = [0.0]
    monkeypatch.setattr(cpu, "monotonic", lambda: clock[0])
    gauge, tasks = cpu.CpuGauge(), cpu.SPARE_CORES + beyond
    for _ in range(30):
        for change, seconds in (tasks, share), (-tasks, 1 - share):
            gauge.count(change)
            clock[0] += seconds / 10
        gauge.update()
    assert (gauge.load == 1) == full
