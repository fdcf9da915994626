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


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {
            key
            for name, field in kind.model_fields.items()
            for key in {name, *keys(field.annotation)}
        }
    return {key for inner in get_args(kind) for key in keys(inner)}


def test_every_key_and_column_is_documented():
    quoted = " ".join(re.findall(r"`([^`\n]+)`", "".join(page.read_text() for page in PAGES)))
    assert {*keys(Campaign), *keys(Lab), *METRICS} - set(re.findall(r"\w+", quoted)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in {heading.lower().replace(" ", "-") for heading in headings}
