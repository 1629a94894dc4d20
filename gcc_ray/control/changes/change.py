"""Leads changes of a running service's models. The operator's commands and a new deployment all come here."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from time import time_ns
from typing import Any
from uuid import uuid4

import ray
from ray.exceptions import RayError

from gcc_ray.config.tokens import Token
from gcc_ray.control.changes import commands
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.commands import Command
from gcc_ray.control.changes.deployment import Deployment
from gcc_ray.control.changes.editor import read_tokens, start_editor
from gcc_ray.control.changes.planning import Survey
from gcc_ray.control.changes.rollout import POLL, Rollout, Say
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.rpc import Processes
from gcc_ray.errors import ConfigError, GCCRayError, UnavailableError, one_line
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.wire import ModelChange

# The settings that a process takes when it starts.
NEED_A_RESTART = (
    "host",
    "port",
    "grpc_port",
    "address",
    "replicas",
    "token",
    "tokens",
    "allow_anonymous",
    "cors_origins",
    "log_format",
)
# Seconds for reading the settings, and copying the models' files.
READ_TIMEOUT = 900


class Changer:
    """Leads changes from one process."""

    def __init__(self, deployment: Deployment, store: Store, processes: Processes) -> None:
        self._deployment, self._store, self._processes = deployment, store, processes

    async def first_catalog(self) -> Catalog:
        """The service's catalog, which is made if it is new. Workers of other code may still hold the cluster."""
        deployment = self._deployment
        while not (catalog := await ask_head(self._store.read)):
            if deployment.origin.launched:
                return await ask_head(self._store.create, Catalog.of(deployment.id, deployment.models))
            async with self._editor() as editor:
                if editor:
                    models = await self._read(editor, seed=deployment.id)
                    survey = await Survey.of(self._store.application, inspect=False)
                    if survey.workers and (plan := survey.plan(models, (), (), whole=False)).outgoing:
                        models = plan.models
                    return await ask_head(self._store.create, Catalog.of(deployment.id, models))
            await asyncio.sleep(POLL)
        return catalog

    async def run(self, command: Command, known: Catalog, say: Say) -> list[ModelChange]:
        """Carries out a command. If it raises, the models are as they were."""
        if command.kind in ("reload", "shadow", "tokens"):
            await self._reload_tokens(say, required=command.kind == "tokens")
        if command.kind == "tokens":
            return []
        async with self._leading(known, say) as rollout:
            match command.kind:
                case "reload":
                    return await self._reload(rollout, command)
                case "shadow":
                    return await self._shadow(rollout, command)
                case "promote":
                    return await self._promote(rollout, command.model)
                case "discard":
                    return await self._discard(rollout, command.model)
                case _:
                    return await self._roll_back(rollout, command.model)

    async def deploy(self, known: Catalog, say: Say) -> None:
        """Has the service serve this deployment's models, unless another of its processes has seen to that."""
        async with self._leading(known, say) as rollout:
            if rollout.catalog.deployment == self._deployment.id:
                return
            say("reading the settings, and comparing the models' files")
            read = await self._read(rollout.editor, seed=uuid4().hex)
            wanted = (await self._survey()).kept(read, rollout.catalog.serving, trusting=True)
            await self._serve(rollout, wanted, read[0].settings.default_model or read[0].name)
            await self._share_tokens(time_ns(), self._deployment.tokens)

    async def take_back(self) -> None:
        """Ends a change whose leader has died."""
        async with self._editor() as editor:
            if editor and (catalog := await ask_head(self._store.read)) and catalog.loading:
                await Rollout(catalog, editor, self._store, self._processes, lambda _: None).abandon()

    # The commands

    async def _reload(self, rollout: Rollout, command: Command) -> list[ModelChange]:
        wanted = await self._wanted(rollout, command)
        if command.model is not None:
            return await self._serve_one(rollout, command.model, wanted[0] if wanted else None)
        return await self._serve(rollout, wanted, wanted[0].settings.default_model)

    async def _shadow(self, rollout: Rollout, command: Command) -> list[ModelChange]:
        catalog, wanted = rollout.catalog, await self._wanted(rollout, command)
        serving = [model for model in catalog.serving if command.model in (None, model.name)]
        if not (new := commands.successors(serving, wanted)):
            raise ConfigError("a candidate needs a served model of its name; a plain reload adds a new model")
        generations = {model.generation for model in serving}
        changed = [
            replace(model, rival=name) for name, model in new.items() if model.generation not in generations
        ]
        if not changed:
            raise ConfigError(
                "the files and the settings are those of the served version, so there is no candidate"
            )
        if former := [
            model for model in catalog.candidates if model.rival in {each.rival for each in changed}
        ]:
            await rollout.discard(former)
        survey = await self._survey()
        versions = await rollout.shadow(survey.plan_candidates(changed, catalog.serving, command.workers))
        return [
            ModelChange(model=m.rival, change="shadowed", model_version=versions[m.generation])
            for m in changed
        ]

    async def _promote(self, rollout: Rollout, name: str | None) -> list[ModelChange]:
        candidate = commands.candidate(rollout.catalog, name)
        identity = await ask_head(self._store.pin, candidate.generation, None)
        model = replace(candidate.promoted(), identity=identity).anew(uuid4().hex)
        return await self._serve_one(rollout, candidate.rival, model)

    async def _discard(self, rollout: Rollout, name: str | None) -> list[ModelChange]:
        candidate = commands.candidate(rollout.catalog, name)
        identity = await ask_head(self._store.pin, candidate.generation, None)
        await rollout.discard([candidate])
        version = candidate.version(identity) if identity else None
        return [ModelChange(model=candidate.rival, change="discarded", model_version=version)]

    async def _roll_back(self, rollout: Rollout, name: str | None) -> list[ModelChange]:
        earlier = commands.earlier(rollout.catalog, name)
        [served] = [model for model in rollout.catalog.serving if model.name == earlier.rival]
        return await self._serve_one(rollout, served.name, commands.in_place_of(served, earlier))

    async def _serve_one(self, rollout: Rollout, name: str, new: ServedModel | None) -> list[ModelChange]:
        changes = await self._serve(rollout, commands.with_only(name, new, rollout.catalog.serving), None)
        return [each for each in changes if each.model == name or each.change != "unchanged"]

    async def _serve(
        self, rollout: Rollout, wanted: Sequence[ServedModel], default: str | None
    ) -> list[ModelChange]:
        """Serves these models. Unless a `default` is named, that stays what it is, even if it has gone."""
        before, survey = rollout.catalog, await self._survey()
        successor = commands.successors(before.serving, wanted).get(before.default)
        default = default or (successor.name if successor else before.default)
        plan = survey.plan(wanted, before.serving, before.candidates, self._deployment.origin.launched)
        versions = await rollout.serve(plan, self._deployment.id, default)
        if default not in {model.name for model in wanted}:
            rollout.say(
                f"requests that name no model are refused, since {default} has gone; set default_model"
            )
        return commands.summary(before.serving, rollout.catalog.serving, versions)

    # The tokens

    async def _reload_tokens(self, say: Say, required: bool) -> None:
        origin, settings = self._deployment.origin, self._deployment.settings
        if settings.tokens:
            read_at, tokens = await _result(await ask_head(read_tokens, origin, settings))
            await self._share_tokens(read_at, tokens)
            say(f"the tokens are now those of {', '.join(token.name for token in tokens)}")
        elif required:
            raise ConfigError(
                "this service was started without --tokens, so it has no file of tokens to read"
            )

    async def _share_tokens(self, read_at: int, tokens: tuple[Token, ...]) -> None:
        await ask_head(self._store.write_tokens, read_at, tokens)
        await self._processes.ask(f"{self._store.runtime}tokens", read_at, tokens)

    # The editor

    @asynccontextmanager
    async def _editor(self) -> AsyncIterator[Any]:
        """Gives the editor for the length of the block, or None while another change has it."""
        editor = await ask_head(start_editor, self._deployment.origin, self._store)
        try:
            yield editor
        finally:
            if editor:
                await ask_head(ray.kill, editor)

    @asynccontextmanager
    async def _leading(self, known: Catalog, say: Say) -> AsyncIterator[Rollout]:
        while True:
            async with self._editor() as editor:
                if editor:
                    catalog = await ask_head(self._store.create, known)
                    rollout = Rollout(catalog, editor, self._store, self._processes, say)
                    try:
                        if catalog.loading:
                            await rollout.abandon()
                        yield rollout
                    finally:
                        await rollout.prune()
                    return
            say("waiting for another change to end")
            await asyncio.sleep(POLL)

    async def _wanted(self, rollout: Rollout, command: Command) -> list[ServedModel]:
        """The models that a reload is for, as the files now have them. One that has not changed keeps its workers."""
        rollout.say("reading the settings, and comparing the models' files")
        serving, survey = rollout.catalog.serving, await self._survey()
        sizes = {model.name: survey.size(model) for model in serving}
        read = await self._read(rollout.editor, uuid4().hex, sizes, command.model)
        chosen = [model for model in read if command.model in (None, model.name)]
        return chosen if command.force else survey.kept(chosen, serving, trusting=False)

    async def _survey(self) -> Survey:
        return await Survey.of(self._store.application, inspect=True)

    async def _read(
        self, editor: Any, seed: str, sizes: Mapping[str, int] | None = None, only: str | None = None
    ) -> tuple[ServedModel, ...]:
        """Has the editor read the settings and the files, and refuses settings that need a restart."""
        read = await _result(editor.read.remote(seed, sizes or {}, only))
        then, now = dict(self._deployment.as_read), dict(read[0].settings)
        if changed := [name for name in NEED_A_RESTART if then[name] != now[name]]:
            raise ConfigError(
                f"a change of {' and '.join(changed)} needs a restart; undo it, or restart the service"
            )
        running = self._deployment.settings
        return (
            replace(self._deployment, models=read)
            .choosing(port=running.port, replicas=running.replicas)
            .models
        )


async def _result(reference: Any) -> Any:
    """What was read where the service was started. Raises the error that came in its place."""
    try:
        result = await asyncio.wait_for(reference, READ_TIMEOUT)
    except (RayError, TimeoutError) as error:
        raise UnavailableError(f"the service's files were not read: {one_line(error)}") from None
    if isinstance(result, GCCRayError):
        raise result
    return result
