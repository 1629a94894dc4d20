"""Parses large bodies and writes large answers in other processes, so that the event loop goes on."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gcc_ray.cell.processes import ProcessPool
from gcc_ray.errors import TooLargeError, UnavailableError

Result = TypeVar("Result")
# The most processes for each function, so that no answer waits behind a body. A parsed body takes much memory.
PROCESSES = 2


class Offloader:
    def __init__(self, processes: ProcessPool) -> None:
        self._processes = processes
        self._threads = defaultdict[object, ThreadPoolExecutor](
            lambda: ThreadPoolExecutor(PROCESSES, "offload")
        )

    def close(self) -> None:
        for threads in self._threads.values():
            threads.shutdown(wait=False)

    async def run(self, heavy: bool, function: Callable[..., Result], *args: object) -> Result:
        """Runs a function in a thread, or in a process if it is `heavy`.

        Work is heavy if it holds the interpreter's lock for over about 5 ms. Lighter work is not worth the copying.
        """
        if not heavy:
            return await asyncio.to_thread(function, *args)
        loop = asyncio.get_running_loop()
        try:
            return await loop.run_in_executor(self._threads[function], self._processes.call, function, *args)
        except TimeoutError:
            raise TooLargeError(
                "the request took too long to parse or to answer; send a smaller one"
            ) from None
        except ChildProcessError:
            raise UnavailableError(
                "the process that had this request crashed, or ran out of memory"
            ) from None
