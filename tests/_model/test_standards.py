import numpy as np
import pytest
from reference import CARRIER, SNRS, assert_covariance, exponential
from scipy import integrate
from sionna.phy.channel.tr38901 import TDL
from stack import ON_TORCH, numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

IN_SIONNA = {**dict.fromkeys("ABCDE", 100e-9), "A30": 30e-9, "B100": 100e-9, "C300": 300e-9}
if ON_TORCH:
    IN_SIONNA |= {"A10": 10e-9, "C60": 60e-9, "D10": 10e-9, "D30": 30e-9}


@pytest.mark.parametrize(("model", "spread"), IN_SIONNA.items())
def test_properties_equal_those_of_tdl(model, spread):
    theirs = TDL(model, spread, CARRIER)
    ours = cdp.CDPChannel(Profile.standard(f"tdl-{model.lower()}", spread))
    assert (ours.num_clusters, ours.los) == (theirs.num_clusters, theirs.los)
    names = ["delays", "mean_powers", "delay_spread", *["k_factor", "mean_power_los"] * ours.los]
    for name in names:
        np.testing.assert_allclose(
            numpy(getattr(ours, name)), numpy(getattr(theirs, name)), rtol=1e-5
        )


@pytest.mark.parametrize("name", ["A10", "A30", "B100", "C60", "C300", "D10", "D30"])
def test_fixed_delay_profiles_have_the_spread_in_their_name(name):
    spread = Profile.standard(f"TDL-{name}").rms_delay_spread
    assert spread * 1e9 == pytest.approx(int(name[1:]), rel=0.01)


@pytest.mark.parametrize(
    ("name", "plain", "with_ray"),
    [
        ("EPA", 43.13, None),
        ("EVA", 356.65, None),
        ("ETU", 990.94, None),
        ("TGn-A", 0, 0),
        ("TGn-B", 15.65, 14.58),
        ("TGn-C", 33.44, 31.87),
        ("TGn-D", 50.16, 47.49),
        ("TGn-E", 98.98, 94.55),
        ("TGn-F", 148.8, 145.21),
    ],
)
def test_delay_spreads_equal_the_published_ones(name, plain, with_ray):
    assert name in Profile.standard_names()
    assert Profile.standard(name).rms_delay_spread * 1e9 == pytest.approx(plain, abs=0.006)
    if with_ray is not None:
        profile = Profile.standard(name, los=True)
        assert profile.rms_delay_spread * 1e9 == pytest.approx(with_ray, abs=0.006)
        assert profile.k_factor[0] == np.inf
        assert profile.r_rx[0] == pytest.approx(np.exp(1j * np.pi * np.sin(np.pi / 4)))


def by_quadrature(distance, mean, spread, distribution):
    density, reach = {
        "laplacian": (lambda x: np.exp(-np.sqrt(2) * abs(x) / spread), np.pi),
        "gaussian": (lambda x: np.exp(-0.5 * (x / spread) ** 2), np.pi),
        "uniform": (lambda x: 1.0, np.sqrt(3) * spread),
    }[distribution]

    def integral(function):
        return integrate.quad(function, -reach, reach, points=[0], limit=500, complex_func=True)[0]

    wave = integral(lambda x: density(x) * np.exp(2j * np.pi * distance * np.sin(mean + x)))
    return wave / integral(density)


@pytest.mark.parametrize("distribution", ["laplacian", "gaussian", "uniform"])
@pytest.mark.parametrize(("spacing", "mean", "spread"), [(0.5, 0.5, 0.17), (4.0, -2.0, 0.9)])
def test_geometry_equals_numerical_integration(distribution, spacing, mean, spread):
    matrix = cdp.angular_corr_mat(4, spacing, mean, spread, distribution)
    expected = [by_quadrature(spacing * lag, mean, spread, distribution) for lag in range(4)]
    np.testing.assert_allclose(matrix[:, 0], expected, atol=1e-7)
    np.testing.assert_allclose(matrix, matrix.conj().T)
    assert cdp.angular_corr_coef(spacing, mean, spread, distribution) == pytest.approx(expected[1])


