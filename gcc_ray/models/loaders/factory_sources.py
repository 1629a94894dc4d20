"""Records the user's modules that a factory imports, so that a later worker can run the very same code."""

import linecache
import site
import sys
import sysconfig
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from hashlib import sha256
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import decode_source, spec_from_file_location
from pathlib import Path
from types import CodeType

# Modules in these folders belong to Python, to a library or to gcc-ray, and not to a model.
FOREIGN = (
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[2]),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


@dataclass(frozen=True)
class ModuleSource:
    path: str
    text: bytes

    @property
    def sha256(self) -> str:
        return sha256(self.text).hexdigest()


# By the modules' names.
Sources = Mapping[str, ModuleSource]


def imported_sources(factory: str, before: Collection[str]) -> Sources:
    """The sources of a factory's module, and of the user's modules that have been imported since `before`.

    Those of the factory's own package count even if that is installed.
    """
    own, sources = factory.partition(":")[0], {}
    for name, module in list(sys.modules.items()):
        # Some modules make their attributes on demand.
        loader = getattr(module, "__dict__", {}).get("__loader__")
        if not isinstance(loader, SourceFileLoader) or (name in before and name != own):
            continue
        foreign = any(Path(loader.path).is_relative_to(folder) for folder in FOREIGN)
        if not foreign or name.partition(".")[0] == own.partition(".")[0]:
            sources[name] = ModuleSource(loader.path, loader.get_data(loader.path))
    return sources


class RecordedFinder:
    """Imports modules from their recorded sources. Each keeps its `__file__`, to find the files that lie beside it."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if not (source := self._sources.get(name)):
            return None
        return spec_from_file_location(name, source.path, loader=_RecordedLoader(name, source))


class _RecordedLoader(SourceFileLoader):
    def __init__(self, name: str, source: ModuleSource) -> None:
        super().__init__(name, source.path)
        self._text = source.text

    def get_data(self, path: str) -> bytes:
        return self._text if path == self.path else super().get_data(path)

    def get_code(self, fullname: str) -> CodeType:
        # TorchScript and tracebacks read a function's source from there.
        lines = decode_source(self._text).splitlines(keepends=True)
        linecache.cache[self.path] = len(self._text), None, lines, self.path
        return self.source_to_code(self._text, self.path)
