"""The frames of a message: version, ticket, a MessagePack body, and optional raw samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

VERSION = b"otfs-testbed/1"
MAX_REQUEST_BYTES = 1 << 20
MAX_REPLY_BYTES = 32 << 20  # twice a radio's largest buffer
COMPILING = b" compiling"  # after a ticket: this is not the reply, which a kernel is holding up

Bytes = bytes | memoryview


class Message(msgspec.Struct, tag=True, frozen=True, forbid_unknown_fields=True):
    """The base of every message."""


class Done(Message, frozen=True):
    pass


class Failure(Message, frozen=True):
    cause: str
    permanent: bool = True  # trying again cannot help


class MalformedError(ValueError):
    """The frames are not a message of this version."""


@dataclass(frozen=True)
class Envelope:
    message: Any
    payload: Bytes = b""


def encode(ticket: bytes, envelope: Envelope) -> list[Bytes]:
    return [VERSION, ticket, msgspec.msgpack.encode(envelope.message), envelope.payload]


def decode(frames: Sequence[Bytes], expected: Any) -> Envelope:
    """`expected` is a message type, or a union of them."""
    if len(frames) != 4:
        raise MalformedError(f"a message has 4 frames, not {len(frames)}")
    if frames[0] != VERSION:
        raise MalformedError(
            f"message version {bytes(frames[0][:40])!r} is not {VERSION!r}; install the same "
            "release on every host"
        )
    try:
        return Envelope(msgspec.msgpack.decode(frames[2], type=expected), frames[3])
    except (ValueError, RecursionError, OverflowError, MemoryError) as error:
        raise MalformedError(f"malformed message: {error}") from None
