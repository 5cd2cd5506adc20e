"""Doppler shifts, and plane waves from an angle of their own on each tap."""

import numpy as np
import pytest
from stack import numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

RAYS = Profile([0, 1e-6, 2e-6, 3e-6], [4, 3, 2, 1], k_factor=np.inf)
ANGLES = np.array([0, 2.0, -2.0, 1.0])


@pytest.mark.parametrize("steps", [1, 14, 3000])
@pytest.mark.parametrize("hertz", [0, 200])
@pytest.mark.parametrize("track", [False, True])
def test_a_shift_turns_every_tap(steps, hertz, track):
    from sionna.phy import config

    def draw(shift):
        config.seed = 1
        profile = Profile.standard("EPA").replace(k_factor=1)
        channel = cdp.CDPChannel(
            profile, num_tx=2, max_doppler_frequency=hertz, doppler_shift=shift
        )
        return numpy((channel.continuous(2) if track else channel)(2, steps, 1e4)[0])

    turns = np.exp(2j * np.pi * np.outer([29_637, -10], np.arange(steps)) / 1e4)
    np.testing.assert_allclose(draw([29_637, -10]), draw(0) * turns[:, None, None], atol=2e-5)


@pytest.mark.parametrize("steps", [14, 3000])
@pytest.mark.parametrize("slowest", [0.0, 100.0])
@pytest.mark.parametrize("track", [False, True])
def test_each_ray_turns_at_the_frequency_of_its_angle(steps, slowest, track):
    speeds = {"carrier_frequency": 1e9, "min_speed": slowest, "max_speed": 100.0}
    channel = cdp.CDPChannel(RAYS, **speeds, los_angle_of_arrival=ANGLES, precision="double")
    a, _, labels = (channel.continuous(3) if track else channel)(3, steps, 1e4, return_labels=True)
    a = numpy(a).reshape(3, 4, steps)
    hertz = np.outer(numpy(labels["doppler_frequency"]), np.cos(ANGLES))
    turns = np.exp(2j * np.pi * hertz[..., None] * np.arange(steps) / 1e4)
    np.testing.assert_allclose(a, a[..., :1] * turns, atol=1e-9)
    np.testing.assert_allclose(abs(a[..., 0]) ** 2, [RAYS.powers] * 3)


def test_the_covariance_over_time_has_both():
    from sionna.phy import ofdm

    keywords = {"max_doppler_frequency": 900, "doppler_shift": -300, "los_angle_of_arrival": ANGLES}
    found = cdp.CDPChannel(RAYS, **keywords).cov_mat_time(ofdm.ResourceGrid(5, 1, 1e4))
    waves = np.exp(2j * np.pi * np.outer(np.arange(5), 900 * np.cos(ANGLES) - 300) / 1e4)
    np.testing.assert_allclose(numpy(found)[:, 0], waves @ RAYS.powers, atol=1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match=r"los_angle_of_arrival.*each tap.*\(2,\).*4"):
        cdp.sample_cir(RAYS, los_angle_of_arrival=[0, 1])
    with pytest.raises(ValueError, match="sampling_frequency is needed"):
        cdp.sample_cir(RAYS, 1, 2, doppler_shift=10)
