"""The part of a lab file that says how a stream is cut into blocks."""

from typing import Annotated

from pydantic import Field

from hil.files.document import Settings
from hil.files.units import Index


class StreamSpec(Settings):
    block_samples: Annotated[Index, Field(ge=256, le=1 << 20, multiple_of=4)] | None = None
    """At the transmit rate. Default: 25 ms or more, or the most that a loop's age allows."""
    queue_blocks: Annotated[Index, Field(ge=2, le=64)] | None = None
    """The kernel's transmit buffers. Default: 4, or 3 in a loop."""
