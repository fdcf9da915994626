"""The manual, followed to the letter in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel
from support import ROOT, read_csv

from hil.lab import Lab
from testbed.campaign.plan.schema import Campaign
from testbed.campaign.store.results import METRICS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """(language, code) of each block that no comment marks as beyond a test's reach."""
    found = re.findall(r"(<!--[^\n]*-->\n)?```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)
    return [(language, code) for comment, language, code in found if not comment]


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if p.stem == "python" or "sh" in dict(blocks(p))],
    ids=lambda p: p.stem,
)
def test_the_commands_work(page, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, code in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            (tmp_path / named[1]).write_text(code)
        elif runner := {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}.get(language):
            result = subprocess.run(
                [*runner, code],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert result.returncode == 0, code + result.stdout + result.stderr


@pytest.mark.skipif(Path(sys.prefix) != ROOT / ".venv", reason="it would install; use scripts/test")
def test_the_readmes_first_command_runs_the_demo(tmp_path):
    assert blocks(PAGES[0])[0][1].startswith("scripts/run")
    subprocess.run([ROOT / "scripts/run"], cwd=tmp_path, check=True, capture_output=True)
    [out] = tmp_path.glob("runs/demo-*")
    assert {row["radios"] for row in read_csv(out / "results.csv")} == {"emulated"}
    assert (out / "report.html").exists()


def keys(kind, prefix=""):
    """Every key of a file, with its dots, and its field."""
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        return {key: own for inner in get_args(kind) for key, own in keys(inner, prefix).items()}
    found = {}
    for name, field in kind.model_fields.items():
        found |= {prefix + name: field} | keys(field.annotation, f"{prefix}{name}.")
    return found


def test_every_key_and_column_is_documented():
    quoted = " ".join(re.findall(r"`([^`\n]+)`", "".join(page.read_text() for page in PAGES)))
    names = {key.rpartition(".")[2] for key in keys(Campaign) | keys(Lab)}
    columns = {re.sub("_(low|high)$", "", name) for name in METRICS}
    assert (names | columns) - set(re.findall(r"\w+", quoted)) == set()


def tabled_keys():
    """(page, key, default) from every table whose heading is `Key…`, then `Default`."""
    heading = r"(?m)^\| Key(?: under [^`|]*`([\w.]+)`|( of a radio))? \| Default .*\n.*\n"
    tables = heading + r"((?:\|.*\n)+)"
    for page in PAGES:
        for parent, radio, rows in re.findall(tables, page.read_text()):
            parent = "receivers|transmitter.radios" if radio else parent
            for names, defaults in re.findall(r"(?m)^\|(.*?)\|(.*?)\|", rows):
                names, defaults = re.findall(r"`([\w.]+)`", names), defaults.strip().split(", ")
                for place, name in enumerate(names):
                    default = defaults[place] if len(defaults) == len(names) else ""
                    yield page.stem, f"({parent}).{name}" if parent else name, default.strip("`")


def test_the_tables_of_keys_are_true_to_the_schema():
    compared = 0
    for page, pattern, written in tabled_keys():
        fields = keys(Lab if page in ("lab", "emulator", "calibration") else Campaign)
        found = [field for key, field in fields.items() if re.fullmatch(pattern, key)]
        assert found or "precoder_options" in pattern, f"{page}: no such key: {pattern}"
        default = found[0].default if found else None
        if isinstance(default, str | bool) and default and re.fullmatch(r"[\w-]+", written):
            assert written == str(default).lower(), pattern
        elif type(default) in (int, float) and re.fullmatch(r"−?[\d.]+", written):
            assert float(written.replace("−", "-")) == default, pattern
        else:
            continue
        compared += 1
    assert compared > 40


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES[1:]) <= 25_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in {heading.lower().replace(" ", "-") for heading in headings}
