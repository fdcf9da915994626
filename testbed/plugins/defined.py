"""Classes that a program hands over itself, such as those of a notebook's cells.

They have no file to hash, so their code is hashed: a run must not resume after a cell is edited.
"""

import dis
import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, Self

import cloudpickle
import numpy as np

from testbed.plugins.sources import is_library

_BOOKKEEPING = {
    "__dict__",
    "__weakref__",
    "__doc__",
    "__firstlineno__",
    "__annotations__",
    "__slotnames__",
}


@dataclass(frozen=True, eq=False)
class Defined:
    content: type | bytes  # pickled, once it has been sent to another process
    digest: str  # of the class, and of the user's functions and values that its methods use
    paths: frozenset[str]  # where those functions are, as tracebacks have it
    modules: frozenset[str] = frozenset()  # the user's, which a worker may not have

    @classmethod
    def of(cls, own: type) -> Self:
        walk = _Walk(own.__module__)
        digest = hashlib.sha256("\0".join(walk.parts(own)).encode()).hexdigest()
        return cls(own, digest, frozenset(walk.paths), frozenset(walk.modules))

    @property
    def copies(self) -> dict[str, bytes]:
        """Python does not keep the text of a cell's class."""
        return {}

    def load(self, attribute: str) -> object:
        return _unpickled(self.content) if isinstance(self.content, bytes) else self.content

    @cached_property
    def pickled(self) -> bytes:
        """With the user's code itself, where a plain pickle has only the names."""
        if isinstance(self.content, bytes):
            return self.content
        already = cloudpickle.list_registry_pickle_by_value()
        with ExitStack() as stack:
            for name in self.modules & sys.modules.keys() - already:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return bytes(cloudpickle.dumps(self.content))

    def __reduce__(self) -> tuple[Any, ...]:
        return Defined, (self.pickled, self.digest, self.paths)


_unpickled = lru_cache(maxsize=64)(pickle.loads)


class _Walk:
    """Text that changes with what some code does, and not with where or when it was defined."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._inside: list[int] = []
        self.paths: set[str] = set()
        self.modules: set[str] = set()

    def parts(self, value: Any) -> Iterator[str]:
        if id(value) in self._inside:  # a method that names its own class, say
            return
        self._inside.append(id(value))
        yield type(value).__name__
        for part in self._contents(value):
            yield from [part] if isinstance(part, str) else self.parts(part)
        self._inside.pop()

    def _contents(self, value: Any) -> list[Any]:
        match value:
            case None | int() | float() | complex() | str() | bytes() | range() | np.generic():
                return [repr(value)]
            case np.ndarray():
                return [f"{value.dtype}{value.shape}", hashlib.sha256(value.tobytes()).hexdigest()]
            case list() | tuple():
                return list(value)
            case set() | frozenset():
                return sorted(map(repr, value))
            case dict():
                return list(value.items())
            case ModuleType():
                self._is_own(value)
                return [value.__name__]
            case CodeType():
                self.paths.add(value.co_filename)
                return [value.co_code, value.co_consts, value.co_names]
            case FunctionType() | type() if not self._is_own(value):
                return [f"{value.__module__}.{value.__qualname__}"]
            case FunctionType():
                return [value.__code__, value.__defaults__, value.__kwdefaults__, _used_by(value)]
            case type():
                own = {key: item for key, item in vars(value).items() if key not in _BOOKKEEPING}
                return [value.__bases__, own]
            case property():
                return [value.fget]
            case cached_property():
                return [value.func]
            case partial():
                return [value.func, value.args, value.keywords]
            case _ if hasattr(value, "__wrapped__"):  # static and class methods, caches, numba
                return [value.__wrapped__]
            case _ if is_dataclass(value):
                return [getattr(value, field.name) for field in fields(value)]
        return [
            type(value),
            getattr(value, "__dict__", None) if self._is_own(type(value)) else None,
        ]

    def _is_own(self, value: FunctionType | type | ModuleType) -> bool:
        """Anything from a file that is not installed is followed, and its module is noted."""
        home = _home(value)
        if own := home == self._module or not _in_library(home):
            self.modules.add(home)
        return own


def _home(value: FunctionType | type | ModuleType) -> str:
    return value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""


def _in_library(module: str) -> bool:
    return is_library(module, getattr(sys.modules.get(module), "__file__", None))


def _used_by(function: FunctionType) -> dict[str, Any]:
    """The values of the global and enclosing names that a function reads."""

    def names(code: CodeType, *reads: str) -> Iterator[str]:
        yield from (step.argval for step in dis.get_instructions(code) if step.opname in reads)
        for inner in code.co_consts:
            yield from names(inner, *reads) if isinstance(inner, CodeType) else ()

    code, known = function.__code__, function.__globals__
    used = {name: known[name] for name in names(code, "LOAD_GLOBAL") if name in known}
    used |= inspect.getclosurevars(function).nonlocals
    modules = [value for value in used.values() if isinstance(value, ModuleType)]
    for module in modules:  # it grows: `helpers.filters.smooth` is used too
        for name in () if _in_library(module.__name__) else names(code, "LOAD_ATTR", "LOAD_METHOD"):
            if name in vars(module) and (dotted := f"{module.__name__}.{name}") not in used:
                used[dotted] = value = vars(module)[name]
                modules += [value] if isinstance(value, ModuleType) else []
    return used
