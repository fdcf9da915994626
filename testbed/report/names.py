"""What figures call a campaign's keys and values: the field's names, or the author's own."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath

from hil.errors import InputError
from hil.files.spelling import suggest
from testbed.campaign.store.records import Value
from testbed.report.style import Typeset, plain, typeset

# Any other built-in name is an abbreviation, and goes into capitals.
_WORDS = {
    "precoder": {
        "none": "No precoding",
        "thp-lean": "Lean THP",
        "thp-closed": "Closed THP",
        "thp-full": "Full THP",
        "thp-mmse": "MMSE-THP",
    },
    "waveform": {"single-carrier": "Single carrier"},
    "detector": {"one-tap": "One tap"},
    "estimator": {
        "wiener": "Wiener estimate",
        "threshold": "Threshold estimate",
        "known": "Known channel",
    },
    "scheduler": {
        "all": "All users",
        "greedy": "Greedy",
        "fair": "Fair",
        "round-robin": "Round robin",
    },
    "frame.modulation": {f"{size}qam": f"{size}-QAM" for size in (16, 64, 256)},
    "channel.profile": {},
    "code.rate": {"auto": "Adaptive rate", "none": "Uncoded"},
    "calibration": {"auto": "Calibrated", "off": "Uncalibrated"},
    "csi": {"known": "Known CSI", "sounded": "Sounded CSI", "tracked": "Tracked CSI"},
}
# For each key: its axis, and one of its values in a legend.
_KEYS = {
    "antennas": ("Antennas", "{} antennas"),
    "channel.fractional_delay": ("Frac. delay", "{}"),
    "channel.fractional_doppler": ("Frac. Doppler", "{}"),
    "channel.max_delay": ("Largest delay (bins)", "Delay ≤ {}"),
    "channel.max_doppler": ("Largest Doppler", "Doppler ≤ {}"),
    "channel.paths": ("Paths a user, P", "{} paths"),
    "channel.propagation": ("Propagation", "{}"),
    "channel.speed": ("Speed (km/h)", "{} km/h"),
    "code.rate": ("Code rate", "Rate {}"),
    "csi": ("CSI", "{}"),
    "csi_age": ("Age of the CSI (ms)", "CSI {} ms old"),
    "csi_error_db": ("Error in the CSI (dB)", "CSI error {} dB"),
    "frame.delay_bins": ("Delay bins, M", "M = {}"),
    "frame.doppler_bins": ("Doppler bins, N", "N = {}"),
    "frame.pilot_boost_db": ("Pilot boost (dB)", "Pilot boost {} dB"),
    "frame.zero_padding": ("Empty rows", "{} empty rows"),
    "lab": ("Lab", "{}"),
    "lab.bandwidth_hz": ("Bandwidth (MHz)", "{} MHz"),
    "lab.carrier_hz": ("Carrier (GHz)", "{} GHz"),
    "lab.emulation.preset": ("Radios", "{} radios"),
    "lab.snr_control": ("SNR set by", "{}"),
    "lab.transmitter.backoff_db": ("Back-off from full scale (dB)", "Back-off {} dB"),
    "snr_db": ("SNR (dB)", "SNR {} dB"),
    "sync": ("Synchronisation", "{} sync"),
    "terms": ("Terms cancelled, L", "L = {}"),
    "users": ("Users", "{} users"),
}
_SCALES = {"csi_age": 1e3, "lab.bandwidth_hz": 1e-6, "lab.carrier_hz": 1e-9}


class Names:
    """`labels` rename a value (`otfs`, or `users=4`), an axis (`snr_db`, `ber`) or a run."""

    def __init__(self, labels: Mapping[str, str] | None = None) -> None:
        self._labels = {_bare(key): text for key, text in (labels or {}).items()}

    def called(self, name: str, default: str) -> Typeset:
        return self._label(name) or plain(default)

    def axis(self, key: str, unit: str = "") -> Typeset:
        default = _last(key).capitalize() if key in _WORDS else key
        return self._label(key, _last(key)) or plain(_KEYS.get(key, [default])[0] + unit)

    def value(self, key: str, value: Value, first: bool = True) -> Typeset:
        """Unless it comes `first` in its label, a common word keeps its small letter."""
        name = _field_name(key, value)
        if not first and name not in str(value) and re.match(r"(?!Wiener)[A-Z][a-z]", name):
            name = name[0].lower() + name[1:]
        return self._label(*_spellings(key, value)) or plain(name)

    def tick(self, key: str, value: Value) -> Typeset:
        """On an axis, which already names the key."""
        return Typeset(self.value(key, value).removeprefix(f"{_last(key)} = "))

    def _label(self, *names: str) -> Typeset | None:
        found = (self._labels.get(_bare(name)) for name in names)
        return next((typeset(text) for text in found if text), None)


def scale(key: str) -> float:
    """From a key's own unit to that of its axis."""
    return _SCALES.get(key, 1)


def check_labels(
    labels: Iterable[str], settings: Iterable[tuple[str, Value]], others: Iterable[str]
) -> None:
    """Each must name one of the swept `settings`, its key, or one of `others`."""
    known = dict.fromkeys(others)
    for key, value in settings:
        known |= dict.fromkeys([key, _last(key), *_spellings(key, value)])
    for label in labels:
        if _bare(label) not in map(_bare, known):
            raise InputError(f"label {label!r}: no figure shows it; {suggest(label, known)}")


def _spellings(key: str, value: Value) -> list[str]:
    """A number says nothing without its key."""
    alone = [value, _field_name(key, value)] if isinstance(value, str) else []
    return [f"{key}={value}", f"{_last(key)}={value}", *alone]


def _field_name(key: str, value: Value) -> str:
    title, form = _KEYS.get(key, (_last(key), "{key} = {}"))
    if isinstance(value, bool):
        return title if value else f"No {title[0].lower()}{title[1:]}"
    if not isinstance(value, str):
        text = f"{value * scale(key):.{3 if key == 'code.rate' else 6}g}"
        text = form.format(text, key=_last(key))
        return text.removesuffix("s") if text.startswith("1 ") else text
    if key == "code":
        return _field_name("code.rate", json.loads(value)["rate"])
    if key in ("lab", "channel.file") or (key == "calibration" and value not in _WORDS[key]):
        return PurePath(value).name.removesuffix(".yaml")
    if key in _WORDS:
        _, is_own, name = value.rpartition(":")
        return name if is_own else _WORDS[key].get(value, value.upper())
    return form.format(value, key=_last(key))


def _last(key: str) -> str:
    return key.rpartition(".")[2]


def _bare(name: str) -> str:
    return re.sub(r"\s", "", name).lower()
