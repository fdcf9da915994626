"""Plug-ins are loaded by their content."""

import hashlib
import pickle
import shutil
import sys

import pytest
from support import run

import testbed
from testbed.campaign.plan.fingerprint import fingerprint_of
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.store.manifest import load_manifest, save_manifest
from testbed.plugins import PluginKind
from testbed.precoding import PRECODER

ONE_PATH = {"antennas": 1, "users": 1, "channel": {"users": [[{}]]}, "draws": 2, "frames": 1}
OWN = """
from dataclasses import dataclass
from testbed import Precoder
@dataclass
class Unused:
    size: "int"
class Own(Precoder):
    def precode(self, symbols, starts):
        {}
        return super().precode(SIGN * symbols, starts)
"""
# The plug-in's name, its files, and the file in which its sign is set.
FORMS = {
    "file": ("own.py:Own", {"own.py": OWN.format("SIGN = +1")}, "own.py"),
    "module": ("own:Own", {"own.py": OWN.format("SIGN = +1")}, "own.py"),
    "helper": (
        "deep/own.py:Own",
        {"deep/own.py": OWN.format("from signs import SIGN"), "deep/signs.py": "SIGN = +1"},
        "deep/signs.py",
    ),
    "package": (
        "kit:Own",
        {
            "kit/__init__.py": "from .own import Own",
            "kit/own.py": OWN.format("import kit.parts.signs as signs; SIGN = signs.SIGN"),
            "kit/parts/signs.py": "SIGN = +1",
        },
        "kit/parts/signs.py",
    ),
}


@pytest.fixture(params=FORMS)
def own(request, tmp_path, monkeypatch):
    """The plug-in's name, and the file to edit."""
    name, files, edited = FORMS[request.param]
    home = tmp_path / "home"
    for path, text in files.items():
        (home / path).parent.mkdir(parents=True, exist_ok=True)
        (home / path).write_text(text)
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home)
    return name, home / edited


def flip(file):
    file.write_text(file.read_text().replace("+1", "-1"))


def ber(name, out, **more):
    return testbed.run(ONE_PATH | {"precoder": name} | more, out=out, progress=False).rows[0]["ber"]


def test_an_edit_takes_effect_at_once_and_never_joins_the_old_run(own, tmp_path):
    name, file = own
    before = file.read_bytes()
    assert ber(name, tmp_path / "a") == 0
    flip(file)
    assert ber(name, tmp_path / "b") == 1
    with pytest.raises(testbed.InputError, match="the code of precoder has changed"):
        ber(name, tmp_path / "a", draws=3)
    [copy] = (tmp_path / "a/plugins").rglob(file.name)
    assert copy.read_bytes() == before


def test_a_name_takes_its_code_to_a_process_that_has_no_files(own, tmp_path):
    name, file = own
    flip(file)
    (tmp_path / "sent").write_bytes(pickle.dumps(load_plan({"precoder": name}).campaign))
    shutil.rmtree(tmp_path / "home")
    script = """if True:
        import pickle, numpy as np
        from testbed import ChannelPath, Downlink, Grid
        from testbed.precoding import PRECODER
        kind = PRECODER.find(pickle.load(open("sent", "rb")).precoder)
        link = Downlink(Grid(1, 1), 1, [[ChannelPath()]], kind)
        print(link.transmit(np.ones((1, 1, 1, 1))).real.item())"""
    result = run(sys.executable, "-c", script, cwd=tmp_path)
    assert result.stdout.strip() == "-1.0", result.stderr


def test_a_run_whose_fingerprint_saw_no_module_still_grows(own, tmp_path):
    name, _ = own
    ber(name, tmp_path / "a")
    manifest, plan = load_manifest(tmp_path / "a"), load_plan(ONE_PATH | {"precoder": name})
    manifest.fingerprint = fingerprint_of([], plan.points, shallow=True)
    save_manifest(tmp_path / "a", manifest)
    assert ber(name, tmp_path / "a", draws=3) == 0


def test_a_lone_file_is_known_by_its_sha256_and_a_library_by_its_name(write):
    file = write("own.py", OWN.format("SIGN = 1"))
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    assert PRECODER.read(f"{file}:Own").identity == f"{digest}:Own"
    name = "testbed.precoding.thp:Thp"
    assert PRECODER.read(name).identity == name
    assert PRECODER.find(name) is PRECODER.find("thp")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("class Own(dict):\n    1 / 0", r"own.py:2: ZeroDivisionError"),
        ("class Own(dict:", r"own.py: SyntaxError.*line 1"),
        ("import nothing_of_the_kind", r"own.py:1: ModuleNotFoundError"),
        ("raise SystemExit(3)", r"own.py:1: SystemExit"),
        ("class Own(list): pass", r"no subclass of testbed.dict named 'Own'"),
    ],
)
def test_a_broken_plug_in_of_any_kind_is_named_with_its_line(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        PluginKind("table", dict, {}).find(f"{write('own.py', text)}:Own")
