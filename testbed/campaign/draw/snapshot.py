"""What is kept of one draw, for the report's pictures."""

import numpy as np
import scipy.fft

from hil.numeric import Complex, Real, mean_power, to_db, turn
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.store.records import SeenPath, Snapshot
from testbed.nodes.messages import Outcome
from testbed.phy.channel import Multipath, steering

_ANGLES_DEG = np.linspace(-90, 90, 361)
_SPECTRUM_BINS = 128


def take_snapshot(
    sent: Transmission, outcomes: list[Outcome], spacing: float, samples: Complex, span: float
) -> Snapshot:
    """`samples` (antennas, n) is what was sent, and `span` its sample rate in chip rates."""
    link = sent.link
    responses = steering(_ANGLES_DEG, sent.chips.shape[1], spacing)
    return Snapshot(
        shape=link.grid.shape,
        modulo_width=sent.modulo_width,
        symbols=[outcome.symbols for outcome in outcomes],
        paths=[_seen(paths, responses) for paths in link.channel],
        known_cells=np.packbits(~link.data_cells).tobytes(),
        beams_db=[_relative_db(pattern) for pattern in _patterns(sent, responses)],
        spectrum_span=span,
        spectrum_db=_relative_db(_spectrum(samples)),
        power_ccdf=[],
        modulo_widths=link.modulo_widths,
        users=sent.users,
        sketches=[outcome.sketch for outcome in outcomes] if link.equalises else [],
    )


def _patterns(sent: Transmission, responses: Complex) -> list[Real]:
    """Each user's power by angle, over all the beams that carry its data."""
    beams = sent.link.precoder.beams
    if not beams.steered:
        return [_pattern_alone(sent, user, responses) for user in range(len(sent.contents))]
    powers = [mean_power(chips) for chips in sent.beam_chips.swapaxes(0, 1)]
    patterns = np.abs(responses @ beams.weights.T) ** 2 * powers
    return [patterns[:, beams.users == user].sum(axis=1) for user in range(len(sent.contents))]


def _pattern_alone(sent: Transmission, user: int, responses: Complex) -> Real:
    """With no beams to look at, send random symbols to this user only."""
    precoder, rng = sent.link.precoder, np.random.default_rng(0)
    symbols = np.zeros((1, *precoder.data_cells.shape), dtype=complex)
    symbols[0, user] = turn(rng.random(sent.link.grid.shape))
    [chips] = precoder.steer(symbols, np.zeros(1, int) if sent.starts is None else sent.starts[:1])
    return np.asarray(np.vecdot(responses, responses @ (chips @ chips.conj().T)).real.clip(0))


def _spectrum(samples: Complex) -> Real:
    size = min(_SPECTRUM_BINS, samples.shape[1])
    blocks = samples[:, : samples.shape[1] // size * size].reshape(-1, size)
    spectra = scipy.fft.fft(blocks * np.blackman(size + 2)[1:-1])
    return np.asarray(scipy.fft.fftshift((np.abs(spectra) ** 2).mean(axis=0)))


def _relative_db(power: Real) -> list[float]:
    levels_db = 10 * np.log10(power / (power.max() + 1e-30) + 1e-10, dtype=float)
    return list(levels_db.round(2).tolist())


def _seen(paths: Multipath, responses: Complex) -> list[SeenPath]:
    """A sounded path has no angle, so each gets the one that matches its gains best."""
    angles = _ANGLES_DEG[np.abs(paths.gains @ responses.conj().T).argmax(axis=1)]
    each = zip(paths.delays, paths.dopplers, paths.gains, angles, strict=True)
    return [
        SeenPath(float(delay), float(doppler), to_db(mean_power(gains) + 1e-30), float(angle))
        for delay, doppler, gains, angle in each
    ]
