"""YAML as a tree of text that remembers its lines.

Scalars stay text, and the schema decides what they mean. So `no` and `2026-01-05` can be names,
`1e-3` can be a number, and `010` is ten.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import PurePath
from typing import Any

import yaml

from hil.errors import InputError

MAX_DEPTH = 32
MAX_NODES = 200_000  # counted with every alias expanded

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|seq|map)")
_DECIMAL_COMMA = "looks like a decimal comma; write a point, or a space after a separating comma"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Node:
    value: "str | list[Node] | dict[str, Node] | None"
    place: str  # file:line
    size: int = 1
    depth: int = 0

    def plain(self) -> Any:
        """The tree as dicts, lists and text. A key with no value counts as absent."""
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items() if node.value is not None}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value


def parse_yaml(text: str, source: str, *, numbered: bool = True) -> Node:
    """Parse one document. `source` names it in messages, with a line if `numbered`."""
    composer = _Composer(text, source, numbered)
    try:
        return composer.document()
    except yaml.MarkedYAMLError as error:
        problem, start = error.problem_mark, error.context_mark
        cause = f"not valid YAML: {error.problem}"
        if start and problem and start.line != problem.line:
            cause += f" ({error.context} that starts on line {start.line + 1})"
        raise composer.error(problem.line if problem else 0, cause) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise composer.error(line, f"control character {error.character:#04x}; remove it") from None
    except (OverflowError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{source}: not valid YAML: {error}") from None  # a bad \U escape


def from_python(value: Any, place: str, depth: int = 0) -> Node:
    """What the YAML for these dictionaries, sequences and scalars would give.

    >>> from_python({("users", "antennas"): range(2, 4), "on": True}, "here").plain()
    {'users, antennas': ['2', '3'], 'on': 'true'}
    """
    if depth > MAX_DEPTH:
        raise InputError(f"{place}: nested more than {MAX_DEPTH} deep")
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's and pandas's
    match value:
        case None | str():
            return Node(value, place)
        case bool():
            return Node(str(value).lower(), place)
        case int() | float() | Fraction() | PurePath():
            return Node(str(value), place)
        case Mapping():
            keys = (", ".join(key) if isinstance(key, tuple) else str(key) for key in value)
            items = (from_python(item, place, depth + 1) for item in value.values())
            return Node(dict(zip(keys, items, strict=True)), place)
        case list() | tuple() | range():
            if len(value) > MAX_NODES:
                raise InputError(f"{place}: more than {MAX_NODES} values")
            return Node([from_python(item, place, depth + 1) for item in value], place)
    raise InputError(f"{place}: {value!r:.60} is not text, a number, a list or a dictionary")


class _Composer:
    def __init__(self, text: str, source: str, numbered: bool) -> None:
        self._source, self._numbered = source, numbered
        if indented := re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE):
            line = text.count("\n", 0, indented.start())
            raise self.error(line, "a tab indents this line; YAML needs spaces")
        self._text = text.replace("\t", " ")
        self._events = yaml.parse(self._text, Loader=yaml.SafeLoader)
        self._anchors: dict[str, Node] = {}

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._place(line)}: {cause}")

    def document(self) -> Node:
        root = Node(None, self._place(0))
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if node.value is not None and root.value is not None:
                    raise InputError(f"{node.place}: a second YAML document; keep one to a file")
                root = root if node.value is None else node
        return root

    def _place(self, line: int) -> str:
        return f"{self._source}:{line + 1}" if self._numbered else self._source

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self.error(line, f"*{event.anchor} refers to no complete anchor above it")
            return self._anchors[event.anchor]
        if event.tag and not _PLAIN_TAGS.fullmatch(event.tag):
            raise self.error(line, f"the tag {event.tag} is not supported; remove it")
        if isinstance(event, yaml.ScalarEvent):
            is_null = event.style is None and not event.tag and event.value in _NULLS
            node = Node(None if is_null else event.value, self._place(line))
            if is_null and not event.value and depth and self._numbered:
                log.warning("%s: has no value, so its default applies", node.place)
        else:
            node = self._collection(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _collection(self, start: Any, depth: int) -> Node:
        line = start.start_mark.line
        too_deep = self.error(line, f"nested more than {MAX_DEPTH} deep")
        if depth >= MAX_DEPTH:
            raise too_deep
        items: list[Node] = []
        size = 1
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            items.append(self._node(event, depth + 1))
            size += items[-1].size
            if size > MAX_NODES:
                raise self.error(line, f"more than {MAX_NODES} values once aliases are expanded")
        height = 1 + max((item.depth for item in items), default=0)
        if height > MAX_DEPTH:
            raise too_deep
        if isinstance(start, yaml.MappingStartEvent):
            return Node(_mapping(items), self._place(line), size, height)
        if start.flow_style and height == 1:
            # [0,5,10] is three numbers, but [0,5, 1,5] most likely means two.
            written = self._text[start.start_mark.index : event.start_mark.index]  # type: ignore[union-attr]
            written = re.sub(r"#.*|\"[^\"]*\"|'[^']*'", "", written)
            if (tight := re.search(r"\d+,\d+", written)) and re.search(r"[,;]\s+\S", written):
                raise self.error(line, f"{tight[0]} {_DECIMAL_COMMA}")
        return Node(items, self._place(line), size, height)


def _mapping(items: list[Node]) -> dict[str, Node]:
    own: dict[str, Node] = {}
    merged: dict[str, Node] = {}
    for key, node in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key.value, str):
            raise InputError(f"{key.place}: a key must be a word")
        if key.value == "<<":
            parents = node.value if isinstance(node.value, list) else [node]
            for parent in parents:
                if not isinstance(parent.value, dict):
                    raise InputError(f"{key.place}: << merges only mappings")
                merged = parent.value | merged
        elif key.value in own:
            raise InputError(
                f"{key.place}: duplicate key {key.value!r}, first set at {own[key.value].place}"
            )
        elif key.value[:1].isdigit() and node.value is None:
            raise InputError(f"{key.place}: ',{key.value}' {_DECIMAL_COMMA}")
        else:
            own[key.value] = Node(node.value, key.place, node.size, node.depth)
    return merged | own
