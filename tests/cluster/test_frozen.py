"""A frozen worker that Ray itself fails to kill."""

import asyncio
import os
import signal
from pathlib import Path

import psutil
import ray

from benchmarks.servers import wait_for
from gcc_ray.cluster.actors import Owner, dismiss
from gcc_ray.cluster.manager import WorkerManager
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.worker.work import Work


def test_frozen_workers_that_their_node_cannot_reach_are_killed_and_give_up_their_cpus():
    def failed_connections():
        logs = Path(ray._private.worker._global_node.get_logs_dir_path())
        return (logs / "raylet.out").read_text().count("CancelTask RPC failed")

    async def run():
        demand = Demand(2, 0, ray.cluster_resources()["CPU"] / 2)
        manager = WorkerManager(Owner("s", "g", "cell"), demand, 15, lambda event: None)
        await manager.survey()
        manager.assigned = {0, 1}
        replaced, dismissed = await manager.acquire(None), await manager.acquire(None)
        pids = [
            await handle.actor.__ray_call__.remote(lambda _: os.getpid()) for handle in (replaced, dismissed)
        ]
        for handle, pid in zip((replaced, dismissed), pids, strict=True):
            os.kill(pid, signal.SIGSTOP)
            call = handle.actor.run.remote("cell", Work())
            await asyncio.sleep(0.2)
            ray.cancel(call, recursive=False)
        wait_for(lambda: failed_connections() >= 2)

        manager.let_go(replaced, for_good=True)
        async with asyncio.timeout(60):
            assert (await manager.acquire(replaced)).new
        dismiss([f"s/g/{dismissed.number}"])
        wait_for(lambda: not any(map(psutil.pid_exists, pids)))

    with ray_runtime():
        asyncio.run(run())
