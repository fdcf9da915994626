"""Drawing the rays of a standard profile, as the linear array sees them."""

from dataclasses import dataclass

import numpy as np

from hil.numeric import Complex, Integers, Real, turn
from testbed.channels.standards import RAY_OFFSETS, Profile, ProfileName, find_profile
from testbed.phy.channel import ChannelPath
from testbed.phy.random_channel import ChannelModel

_DIRECT_DOPPLER = 0.7  # a TDL's line of sight, as a share of the largest Doppler


@dataclass(frozen=True)
class ProfileModel:
    """A profile on a grid: `delay_spread` and `max_doppler` are in bins.

    Each user has its own bearing from the array and its own heading, and unit mean power.
    Antennas are isotropic, with one polarisation.

    >>> model = ProfileModel("cdl-c", delay_spread=0.2, max_doppler=0.25)
    >>> [len(rays) for rays in model.draw(np.random.default_rng(1), users=2, antennas=8)]
    [480, 480]
    """

    profile: ProfileName
    delay_spread: float
    max_doppler: float
    angle_spread_deg: float = 10.0  # RMS, about the bearing; a CDL has its own angles
    max_angle_deg: float = ChannelModel.max_angle_deg  # of a bearing
    max_correlation: float = ChannelModel.max_correlation  # between beams at two users' bearings
    rays: int = len(RAY_OFFSETS)  # in a cluster; fewer than the standard's are its innermost
    turns: int = 0  # new headings that each user has taken; only the Dopplers depend on it

    @property
    def max_delay(self) -> float:
        return float(find_profile(self.profile).delays.max() * self.delay_spread)

    def draw(
        self, rng: np.random.Generator, users: int, antennas: int, spacing: float = 0.5
    ) -> list[list[ChannelPath]]:
        """A group of users, each with its rays in the order of the standard's table."""
        # Separate streams, so that changing the array changes the bearings and not the fading.
        fading, placing, turning = rng.spawn(3)
        group = ChannelModel(
            paths=1, max_angle_deg=self.max_angle_deg, max_correlation=self.max_correlation
        )
        bearings_deg = group.beam_angles(placing, users, antennas, spacing)
        turned = turning.uniform(0, 2 * np.pi, (self.turns, users)).sum(axis=0)
        return [self._user(fading, *own) for own in zip(bearings_deg, turned, strict=True)]

    def _user(
        self, rng: np.random.Generator, bearing_deg: float, turned: float
    ) -> list[ChannelPath]:
        profile = find_profile(self.profile)
        counts = np.full(len(profile.delays), self.rays)
        counts[: profile.line_of_sight] = 1
        rows = np.repeat(np.arange(len(counts)), counts)
        draw_rays = self._tap_rays if profile.angles_deg is None else self._cluster_rays
        fading, dopplers, sines = draw_rays(rng, profile, rows, bearing_deg, turned)
        columns = (
            fading * np.sqrt(profile.powers / counts)[rows],
            self.delay_spread * profile.delays[rows],
            self.max_doppler * dopplers,
            np.degrees(np.arcsin(sines)),
        )
        return list(map(ChannelPath, *(column.tolist() for column in columns)))

    def _cluster_rays(
        self,
        rng: np.random.Generator,
        profile: Profile,
        rows: Integers,
        bearing_deg: float,
        turned: float,
    ) -> tuple[Complex, Real, Real]:
        """A CDL's (fading, Doppler over the largest, sine of the angle off broadside).

        The steps are those of TR 38.901, 7.7.1. The array and the user's motion are horizontal.
        """
        assert profile.angles_deg is not None
        direct = int(profile.line_of_sight)
        in_order = np.tile(RAY_OFFSETS[: self.rays, None], (len(profile.delays) - direct, 1, 4))
        offsets = rng.permuted(in_order, axis=1).reshape(-1, 4)  # couples the four at random
        angles_deg = profile.angles_deg[rows]
        angles_deg[direct:] += offsets * profile.cluster_spreads_deg
        aod, aoa, zod, zoa = np.radians(angles_deg).T
        aod += np.radians(bearing_deg) - _main_departure(profile)
        heading = rng.uniform(0, 2 * np.pi) + turned
        fading = turn(rng.random(len(rows)))
        return fading, np.sin(zoa) * np.cos(aoa - heading), np.sin(zod) * np.sin(aod)

    def _tap_rays(
        self,
        rng: np.random.Generator,
        profile: Profile,
        rows: Integers,
        bearing_deg: float,
        turned: float,
    ) -> tuple[Complex, Real, Real]:
        """The same for a profile of taps, each a Rayleigh process with Jakes's spectrum.

        A tap's rays arrive one from each of equal sectors of a half circle, which gives that
        spectrum with less sampling error than free angles do. They leave at Laplacian angles.
        """
        count = len(rows)
        sectors = np.arange(count) % self.rays
        dopplers = np.cos(np.pi * (sectors + rng.random(count)) / self.rays)
        fading = rng.standard_normal(2 * count).view(complex) / np.sqrt(2)
        angles_deg = bearing_deg + self.angle_spread_deg * rng.laplace(0, np.sqrt(0.5), count)
        if profile.line_of_sight:
            fading[0], dopplers[0], angles_deg[0] = turn(rng.random()), _DIRECT_DOPPLER, bearing_deg
        if turned:  # the rays came from either side of the old heading
            dopplers = np.cos(np.arccos(dopplers) * (-1) ** sectors - turned)
        return fading, dopplers, np.sin(np.radians(angles_deg))


def _main_departure(profile: Profile) -> float:
    """The azimuth that is turned to the user's bearing: the line of sight's, or else the mean."""
    assert profile.angles_deg is not None
    directions = turn(profile.angles_deg[:, 0] / 360)
    return float(np.angle(directions[0] if profile.line_of_sight else profile.powers @ directions))
