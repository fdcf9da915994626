"""report.html: one file that needs nothing else."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hil.files.atomic import write_atomically
from testbed.campaign.store.summary import Summary
from testbed.report.figures import Figures
from testbed.report.formatting import element_table, page_tables, table
from testbed.report.series import run_names
from testbed.report.style import save


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    source: str


def write_report(
    runs: Sequence[Summary],
    folder: Path,
    width: str | float | None = None,
    labels: Mapping[str, str] | None = None,
) -> Path:
    """Write report.html and figures/ into `folder`. Several runs are overlaid."""
    figures = Figures(runs, width, labels)

    def picture(name: str) -> Picture:
        png = base64.b64encode(save(figures[name], folder / "figures" / name)).decode()
        return Picture(name, figures.captions[name], f"data:image/png;base64,{png}")

    overview = list(map(picture, figures.overview))
    draws = [(label, list(map(picture, names))) for label, names in figures.draws]

    page = _template("report.html").render(
        title=", ".join(dict.fromkeys(run.manifest.name for run in runs)),
        runs=list(zip(run_names(runs), runs, strict=True)),
        overview=overview,
        draws=draws,
        page_tables=page_tables,
        element_table=element_table,
        as_yaml=_as_yaml,
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def summary_html(run: Summary) -> str:
    """The heading, the table and the warnings, for a notebook to show."""
    headings, rows = table(run, wide=False)
    return _template("summary.html").render(run=run, headings=headings, rows=rows)


def _template(name: str) -> Template:
    loader = PackageLoader("testbed.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template(name)


def _as_yaml(settings: object) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
