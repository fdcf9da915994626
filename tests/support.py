"""Running the product as a user does, and a bench for tests below the nodes."""

import csv
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from typer.testing import CliRunner

from calibration.rig import Rig
from hil.array import TransmitArray
from hil.bench import with_uris
from hil.emulator.service import Emulator
from hil.radios.level import adjust_gain
from hil.radios.open import open_radio
from hil.radios.protocol import Tuning
from testbed.campaign.plan.library import load_lab
from testbed.cli.app import app

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-P", "-m", "testbed"]

# Four users on eight antennas. Each has an echo along the next one's beam, and a stray one.
FOUR_USERS = "channel.users=" + str(
    [
        [
            {"delay": user, "doppler": 2 - user, "angle_deg": angle},
            {
                "gain_db": -3,
                "phase_deg": 70 * user,
                "delay": 5 - user,
                "doppler": 3 * user - 5,
                "angle_deg": other,
            },
            {"gain_db": -16, "delay": 4, "doppler": 7 - 4 * user, "angle_deg": 0.8 * angle},
        ]
        for user, (angle, other) in enumerate(
            [(-48.6, -14.5), (-14.5, 14.5), (14.5, 48.6), (48.6, -48.6)]
        )
    ]
)


def cli(*arguments):
    """In this process. `.output` holds both streams."""
    return CliRunner().invoke(app, list(map(str, arguments)))


def run(*command, cwd=None, **environment):
    """In a process of its own, with these variables added."""
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@contextmanager
def started(*arguments, **options):
    """A real process, ended when the block is."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return result


def journalled(folder):
    """The (point, draw) pairs in a run's journal, read without the package."""
    uri = f"file:{folder}/journal.sqlite?mode=ro"
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(uri, uri=True)) as database:
        return database.execute("SELECT point, draw FROM draws ORDER BY point, draw").fetchall()
    return []


def alive(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if running(process)]


def snr_for_ber(rows, target=1e-3):
    """Where a curve crosses the target, by interpolation."""
    logs = np.log([max(row["ber"], 1e-9) for row in rows])
    assert logs[0] > np.log(target) > logs[-1], "the sweep does not bracket the target"
    return float(np.interp(-np.log(target), -logs, [row["snr_db"] for row in rows]))


@contextmanager
def emulated_rig(name, *settings):
    """(rig, emulator), with the production drivers and no nodes."""
    lab = load_lab(name, list(settings))
    with ExitStack() as stack:
        emulator = stack.enter_context(Emulator(lab))
        lab = with_uris(lab, emulator.uris)
        array, radios = stack.enter_context(TransmitArray(lab)), {}

        def capture(name, samples):
            spec = lab.receiver(name)
            if name not in radios:
                radios[name] = stack.enter_context(open_radio(spec))
                gain_db = 15 if spec.gain_db is None else spec.gain_db
                radios[name].tune_receiver(Tuning(lab.lo_hz, lab.receive_rate_hz(spec), gain_db), 0)
            while True:
                heard = radios[name].capture(samples)
                if spec.gain_db is not None or not adjust_gain(radios[name], heard):
                    return heard

        yield Rig(array, capture), emulator


def transmit_gains(emulator):
    """Of every channel of every transmit board, as the emulator has them."""
    boards = [emulator.world.boards[spec.name] for spec in emulator.world.lab.tx.radios]
    return {board.gain_db(port, "out") for board in boards for port in range(board.model.channels)}
