"""The processes that decode odd files and parse large bodies."""

import os
import re
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.servers import ROOT, wait_for
from gcc_ray.cell.processes import ProcessPool
from gcc_ray.errors import RequestError
from gcc_ray.protocols.http.json_parsing import parse_json


@pytest.fixture
def processes():
    yield (processes := ProcessPool(120))
    processes.close()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_process_is_kept_after_an_error_and_holds_no_arguments(processes):
    first, pixels = processes.call(os.getpid), np.zeros(3)
    with pytest.raises(RequestError, match="not valid JSON"):
        processes.call(parse_json, b"{", 5)
    assert processes.call(os.getpid) == first != os.getpid()
    assert processes.call(len, pixels) == 3
    held = weakref.ref(pixels)
    del pixels
    wait_for(lambda: held() is None)


def test_a_process_holds_nothing_that_a_kill_would_leave_behind(processes):
    maps = psutil.Process(processes.call(os.getpid)).memory_maps()
    assert [each.path for each in maps if each.path.startswith("/dev/shm")] == []


def test_a_crash_costs_no_other_call_its_answer(processes, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(processes.call, pipe.read_text)
        with pipe.open("w") as writer:  # It opens once the other call is running.
            with pytest.raises(ChildProcessError):
                processes.call(os._exit, 1)
            writer.write("answered")
        assert other.result() == "answered"


@pytest.mark.parametrize("frozen", [False, True], ids=["hung in C", "frozen"])
def test_a_process_that_overruns_is_killed(processes, frozen, monkeypatch):
    monkeypatch.setattr("pebble.CONSTS.term_timeout", 0.1)
    first, processes.timeout_s = processes.call(os.getpid), 0.2
    if frozen:
        os.kill(first, signal.SIGSTOP)
    with pytest.raises(TimeoutError):
        processes.call(re.match, "(a+)+b", "a" * 100)
    assert has_ended(first)


def test_a_process_that_is_killed_while_idle_costs_no_call(processes):
    os.kill(first := processes.call(os.getpid), signal.SIGKILL)
    wait_for(lambda: not processes._idle[0].active)
    assert processes.call(os.getpid) != first


@pytest.mark.parametrize("call", ["", "processes.call(os.system, 'echo; sleep 1')"], ids=["idle", "busy"])
def test_no_process_outlives_a_cell_that_is_killed(call):
    program = f"""
import os
from gcc_ray.cell.processes import ProcessPool
processes = ProcessPool(120)
processes.call(os.getpid)
{call}
print(flush=True)
input()
"""
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cell:
        cell.stdout.readline()
        children = psutil.Process(cell.pid).children()
        cell.kill()
    assert children
    wait_for(lambda: all(has_ended(child.pid) for child in children))
