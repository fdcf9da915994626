"""A settings file checked against its schema, with errors that name the file, line and key."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Self, TypeVar, Union, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError
from pydantic import ValidationInfo as Info

from hil.errors import InputError
from hil.files.spelling import suggest
from hil.files.text import read_text
from hil.files.yaml_tree import MAX_DEPTH, Node, from_python, parse_yaml

Key = Sequence[str | int]

_MAX_REPORTED = 8
_EXPECTED = {
    "missing": "is required",
    "model_type": "expected keys and values",
    "dict_type": "expected keys and values",
    "tuple_type": "expected a list, such as [1, 2]",
    "list_type": "expected a list, such as [1, 2]",
    "string_type": "expected text",
    "bool_parsing": "expected true or false",
}

log = logging.getLogger(__name__)


class Settings(BaseModel):
    """The base of every schema: immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


S = TypeVar("S", bound=Settings)


class SettingError(ValueError):
    """A rule that spans several keys is broken; `key` is the one to change."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key.split(".")


@dataclass(frozen=True)
class Document:
    root: Node
    folder: Path  # relative paths start here

    @classmethod
    def load(cls, path: Path) -> Self:
        root = parse_yaml(read_text(path), str(path))
        if not root.value:
            log.warning("%s: is empty, so every setting takes its default", path)
        if root.value is None:
            root = replace(root, value={})
        if not isinstance(root.value, dict):
            raise InputError(f"{root.place}: expected keys and values, such as `name: my-test`")
        return cls(root, path.absolute().parent)

    @classmethod
    def of(cls, settings: Mapping[str, Any], name: str) -> Self:
        """From a program's dictionary. Its paths start from the working folder."""
        return cls(from_python(settings, name), Path.cwd())

    def find(self, key: Key) -> Node | None:
        node: Node | None = self.root
        for part in key:
            node = _child(node, part) if node else None
        return node

    def with_value(self, key: Key, value: Node) -> Self:
        if len(key) > MAX_DEPTH:
            raise InputError(f"{value.place}: the key is nested more than {MAX_DEPTH} deep")
        return replace(self, root=_graft(self.root, key, value))

    def with_setting(self, key: str, text: str, source: str) -> Self:
        """Apply a dotted key and a YAML value, as given on a command line."""
        return self.with_value(key.split("."), parse_yaml(text, source, numbered=False))

    def error(self, key: Key, cause: str) -> InputError:
        """Blame `key`, at its own line or else that of its nearest parent."""
        nodes = (self.find(key[:length]) for length in range(len(key), -1, -1))
        place = next(node.place for node in nodes if node)
        return InputError(": ".join(filter(None, (place, ".".join(map(str, key)), cause))))

    def validate(self, schema: type[S]) -> S:
        # Keys that start with `x-` only hold anchors.
        data = {key: value for key, value in self.root.plain().items() if not key.startswith("x-")}
        try:
            return schema.model_validate(data, context=self.folder)
        except ValidationError as failure:
            errors = failure.errors()
            # A misspelt key also shows as a missing one, and a bad item as a short list.
            errors = [e for e in errors if e["type"] not in ("missing", "too_short")] or errors
            messages = (str(self.error(*_explain(e, schema))) for e in errors[:_MAX_REPORTED])
            raise InputError("\n".join(messages)) from None


def beside_file(path: Path, info: Info) -> Path:
    """Resolve a path against the folder of the file that names it."""
    return Path(info.context or Path.cwd(), Path(str(path).replace("\\", "/")).expanduser())


RelativePath = Annotated[Path, AfterValidator(beside_file)]


def _child(node: Node, part: str | int) -> Node | None:
    if isinstance(node.value, dict):
        return node.value.get(str(part))
    if isinstance(node.value, list) and str(part).isdecimal() and int(part) < len(node.value):
        return node.value[int(part)]
    return None


def _graft(node: Node, key: Key, value: Node) -> Node:
    if not key:
        return value
    child = _child(node, key[0])
    branch = _graft(child or Node(None, value.place), key[1:], value)
    if not isinstance(node.value, list):
        siblings = node.value if isinstance(node.value, dict) else {}
        return replace(node, value=siblings | {str(key[0]): branch})
    if child is None:
        raise InputError(
            f"{value.place}: {key[0]!r} is not an index from 0 to {len(node.value) - 1}"
        )
    index = int(key[0])
    return replace(node, value=[*node.value[:index], branch, *node.value[index + 1 :]])


def _explain(error: Any, schema: type[Settings]) -> tuple[Key, str]:
    key, cause = error["loc"], error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return (*key, *cause.key), str(cause)
    if cause is not None:
        return key, str(cause)
    if error["type"] == "extra_forbidden":
        return key, f"unknown key; {suggest(str(key[-1]), _keys_at(schema, key[:-1]))}"
    text = _EXPECTED.get(error["type"]) or re.sub(r"^\w+ should", "should", error["msg"])
    if isinstance(found := error["input"], str | float | int):
        text += f", found {str(found)[:40]!r}"
    return key, text


def _keys_at(schema: Any, key: Key) -> list[str]:
    for part in key:
        if isinstance(part, str):
            schema = schema.model_fields[part].annotation
            while get_origin(schema) in (tuple, list, Annotated, Union, UnionType):
                schema = get_args(schema)[0]
    return list(schema.model_fields)
