"""The commands that deal with a lab's equipment."""

import pickle
import threading
from pathlib import Path
from typing import Annotated

import typer

from hil.errors import InputError
from testbed.cli.console import Status, reporting_failures, say
from testbed.cli.options import LabArgument, OptionalLab, RequiredLab, Settings, examples

app = typer.Typer()

_DEFAULT_NODE = "tcp://127.0.0.1:5600"


@app.command(
    epilog=examples("doctor", "doctor --lab bench.yaml", "doctor --lab bench.yaml --out report")
)
def doctor(
    lab: OptionalLab = None,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Save the boards' contexts, read-backs and captures, and a lab to emulate them.",
        ),
    ] = None,
) -> None:
    """Check libraries, radios, links, nodes, levels and wiring. With a lab, this transmits."""
    with reporting_failures():
        from testbed.campaign.plan.library import load_lab
        from testbed.campaign.radio.doctor import examine
        from testbed.campaign.radio.evidence import Evidence, make_folder, save_evidence

        loaded = load_lab(lab, settings) if lab else None
        if out and (loaded is None or loaded.kind == "ideal"):
            raise InputError("--out: needs a --lab that has radios")
        if out:
            make_folder(out)
        findings, evidence = [], Evidence() if out else None
        for finding in examine(loaded, evidence):
            say(str(finding))
            findings.append(finding)
        if out and loaded and evidence:
            save_evidence(out, loaded, findings, evidence)
            say(f"Saved to {out}; `testbed emulate {out / 'lab.yaml'}` serves these boards.")
        if any(finding.verdict == "FAIL" for finding in findings):
            raise typer.Exit(Status.EQUIPMENT_FAILED)


@app.command(
    epilog=examples("emulate emulated-pluto", "emulate bench.yaml --write-lab rehearsal.yaml")
)
def emulate(
    lab: LabArgument,
    port: Annotated[
        int, typer.Option(min=0, max=65400, help="The first radio's port. 0 takes free ones.")
    ] = 0,
    write_lab: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write a lab file that uses these radios as if they were real."
        ),
    ] = None,
    settings: Settings = None,
) -> None:
    """Serve a lab's radios on loopback until stopped. First prints NAME MODEL URI for each."""
    with reporting_failures():
        from hil.emulator.service import Emulator
        from hil.files.atomic import write_atomically
        from testbed.campaign.plan.library import load_lab, locate

        if write_lab and write_lab.exists() and write_lab.samefile(locate("lab", lab)):
            raise InputError(f"{write_lab}: is the lab being emulated; choose another --write-lab")
        with Emulator(load_lab(lab, settings), port) as emulator:
            if write_lab:
                write_atomically(write_lab, emulator.lab_file())
            say(emulator.announcement())
            threading.Event().wait()


@app.command(
    epilog=examples(
        "receiver --lab bench.yaml --name rx1",
        "receiver --lab bench.yaml --name rx1 --bind tcp://0.0.0.0:5600",
    )
)
def receiver(
    lab: RequiredLab,
    name: Annotated[str, typer.Option(help="One of the lab's receivers.")],
    bind: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help=f"Default: its `node`, or {_DEFAULT_NODE}. Beyond loopback it needs keys.",
        ),
    ] = None,
    uri: Annotated[str | None, typer.Option(help="Its radio, in place of the lab file's.")] = None,
    settings: Settings = None,
    plugin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py:CLASS", help="A waveform, estimator or detector that it may run."
        ),
    ] = None,
    handed: Annotated[Path | None, typer.Option(hidden=True)] = None,  # by our own controller
) -> None:
    """Be a receiver node until stopped. First prints NAME MODEL ADDRESS."""
    with reporting_failures():
        from hil.files.spelling import suggest
        from hil.lab.schema import explicit_uri
        from testbed.campaign.plan.library import load_lab
        from testbed.nodes.receiver import serve
        from testbed.receiving.chain import read_plugin

        loaded = load_lab(lab, settings)
        names = [spec.name for spec in loaded.receivers]
        if name not in names:
            raise InputError(f"--name: {lab} has no receiver {name!r}; {suggest(name, names)}")
        spec = loaded.receiver(name)
        if not (uri or spec.uri):
            raise InputError(
                f"{lab}: {name} has no uri; give --uri one that `testbed emulate` printed"
            )
        try:
            spec = spec.model_copy(update={"uri": explicit_uri(uri or str(spec.uri))})
        except ValueError as error:
            raise InputError(f"--uri: {error}") from None
        plugins = pickle.loads(handed.read_bytes()) if handed else []
        try:
            plugins += [read_plugin(name) for name in plugin or []]
        except ValueError as error:
            raise InputError(f"--plugin: {error}") from None
        serve(loaded, spec, bind or spec.node or _DEFAULT_NODE, plugins)


@app.command(epilog=examples("keys keys"))
def keys(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Make the CurveZMQ keys that nodes on other hosts need."""
    with reporting_failures():
        from hil.link.keys import create_keys

        create_keys(folder)
        say(f"Made keys in {folder}. Set `keys:` in the lab file to that folder, and give each")
        say("node's host a copy without controller.key_secret.")
