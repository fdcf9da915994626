"""Plug-ins from files and modules: read with all of the user's modules that they import.

Python keeps the first version of a module that it imports, so these run outside its cache.
"""

import ast
import builtins
import hashlib
import importlib
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any, Self

_FILE = "_file"  # the module name of a plug-in that was given as a file
_IMPORTING = threading.RLock()


def is_library(module: str, file: str | None) -> bool:
    """Libraries count by name alone, and every worker must have them installed."""
    standard = module.partition(".")[0] in {*sys.stdlib_module_names, "testbed", "hil"}
    return standard or any(part.endswith("-packages") for part in Path(file or "").parts)


@dataclass(frozen=True)
class Source:
    module: str
    path: str  # of a folder, for a package that has no __init__.py
    text: bytes
    folders: tuple[str, ...] | None = None  # a package's

    @property
    def package(self) -> str:
        return self.module if self.folders else self.module.rpartition(".")[0]

    @property
    def file_name(self) -> str:
        """Within a folder of copies."""
        if self.module == _FILE:
            return Path(self.path).name
        return self.module.replace(".", "/") + ("/__init__.py" if self.folders else ".py")

    def imports(self) -> Iterator[str]:
        """Every name that might be a module, wherever in the text it is imported."""
        for node in ast.walk(ast.parse(self.text, self.path)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):  # it is reported if the line is ever run
                    home = resolve_name("." * node.level + (node.module or ""), self.package)
                    yield from (f"{home}.{alias.name}" for alias in node.names)


@dataclass(frozen=True)
class Sources:
    main: str  # the module that has the class
    modules: tuple[Source, ...]  # none, if it is a library's

    @classmethod
    def of_file(cls, path: Path) -> Self:
        """Modules beside the file can be imported too."""
        main = Source(_FILE, str(path), path.read_bytes())
        return cls(_FILE, (main, *_gathered(list(main.imports()), [str(path.parent)])))

    @classmethod
    def of_module(cls, name: str) -> Self:
        return cls(name, _gathered([name], []))

    @cached_property
    def digest(self) -> str:
        """That of a file which stands alone is its SHA-256."""
        return hashlib.sha256(b"\0".join(source.text for source in self.modules)).hexdigest()

    @property
    def paths(self) -> set[str]:
        return {source.path for source in self.modules}

    @property
    def copies(self) -> dict[str, bytes]:
        return {source.file_name: source.text for source in self.modules}

    def load(self, attribute: str) -> object:
        with _IMPORTING:
            return getattr(_importer(self).module(self.main), attribute, None)


def _gathered(names: list[str], beside: list[str]) -> tuple[Source, ...]:
    """Those of these modules that are the user's own, and all that they import in turn."""
    importlib.invalidate_caches()
    found: dict[str, Source | None] = {}

    def gather(name: str) -> Source | None:
        parent = name.rpartition(".")[0]
        package = gather(parent) if parent else None
        if name not in found:
            inside = package.folders if package else None
            found[name] = source = _own(name, inside, beside) if inside or not parent else None
            for imported in source.imports() if source else ():
                gather(imported)
        return found[name]

    for name in names:
        gather(name)
    return tuple(source for _, source in sorted(found.items()) if source)


def _own(name: str, inside: Sequence[str] | None, beside: list[str]) -> Source | None:
    if name == "__main__" or is_library(name, None):
        return None
    # By its last part, since PathFinder would look for a package's parent among those imported.
    last = name.rpartition(".")[2]
    spec = PathFinder.find_spec(last, inside)
    if spec is None and not inside:
        with suppress(ValueError):  # a module that was made in memory
            spec = find_spec(name) or PathFinder.find_spec(name, beside)
    if spec is None:
        return None
    folders = tuple(spec.submodule_search_locations or ()) or None
    if (path := spec.origin or (folders and folders[0])) is None or is_library(name, path):
        return None
    if spec.origin is None:
        return Source(name, path, b"", folders)
    return Source(name, path, Path(path).read_bytes(), folders) if path.endswith(".py") else None


class _Importer:
    """Serves the `import` statements of one version of a plug-in."""

    def __init__(self, sources: Sources) -> None:
        self._sources = {source.module: source for source in sources.modules}
        self._modules: dict[str, ModuleType] = {}

    def module(self, name: str) -> ModuleType:
        parent, _, last = name.rpartition(".")
        package = self.module(parent) if parent else None
        if name not in self._modules:
            own = self._sources.get(name)
            self._modules[name] = self._run(own) if own else importlib.import_module(name)
            if package and parent in self._sources:
                setattr(package, last, self._modules[name])
        return self._modules[name]

    def _run(self, source: Source) -> ModuleType:
        # Dataclasses and numba look for a module in sys.modules, under a name that lasts.
        alias = f"testbed_plugin_{source.file_name.removesuffix('.py').replace('/', '_')}"
        module = sys.modules[alias] = self._modules[source.module] = ModuleType(alias)
        module.__file__, module.__package__ = source.path, source.package
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        try:
            exec(compile(source.text, source.path, "exec"), vars(module))
        except BaseException:
            del self._modules[source.module]
            raise
        return module

    def _import(
        self,
        name: str,
        scope: Mapping[str, Any] | None = None,
        _: object = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        name = resolve_name("." * level + name, (scope or {}).get("__package__"))
        if (top := name.partition(".")[0]) not in self._sources:
            return builtins.__import__(name, fromlist=fromlist)
        with _IMPORTING:
            module = self.module(name)
            for item in fromlist or ():
                if item != "*" and not hasattr(module, item) and self._has(f"{name}.{item}"):
                    self.module(f"{name}.{item}")
            return module if fromlist else self.module(top)

    def _has(self, name: str) -> bool:
        """Whether it is a module, in Python or compiled."""
        parent, _, last = name.rpartition(".")
        folders = self._sources[parent].folders if parent in self._sources else None
        return name in self._sources or bool(folders and PathFinder.find_spec(last, folders))


@lru_cache(maxsize=64)
def _importer(sources: Sources) -> _Importer:
    return _Importer(sources)
