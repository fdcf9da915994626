"""The package as installed, away from the checkout."""

import os
import shutil
import sys

import pytest
from support import COMMAND, ROOT, read_csv, run

QUICK = ["--no-report", "--set", "draws=1", "--set", "snr_db=25"]


def uv(*arguments):
    options = "--offline", "--no-build-isolation", "--no-cache", "--python", sys.executable
    result = run(sys.executable, "-m", "uv", *arguments, *options)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_from_an_installation_that_cannot_be_written(tmp_path, origin):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "tests")
    )
    if origin == "wheel":
        uv("build", "--wheel", source, "--out-dir", tmp_path)
        [package] = tmp_path.glob("*.whl")
    else:
        for step in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m all",
        ):
            assert run("git", *step.split(), cwd=source).returncode == 0
        package = f"git+{source.as_uri()}"
    uv("pip", "install", "--no-deps", "--target", site, package)
    # Permissions do not stop root, but a file in the place of each cache folder does.
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    away = {
        "PYTHONPATH": str(site),
        "HOME": os.devnull,
        "XDG_CACHE_HOME": os.devnull,
        "TMPDIR": str(tmp_path),
    }
    assert run(
        sys.executable, "-P", "-c", "import testbed; print(testbed.__file__)", **away
    ).stdout.startswith(str(site))
    assert (site / "testbed/report/templates/report.html").exists()

    def demo(out):
        command = site / "bin/testbed", "run", "demo", "--lab", "ideal", "--out", out, *QUICK
        result = run(*command, cwd=tmp_path, NUMBA_DEBUG_CACHE="1", **away)
        assert read_csv(tmp_path / out / "results.csv")[1]["ber"] == "0", result.stderr
        return result.stdout

    assert "data saved" in demo("first")
    assert "data saved" not in demo("second")  # compiled once


def test_without_libiio_the_ideal_lab_works_and_others_say_what_to_install(write, tmp_path):
    write(
        "hide/sitecustomize.py",
        "import ctypes.util\nctypes.util.find_library = lambda name: None\n",
    )

    def demo(lab):
        command = *COMMAND, "run", "demo", "--lab", lab, "--out", tmp_path / lab, *QUICK
        return run(*command, PYTHONPATH=str(tmp_path / "hide"))

    assert demo("ideal").returncode == 0
    refused = demo("emulated-pluto")
    assert refused.returncode == 3
    assert "apt-get install libiio0" in refused.stderr
    assert "Traceback" not in refused.stderr
