"""The labs and campaigns that ship with the package."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from hil.errors import InputError
from hil.files.document import Document
from hil.files.spelling import suggest
from hil.files.yaml_tree import Node, from_python, parse_yaml
from hil.lab import Lab, validate_lab

Kind = Literal["lab", "campaign"]
Source = str | Path | Mapping[str, Any]  # a shipped name, a file, or what the file would hold
Overrides = Mapping[str, Any] | Sequence[str]

_PACKAGE = Path(__file__).parents[2]
# Inside the package once installed, and beside it in a checkout.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped(kind: Kind) -> dict[str, Path]:
    return {path.stem: path for path in sorted((CONFIGS / f"{kind}s").glob("*.yaml"))}


def locate(kind: Kind, name: str, folder: Path = Path()) -> Path:
    """A file, relative to `folder`, or else a shipped name."""
    path, known = folder / Path(name.replace("\\", "/")).expanduser(), shipped(kind)
    try:
        if path.is_file():
            return path
    except OSError as error:
        raise InputError(f"{name[:80]}: {error.strerror}") from None
    if name.lower() in known:
        return known[name.lower()]
    if path.suffix or "/" in name:
        raise InputError(f"{path}: no such {kind} file")
    raise InputError(f"{name!r} is neither a file nor a shipped {kind}; {suggest(name, known)}")


@dataclass(frozen=True)
class Edition:
    """The labs and campaigns that an earlier release shipped."""

    files: Document  # by kind, and then by name


@cache
def earlier_editions() -> list[Edition]:
    """The latest first."""
    paths = sorted(Path(__file__).with_name("editions").glob("*.yaml"), reverse=True)
    return [Edition(Document.load(path)) for path in paths]


def read_file(kind: Kind, path: Path, edition: Edition | None = None) -> Document:
    """A lab or a campaign. If it is a shipped one, then as it was in `edition`."""
    document = Document.load(path)
    earlier = edition and path in shipped(kind).values() and edition.files.find([kind, path.stem])
    return replace(document, root=earlier) if earlier else document


def split_setting(setting: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"--set {setting}: expected KEY=VALUE, such as snr_db=25")
    return key.strip(), value


def read_settings(settings: Overrides) -> list[tuple[str, Node]]:
    """Dotted keys and their values, from a dictionary or from texts as `--set` takes them."""
    if isinstance(settings, Mapping):
        return [(key, from_python(value, "settings")) for key, value in settings.items()]
    pairs = map(split_setting, [settings] if isinstance(settings, str) else settings)
    return [(key, parse_yaml(text, f"--set {key}", numbered=False)) for key, text in pairs]


def lab_document(name: Source, settings: Overrides) -> Document:
    """A lab with `--set` applied; the `lab.` before each key may be left out."""
    if isinstance(name, Mapping):
        document = Document.of(name, "lab")
    else:
        document = Document.load(locate("lab", str(name)))
    for key, node in read_settings(settings):
        document = document.with_value(key.removeprefix("lab.").split("."), node)
    return document


def load_lab(name: Source, settings: Overrides | None = None) -> Lab:
    return validate_lab(lab_document(name, settings or []))
