"""The doctor's first stage: each board on this host, with nothing on the air."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack

from hil.emulator.dumps import dump_context
from hil.errors import EquipmentError
from hil.lab import Lab, RadioSpec
from hil.radios.board_io import connect
from hil.radios.driver import Radio
from hil.radios.leftovers import describe_repairs
from hil.radios.link_rate import link_rates_hz
from hil.radios.open import open_radio
from hil.radios.reserve import reserved
from testbed.campaign.radio.evidence import Evidence, Finding

_LEAST_MARGIN = 1.02  # of a link over its stream; with less, the board's queue never fills
_GOOD_MARGIN = 1.1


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
        for radio in (radio for radio in radios if radio.repairs):
            text = describe_repairs(radio.spec.name, ", ".join(radio.repairs))
            yield Finding("warn", "state", text)
        if len(radios) == len(local):
            yield from _links(lab, radios, evidence or Evidence())
    return len(radios) == len(local)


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


def _links(lab: Lab, radios: list[Radio], evidence: Evidence) -> Iterator[Finding]:
    """The transmitters together, then the receivers together, as a run loads their links."""
    tx = lab.tx
    streams = lab.channel == "air" and tx.can_stream
    sending_hz = tx.stream_rate_hz if streams else 0
    group = [radio for radio in radios if lab.transmits(radio.spec)]
    for radio, rate_hz in zip(group, link_rates_hz(group, _GOOD_MARGIN * sending_hz), strict=True):
        evidence.link_rates_hz[radio.spec.name] = rate_hz
        yield _transmit_link(lab, radio.spec, rate_hz, sending_hz)

    if not (group := [radio for radio in radios if radio not in group]):
        return
    needs_hz = [streams * lab.receive_rate_hz(lab.receiver(radio.spec.name)) for radio in group]
    enough_hz = _LEAST_MARGIN * min(max(needs_hz), tx.max_stream_rate_hz)
    for radio, rate_hz, needed_hz in zip(
        group, link_rates_hz(group, enough_hz), needs_hz, strict=True
    ):
        evidence.link_rates_hz[radio.spec.name] = rate_hz
        subject, text = f"link {radio.spec.name}", f"carries {rate_hz / 1e6:.1f} MS/s"
        if rate_hz < _LEAST_MARGIN * needed_hz:
            advice = f"campaigns will run, but `testbed stream` needs {needed_hz / 1e6:g}"
            yield Finding("warn", subject, f"{text}; {advice}")
        else:
            yield Finding("ok", subject, text)


def _transmit_link(lab: Lab, spec: RadioSpec, rate_hz: float, needed_hz: float) -> Finding:
    subject, text = f"link {spec.name}", f"carries {rate_hz / 1e6:.1f} MS/s"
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
        text += ". In a still room, a transmitter.max_stream_rate_hz below that rate also does"
    return Finding("FAIL" if rate_hz < _LEAST_MARGIN * needed_hz else "warn", subject, text)
