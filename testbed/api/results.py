"""A run folder, as a program sees it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from hil.errors import InputError
from testbed.api.recordings import Recorded, recordings_in
from testbed.campaign.store.folder import reading
from testbed.campaign.store.summary import Row, Summary, draw_rows, summarise
from testbed.report.formatting import as_text, table

if TYPE_CHECKING:
    import pandas

    from testbed.datasets.joining import Arrays
    from testbed.report.figures import Figures


def load(path: str | Path) -> "Run":
    """Open a run folder of any release, finished or not. Nothing in it is changed."""
    with reading(Path(path).expanduser()) as folder:
        return Run(summarise(folder))


class Run:
    """The results of a campaign, as they stood when it was run or loaded."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self.path = summary, summary.path.absolute()

    @property
    def rows(self) -> list[Row]:
        """results.csv: a dictionary for each point, with NaN where nothing was measured."""
        return self._summary.rows

    @property
    def user_rows(self) -> list[Row]:
        """results-by-user.csv."""
        return self._summary.user_rows

    @cached_property
    def draws(self) -> list[Row]:
        """A row for each draw that `rows` counts, with its `point` and `draw`."""
        with reading(self.path) as folder:
            return list(draw_rows(folder, self._summary))

    @property
    def heading(self) -> str:
        """How the numbers were obtained: the radios, the channel, the CSI and the SNR."""
        return self._summary.heading

    @property
    def warnings(self) -> list[str]:
        """What a reader of the rows must be told."""
        return self._summary.warnings

    @property
    def complete(self) -> bool:
        return self._summary.manifest.status == "complete"

    @property
    def passed(self) -> bool:
        """Whether every limit under the campaign's `expect` holds."""
        return self._summary.passed

    @cached_property
    def recordings(self) -> list[Recorded]:
        """Empty unless the campaign sets `record`."""
        with reading(self.path) as folder:
            return recordings_in(folder.recordings, self._summary.numbers)

    @property
    def figures(self) -> "Figures":
        """The report's Matplotlib figures by name, such as "ber". Each is drawn when it is read."""
        return self.overlay()

    def overlay(self, *others: "Run") -> "Figures":
        """`figures`, with the curves of other runs beside this one's."""
        from testbed.report.figures import Figures

        return Figures([run._summary for run in (self, *others)])

    def dataframe(self, by: str = "point") -> "pandas.DataFrame":
        """`rows` as a pandas DataFrame; or `user_rows` by "user", or `draws` by "draw"."""
        tables = {"point": "rows", "user": "user_rows", "draw": "draws"}
        if by not in tables:
            raise InputError(f"by: expected one of {', '.join(tables)}, found {by!r}")
        try:
            import pandas
        except ImportError:
            raise InputError("a DataFrame needs pandas; install the `notebook` extra") from None
        return pandas.DataFrame(getattr(self, tables[by]))

    def dataset(
        self,
        points: Iterable[int] | None = None,
        settings: Mapping[str, str | type] | None = None,
    ) -> "Arrays":
        """The recordings as arrays in memory, with a row for each frame and user.

        `points` are places in `rows`. `settings` name a `detector`, `estimator` or `waveform`, as
        in a replay. `testbed export` writes the same arrays, for a run of any size.
        """
        from testbed.datasets.joining import in_memory
        from testbed.datasets.rows import pieces

        with reading(self.path) as folder:
            return in_memory(pieces(folder, points, list((settings or {}).items())))

    def report(self) -> Path:
        """Write report.html and figures/ into the run's folder, and return the page's path."""
        from testbed.report.page import write_report

        return write_report([self._summary], self.path)

    def __repr__(self) -> str:
        lines = as_text(*table(self._summary, wide=False))
        remarks = [f"warning: {text}" for text in self.warnings] + self._summary.failures
        return "\n".join([f"{self._summary.manifest.name}: {self.heading}", *lines, *remarks])

    def _repr_html_(self) -> str:
        from testbed.report.page import summary_html

        return summary_html(self._summary)
