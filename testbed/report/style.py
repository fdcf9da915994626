"""One look for every figure: fit for a paper, and readable in grey."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hil.files.atomic import write_atomically

Entry = tuple[Artist, str]  # of a legend

# Okabe and Ito's colours. Markers and dashes differ too, and so carry the meaning in grey.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777"
_MARKERS = "os^Dvx*<>"
_DASHES = "-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))
_LONGEST_LABEL = 70
_LONGEST_LEGEND = 40
_LEGEND_LETTERS_AN_INCH = 14
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f]")

_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.unicode_minus": False,
    "axes.axisbelow": True,
    "grid.color": "#e3e3e3",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 5.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _ShownFigure(Figure):
    """A notebook shows it whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        with styled():
            self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def new_figure(width: float = 6.4, height: float = 3.6) -> Figure:
    return _ShownFigure((width, height), layout="constrained")


def look(index: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "fillstyle": "none",  # so that curves which agree do not hide each other
        **changes,
    }


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's text as text: matplotlib would read what lies between two $ as mathematics."""
    line = " ".join(_UNPRINTABLE.sub(" ", str(text)).split())
    line = line if len(line) <= longest else line[: longest - 1] + "…"
    return line.replace("$", r"\$")


def add_legend(figure: Figure, entries: Sequence[Entry]) -> None:
    """Below the axes, in as many columns as fit."""
    entries = [(handle, label) for handle, label in entries if label]
    if not entries:
        return
    if (extra := len(entries) - _LONGEST_LEGEND) > 0:
        entries = [*entries[:_LONGEST_LEGEND], (Line2D([], [], visible=False), f"and {extra} more")]
    handles = [handle for handle, _ in entries]
    labels = [f" {plain(label)}" for _, label in entries]  # a leading _ would hide one
    width, height = figure.get_size_inches()
    fitting = int(_LEGEND_LETTERS_AN_INCH * width / (8 + max(map(len, labels))))
    rows = -(-len(entries) // max(1, fitting))
    figure.set_size_inches(width, height + 0.17 * rows)
    columns = -(-len(entries) // rows)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3)


def save(figure: Figure, base: Path) -> bytes:
    """Write base.pdf and base.png, and return the PNG."""
    for suffix in ("pdf", "png"):
        content = io.BytesIO()
        figure.savefig(content, format=suffix, dpi=200)
        figure.set_layout_engine("none")  # keep the layout just found
        write_atomically(base.with_name(f"{base.name}.{suffix}"), content.getvalue())
    return content.getvalue()
