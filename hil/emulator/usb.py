"""The time that samples take to cross a Pluto's USB link."""

from hil.emulator.dma import Playback, Recording

_LEAST_SHARE = 0.1  # of the link, that a capture gets beside a transmit stream


def arrival(
    buffer: Playback | Recording,
    ready: float,
    now: float,
    link_rate_hz: float,
    sending: Playback | None = None,
) -> float:
    """When the next block is across, if the board has been `ready` for it since then.

    `sending` is the board's transmit buffer, which takes its share of the link from a capture.
    """
    if sending and not sending.cyclic:
        spare = link_rate_hz - sending.rate_hz * len(sending.ports)
        link_rate_hz = max(spare, _LEAST_SHARE * link_rate_hz)
    duration = buffer.length * len(buffer.ports) / link_rate_hz
    # Within a stream, the sockets' buffers hide up to one block of the host's turn-round.
    asked = now - duration if buffer.link_free_at else now
    buffer.link_free_at = max(buffer.link_free_at, ready, asked) + duration
    return buffer.link_free_at
