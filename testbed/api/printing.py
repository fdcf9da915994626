"""Printing plain lines."""

import os
import re
import sys
from pathlib import Path


def say(text: str, *, aside: bool = False) -> None:
    """Print as it is: users' names hold no markup, and no control characters get through."""
    stream = sys.stderr if aside else sys.stdout
    try:
        print(_printable(text), file=stream, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has left. The work goes on, and the status is still its own.
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say_event(kind: str, text: str) -> None:
    say(f"{kind}: {text}", aside=True)


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    harmless = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    return harmless.encode(encoding, "replace").decode(encoding)
