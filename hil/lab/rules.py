"""What a lab must satisfy beyond the type of each key. No radio is touched."""

import math

from hil.dsp.pulse import UPPER_EDGE
from hil.files.document import Document, SettingError
from hil.files.spelling import suggest
from hil.files.units import format_hertz
from hil.lab.schema import FLAT_BAND, Lab, RadioSpec
from hil.link.keys import is_loopback


def validate_lab(document: Document) -> Lab:
    lab = document.validate(Lab)
    try:
        if lab.kind == "ideal":
            if lab.transmitter or lab.receivers:
                raise SettingError("kind", "an ideal lab has no radios; use emulated or real")
        else:
            for rule in (_radios, _transmitter, _coherence, _receivers, _calibration, _emulation):
                rule(lab)
    except SettingError as error:
        raise document.error(error.key, str(error)) from None
    return lab


def _radios(lab: Lab) -> None:
    if lab.transmitter is None or not lab.receivers:
        key = "receivers" if lab.transmitter else "transmitter"
        raise SettingError(key, f"is required in a lab of kind {lab.kind}")
    for group, specs in (("transmitter.radios", lab.tx.radios), ("receivers", lab.receivers)):
        for index, spec in enumerate(specs):
            key, earlier = f"{group}.{index}", specs[:index]
            if any(other.name == spec.name for other in earlier):
                raise SettingError(f"{key}.name", f"{spec.name!r} is used twice")
            if spec.uri and any(o.uri == spec.uri and _host(o) == _host(spec) for o in earlier):
                raise SettingError(f"{key}.uri", f"{spec.uri} is used twice")
            same = lab.radios[spec.name]
            if (same.model, same.uri) != (spec.model, spec.uri):
                raise SettingError(
                    key, f"{spec.name!r} also transmits, so model and uri must match"
                )
            if lab.kind == "real" and not spec.uri:
                raise SettingError(f"{key}.uri", "is required for a real radio")
            low, high = spec.board.lo_hz
            if not low <= lab.lo_hz <= high:
                side, limit = ("above", high) if lab.lo_hz > high else ("below", low)
                raise SettingError(
                    "carrier_hz",
                    f"carrier {format_hertz(lab.carrier_hz)} puts the LO {side} this "
                    f"{spec.board.title}'s {format_hertz(limit)} limit ({spec.name})"
                    + _wider_model(spec),
                )
            if lab.rf_bandwidth_hz > spec.board.bandwidth_hz:
                limit = spec.board.bandwidth_hz / (2 * UPPER_EDGE)
                raise SettingError(
                    "bandwidth_hz",
                    f"{spec.name}'s filters pass at most {format_hertz(round(limit))}"
                    + _wider_model(spec),
                )


def _wider_model(spec: RadioSpec) -> str:
    """Advice for a clone that has been written as the Pluto that it imitates."""
    wider = {"pluto": "ad9364", "pluto-2ch": "ad9361"}.get(spec.model)
    return f"; `model: {wider}` takes a board's limits from the board" if wider else ""


def _host(spec: RadioSpec) -> str:
    """URIs on different hosts may look alike."""
    return str(getattr(spec, "node", None) or "").rpartition(":")[0]


def _rate(key: str, spec: RadioSpec, rate_hz: float) -> None:
    board = spec.board
    low, high = board.sample_rate_hz
    if board.profile_rates_hz and rate_hz not in board.profile_rates_hz:
        choices = ", ".join(f"{rate / 1e6:g}" for rate in board.profile_rates_hz)
        raise SettingError(key, f"this {board.title} ({spec.name}) runs at {choices} MS/s")
    if not low <= rate_hz <= high:
        raise SettingError(
            key,
            f"{rate_hz / 1e6:g} MS/s is outside this {board.title}'s {low / 1e6:g} to "
            f"{high / 1e6:g} MS/s ({spec.name})" + _wider_model(spec),
        )


def _transmitter(lab: Lab) -> None:
    tx = lab.tx
    if tx.gain_db > tx.max_gain_db:
        raise SettingError(
            "transmitter.gain_db",
            f"{tx.gain_db:g} dB is above the power cap, max_gain_db: {tx.max_gain_db:g} dB",
        )
    for index, radio in enumerate(tx.radios):
        board = radio.board
        _rate("transmitter.sample_rate_hz", radio, tx.sample_rate_hz)
        if not board.min_tx_gain_db <= tx.gain_db <= 0:
            raise SettingError(
                "transmitter.gain_db", f"this {board.title} takes {board.min_tx_gain_db:g} to 0 dB"
            )
        if max(radio.ports) >= board.channels or len(set(radio.ports)) < len(radio.ports):
            raise SettingError(
                f"transmitter.radios.{index}.channels",
                f"a {board.title} has channels 0 to {board.channels - 1}, each usable once",
            )
    ratio = tx.sample_rate_hz / lab.chip_rate_hz
    if ratio < UPPER_EDGE / FLAT_BAND or not math.isclose(ratio, round(ratio), abs_tol=1e-6):
        raise SettingError(
            "bandwidth_hz",
            f"must be the sample rate over a whole number from 4 up, not over {ratio:g}; "
            f"set the lab's transmitter.sample_rate_hz to {4e-6 * lab.chip_rate_hz:g} MS/s",
        )
    if lab.channel == "injected" and (tx.elements != 1 or len(lab.receivers) != 1):
        raise SettingError("channel", "injection needs one transmit channel and one receiver")
    if lab.snr_control == "channel" and not lab.sets_channel:
        raise SettingError(
            "snr_control", "real air adds no chosen noise; use added-noise, transmit-gain or none"
        )
    if lab.channel == "injected" and lab.snr_method != "channel":
        raise SettingError("snr_control", "an injected channel brings its own noise; use channel")


