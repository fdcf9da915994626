"""What a reader of a run's rows must be told: what was lost, what is doubtful, and why."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from hil.numeric import from_db
from testbed.campaign.store.records import PointRecord, Value
from testbed.campaign.store.upgrade import correction
from testbed.precoding.base import COSTLY_POWER_DB

_SNR_TOLERANCE_DB = 1.0
_EVM_TOLERANCE_DB = 2.0
_RADIOS_FLOOR_DB = -25  # an error this small may be the radios' own
_CSI_FLOOR_DB = -33  # and a misfit of the sounding this small
_CSI_REACH_DB = 15  # an error in the CSI this far below the EVM cannot be its cause
_COUNTED = {
    "clipped_bursts": "bursts clipped a receiver; lower its gain, or the transmitter's",
    "lost_bursts": "bursts were lost; rates and ber_with_losses count them, ber and EVM do not",
    "unsolved_draws": "draws were sent with a regularised inverse, not the exact one; all count",
    "costly_draws": f"draws had an exact inverse that costs over {COSTLY_POWER_DB:g} dB; all count",
    "late_bursts": "bursts were late, and count as lost; `testbed doctor` says what to set",
    "unheard_pilots": "times a node did not hear the pilots, so its user may have had nothing",
    "unserved_bursts": "bursts held no block, as their SINR was too low; bler does not count them",
}


@dataclass(frozen=True, eq=False)
class Measured:
    """One row, with what it takes to judge it."""

    label: str
    point: PointRecord
    row: Mapping[str, Value]
    rests_on_few_draws: bool
    format_version: int  # of its oldest draw

    def __getitem__(self, column: str) -> float:
        return float(self.row[column])


Remark = tuple[str, str]  # what holds at some points, and the figures at one of them


def caveats(rows: Sequence[Measured]) -> Iterator[str]:
    for column, text in _COUNTED.items():
        if count := sum(int(own[column]) for own in rows if own[column] > 0):
            yield f"{count} {text}"
    checks: list[Callable[[Measured], Remark | None]] = [_older, _shortfall, _snr, _few_draws]
    for check in checks:
        found: dict[str, list[str]] = {}
        for own in rows:
            if own["draws_done"] and (remark := check(own)):
                found.setdefault(remark[0], []).append(f"at {own.label} {remark[1]}")
        for text, places in found.items():
            points = f"{len(places)} point{'s' * (len(places) > 1)}"
            yield f"{text.format(points=points)}; {places[-1]}"


def _older(own: Measured) -> Remark | None:
    version, example = own.format_version, "the figures are as that release gave them"
    if version == 1:
        example = "achievable_rate, net_goodput and expected_evm_db are empty"
    if change := correction(own.point, version, own["lost_bursts"] > 0, own["csi_drift"]):
        return f"an earlier release measured {{points}}, when {change}", example
    if version == 1:
        return "an earlier release measured {points}, and stored less", example
    return None


def _snr(own: Measured) -> Remark | None:
    astray = abs(own["measured_snr_db"] - own.point.snr_db) > _SNR_TOLERANCE_DB
    if own.point.radios == "ideal" or not astray:
        return None
    text = f"the measured SNR is over {_SNR_TOLERANCE_DB:g} dB from snr_db at {{points}}"
    return text, f"it is {own['measured_snr_db']:z.1f} dB"


def _few_draws(own: Measured) -> Remark | None:
    if not (own.point.random_channel and own.rests_on_few_draws and own["bits"]):
        return None
    if own["blocks"] > 0:  # a coded link is meant to have few errors, and its table has the bound
        return None
    return (
        "more draws are needed for the BER at {points}: a few channels hold all the errors, or "
        "none has come up, so it may be far off (and high, if stop.bit_errors ended the point). "
        "Raise `draws`, with stop.precision to end the easy points early",
        f"it lies between {own['ber_low']:.2g} and {own['ber_high']:.2g}",
    )


def _shortfall(own: Measured) -> Remark | None:
    """A precoder that is told of poor CSI expects less, so that is reported even with no gap."""
    evm_db, expected_db = own["evm_db"], own["expected_evm_db"]
    figures = f"EVM is {evm_db:z.1f} dB against an expected {expected_db:z.1f}"
    if own.point.csi == "sounded":
        figures += (
            f", with CSI {1e3 * own['csi_age_s']:.4g} ms old that left "
            f"{own['csi_unexplained']:.1%} of the power unexplained"
        )
    if evm_db - expected_db > _EVM_TOLERANCE_DB + (own.point.csi == "tracked"):
        cause = _csi_fault(own, _CSI_FLOOR_DB) or _other_cause(own)
        return f"EVM is well short of what was expected at {{points}}: {cause}", figures
    floor_db = max(_CSI_FLOOR_DB, -own.point.snr_db)
    if own["csi_expected_error"] > from_db(floor_db) and (fault := _csi_fault(own, floor_db)):
        return f"errors in the CSI outweigh the noise at {{points}}: {fault}", figures
    return None


def _csi_fault(own: Measured, floor_db: float) -> str | None:
    """What the sounding itself shows to be wrong, above this share of its power."""
    unexplained, drift = own["csi_unexplained"], own["csi_drift"]
    if drift > max(unexplained, from_db(floor_db)):
        return "the CSI was stale, as the channel changes in ways that no Doppler predicts"
    if unexplained > from_db(floor_db):
        return "the channel has too many paths for the sounder, or weak ones that it missed"
    return None


def _other_cause(own: Measured) -> str:
    point = own.point
    if point.csi_error_db is not None and point.csi_error_db > own["evm_db"] - _CSI_REACH_DB:
        return "the CSI has the error that csi_error_db asks for"
    if point.csi == "known" and point.calibration == "off" and point.channel != "injected":
        return "calibration is off, so the beams are spoilt"
    if own["evm_db"] < _RADIOS_FLOOR_DB and point.radios != "ideal":
        return "the radios' own noise and distortion set a floor"
    if point.csi == "tracked":
        return "some predictions were far worse than the rest, as they are after a turn or a fade"
    if point.csi == "sounded":
        return "the CSI was probably stale, as a small error in Doppler grows with its age"
    if point.channel == "injected":
        return "the cable's own noise or distortion is too high; check the levels"
    room = ", or a room that is not the campaign's channel" * (point.channel == "measured")
    return f"probably a bad calibration or a noisy bench{room}"
