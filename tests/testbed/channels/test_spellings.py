"""One reader lies under tables of paths and of phases, so each spelling must serve for both."""

import numpy as np
import openpyxl
import pytest

from calibration.table import read_table
from testbed.channels.files import read_paths
from testbed.channels.reading.context import Context

GAINS = np.array([1, 10 ** (-1.5 / 20) * np.exp(1j * np.radians(-63.5)), 10 ** (2.5 / 20) * 1j])
PLAIN = "Phase (deg),Gain (dB)\n0,0\n-63.5,-1.5\n90,2.5"


def pairs(heading, pattern, values=GAINS):
    return "\n".join([heading, *map(pattern.format, values)])


SPELLINGS = {
    "plain": PLAIN,
    "capitals": PLAIN.upper(),
    "camel case": PLAIN.replace("Phase (deg),Gain (dB)", "phaseDeg,gaindB"),
    "German": PLAIN.replace("deg", "Grad").replace("Gain", "Pegel"),
    "Chinese": PLAIN.replace("Phase (deg),Gain (dB)", "相位（度）,增益（dB）"),
    "full-width digits": PLAIN.replace("90", "\uff19\uff10"),
    "a typeset minus": PLAIN.replace("-", "−"),
    "exponents": PLAIN.replace("90", "+9.0E+01"),
    "units in the cells": "phase,gain\n0°,0 dB\n-63.5°,-1.5 dB\n90°,2.5 dB",
    "a row of units": PLAIN.replace(" (deg),Gain (dB)", ",Gain\n[deg],[dB]"),
    "a loss": "Phase (deg),Loss (dB)\n0,10\n-63.5,11.5\n90,7.5",
    "radians and milliwatts": "\n".join(
        ["arg [rad],Power [mW]", *(f"{np.angle(g)},{abs(g) ** 2}" for g in GAINS)]
    ),
    "parts": pairs("I,Q", "{0.real},{0.imag}"),
    "MATLAB's complex": pairs("gain", "{0.real} + {0.imag}i").replace("+ -", "- "),
    "NumPy's complex": pairs("gain", "({0.real}{0.imag:+}j)"),
}


def workbook(path, text):
    book = openpyxl.Workbook()
    for line in ["Measured on Tuesday", "", *text.split("\n")]:
        book.active.append(["", *line.replace("90", "90\u00a0").split(",")])
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


def saved(change, encoding="utf-8"):
    def save(path, text):
        path.write_bytes(change(text).encode(encoding))
        return path

    return save


def with_notes(text):
    header, first, *rest = text.split("\n")
    return "\n".join([f'{header},"Note\nby"', f'{first},"two\nlines"', rest[0], f"{rest[1]},a;b"])


LAYOUTS = {
    "semicolons and decimal commas": saved(lambda t: t.replace(",", ";").replace(".", ",")),
    "Excel's Unicode text": saved(lambda t: t.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
    "a mark and sep=": saved(lambda t: f"sep=,\n{t}\n,,,\n", "utf-8-sig"),
    "spaces": saved(lambda t: t.replace(",", "   ")),
    "Markdown": saved(lambda t: "| " + t.replace(",", " | ").replace("\n", " |\n| ") + " |"),
    "quotes": saved(lambda t: '"' + t.replace(",", '","').replace("\n", '"\n"') + '"'),
    "a title and comments": saved(lambda t: f"Measured on Tuesday\n\n# second try\n{t}\n# the end"),
    "cells of several lines": saved(with_notes),
    "a workbook": workbook,
}


def as_phases(save, path, text):
    elements = read_table(save(path, text)).calibration.elements
    return np.array(
        [10 ** (e.gain_db / 20) * np.exp(1j * np.radians(e.phase_deg)) for e in elements]
    )


def as_paths(save, path, text):
    header, *rows = text.split("\n")
    more = ["-,-"] * (len(rows) - 3) + ["0,10", "100,20", "200,30"]
    lines = map(",".join, zip([header, *rows], ["delay_ns,angle_deg", *more], strict=True))
    table = read_paths(save(path, "\n".join(lines)), Context(2.4e9, 625e3, 512, 16))
    assert table.delays_s * 1e9 == pytest.approx([0, 100, 200])
    return table.gains[:, 0] / table.gains[0, 0]


@pytest.mark.parametrize("kind", [as_phases, as_paths])
@pytest.mark.parametrize("name", [*SPELLINGS, *LAYOUTS])
def test_both_kinds_of_table_read_it(kind, name, tmp_path):
    found = kind(LAYOUTS.get(name, saved(str)), tmp_path / "a.csv", SPELLINGS.get(name, PLAIN))
    assert found == pytest.approx(GAINS, abs=1e-6)
