"""What any lab must do. `scripts/test --lab FILE` runs this on your own bench, and transmits."""

import pytest

from hil.radios.open import open_radio
from testbed.campaign.plan.library import load_lab, shipped
from testbed.campaign.radio.array_tasks import calibrate_lab
from testbed.campaign.radio.doctor import examine

SERVED = "emulated-pluto, taken for a real lab"


def pytest_generate_tests(metafunc):
    emulated = [name for name in shipped("lab") if name.startswith("emulated-")]
    emulated[emulated.index("emulated-pluto")] = SERVED
    slowest = emulated.index("emulated-adrv9009")  # other tests run campaigns on it by default
    emulated[slowest] = pytest.param(emulated[slowest], marks=pytest.mark.long)
    given = metafunc.config.getoption("--lab")
    metafunc.parametrize("source", [given] if given else emulated, indirect=True)


@pytest.fixture
def source(request, emulate, write):
    if request.param == SERVED:
        return str(write("lab.yaml", emulate("emulated-pluto").lab_file()))
    return request.param


def test_the_doctor_finds_nothing_wrong(source):
    findings = list(examine(load_lab(source)))
    assert [finding.text for finding in findings if finding.verdict == "FAIL"] == []
    assert any(finding.subject.startswith("level") for finding in findings)


def test_a_calibration_forms_a_beam_and_a_null(source):
    lab = load_lab(source)
    if lab.tx.elements == 1:
        pytest.skip("one element is no array")
    [result] = calibrate_lab([lab])
    found = result.sweep.verification
    assert found.array_gain_db == pytest.approx(found.ideal_gain_db, abs=0.5)
    assert found.null_depth_db > 20


def test_a_sounded_link_is_clean_and_leaves_the_radios_silent(source, run_campaign):
    lab = load_lab(source)
    room = (
        ["channel.users=", "users=1", "channel.paths=1"]
        if lab.channel == "air" and min(lab.tx.elements, len(lab.receivers)) < 2
        else []
    )
    [row] = run_campaign(
        "still-room", "precoder=thp-full", "snr_db=20", "draws=4", *room, lab=source
    ).rows
    assert row["lost_bursts"] == 0
    assert row["ber"] < 1e-3
    assert row["measured_snr_db"] > 19
    if lab.snr_method != "none":
        assert row["measured_snr_db"] < 21
    for spec in lab.tx.radios if lab.kind == "real" else ():
        with open_radio(spec, owns_transmitter=False) as radio:  # which only looks
            assert radio.readback(spec.ports[0], "out").gain_db == spec.board.min_tx_gain_db
