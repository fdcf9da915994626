"""What a table of paths holds, in words, for a person to compare with what they meant."""

import numpy as np

from hil.numeric import Real
from testbed.channels.path_table import PathTable


def ranges(table: PathTable) -> list[str]:
    counts = {"draw": table.draw_count, "user": table.user_count, "antenna": table.antennas}
    counts["path"] = len(table.draws)
    sizes = (f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count)
    spans = [
        f"delays of {_between(1e6 * table.delays_s, 'us')}, "
        f"at most {1e6 * table.spreads_s.max():.4g} us apart for one user",
        f"Dopplers of {_between(table.dopplers_hz, 'Hz')}",
        f"path powers of {_between(np.round(10 * np.log10(table.path_powers), 1), 'dB')}",
    ]
    if table.angles_deg is not None:
        spans.append(f"angles of {_between(table.angles_deg.round(1), 'deg')}")
    return [", ".join(sizes), "; ".join(spans)]


def _between(values: Real, unit: str) -> str:
    low, high = (f"{value + 0:.4g}" for value in (values.min(), values.max()))
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"
