"""Figures as a paper needs them."""

import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from support import cli

import testbed
from testbed.campaign.store.records import Series
from testbed.report import curves
from testbed.report.formatting import table
from testbed.report.names import Names
from testbed.report.series import lay_out
from testbed.report.style import add_legend, new_figure, styled
from testbed.report.timeline import against_time

ECHO = [[{"delay": 0, "doppler": 0}, {"gain_db": -6, "delay": 2, "doppler": -3}]]
WAVEFORMS = {
    "antennas": 1,
    "precoder": "none",
    "channel": {"users": ECHO},
    "sweep": {"waveform": ["otfs", "ofdm", "afdm"], "detector": ["lmmse", "ep"], "snr_db": [5, 30]},
    "draws": 2,
    "frames": 1,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return testbed.run(WAVEFORMS, out=tmp_path_factory.mktemp("run"), workers=1, progress=False)


def legend_of(figure):
    return [text.get_text().strip() for text in figure.legends[0].texts]


def saved(save, **options):
    content = io.BytesIO()
    save(content, **options)
    return content.getvalue()


def test_no_way_of_saving_embeds_a_type_3_font():
    def in_pages(figure):
        def save(content):
            with PdfPages(content) as pages:
                pages.savefig(figure)

        return saved(save)

    def ways(figure):
        figure.text(0, 0, "SNR $E_s$")
        yield saved(figure.savefig, format="pdf")
        yield saved(figure.savefig, format="eps")
        yield saved(figure.canvas.print_figure, format="pdf")
        yield in_pages(figure)

    type_3 = re.compile(rb"/Type3|/FontType 3 ")
    assert all(map(type_3.search, ways(Figure())))
    ours = list(ways(new_figure()))
    assert not any(map(type_3.search, ours))
    assert b"/FontFile2" in ours[0]  # so its text can be searched
    assert matplotlib.rcParams["pdf.fonttype"] == 3


@pytest.mark.parametrize("name", ["ber", "sum-rate"])
def test_a_column_wide_figure_is_legible_and_whole(run, name):
    figure = run.figures.for_print("column")[name]
    assert b"/MediaBox [ 0 0 252 " in saved(figure.savefig, format="pdf")  # 3.5 inches
    figure.draw_without_rendering()
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 8
    drawn, legend = figure.get_tightbbox(), figure.legends[0].get_window_extent()
    assert 0 <= drawn.x0 < drawn.x1 <= 3.5
    assert legend.height < 0.22 * figure.bbox.height


def test_a_long_label_is_cut_to_fit_and_keeps_its_end():
    with styled(3.5):
        figure = new_figure()
        add_legend(figure, [(Line2D([], []), "WM" * 30 + end) for end in "12"])
    assert figure.legends[0].get_window_extent().width < figure.bbox.width
    assert [label[-1] for label in legend_of(figure)] == ["1", "2"]


def test_legends_have_the_fields_names_and_tell_two_factors_apart(run):
    figure = run.figures["evm"]
    assert legend_of(figure) == ["OTFS", "OFDM", "AFDM", "LMMSE", "EP"]
    keys, curves = figure.legends[0].get_lines(), figure.axes[0].lines
    for index, curve in enumerate(curves):
        waveform, detector = keys[index // 2], keys[3 + index % 2]
        assert curve.get_ydata()[1] == run.rows[2 * index + 1]["evm_db"]
        assert curve.get_marker() == waveform.get_marker()
        assert curve.get_linestyle() == detector.get_linestyle()


@pytest.mark.parametrize(
    ("key", "value", "name"),
    [
        ("precoder", "thp-mmse", "MMSE-THP"),
        ("precoder", "../mine.py:Quieter", "Quieter"),
        ("frame.modulation", "16qam", "16-QAM"),
        ("code", '{"rate":0.3333333}', "Rate 0.333"),
        ("csi_age", 0.03, "CSI 30 ms old"),
        ("users", 1, "1 user"),
        ("precoder_options.tag", "{$a$}", r"tag = {\$a\$}"),
    ],
)
def test_names(key, value, name):
    assert Names().value(key, value) == name


def test_labels_rename_values_and_axes_and_a_misspelt_one_is_refused(run):
    labels = {"OTFS": "Ours", "detector=ep": r"$\frac{", "snr_db": "$E_s/N_0$ (dB)", "ber": "BER"}
    figure = run.figures.for_print(labels=labels)["ber"]
    assert legend_of(figure) == ["Ours", "OFDM", "AFDM", "LMMSE", r"\$\frac{"]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("$E_s/N_0$ (dB)", "BER")
    with pytest.raises(testbed.InputError, match="did you mean 'otfs'"):
        run.figures.for_print(labels={"otsf": "Ours"})
    for flag, cause in (("--width=3", "found '3px'"), ("--label=otfs", "expected NAME=TEXT")):
        result = cli("report", run.path, flag.replace("3", "3px"))
        assert (result.exit_code, cause in result.output) == (2, True)


def test_the_measured_map_has_each_path_in_its_place(run):
    [image] = run.figures["point1-delay-doppler"].axes[0].images
    levels_db, (left, _, bottom, _) = image.get_array(), image.get_extent()
    found = {
        (column + left + 0.5, row + bottom + 0.5): round(levels_db[row, column])
        for row, column in np.argwhere(levels_db > -20)
    }
    assert found == {(0, 0): 0, (2, -3): -6}


def test_the_ideal_labs_spectrum_is_after_the_pulse(run):
    [line] = run.figures["point1-transmitter"].axes[-1].lines
    levels_db = np.interp([-0.7, 0.7], *line.get_data())
    assert max(levels_db) < -60


def test_the_papr_figure_counts_every_frame_of_every_draw(run):
    [axes] = run.figures["papr"].axes
    assert (len(axes.lines), axes.get_title("right")) == (6, "2 frames a curve")
    assert "papr" not in testbed.load(Path(__file__).parents[2] / "data/format-2").figures


def test_a_campaigns_labels_may_change_when_it_is_run_again(run):
    settings = {"labels": {"otfs": "Ours", "OFDM": "no"}}
    again = testbed.run(WAVEFORMS, out=run.path, settings=settings, progress=False)
    for own in (again, testbed.load(run.path)):
        assert legend_of(own.figures["evm"])[:2] == ["Ours", "no"]


def test_a_timeline_shows_gaps_and_late_bursts():
    errors = [0.01] * 20 + [None] * 20
    series = Series(0.005, 70, [20.0] * 20 + [0.0] * 20, [4] * 40, errors, errors, [20, 21])
    figure = against_time(series)
    rate, _, error = (axes.lines[1].get_ydata() for axes in figure.axes)
    assert (rate[0], rate[-1], round(error[0]), np.isnan(error[-1])) == (20, 0, -20, True)
    assert legend_of(figure)[-1] == "Late: 2 of 40"


def test_a_legend_that_is_cut_short_says_so():
    figure = new_figure()
    add_legend(figure, [(Line2D([], []), f"_{index}") for index in range(43)])
    labels = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert (labels[0], labels[-1]) == ("_0", "and 3 more")


def test_axes_follow_the_sweep_and_no_errors_are_drawn_as_a_bound(run_campaign):
    def layout(sweep):
        return lay_out([run_campaign("demo", f"sweep={sweep}", "draws=2", "frames=1", lab="ideal")])

    by_snr = layout("{snr_db: [25, 5], antennas: [2, 4]}")
    assert by_snr.axis_name == "SNR (dB)"
    assert [series.label for series in by_snr.series] == ["2 antennas", "4 antennas"]
    axes = curves.ber(by_snr).axes[0]
    curve, marker, bound = axes.lines[:3]
    assert np.isnan(curve.get_ydata()[1])
    limit = [[25, by_snr.series[0].rows[1]["ber_high"]]]
    assert bound.get_xydata().tolist() == limit
    assert marker.get_xydata().tolist() == [[25, axes.get_ylim()[0]]]
    assert marker.get_marker() == curve.get_marker()  # so that it can be told apart in grey
    assert layout("{precoder: [none, zf], antennas: [2, 4]}").axis_name == "Antennas"
    assert layout("{precoder: [none, zf]}").categories == ["none", "zf"]
    assert len(layout("{'antennas, terms': [[2, 1], [4, 2]]}").series) == 1


def test_a_coded_point_with_no_error_has_one_bound_and_shows_its_count(run_campaign):
    summary = run_campaign(
        "demo", "sweep={}", "snr_db=25", "precoder=thp", "code=1/2", "draws=3", lab="ideal"
    )
    [row], (headings, [cells]) = summary.rows, table(summary, wide=False)
    for name, count, figure in (("ber", "bits", curves.ber), ("bler", "blocks", curves.bler)):
        [axes] = figure(lay_out([summary])).axes
        [bound] = axes.lines[2].get_ydata()
        assert axes.get_title("right").endswith(f"no error in {row[count]:,} {count}")
        assert bound == row[f"{name}_high"] > 0.1  # three draws prove little
        assert cells[headings.index(name.upper())] == f"0 in {row[count]:,} (< {bound:.1e})"
