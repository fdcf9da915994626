"""A run's results as CSV, as MATLAB's .mat, and as JUnit XML."""

import csv
import io
import math
import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from hil.files.atomic import replacing, write_atomically
from testbed.campaign.store.records import Value
from testbed.campaign.store.summary import Row, Summary


def write_tables(folder: Path, summary: Summary) -> None:
    write_atomically(folder / "results.csv", as_csv(summary.rows))
    write_atomically(folder / "results-by-user.csv", as_csv(summary.user_rows))
    structs = {"results": _struct(summary.rows), "by_user": _struct(summary.user_rows)}
    with replacing(folder / "results.mat") as draft:
        scipy.io.savemat(
            str(draft), structs, appendmat=False, long_field_names=True, oned_as="column"
        )
    if summary.manifest.limits:
        write_atomically(folder / "junit.xml", _junit(summary))
    else:
        (folder / "junit.xml").unlink(missing_ok=True)


def _cell(value: Value) -> Value:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if re.match(r"\s*[=+\-@]|[\t\r]", value) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    return value


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue()


def _struct(rows: list[Row]) -> dict[str, Any]:
    """Columns of equal length, so that `struct2table` takes it."""
    fields = {}
    for name in rows[0]:
        values = [row[name] for row in rows]
        if any(isinstance(value, str) for value in values):
            column = np.array(list(map(str, values)), dtype=object)
        else:
            column = np.array(values, dtype=float)
        fields[re.sub(r"[^A-Za-z0-9]", "_", name)[:63]] = column
    return fields


def _junit(summary: Summary) -> bytes:
    def text(value: str) -> str:
        return re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "?", value)  # XML cannot hold these

    verdicts, name = summary.verdicts, text(summary.manifest.name)
    root = ElementTree.Element("testsuites")
    failures = sum(not verdict.passed for verdict in verdicts)
    suite = ElementTree.SubElement(
        root, "testsuite", name=name, tests=str(len(verdicts)), failures=str(failures)
    )
    for verdict in verdicts:
        case = ElementTree.SubElement(
            suite, "testcase", classname=name, name=text(f"{verdict.limit} at {verdict.point}")
        )
        if not verdict.passed:
            ElementTree.SubElement(case, "failure", message=f"measured {verdict.value:g}")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
