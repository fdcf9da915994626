"""What the doctor found at a bench, and the folder in which someone else can try that bench."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import yaml

from hil.errors import InputError
from hil.files.atomic import write_atomically
from hil.lab import Lab
from hil.radios.protocol import Capture, Readback
from testbed.campaign.store.recordings import save_recording
from testbed.campaign.store.records import Recording


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str

    def __str__(self) -> str:
        return f"{self.verdict:4}  {self.subject}: {self.text}"


@dataclass
class Evidence:
    """By radio. A check that fails leaves out what the later ones would have added."""

    contexts: dict[str, bytes] = field(default_factory=dict)  # as found, with their values
    link_rates_hz: dict[str, float] = field(default_factory=dict)
    captures: dict[str, Capture] = field(default_factory=dict)  # of the calibration's test signal
    offsets_ppm: dict[str, float] = field(default_factory=dict)  # of the transmitter's clock
    readbacks: dict[str, list[Readback]] = field(default_factory=dict)  # by role


def make_folder(folder: Path) -> None:
    """An earlier report may be the only record of a fault, so nothing is written over."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be a folder: {error.strerror}") from None
    if any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty; choose another --out")


def save_evidence(folder: Path, lab: Lab, findings: Sequence[Finding], evidence: Evidence) -> None:
    write_atomically(folder / "findings.txt", "".join(f"{finding}\n" for finding in findings))
    readbacks = {role: list(map(asdict, own)) for role, own in evidence.readbacks.items()}
    measured = {"link_rates_hz": evidence.link_rates_hz, "offsets_ppm": evidence.offsets_ppm}
    write_atomically(folder / "readbacks.json", json.dumps(readbacks | measured, indent=2) + "\n")
    for name, xml in evidence.contexts.items():
        write_atomically(folder / _context_file(name), xml)
    for name, heard in evidence.captures.items():
        recording = Recording(name, heard.words, heard.sample_rate_hz, heard.lo_hz, bits=heard.bits)
        description = (
            f"{lab.name}: every element's test signal at {name}, gain {heard.gain_db:g} dB"
        )
        save_recording(folder / "captures" / _stem(name), recording, description)
    content = _emulated_lab(lab, evidence, folder)
    write_atomically(
        folder / "lab.yaml", yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
    )


def _emulated_lab(lab: Lab, evidence: Evidence, folder: Path) -> dict[str, Any]:
    """The lab with its boards' contexts, links and clocks, and nothing from outside `folder`."""
    left_out: dict[str, Any] = {"kind": True, "keys": True, "calibration": {"fixtures"}}
    content = lab.model_dump(mode="json", exclude_defaults=True, exclude=left_out)
    for radio in (*content["transmitter"]["radios"], *content["receivers"]):
        for key in ("uri", "node"):
            radio.pop(key, None)
        if (profile := Path(radio.pop("profile", ""))).is_file():
            radio["profile"] = f"{_stem(radio['name'])}-profile.txt"
            shutil.copyfile(profile, folder / radio["profile"])
    emulation = content.setdefault("emulation", {})
    emulation["rehearsal"] = True
    emulation["contexts"] = {name: _context_file(name) for name in evidence.contexts}
    plutos = [name for name, spec in lab.radios.items() if spec.model.startswith("pluto")]
    if rates_hz := [hertz for name, hertz in evidence.link_rates_hz.items() if name in plutos]:
        emulation["usb_rate_hz"] = round(min(rates_hz), -4)
    if evidence.offsets_ppm:
        clocks = {name: round(-ppm, 2) for name, ppm in evidence.offsets_ppm.items()}
        emulation["clock_ppm"] = clocks | {lab.tx.radios[0].name: 0}
    return {"name": lab.name, "kind": "emulated"} | content


def _context_file(radio: str) -> str:
    return f"contexts/{_stem(radio)}.xml"


def _stem(radio: str) -> str:
    """A radio's name may hold anything."""
    return quote(radio, safe="").replace(".", "%2E")
