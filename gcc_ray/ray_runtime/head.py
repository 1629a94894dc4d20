"""Questions to Ray's head. Each blocks for as long as the head is away, so none is asked on the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar

import ray

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Not the loop's own threads, which requests need.
_THREADS = ThreadPoolExecutor(8, "head")


async def ask_head(
    question: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, partial(question, *args, **kwargs))


def actor_names(namespace: str, prefix: str) -> list[str]:
    """The names of the actors that are running or are waiting for a node."""
    listed = ray.util.list_named_actors(all_namespaces=True)
    entries = (entry for entry in listed if isinstance(entry, dict) and entry["namespace"] == namespace)
    return [entry["name"] for entry in entries if entry["name"].startswith(prefix)]
