"""Programs that were written against an earlier release."""

import importlib
from functools import partial

import pytest

from testbed.aliases import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_offers_the_very_objects_of_its_new_home(old):
    module = importlib.import_module(f"testbed.{old}")
    home = importlib.import_module(f"testbed.{MOVED[old].split()[0]}")
    own = {k: v for k, v in vars(home).items() if getattr(v, "__module__", "") == home.__name__}
    assert all(getattr(module, name) is own[name] for name in own if name[0] != "_")
    with pytest.raises(AttributeError, match=f"testbed.{old}"):
        module.nothing  # noqa: B018


@pytest.mark.parametrize("csi", ["known", "sounded"])
def test_the_first_releases_couriers_still_deliver(csi):
    from testbed.campaign.radio.csi import learn_channel
    from testbed.campaign.radio.exchange import Exchange
    from testbed.campaign.radio.parcels import data_parcel, synchronised_link

    from testbed.campaign.plan import load_plan
    from testbed.campaign.radio.array_keeper import ArrayKeeper
    from testbed.campaign.radio.run import controller_for

    [point] = load_plan("demo", None, ["sweep=", f"csi={csi}", "frames=2"]).points
    with controller_for([point], "old") as controller:
        keeper, exchange = ArrayKeeper(controller, lambda *_: None), Exchange(controller, 1)
        keeper.set_up(point)
        tallies = [
            user.tally for user in exchange.measure(point, 0, keeper.calibration).result.users
        ]
        courier = exchange.courier(point, 1, keeper.calibration)
        link = synchronised_link(point, 1, learn_channel(courier))
        receipt = courier.deliver(partial(data_parcel, courier, link, 1))
    tallies += [reply.message.outcome.tally for reply in receipt.replies]
    assert [(tally.bits > 1000, tally.bit_errors) for tally in tallies] == [(True, 0)] * 4
