"""Precoder classes that a program hands over itself, such as those of a notebook's cells.

Campaigns name their precoders, so such a class gets a name for as long as it is in use. It has no
file to hash, so its code is hashed: a run must not resume after the cell has been edited.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from testbed.precoding.base import Precoder

_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__annotations__"}


@dataclass(frozen=True)
class Defined:
    kind: type[Precoder]

    @property
    def name(self) -> str:
        return f"python:{self.kind.__name__}"

    @cached_property
    def digest(self) -> str:
        """Of the class, and of the functions and values in its module that its methods use."""
        parts = _Walk(self.kind.__module__).parts(self.kind)
        return hashlib.sha256("\0".join(parts).encode()).hexdigest()


DEFINED: dict[str, Defined] = {}


@contextmanager
def in_use(classes: dict[str, Defined]) -> Iterator[None]:
    """Inside, `find_precoder` knows these by their names."""
    DEFINED.update(classes)
    try:
        yield
    finally:
        for name in classes:
            DEFINED.pop(name, None)


class _Walk:
    """Text that changes with what some code does, and not with where or when it was defined."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._inside: list[int] = []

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
                return [value.__name__]
            case CodeType():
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

    def _is_own(self, value: FunctionType | type) -> bool:
        """Libraries count by name alone. Anything from a file that is not installed is followed."""
        home = value.__module__ or ""
        file = getattr(sys.modules.get(home), "__file__", None)
        library = home.partition(".")[0] in {*sys.stdlib_module_names, "testbed", "hil"}
        return home == self._module or not (library or "-packages" in (file or ""))


def _used_by(function: FunctionType) -> dict[str, Any]:
    """The values of the global and enclosing names that a function reads."""

    def names(code: CodeType) -> Iterator[str]:
        reads = (step for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
        yield from (step.argval for step in reads)
        for inner in code.co_consts:
            yield from names(inner) if isinstance(inner, CodeType) else ()

    known = function.__globals__
    used = {name: known[name] for name in names(function.__code__) if name in known}
    return used | dict(inspect.getclosurevars(function).nonlocals)
