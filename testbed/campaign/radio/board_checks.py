"""The doctor's first stage: each board on this host, with nothing on the air."""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack

from hil.emulator.dumps import dump_context
from hil.errors import EquipmentError
from hil.files.units import format_hertz
from hil.lab import Lab, RadioSpec
from hil.radios.board_io import connect
from hil.radios.driver import Radio
from hil.radios.identity import fitting_model
from hil.radios.leftovers import describe_repairs
from hil.radios.link_rate import link_rates_hz
from hil.radios.open import open_radio
from hil.radios.reserve import reserved
from testbed.campaign.radio.evidence import Evidence, Finding

_LEAST_MARGIN = 1.02  # of a link over its stream; with less, the board's queue never fills
_GOOD_MARGIN = 1.1
_PROMPT_IIOD = 0, 23


def check_boards(lab: Lab, evidence: Evidence | None) -> Generator[Finding, None, bool]:
    """True if every board could be opened. All that cannot are reported at once."""
    remote = {spec.name for spec in lab.receivers if spec.node and not lab.transmits(spec)}
    local = [spec for name, spec in lab.radios.items() if name not in remote]
    radios: list[Radio] = []
    with ExitStack() as stack:
        reached = yield from _reach(local, evidence)
        stack.enter_context(reserved(reached))
        for spec in reached:
            try:
                radios.append(stack.enter_context(open_radio(spec, lab.timeout_s)))
            except EquipmentError as error:
                yield Finding("FAIL", f"radio {spec.name}", str(error))
        for radio in radios:
            yield from _remarks(radio)
        if len(radios) == len(local):
            yield from _links(lab, radios, evidence)
    return len(radios) == len(local)


def _remarks(radio: Radio) -> Iterator[Finding]:
    """What the owner of a board that works might still want to know."""
    spec, context = radio.spec, radio.io.device.ctx
    if radio.repairs:
        yield Finding("warn", "state", describe_repairs(spec.name, ", ".join(radio.repairs)))
    if radio.board.lo_hz != spec.board.lo_hz:
        text = "tunes from {} to {}".format(*map(format_hertz, radio.board.lo_hz))
        if radio.board.lo_hz[1] > spec.board.lo_hz[1]:
            text += f"; write `model: {fitting_model(context)}` to use all of that"
        yield Finding("ok", f"model {spec.name}", text)
    if (iiod := tuple(context.version[:2])) < _PROMPT_IIOD:
        yield Finding(
            "ok",
            f"firmware {spec.name}",
            f"{radio.io.firmware} is old: its iiod {iiod[0]}.{iiod[1]} is slow to free a buffer, "
            "so the driver waits for it. On a Pluto, v0.39 cures that",
        )


def _reach(
    specs: list[RadioSpec], evidence: Evidence | None
) -> Generator[Finding, None, list[RadioSpec]]:
    """The radios that answer. Their contexts are kept as found, before a driver changes them."""
    reached = []
    for spec in specs:
        try:
            if evidence:
                evidence.contexts[spec.name] = dump_context(connect(spec))
            else:
                connect(spec)
        except EquipmentError as error:
            yield Finding("FAIL", f"radio {spec.name}", str(error))
        else:
            reached.append(spec)
    return reached


def _links(lab: Lab, radios: list[Radio], evidence: Evidence | None) -> Iterator[Finding]:
    """The transmitters together, then the receivers together, as a run loads their links."""

    def measure(group: list[Radio], enough_hz: float) -> dict[str, float]:
        # A report's emulator takes these rates, so it gets the best that can be measured.
        rates_hz = link_rates_hz(group, math.inf if evidence else enough_hz) if group else []
        found = {radio.spec.name: hertz for radio, hertz in zip(group, rates_hz, strict=True)}
        if evidence:
            evidence.link_rates_hz |= found
        return found

    streams = lab.channel == "air" and lab.tx.can_stream
    sending_hz = lab.tx.stream_rate_hz if streams else 0
    senders = [radio for radio in radios if lab.transmits(radio.spec)]
    for name, rate_hz in measure(senders, _GOOD_MARGIN * sending_hz).items():
        yield _transmit_link(lab, name, rate_hz, sending_hz)

    needs_hz = {spec.name: lab.receive_rate_hz(spec) if streams else 0 for spec in lab.receivers}
    listeners = [radio for radio in radios if radio not in senders]
    for name, rate_hz in measure(listeners, _GOOD_MARGIN * max(needs_hz.values())).items():
        subject, text = f"link {name}", f"carries {rate_hz / 1e6:.1f} MS/s"
        if rate_hz < _LEAST_MARGIN * needs_hz[name]:
            advice = f"campaigns will run, but `testbed stream` needs {needs_hz[name] / 1e6:g}"
            yield Finding("warn", subject, f"{text}; {advice}")
        else:
            yield Finding("ok", subject, text)


def _transmit_link(lab: Lab, name: str, rate_hz: float, needed_hz: float) -> Finding:
    subject, text = f"link {name}", f"carries {rate_hz / 1e6:.1f} MS/s"
    if not needed_hz:
        return Finding("ok", subject, f"{text}; this lab sends from cyclic buffers")
    text += f", and the transmit stream needs {needed_hz / 1e6:g}"
    if rate_hz >= _GOOD_MARGIN * needed_hz:
        return Finding("ok", subject, text)
    highest_hz = 0.8 * lab.tx.sample_rate_hz * rate_hz / needed_hz
    text += (
        f"; lower transmitter.sample_rate_hz to {highest_hz / 1e6:.1f} MS/s, or give the radio a "
        "USB controller of its own"
    )
    if lab.tx.alignment != "streaming":
        text += ". If the room is still, set transmitter.max_stream_rate_hz below that need instead"
    return Finding("FAIL" if rate_hz < _LEAST_MARGIN * needed_hz else "warn", subject, text)
