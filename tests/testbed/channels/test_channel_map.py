import numpy as np
import pytest

from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan
from testbed.campaign.store.records import SeenPath
from testbed.report.channel_map import PowerMaps
from testbed.report.details import transmitter


def level_db(maps, user, delay, doppler):
    row = np.searchsorted(maps.doppler_edges, doppler) - 1
    return maps.levels_db[user, row, np.searchsorted(maps.delay_edges, delay) - 1]


def test_powers_add_where_their_paths_lie_and_users_share_a_scale():
    first = [SeenPath(0, -1, -10, 0)] * 10 + [SeenPath(3, 2, -7, 0)]
    maps = PowerMaps.of([first, [SeenPath(1, 0.3, -20, 0)]])
    places = (0, 0, -1), (0, 3, 2), (1, 1, 0.3), (1, 0, -1)
    levels_db = [level_db(maps, *place) for place in places]
    assert levels_db == pytest.approx([0, -7, -20, -35], abs=0.01)


@pytest.mark.parametrize(
    ("channel", "users", "maps"),
    [("{paths: 3}", 2, 0), ("{profile: epa, speed: 0, delay_spread: 0}", 2, 2)],
)
def test_only_a_dense_channel_is_drawn_as_maps(channel, users, maps, write, tmp_path):
    campaign = write("c.yaml", f"channel: {channel}\nusers: {users}\nprecoder: rzf\ndraws: 1\n")
    summary = run_plan(load_plan(campaign, None, []), tmp_path / "run", workers=1)
    figure = transmitter(summary.snapshots[0])
    assert sum(len(axes.images) for axes in figure.axes) == maps
