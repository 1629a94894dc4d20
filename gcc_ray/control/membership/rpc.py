"""Messages to cells. They are Ray's calls, so they need no port and no token of their own.

Serve's handles choose a replica at random, and Serve's actor class can be given no method of ours. So a message goes
through `__ray_call__`, to a handler on the replica's event loop. Ray runs one such call at a time, so a handler must
not wait, or heartbeats would wait behind it.

The actor's own `handle_request` could wait, and takes about the same CPU. But Serve tells a replica to leave only once
no such call is open. A cell to which others keep forwarding requests would never be told, and would be killed at the
end of its grace period, with its requests and before it had handed over its workers.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from gcc_ray.ray_runtime.head import actor_names, ask_head

DEPLOYMENT = "gcc-ray"
# Seconds for a process to answer another, on a busy machine too.
PATIENCE = 5


@dataclass(frozen=True)
class Channel:
    """The cells of one generation of a model, in one Serve application. Each process has one of them."""

    application: str
    generation: str

    def expect(self, **handlers: Callable[..., Any]) -> None:
        """Registers this process's handlers, by their subjects."""
        INBOX.expect(**{self.generation + subject: handler for subject, handler in handlers.items()})

    def send(self, actor: Any, subject: str, *args: Any) -> Any:
        return send(actor, self.generation + subject, *args)

    def close(self) -> None:
        INBOX.forget(self.generation)


class Inbox:
    """The handlers for messages to this process, by their subjects."""

    def __init__(self) -> None:
        self._handlers: dict[str, Callable[..., Any]] = {}

    def expect(self, **handlers: Callable[..., Any]) -> None:
        self._loop = asyncio.get_running_loop()
        self._handlers |= handlers

    def forget(self, prefix: str = "") -> None:
        self._handlers = {s: handler for s, handler in self._handlers.items() if not s.startswith(prefix)}

    def deliver(self, subject: str, args: tuple[Any, ...]) -> Any:
        """Passes a message to its handler. Ray calls this in a thread of its own."""

        async def handle(handler: Callable[..., Any]) -> Any:
            return handler(*args)

        handler = self._handlers.get(subject)
        if not handler:
            return None
        return asyncio.run_coroutine_threadsafe(handle(handler), self._loop).result()


INBOX = Inbox()


def send(actor: Any, subject: str, *args: Any) -> Any:
    """Sends a message, and gives the reference to its answer.

    That is None from a process that does not expect the subject.
    """
    return actor.__ray_call__.remote(_deliver, subject, *args)


def _deliver(_: object, subject: str, *args: Any) -> Any:
    return INBOX.deliver(subject, args)


def find_cells(application: str, known: dict[str, Any]) -> dict[str, Any]:
    """The application's cell actors, by their names. It blocks on the head."""
    found = {}
    for name in actor_names("serve", f"SERVE_REPLICA::{application}#{DEPLOYMENT}"):
        with suppress(ValueError):  # It has gone meanwhile.
            found[name] = known.get(name) or ray.get_actor(name, "serve")
    return found


def cluster_name() -> str:
    return str(ray.get_runtime_context().get_session_name())


class Processes:
    """Lets one of an application's processes ask all of them, itself included."""

    def __init__(self, application: str) -> None:
        self._application = application
        self._actors: dict[str, Any] = {}

    async def names(self) -> list[str]:
        self._actors = await ask_head(find_cells, self._application, self._actors)
        return list(self._actors)

    async def ask(self, subject: str, *args: object) -> list[Any]:
        """Asks every process, and gives the answers that come within `PATIENCE`."""
        answers = await self.ask_each(subject, *args)
        return [answer for answer in answers if not isinstance(answer, Exception | None)]

    async def ask_each(self, subject: str, *args: object) -> list[Any]:
        """Asks every process, and gives each one's answer, or the error that came in its place."""
        await self.names()
        calls = (asyncio.wait_for(send(actor, subject, *args), PATIENCE) for actor in self._actors.values())
        return await asyncio.gather(*calls, return_exceptions=True)


class Everyone:
    """Lets the program that launched an application ask all of its processes. It needs no event loop."""

    def __init__(self, application: str) -> None:
        self._application = application
        self._actors: dict[str, Any] = {}
        self._unanswered: dict[tuple[str, str], Any] = {}

    def ask(self, subject: str) -> list[Any]:
        """Asks every cell, and gives the answers that come within a second.

        One that comes later is given the next time.
        """
        self._actors = find_cells(self._application, self._actors)
        refs = {
            (name, subject): self._unanswered.get((name, subject)) or send(actor, subject)
            for name, actor in self._actors.items()
        }
        ready = ray.wait(list(refs.values()), num_returns=len(refs), timeout=1)[0] if refs else []
        self._unanswered = {key: ref for key, ref in refs.items() if ref not in ready}
        answers = []
        for ref in ready:
            with suppress(RayError):  # It has died.
                answers.append(ray.get(ref))
        return [answer for answer in answers if answer is not None]
