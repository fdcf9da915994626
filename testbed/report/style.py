"""One look for every figure: fit for a paper, and readable in grey."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, cast

import matplotlib
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from hil.errors import InputError
from hil.files.atomic import write_atomically
from hil.files.units import quantity

Entry = tuple[Artist, str]  # of a legend

# Okabe and Ito's colours. Markers and dashes differ too, and so carry the meaning in grey.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777"
_MARKERS = "os^Dvx*<>"
_DASHES = "-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))
_FILLS = "none", "full", "left", "bottom", "right"
_LONGEST_LABEL = 70
_LONGEST_LEGEND = 40
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f]")

# Sizes are in inches. The named widths are those of IEEE's two-column journals.
_WIDTHS = {"column": 3.5, "page": 7.16}
_NARROW = 5.0
_TALLEST = 9.0
_LEGEND_SHARE = 0.21  # of a figure's height, at most

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # journals refuse Type 3 fonts
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "figure.titlesize": 9,
    "grid.color": "#e3e3e3",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.borderaxespad": 0,
    "legend.borderpad": 0.1,
    "legend.columnspacing": 1,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.2,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
    "savefig.dpi": 300,
    "text.usetex": False,
}
_FOR_PRINT: Any = {  # beside a paper's Times
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}
_width = ContextVar[float | None]("width", default=None)


def width_in_inches(width: str | float) -> float:
    """
    >>> [width_in_inches(width) for width in ("column", 4, "127 mm")]
    [3.5, 4.0, 5.0]
    """
    text = str(width).strip().lower()
    try:
        units = {"in": 1, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
        inches = _WIDTHS.get(text) or round(quantity(text, units), 4)
    except ValueError:
        inches = 0
    if not 2.5 <= inches <= 20:
        raise InputError(f"width: expected column, page, or 2.5 to 20 inches, found {width!r}")
    return inches


@contextmanager
def styled(width: float | None = None) -> Iterator[None]:
    """Figures made in here are for a screen, or else for print at this `width`."""
    before = _width.set(width)
    try:
        with _using(_SETTINGS | (_FOR_PRINT if width else {})):
            yield
    finally:
        _width.reset(before)


@contextmanager
def _using(settings: Any) -> Iterator[None]:
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def is_narrow() -> bool:
    """Whether panels must go under one another."""
    return (_width.get() or _NARROW) < _NARROW


class _OwnFigure(Figure):
    """It keeps its look, and has no Type 3 font, wherever and however it is drawn."""

    settings: Any = _SETTINGS

    def savefig(self, fname: Any, **options: Any) -> None:
        # A file of several pages embeds its fonts when it is closed, by the caller's settings.
        fonts = {} if hasattr(fname, "attach_note") else _TRUETYPE
        with _using(self.settings | fonts):
            super().savefig(fname, **options)

    def draw(self, renderer: RendererBase) -> None:
        font_type: Any = f"{self.canvas.get_default_filetype()}.fonttype"
        if matplotlib.rcParams.get(font_type) == 3:  # outlines need no font
            cast(Any, renderer).draw_text = partial(RendererBase.draw_text, renderer)
        with _using(self.settings):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """A notebook shows it whether or not pyplot has been imported."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=130)
        return content.getvalue()


def new_figure(width: float = 4.6, height: float | None = None) -> Figure:
    """`width` gives way to one that was asked for. By default the height suits one plot."""
    width = _width.get() or width
    figure = _OwnFigure((width, height or min(0.9 + 0.42 * width, 3.6)), layout="constrained")
    figure.settings = _SETTINGS | (_FOR_PRINT if _width.get() else {})
    return figure


def look(index: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "fillstyle": "none",  # so that curves which agree do not hide each other
        **changes,
    }


def variant(index: int) -> dict[str, Any]:
    """Changes to a `look` that tell apart curves of one colour and marker."""
    return {"linestyle": _DASHES[index], "fillstyle": _FILLS[index]}


class Typeset(str):
    """Text that is ready for matplotlib."""


def plain(text: object, longest: int = _LONGEST_LABEL) -> Typeset:
    """A user's text as text: matplotlib would read what lies between two $ as mathematics."""
    if isinstance(text, Typeset):
        return text
    line = _one_line(text)
    line = line if len(line) <= longest else line[: longest - 1] + "…"
    return Typeset(line.replace("$", r"\$"))


def typeset(label: str) -> Typeset:
    """A label that was written for a figure may hold mathematics, if it can be read as such."""
    line = _one_line(label)
    if line.count("$") % 2 or len(line) > 3 * _LONGEST_LABEL:
        return plain(line)
    try:
        if "$" in line:
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return plain(line)
    return Typeset(line)


def _one_line(text: object) -> str:
    return " ".join(_UNPRINTABLE.sub(" ", str(text)).split())


def add_legend(figure: Figure, entries: Sequence[Entry]) -> None:
    """Below the axes, in as few rows as fit. The figure grows to hold it."""
    entries = [(handle, label) for handle, label in entries if label]
    if not entries:
        return
    if (extra := len(entries) - _LONGEST_LEGEND) > 0:
        entries = [*entries[:_LONGEST_LEGEND], (Line2D([], [], visible=False), f"and {extra} more")]
    handles = [handle for handle, _ in entries]
    labels = [f" {plain(label)}" for _, label in entries]  # a leading _ would hide one
    width, height = figure.get_size_inches()

    def placed(columns: int) -> tuple[Legend, float, float]:
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        box = legend.get_window_extent()
        return legend, box.width / figure.dpi, box.height / figure.dpi

    most = int(width / 0.6)
    rising = sorted({-(-len(entries) // rows) for rows in range(1, len(entries) + 1)})
    for columns in reversed([count for count in rising if count <= most]):
        legend, across, down = placed(columns)
        if across < width - 0.05 or columns == 1:
            break
        legend.remove()
    if across > width - 0.05:
        _shorten(legend, (width - 0.55) / (across - 0.4))
    figure.set_size_inches(width, max(height + down, min(down / _LEGEND_SHARE, _TALLEST)))


def _shorten(legend: Legend, share: float) -> None:
    """From the middle, since labels that begin alike differ at their ends."""
    kept = int(share * max(len(text.get_text()) for text in legend.texts)) // 2 - 1
    for text in legend.texts:
        if len(label := text.get_text()) > 2 * kept + 1:
            text.set(text=f"{label[:kept]}…{label[-kept:]}", parse_math=False)


def save(figure: Figure, base: Path) -> bytes:
    """Write base.pdf and base.png, and return the PNG."""
    for suffix in ("pdf", "png"):
        content = io.BytesIO()
        figure.savefig(content, format=suffix, dpi=max(200, 1050 / figure.get_figwidth()))
        figure.set_layout_engine("none")  # keep the layout just found
        write_atomically(base.with_name(f"{base.name}.{suffix}"), content.getvalue())
    return content.getvalue()
