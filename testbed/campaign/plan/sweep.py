"""The `sweep` of a campaign: lists, ranges and linked tuples."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from hil.errors import InputError
from hil.files.units import SAMPLE_RATE, split_quantity
from hil.files.yaml_tree import Node

Setting = tuple[str, Node]  # a dotted key and its value

MAX_POINTS = 10_000

_UNSWEEPABLE = ("name", "notes", "labels", "sweep", "expect", "lab.transmitter.max_gain_db")
_RANGE_KEYS = {"from": "from", "start": "from", "to": "to", "stop": "to", "step": "step"}


@dataclass(frozen=True)
class Axis:
    keys: tuple[str, ...]  # several, if they are linked
    rows: list[tuple[Node, ...]]

    def pinned(self, key: str, value: Node) -> "Axis":
        """With `key` held at one value."""
        if key not in self.keys:
            return self
        at = self.keys.index(key)
        rows = [(*row[:at], value, *row[at + 1 :]) for row in self.rows]
        return Axis(self.keys, list({repr([n.plain() for n in row]): row for row in rows}.values()))


def read_sweep(sweep: Node | None) -> list[Axis]:
    if sweep is None or sweep.value is None:
        return []
    if not isinstance(sweep.value, dict):
        raise InputError(f"{sweep.place}: sweep: expected keys, each with a list of values")
    axes: list[Axis] = []
    for name, node in _flattened(sweep.value, ""):
        keys = tuple(key.strip() for key in name.strip("()[]").split(","))
        for index, key in enumerate(keys):
            if key in _UNSWEEPABLE or key.split(".")[0] in _UNSWEEPABLE or not all(key.split(".")):
                raise InputError(f"{node.place}: sweep.{name}: {key!r} cannot be swept")
            if key in keys[:index] or any(key in axis.keys for axis in axes):
                raise InputError(f"{node.place}: sweep.{name}: {key!r} is swept twice")
        axes.append(Axis(keys, [_row(value, name, len(keys)) for value in _values(node, name)]))
        if (points := math.prod(len(axis.rows) for axis in axes)) > MAX_POINTS:
            raise InputError(
                f"{node.place}: sweep: {points} points is over the limit of {MAX_POINTS}"
            )
    return axes


def product(axes: list[Axis]) -> list[list[Setting]]:
    """The swept values of each point. The last axis changes fastest."""
    settings = [[list(zip(axis.keys, row, strict=True)) for row in axis.rows] for axis in axes]
    return [list(itertools.chain(*choice)) for choice in itertools.product(*settings)]


def _flattened(entries: dict[str, Node], prefix: str) -> Iterator[tuple[str, Node]]:
    """`frame: {modulation: […]}` means `frame.modulation: […]`."""
    for key, node in entries.items():
        if isinstance(node.value, dict) and node.value and not node.value.keys() & _RANGE_KEYS:
            yield from _flattened(node.value, f"{prefix}{key}.")
        elif node.value is not None:
            yield prefix + key, node


def _values(node: Node, name: str) -> list[Node]:
    if isinstance(node.value, str):
        return [node]
    if not node.value:
        raise InputError(f"{node.place}: sweep.{name}: has no values")
    if isinstance(node.value, list):
        return node.value
    try:
        return [Node(text, node.place) for text in _range(node.plain())]
    except ValueError as error:
        raise InputError(f"{node.place}: sweep.{name}: {error}") from None


def _range(written: dict[str, str]) -> list[str]:
    """Both ends are included. Decimal arithmetic, so that steps of 0.1 land where they should."""
    parts = {_RANGE_KEYS.get(key, key): split_quantity(value) for key, value in written.items()}
    if parts.keys() != {"from", "to", "step"} or len(written) != 3:
        raise ValueError("a range has the keys from, to and step")
    units = {unit for _, unit in parts.values()}
    scales = {name.lower(): int(scale) for name, scale in SAMPLE_RATE.items()} | {"": 1}
    if all(unit.lower() in scales for unit in units):
        parts, units = {k: (n * scales[unit.lower()], "") for k, (n, unit) in parts.items()}, {""}
    if len(units - {""}) > 1:
        raise ValueError("write from, to and step in one unit")
    first, last, step = (parts[key][0] for key in ("from", "to", "step"))
    if not step or (last - first) / step < 0:
        raise ValueError(f"steps of {step} never lead from {first} to {last}")
    if (last - first) / step >= MAX_POINTS:
        raise ValueError(f"is over the limit of {MAX_POINTS} points")
    return [
        f"{first + n * step} {max(units)}".strip() for n in range(int((last - first) / step) + 1)
    ]


def _row(node: Node, name: str, width: int) -> tuple[Node, ...]:
    if width > 1 and not (isinstance(node.value, list) and len(node.value) == width):
        raise InputError(f"{node.place}: sweep.{name}: each entry needs a list of {width} values")
    row = tuple(node.value) if width > 1 and isinstance(node.value, list) else (node,)
    if any(value.value is None for value in row):
        raise InputError(f"{node.place}: sweep.{name}: an entry has no value")
    return row
