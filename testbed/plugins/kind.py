"""Kinds of plug-in, and names that carry their code."""

import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from testbed.plugins.defined import Defined
from testbed.plugins.sources import Sources

T = TypeVar("T")


class Plugin(str):
    """A name such as `/home/a/own.py:Own`, with the code that it stood for when it was read.

    Pickling takes the code along. `str(plugin)` is the name alone, for records and messages.
    """

    code: Sources | Defined

    def __new__(cls, name: str, code: Sources | Defined) -> Self:
        plugin = super().__new__(cls, name)
        plugin.code = code
        return plugin

    def __reduce__(self) -> tuple[Any, ...]:
        return Plugin, (str(self), self.code)

    @property
    def identity(self) -> str:
        """Changes with the code, and not with the place of its file."""
        source, _, attribute = self.rpartition(":")
        if isinstance(self.code, Sources) and not self.code.modules:
            return str(self)  # a library's
        return f"{self.code.digest}:{attribute if source.endswith('.py') else self}"

    def place_of(self, error: BaseException) -> str | None:
        """The last `file:line` of this code that an error passed through, if any."""
        frames = reversed(traceback.extract_tb(error.__traceback__))
        own = (f"{at.filename}:{at.lineno}" for at in frames if at.filename in self.code.paths)
        return next(own, None)


@dataclass(frozen=True, eq=False)
class PluginKind(Generic[T]):
    """What may be given for one key of a campaign. Any fault is a ValueError."""

    key: str
    base: type[T]
    built_in: Mapping[str, type[T]]

    def find(self, given: str | type[T], folder: Path = Path()) -> type[T]:
        """The class for a built-in name, for a `Plugin`, or for anything that `read` takes."""
        if isinstance(given, type):
            return self._checked(given)
        if given in self.built_in:
            return self.built_in[given]
        plugin = given if isinstance(given, Plugin) else self.read(given, folder)
        source, _, attribute = plugin.rpartition(":")
        try:
            found = plugin.code.load(attribute)
        except (Exception, SystemExit) as error:
            raise _unloadable(plugin.place_of(error) or source, error) from error
        if not (isinstance(found, type) and issubclass(found, self.base)):
            wanted = f"subclass of testbed.{self.base.__name__} named {attribute!r}"
            raise ValueError(f"{source} has no {wanted}")
        return found

    def read(self, name: str, folder: Path = Path()) -> Plugin:
        """`file.py:Class` (relative to `folder`) or `package.module:Class`, as it is now."""
        source, _, attribute = name.rpartition(":")
        if not source:
            choices = f"{', '.join(self.built_in)}, or give file.py:Class"
            raise ValueError(f"unknown {self.key} {name!r}; choose from {choices}")
        try:
            if source == "__main__":  # a script must not be run a second time
                return Plugin(name, Defined.of(getattr(sys.modules[source], attribute)))
            if source.endswith(".py"):
                return Plugin(name, Sources.of_file((folder / source).absolute()))
            return Plugin(name, Sources.of_module(source))
        except Exception as error:
            raise _unloadable(source, error) from error

    def name_of(self, own: type) -> str:
        """What stands for a class in a campaign: its built-in name, or else a `Plugin`."""
        names = (name for name, known in self.built_in.items() if known is own)
        return next(names, None) or Plugin(f"python:{own.__name__}", Defined.of(self._checked(own)))

    def _checked(self, own: type) -> type[T]:
        if not issubclass(own, self.base):
            raise ValueError(f"{own.__name__} is not a subclass of testbed.{self.base.__name__}")
        return own


def _unloadable(source: str, error: BaseException) -> ValueError:
    return ValueError(f"cannot load {source}: {type(error).__name__}: {error}")
