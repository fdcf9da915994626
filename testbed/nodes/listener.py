"""One user's receiver of tracked bursts, from their chips on. Every lab and replay run this."""

from collections import defaultdict

import numpy as np

from hil.numeric import Complex, complex_noise
from testbed.coding.repeats import Combiner
from testbed.coding.schemes import Scheme
from testbed.nodes.decode import judge
from testbed.nodes.messages import Outcome
from testbed.nodes.reports import Pilot, Report, Share, content_of
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.planning import Ladder
from testbed.tracking.reception import Measurement, equalise, measure

_UNEVEN = 1.5  # frames whose noise differs by more are weighed for the decoder


class Listener:
    def __init__(self, layout: TrackedFormat) -> None:
        self._layout, self._combiners = layout, defaultdict[int, Combiner](Combiner)

    def report(
        self, chips: Complex, number: int, found: Measurement, share: Share | None
    ) -> Report:
        """`found` is what `measure` made of these chips."""
        if not found.heard:
            return Report(number, outcome=Outcome("missed") if share else None)
        pilot = Pilot(found.taps.astype(np.complex64).tobytes(), found.noise, found.tap_noise)
        return Report(number, pilot, self._decode(chips, found.noise, share) if share else None)

    def rehearse(self, every_code: bool) -> None:
        """Load the kernels, and perhaps build all the codes, which would hold up a stream."""
        layout = self._layout
        chips = complex_noise(np.random.default_rng(0), (layout.length,))
        for scheme in Ladder.of(layout.cells).distinct if every_code else [Scheme("qpsk", 0.5)]:
            block = scheme.filling(layout.cells)
            content = content_of(
                layout, scheme.modulation, False, (0, 0, 0), (block,) if block else ()
            )
            self._decode(chips, 1.0, Share(content, 1, 0))
        measure(chips, layout, 0)
        symbols, variances = equalise(chips, layout, 1, 0, 1.0)
        judge(symbols, content, 1.0, variances=variances[:, None, None])  # as if they were uneven

    def _decode(self, chips: Complex, noise: float, share: Share) -> Outcome:
        symbols, variances = equalise(chips, self._layout, share.served, share.place, noise)
        return judge(
            symbols,
            share.content,
            float(variances.mean()),
            show=share.show,
            combiner=self._combiners[share.lane],
            variances=variances[:, None, None]
            if variances.max() > _UNEVEN * variances.min()
            else None,
        )
