"""report.html: one file that needs nothing else."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from hil.files.atomic import write_atomically
from testbed.campaign.store.summary import Summary
from testbed.report import curves, details
from testbed.report.formatting import element_table, table
from testbed.report.series import lay_out, run_names
from testbed.report.style import save, styled

_CURVES = {
    "ber": curves.ber,
    "evm": curves.evm,
    "achievable-rate": curves.achievable_rate,
    "sum-rate": curves.sum_rate,
    "overhead": curves.overhead,
    "power-split": curves.power_split,
}
_CODED_CURVES = {"goodput": curves.goodput, "bler": curves.bler}
_DETAILS = {"constellations": details.constellations, "transmitter": details.transmitter}
_CAPTIONS = {
    "goodput": "Information bits in the code blocks that arrived right, with 95% intervals.",
    "bler": "Code blocks that were wrong or lost, with 95% intervals.",
    "ber": "Bit error rate, with 95% intervals. A faint bar spans over a decade: a worse channel "
    "than any drawn may exist, and only more draws can rule that out.",
    "evm": "The error of the equalised symbols, over the bursts that were received.",
    "achievable-rate": "What the constellation that was sent can carry with an ideal code, with "
    "95% intervals. Known symbols and lost bursts carry nothing.",
    "sum-rate": "The paper's measure: what Gaussian symbols could carry at the measured error, "
    "with 95% intervals. It can far exceed what the constellation holds.",
    "overhead": "Cells spent on known symbols, or on the prefixes of OFDM symbols.",
    "power-split": "Interference as it arrives, before any of it cancels, at each curve's end. "
    "Only precoders with beams have these kinds.",
    "constellations": "Each user's equalised symbols.",
    "transmitter": "The channel as the transmitter knew it, and what it sent.",
}


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    source: str


def write_report(runs: Sequence[Summary], folder: Path) -> Path:
    """Write report.html and figures/ into `folder`. Several runs are overlaid."""

    def picture(kind: str, figure: Figure, prefix: str = "") -> Picture:
        png = base64.b64encode(save(figure, folder / "figures" / f"{prefix}{kind}")).decode()
        return Picture(prefix + kind, _CAPTIONS[kind], f"data:image/png;base64,{png}")

    layout, snapshots = lay_out(runs), runs[0].snapshots if len(runs) == 1 else {}
    coded = any((series["blocks"] > 0).any() for series in layout.series)
    wanted = _CODED_CURVES | _CURVES if coded else _CURVES
    with styled():
        kinds = [kind for kind in wanted if kind != "power-split" or curves.has_beams(layout)]
        overview = [picture(kind, wanted[kind](layout)) for kind in kinds]
        draws = [
            (
                runs[0].label(point),
                [picture(kind, draw(own), f"point{point}-") for kind, draw in _DETAILS.items()],
            )
            for point, own in snapshots.items()
        ]

    templates = Environment(
        loader=PackageLoader("testbed.report"), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("report.html").render(
        title=", ".join(dict.fromkeys(run.manifest.name for run in runs)),
        runs=list(zip(run_names(runs), runs, strict=True)),
        overview=overview,
        draws=draws,
        table=table,
        element_table=element_table,
        as_yaml=_as_yaml,
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _as_yaml(settings: object) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
