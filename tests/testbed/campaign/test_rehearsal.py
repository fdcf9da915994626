"""An emulated twin takes the path of its real lab."""

import pytest

from testbed.campaign.plan.library import load_lab
from testbed.campaign.plan.loading import load_plan

REAL_LABS = "pluto", "pluto-array", "adrv9009", "loopback"


def paths(campaign, lab, *settings):
    return [
        (point.streams, point.lab.snr_method, point.campaign.csi, point.sounding, point.layout)
        for point in load_plan(campaign, lab, settings).points
    ]


@pytest.mark.parametrize("lab", REAL_LABS)
@pytest.mark.parametrize(
    "settings",
    [[], ["csi=known"], ["channel={max_doppler: 0}"]],
    ids=["sounded", "known", "random and sounded"],
)
def test_a_twin_streams_sounds_and_sets_the_snr_as_its_real_lab_does(lab, settings):
    real = paths("still-room", lab, *settings)
    assert paths("still-room", f"emulated-{lab}", *settings) == real
    assert paths("still-room", lab, "lab.kind=emulated", *settings) == real


@pytest.mark.parametrize("name", REAL_LABS)
def test_a_twin_has_the_equipment_of_its_real_lab(name):
    def equipment(lab):
        radios = {"__all__": {"uri", "channels", "distance_m"}}
        own = dict.fromkeys(("name", "kind", "snr_control", "emulation"), True)
        return lab.model_dump(
            exclude=own | {"transmitter": {"radios": radios}, "receivers": radios}
        )

    # A real ADRV9009 keeps the rate that it boots with, and its twin has to be given one.
    booted = ["receivers.0.sample_rate_hz=245.76 MS/s"] if name == "adrv9009" else []
    assert equipment(load_lab(f"emulated-{name}")) == equipment(load_lab(name, booted))


@pytest.mark.parametrize(
    ("campaign", "setting"),
    [
        ("demo", "csi=known"),
        ("demo", "sweep={csi: [known, sounded]}"),
        ("still-room", "lab.snr_control=channel"),
        ("still-room", "lab.emulation.rehearsal=false"),
    ],
)
def test_what_is_no_rehearsal_gets_its_noise_from_the_air_at_every_point(campaign, setting):
    found = paths(campaign, "emulated-pluto", setting)
    assert {path[1] for path in found} == {"channel"}
    assert campaign == "demo" or not any(path[0] for path in found)