def _coherence(lab: Lab) -> None:
    tx = lab.tx
    if len(tx.radios) > 1 and not tx.shared_clock:
        raise SettingError(
            "transmitter.shared_clock",
            "radios on separate crystals cannot be coherent; feed them one reference clock "
            "and set this to true",
        )
    if len(tx.radios) > 1 and tx.alignment is None:
        raise SettingError(
            "transmitter.alignment",
            "separate radios start 1 to 10 ms apart, so they cannot be coherent; choose tdd "
            "(a shared pulse) or streaming",
        )
    if tx.alignment == "tdd" and not all(radio.model.startswith("pluto") for radio in tx.radios):
        raise SettingError("transmitter.alignment", "tdd is for Plutos only")
    if tx.alignment == "streaming" and not tx.reports_gaps:
        raise SettingError(
            "transmitter.alignment", "streaming needs radios that report a gap, and a ZU11EG cannot"
        )
    if tx.alignment == "streaming" and not tx.can_stream:
        raise SettingError(
            "transmitter.alignment",
            f"streaming needs all of a radio's channels within {tx.max_stream_rate_hz / 1e6:g} "
            "MS/s; lower the sample rate or use tdd",
        )


def _receivers(lab: Lab) -> None:
    for index, spec in enumerate(lab.receivers):
        key, rate = f"receivers.{index}", lab.receive_rate_hz(spec)
        _rate(f"{key}.sample_rate_hz", spec, rate)
        if spec.board.profile_rates_hz and rate > 245.76e6:
            raise SettingError(
                f"{key}.sample_rate_hz", "an ADRV9009 receives at 245.76 MS/s at most"
            )
        if lab.transmits(spec):
            if spec.board.family == "ad936x" and rate != lab.tx.sample_rate_hz:
                raise SettingError(
                    f"{key}.sample_rate_hz", "must be the transmitter's: it is one chip"
                )
            if str(spec.uri).startswith("usb:"):
                raise SettingError(f"{key}.uri", "two processes share this radio; use its ip: URI")
        elif rate < lab.min_receive_rate_hz:
            raise SettingError(
                f"{key}.sample_rate_hz",
                f"the signal and a carrier offset need {lab.min_receive_rate_hz / 1e6:.3g} MS/s",
            )
        if spec.channel >= spec.board.channels:
            raise SettingError(
                f"{key}.channel", f"a {spec.board.title} has no channel {spec.channel}"
            )
        low, high = spec.board.rx_gain_range_db(lab.lo_hz)
        if spec.gain_db is not None and not low <= spec.gain_db <= high:
            raise SettingError(
                f"{key}.gain_db", f"must be from {low:g} to {high:g} dB at this carrier"
            )
        if spec.node and not is_loopback(spec.node) and lab.keys is None:
            raise SettingError(
                f"{key}.node",
                "a node on another host needs keys; run `testbed keys DIR`, set `keys`",
            )


def _calibration(lab: Lab) -> None:
    settings, names = lab.calibration, [spec.name for spec in lab.receivers]
    for key, name in (("probe", settings.probe), ("second_probe", settings.second_probe)):
        if name is not None and name not in names:
            raise SettingError(f"calibration.{key}", f"no such receiver; {suggest(name, names)}")
    for index, name in enumerate(settings.probes or ()):
        key = f"calibration.probes.{index}"
        if name not in names:
            raise SettingError(key, f"no such receiver; {suggest(name, names)}")
        if settings.method != "air" or lab.receiver(name).angle_deg is None:
            raise SettingError(key, f"needs method air, and {name}'s angle_deg")
    second = lab.second_probe
    if second and (settings.method != "air" or second.angle_deg in (None, lab.probe.angle_deg)):
        raise SettingError(
            "calibration.second_probe", "needs method air and an angle_deg unlike the probe's"
        )
    for index, fixture in enumerate(settings.fixtures):
        if fixture.element >= lab.tx.elements:
            raise SettingError(
                f"calibration.fixtures.{index}.element", f"the array has {lab.tx.elements} elements"
            )


def _emulation(lab: Lab) -> None:
    settings, count = lab.emulation, lab.tx.elements
    for key in ("element_phase_deg", "element_gain_db", "element_delay_samples"):
        values = getattr(settings, key)
        if values is not None and len(values) != count:
            raise SettingError(f"emulation.{key}", f"has {len(values)} values for {count} elements")
    followers = [radio.name for radio in lab.tx.radios[1:]]
    for key, names, known, kind in (
        ("clock_ppm", settings.clock_ppm, list(lab.radios), "radio"),
        ("contexts", settings.contexts, list(lab.radios), "radio"),
        ("faults.cut_trigger", settings.faults.cut_trigger, followers, "following transmitter"),
        ("faults.trigger_slip", settings.faults.trigger_slip, followers, "following transmitter"),
    ):
        for name in names:
            if name not in known:
                cause = f"no {kind} {name!r}; {suggest(name, known)}"
                raise SettingError(f"emulation.{key}", cause)
    for index, spec in enumerate(lab.receivers):
        if settings.walls and not settings.walls.encloses(spec.angle_deg, spec.distance_m):
            raise SettingError(
                f"receivers.{index}.distance_m", f"must put {spec.name} within emulation.walls"
            )
    faults = settings.faults
    if faults.element_order is not None and sorted(faults.element_order) != list(range(count)):
        raise SettingError(
            "emulation.faults.element_order", f"must list 0 to {count - 1} once each"
        )
    named = [*faults.dead_elements, *([faults.phase_jump.element] if faults.phase_jump else [])]
    if any(element >= count for element in named):
        raise SettingError("emulation.faults", f"the array has elements 0 to {count - 1}")
