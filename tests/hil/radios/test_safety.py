import signal
import time

import pytest
from support import emulated_rig, journalled, sets, started, transmit_gains, wait_until

from hil import signals
from hil.errors import SetupError
from hil.signals import terminate_like_interrupt, uninterrupted


def test_full_attenuation_after_a_normal_end_and_after_an_exception():
    with emulated_rig("emulated-adrv9009") as (_, emulator):
        assert transmit_gains(emulator) == {-20}
    assert transmit_gains(emulator) == {-41.95}
    with pytest.raises(KeyError), emulated_rig("emulated-pluto-array") as (_, emulator):
        raise KeyError
    assert transmit_gains(emulator) == {-89.75}


def test_a_retune_cannot_pass_the_cap():
    with emulated_rig("emulated-pluto") as (rig, emulator):
        louder = rig.lab.tx.model_copy(update={"gain_db": 0, "max_gain_db": 0})
        with pytest.raises(SetupError, match="power cap"):
            rig.array.tune(rig.lab.model_copy(update={"transmitter": louder}))
        assert transmit_gains(emulator) == {-20}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_full_attenuation_after_a_signal(number, emulate, write, tmp_path):
    emulator, out = emulate("emulated-loopback"), tmp_path / "run"
    lab = write("lab.yaml", emulator.lab_file())
    # A shell's & ignores it.
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with started("run", "demo", "--lab", lab, "--out", out, *sets("draws=9999"), **heed) as process:
        wait_until(lambda: journalled(out))
        assert transmit_gains(emulator) == {-20}
        process.send_signal(number)
        assert process.wait(60) == 130
    assert transmit_gains(emulator) == {-89.75}
    assert (out / "results.csv").exists()


def test_a_signal_waits_for_the_radios_to_be_silenced():
    steps = []
    previous = signal.signal(signal.SIGTERM, lambda *_: steps.append("signal"))
    with uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        steps.append("silenced")
    signal.signal(signal.SIGTERM, previous)
    assert steps == ["silenced", "signal"]


@pytest.mark.parametrize("stalls", [[], [0.2]], ids=["idle host", "busy host"])
def test_a_signal_that_lands_in_a_finaliser_is_not_lost(monkeypatch, stalls):
    stalls, send = list(stalls), signals._terminate_soon

    def send_and_stall():
        send()
        time.sleep(stalls.pop() if stalls else 0)

    monkeypatch.setattr(signals, "_terminate_soon", send_and_stall)

    class Buffer:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt), terminate_like_interrupt():  # noqa: PT012
        Buffer()
        wait_until(lambda: False, 10)
