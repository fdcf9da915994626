"""The commands that set up a folder to work in."""

import json
import re
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.console import reporting_failures, say
from testbed.cli.options import examples

app = typer.Typer()

_COPIED = ".yaml", ".yml", ".py", ".ipynb"


class FileKind(StrEnum):
    CAMPAIGN = "campaign"
    LAB = "lab"
    CALIBRATION = "calibration"


@app.command(epilog=examples("init", "init my-lab"))
def init(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path()) -> None:
    """Copy the shipped labs, campaigns and examples, to edit. Existing files are left alone."""
    with reporting_failures():
        from hil.files.atomic import write_atomically
        from testbed.campaign.plan.library import CONFIGS

        contents = {Path("schemas", f"{kind}.json"): _schema(kind) for kind in FileKind}
        for source in sorted(path for path in CONFIGS.glob("*/*") if path.suffix in _COPIED):
            text, kind = source.read_text("utf-8"), source.parent.name.removesuffix("s")
            if source.suffix == ".yaml" and kind in ("lab", "campaign"):
                text = f"# yaml-language-server: $schema=../schemas/{kind}.json\n{text}"
            # A copied campaign uses the copied lab, so that editing either has an effect.
            contents[source.relative_to(CONFIGS)] = re.sub(
                r"(?m)^lab: ([\w-]+)$", r"lab: ../labs/\1.yaml", text
            )
        new = [path for path in contents if not (folder / path).exists()]
        for path in new:
            write_atomically(folder / path, contents[path])
        kept = len(contents) - len(new)
        say(f"Wrote {len(new)} files to {folder}, and left {kept} that were there.")
        say(f"Next: testbed run {shlex.quote(str(folder / 'campaigns' / 'demo.yaml'))}")


@app.command(epilog=examples("schema campaign > campaign.json"))
def schema(kind: FileKind) -> None:
    """Print the JSON Schema of a kind of file, for editors."""
    with reporting_failures():
        say(_schema(kind))


def _schema(kind: FileKind) -> str:
    from calibration.record import CalibrationFile
    from hil.lab import Lab
    from testbed.campaign.plan.schema import Campaign

    models: dict[str, type[Campaign | Lab | CalibrationFile]] = {
        "campaign": Campaign,
        "lab": Lab,
        "calibration": CalibrationFile,
    }
    content = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **models[kind].model_json_schema(),
        "patternProperties": {"^x-": {}},  # these hold anchors
    }
    return json.dumps(content, indent=2)
