import json
from pathlib import Path

import numpy as np
import pytest
from reference import CARRIER, SNRS, assert_covariance, assert_mean, exponential
from scipy import integrate
from stack import ON_TORCH, numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

IN_SIONNA = {**dict.fromkeys("ABCDE", 100e-9), "A30": 30e-9, "B100": 100e-9, "C300": 300e-9}
if ON_TORCH:
    IN_SIONNA |= {"A10": 10e-9, "C60": 60e-9, "D10": 10e-9, "D30": 30e-9}


@pytest.mark.parametrize(("model", "spread"), IN_SIONNA.items())
def test_properties_equal_those_of_tdl(model, spread):
    from sionna.phy.channel.tr38901 import TDL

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
        np.conj(by_quadrature(1, *np.radians([106.5, 25.4]), "laplacian"))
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


@pytest.mark.parametrize("exact", [False, True])
def test_tgns_phase_advances_alike_at_both_ends(exact):
    size = {"num_rx_ant": 3, "num_tx_ant": 3}
    matrices = cdp.tgn_corr_mats("Model-A", **size, los=True) if exact else {}
    h = cdp.sample_cir(Profile.standard("TGn-A", los=True), **size, **matrices)[0][
        0, 0, :, 0, :, 0, 0
    ]
    steps = np.angle([h[1, 0] / h[0, 0], h[0, 1] / h[0, 0]])
    np.testing.assert_allclose(steps, np.pi * np.sin(np.pi / 4), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "published"), list(zip("ABCDEF", [9.1, 8.9, 8.6, 10.0, 9.3, 10.4], strict=True))
)
def test_tgns_published_capacities(name, published):
    size = {"num_rx_ant": 4, "num_tx_ant": 4}
    matrices = cdp.tgn_corr_mats(f"TGn-{name}", **size)
    a = cdp.sample_cir(Profile.standard(f"TGn-{name}"), 10_000, **size, **matrices, seed=0)[0]
    assert_mean(cdp.capacity(a[:, 0, :, 0, :, :, 0].sum(-1), 10.0), published, slack=0.1)


PRINTED = json.loads(Path(__file__).with_name("printed_3gpp.json").read_text())["rows"]


@pytest.mark.parametrize("row", PRINTED, ids=lambda row: " ".join(map(str, row[1:6])))
def test_3gpp_levels_equal_the_printed_matrices(row):
    _, level, direction, polarization, rx, tx, printed = row
    options = {"direction": direction, "polarization": polarization}
    matrix = cdp.spatial_corr_mat_3gpp(level, num_rx_ant=rx, num_tx_ant=tx, **options)
    converted = np.reshape(printed, (tx, rx, tx, rx)).transpose(1, 0, 3, 2).reshape(tx * rx, -1)
    np.testing.assert_allclose(matrix, converted, atol=1e-4)


def test_cross_polarised_levels_equal_the_panels_that_they_describe():
    station, terminal = cdp.Panel(1, 2, np.radians([45, -45])), cdp.Panel(1, 2, np.radians([90, 0]))
    profile = Profile([0], [1], r_tx=0.3, r_rx=0.6, xpr=1.2 / 0.8)
    channel = cdp.CDPChannel(profile, tx_array=station, rx_array=terminal)

    def level(name, rx, tx, **options):
        size = {"num_rx_ant": rx, "num_tx_ant": tx}
        return cdp.spatial_corr_mat_3gpp(name, **size, polarization="cross", **options)

    np.testing.assert_allclose(
        level("Medium-A", 4, 4), numpy(channel.cov_mat_space("joint")), atol=1e-6
    )
    assert level("high", 2, 8)[0, 3] == pytest.approx(0.9 / 1.0001)
    assert (level("low", 4, 1, direction="uplink") == np.eye(4)).all()
    with pytest.raises(ValueError, match=r"in pairs.*num_rx_ant=3"):
        level("high", 3, 2)
    with pytest.raises(ValueError, match=r"uplink.*one of low; got 'high'"):
        level("high", 2, 2, direction="uplink")


@pytest.mark.parametrize(
    ("name", "spread", "k_db"),
    [
        ("NTN-TDL-A", 100, None),
        ("NTN-TDL-B", 100, None),
        ("NTN-TDL-C", 100, 10.224),
        ("NTN-TDL-D", 100, 11.707),
        ("NTN-TDLA100", 100, None),
        ("NTN-TDLC5", 5, 8.3),
        ("Pedestrian-A", 46, None),
        ("Pedestrian-B", 633, None),
        ("Vehicular-A", 370, None),
        ("Vehicular-B", 4000, None),
    ],
)
def test_ntn_and_itu_profiles_have_their_spread_and_ray(name, spread, k_db):
    profile = Profile.standard(name, 100e-9 if name.startswith("NTN-TDL-") else None)
    assert profile.rms_delay_spread * 1e9 == pytest.approx(spread, rel=0.01)
    assert profile.k_factor[0] == pytest.approx(10 ** (k_db / 10) if k_db else 0)


def test_rescaling_k_gives_the_standards_example():
    profile = Profile.standard("NTN-TDL-C", 5e-9, k_factor_db=7.95)
    scatter = profile.powers / (1 + profile.k_factor)
    levels = 10 * np.log10([profile.powers[0] - scatter[0], *scatter])
    np.testing.assert_allclose(levels, [-0.646, -8.82, -21.575], atol=2e-3)
    np.testing.assert_allclose(
        [profile.delays[1], profile.rms_delay_spread], [60.15e-9, 5e-9], 1e-4
    )
    fixed = Profile.standard("TDL-D30", k_factor_db=0)
    assert (fixed.delays == Profile.standard("TDL-D30").delays).all()
    assert np.sum(fixed.powers / (1 + fixed.k_factor)) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"k_factor_db=3 needs one of TDL-D.*'EPA'"):
        Profile.standard("EPA", k_factor_db=3)


@pytest.mark.parametrize(
    ("spelled", "name"),
    [
        ("TDLA30", "TDL-A30"),
        ("tdl_c300", "TDL-C300"),
        ("PedB", "Pedestrian-B"),
        ("Model-B", "TGn-B"),
        ("NTN-TDL-A100", "NTN-TDLA100"),
        ("ITU Vehicular A", "Vehicular-A"),
    ],
)
def test_other_spellings(spelled, name):
    assert Profile.standard(spelled) == Profile.standard(name)


@pytest.mark.parametrize(
    ("spelled", "name", "hertz"),
    [
        ("TDLC300-100", "TDL-C300", 100),
        ("EVA70", "EVA", 70),
        ("EPA 5Hz", "EPA", 5),
        ("NTN-TDLA100-200", "NTN-TDLA100", 200),
    ],
)
def test_a_doppler_frequency_in_a_name_is_explained(spelled, name, hertz):
    with pytest.raises(ValueError, match=f"{hertz} is the max.*'{name}'.*_frequency={hertz}"):
        Profile.standard(spelled)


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
