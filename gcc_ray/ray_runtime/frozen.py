"""Kills the process of a frozen actor, which can outlive `ray.kill` and keep its CPUs and GPUs for ever.

A node asks an actor to exit, and kills it 5 s later. But it forgets the second step if the first fails, as that does
once an earlier attempt to connect has timed out. Cancelling a frozen actor's call makes such an attempt.
"""

from contextlib import suppress
from typing import Any

import psutil
import ray
from ray._private.state import state
from ray.util import client
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


def kill_process(actor: Any) -> list[Any]:
    """Starts a task on an actor's node that kills its process. Gives that task, or none if there is no process."""
    if client.ray.is_connected():  # The table of actors cannot be read through Ray Client.
        return []
    entry = state.actor_table(actor._actor_id.hex())
    if entry.get("State") != "ALIVE":
        return []
    node = NodeAffinitySchedulingStrategy(entry["Address"]["NodeID"], soft=False)
    task = _kill.options(scheduling_strategy=node).remote(entry["Pid"], entry["ActorClassName"])
    task.future()  # Ray would print an error that nobody has fetched.
    return [task]


@ray.remote(num_cpus=0, max_calls=1, max_retries=0)
def _kill(pid: int, class_name: str) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        # If the actor has gone meanwhile, its number may belong to another program.
        if "".join(process.cmdline()).startswith(f"ray::{class_name}"):
            process.kill()