def test_degrees_are_caught():
    with pytest.raises(ValueError, match=r"mean_angle.*radians.*30"):
        cdp.angular_corr_coef(0.5, 30, 0.1)
    with pytest.raises(ValueError, match=r"angular_spread.*radians.*10"):
        cdp.angular_corr_coef(0.5, 0.5, 10)


def test_each_tgn_cluster_has_taps_and_coefficients_of_its_own():
    profile = Profile.standard("TGn-B", antenna_spacing=(1.0, 0.5))
    assert profile.num_taps == 5 + 7
    assert profile.r_rx[0] == pytest.approx(
        by_quadrature(0.5, *np.radians([4.3, 14.4]), "laplacian")
    )
    assert profile.r_tx[5] == pytest.approx(
        by_quadrature(1, *np.radians([106.5, 25.4]), "laplacian")
    )


def test_tgn_is_exact_for_two_antennas():
    profile = Profile.standard("TGn-D", los=True)
    exact = cdp.tgn_corr_mats("TGn-D", num_rx_ant=2, num_tx_ant=2, los=True)
    np.testing.assert_allclose(exact["rx_corr_mat"], [exponential(r, 2) for r in profile.r_rx])
    channels = (cdp.CDPChannel(profile, num_rx_ant=2, num_tx_ant=2, **m) for m in ({}, exact))
    np.testing.assert_allclose(*(numpy(c.cov_mat_space("joint")) for c in channels), atol=1e-6)


def test_tgn_draws_take_the_exact_matrices():
    profile, size = Profile.standard("TGn-B"), {"num_rx_ant": 4, "num_tx_ant": 1}
    exact = cdp.tgn_corr_mats("TGn-B", **size)
    a = cdp.sample_cir(profile, 20_000, **size, **exact, seed=0)[0]
    assert_covariance(a[..., 6, 0], profile.powers[6] * exact["rx_corr_mat"][6])
    assert np.all(np.diff(cdp.ergodic_capacity(a[:, 0, :, 0, :, :, 0].sum(-1), SNRS)) > 0)


@pytest.mark.parametrize(
    ("level", "station", "terminal", "row"),
    [
        ("high", 4, 2, "1 .8999 .9883 .8894 .9542 .8587 .8999 .8099"),
        (
            "high",
            4,
            4,
            "1 .9882 .9541 .8999 .9882 .9767 .943 .8894 .9541 .943 .9105 .8587 .8999 .8894 .8587 "
            ".8099",
        ),
        ("medium", 2, 4, "1 .9882 .9541 .8999 .3 .2965 .2862 .27"),
        ("medium", 4, 2, "1 .9 .8748 .7873 .5856 .5271 .3 .27"),
        ("Medium-A", 2, 4, "1 .9 .6561 .3874 .3 .27 .1968 .1162"),
        ("low", 2, 2, "1 0 0 0"),
    ],
)
def test_3gpp_levels_equal_the_tabulated_rows(level, station, terminal, row):
    matrix = cdp.spatial_corr_mat_3gpp(level, num_rx_ant=terminal, num_tx_ant=station)
    station_first = matrix[0].reshape(terminal, station).T.ravel()
    np.testing.assert_allclose(station_first, np.array(row.split(), float), atol=1e-4)


def test_the_3gpp_uplink_has_the_base_station_receive():
    matrix = cdp.spatial_corr_mat_3gpp("medium", num_rx_ant=2, num_tx_ant=2, direction="uplink")
    np.testing.assert_allclose(matrix[0], [1, 0.3, 0.9, 0.27])


def test_a_level_that_is_singular_in_single_precision_draws_right():
    matrix = cdp.spatial_corr_mat_3gpp("high", num_rx_ant=4, num_tx_ant=8)
    assert np.linalg.eigvalsh(matrix)[0] < 1e-7
    channel = cdp.CDPChannel(Profile([0], [1]), num_rx_ant=4, num_tx_ant=8, spatial_corr_mat=matrix)
    a = numpy(channel(20_000, 1, 1.0)[0]).reshape(20_000, -1)
    assert_covariance(a, matrix)
    # The weak directions are right too, relative to their own power.
    values, vectors = np.linalg.eigh(matrix)
    assert_covariance(a @ vectors[:, -12:] / np.sqrt(values[-12:]), np.eye(12))
