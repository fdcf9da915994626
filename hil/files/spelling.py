"""Words as people spell them, and what they may have meant."""

import difflib
import re
from collections.abc import Iterable
from typing import Any, get_args

from pydantic import BeforeValidator


def suggest(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    close = difflib.get_close_matches(word.lower()[:60], known, n=1)
    close = close or [name for name in known if name.startswith(f"{word.lower()}_")]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def choose(value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, whatever its case, hyphens and spaces."""

    def bare(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    written, known = str(value), {bare(choice): choice for choice in choices}
    if bare(written) not in known:
        raise ValueError(f"unknown value {written[:40]!r}; {suggest(written, known.values())}")
    return known[bare(written)]


def any_spelling(literal: Any) -> BeforeValidator:
    """Let a `Literal` be written as `16-QAM` or `QPSK`."""
    return BeforeValidator(lambda value: choose(value, get_args(literal)))
