"""The distribution of the taps at one instant."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import CARRIER, PAPER_RX, PAPER_TX, SIGMAS, assert_covariance, assert_mean, kronecker
from scipy import stats
from stack import numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

DRAWS = 20_000
FLAT = Profile([0], [1])
MIXED = Profile(
    np.arange(4) * 1e-8, [1, 0.5, 1e-3, 0.2], r_tx=[0, 0.6j, -0.8, 1], r_rx=[0.6j, 1, 0, -0.8]
)


def from_sionna(profile, count, **options):
    return numpy(cdp.CDPChannel(profile, **options)(count, 1, 1.0)[0])


def from_numpy(profile, count, **options):
    return cdp.sample_cir(profile, count, seed=0, **options)[0]


@pytest.fixture(params=[from_sionna, from_numpy])
def draw(request):
    return request.param


@pytest.mark.parametrize(("rows", "streams"), [(1, 4), (4, 1), (2, 3), (6, 3)])
def test_each_tap_has_its_own_kronecker_covariance(draw, rows, streams):
    a = draw(MIXED, DRAWS, num_rx_ant=rows, num_tx_ant=streams)
    for tap, power in enumerate(MIXED.powers):
        expected = kronecker(MIXED.r_rx[tap], MIXED.r_tx[tap], rows, streams)
        assert_covariance(a[..., tap, 0], power * expected)


def test_large_arrays_with_real_coefficients(draw):
    a = draw(FLAT.replace(r_rx=-0.8, r_tx=0.5), DRAWS, num_rx_ant=9, num_tx_ant=2)
    assert_covariance(a, kronecker(-0.8, 0.5, 9, 2))


@pytest.mark.parametrize("k_factor", [0, 5])
def test_taps_are_uncorrelated_and_circular(draw, k_factor):
    a = draw(MIXED.replace(k_factor=k_factor), DRAWS, num_rx_ant=2, num_tx_ant=2)
    taps = a[:, 0, 1, 0, 0, :, 0] / np.sqrt(MIXED.powers)
    assert_covariance(taps, np.eye(4))
    assert_mean(taps, 0)
    assert_mean(taps**2, 0)


@pytest.mark.parametrize("r", [0.7, 0.5 - 0.6j])
def test_one_coefficient_for_all_taps_is_sionnas_tdl(r):
    from sionna.phy.channel import exp_corr_mat
    from sionna.phy.channel.tr38901 import TDL

    size = {"num_rx_ant": 2, "num_tx_ant": 3}
    matrices = {"rx_corr_mat": exp_corr_mat(r + 0j, 2), "tx_corr_mat": exp_corr_mat(r + 0j, 3)}
    theirs, their_tau = map(numpy, TDL("A", 1e-7, CARRIER, **size, **matrices)(4000, 1, 1.0))
    profile = Profile.standard("TDL-A", 1e-7, r_tx=r, r_rx=r)
    ours, tau = map(numpy, cdp.CDPChannel(profile, **size)(4000, 1, 1.0))
    assert (ours.shape, ours.dtype, tau.dtype) == (theirs.shape, theirs.dtype, their_tau.dtype)
    np.testing.assert_allclose(tau, their_tau, rtol=1e-6)
    for tap, power in enumerate(profile.powers):
        gap = reference.covariance(ours[..., tap, 0]) - reference.covariance(theirs[..., tap, 0])
        assert np.abs(gap).max() < SIGMAS * power * np.sqrt(2 / 4000)


def test_rayleigh_taps_are_gaussian(draw):
    # The standard error is 0.003, so a sum of 20 sinusoids, at 1.95, would fail.
    h = draw(FLAT, 2_000_000).ravel()
    assert_mean(np.abs(h) ** 4, 2)
    assert stats.kstest(np.abs(h[:100_000]) ** 2, "expon").pvalue > 1e-5


@pytest.mark.parametrize("k", [0.5, 10])
def test_rician_taps_follow_rices_distribution(draw, k):
    a = draw(FLAT.replace(k_factor=k, r_rx=0.6j), DRAWS, num_rx_ant=2)
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (1 + k)))
    assert stats.kstest(np.abs(a[:, 0, 1]).ravel(), rice.cdf).pvalue > 1e-5
    assert_covariance(a, (k * kronecker(1j, 0, 2, 1) + kronecker(0.6j, 0, 2, 1)) / (1 + k))


@given(st.complex_numbers(min_magnitude=1e-3, max_magnitude=1), st.sampled_from([-0.5, 0, 0.3j]))
def test_a_pure_ray_is_the_plane_wave_of_its_coefficients(r_rx, r_tx):
    profile = Profile([0], [1], r_tx, r_rx, np.inf)
    a = from_numpy(profile, 1, num_rx_ant=3, num_tx_ant=2, precision="double")
    expected = kronecker(r_rx / abs(r_rx), r_tx / abs(r_tx) if r_tx else 1, 3, 2)
    np.testing.assert_allclose(reference.covariance(a), expected, atol=1e-12)


def test_explicit_matrices_replace_the_coefficients(draw):
    size = {"num_rx_ant": 4, "num_tx_ant": 4}
    per_tap = np.stack([PAPER_RX, np.ones((4, 4)), 2 * np.eye(4), PAPER_RX.conj()])
    a = draw(MIXED, DRAWS, **size, rx_corr_mat=per_tap, tx_corr_mat=PAPER_TX)
    for tap, power in enumerate(MIXED.powers):
        assert_covariance(a[..., tap, 0], power * np.kron(per_tap[tap], PAPER_TX.conj()))
    a = draw(MIXED, DRAWS, **size, rx_corr_mat=PAPER_RX)
    expected = np.kron(PAPER_RX, reference.exponential(0.6j, 4).conj())
    assert_covariance(a[..., 1, 0], MIXED.powers[1] * expected)


def test_a_singular_joint_matrix(draw):
    factor = reference.gaussian(np.random.default_rng(0), 6, 2)
    joint = factor @ factor.conj().T
    assert_covariance(draw(FLAT, DRAWS, num_rx_ant=2, num_tx_ant=3, spatial_corr_mat=joint), joint)


@pytest.mark.parametrize("kind", ["kronecker", "joint"])
def test_an_exponential_matrix_gives_the_same_plane_wave_as_its_coefficient(kind):
    rx, tx = reference.exponential(0.6j, 3), reference.exponential(0.3 - 0.4j, 2)
    given = {"rx_corr_mat": rx, "tx_corr_mat": tx}
    given = given if kind == "kronecker" else {"spatial_corr_mat": np.kron(rx, tx.conj())}
    a = from_numpy(FLAT.replace(k_factor=np.inf), 1, num_rx_ant=3, num_tx_ant=2, **given)
    np.testing.assert_allclose(reference.covariance(a), kronecker(1j, 0.6 - 0.8j, 3, 2), atol=1e-6)


def test_links_are_independent_and_have_their_own_profile_and_gain(draw):
    near, far = FLAT.replace(r_rx=0.9), Profile([0, 1e-7], [3, 1], r_tx=0.6j)
    size = {"num_rx": 2, "num_tx": 2, "num_rx_ant": 3, "num_tx_ant": 2}
    a = draw([[near, far], [far, near]], DRAWS, **size, gain_db=[[0, -10], [3, 0]])
    assert a.shape == (DRAWS, 2, 3, 2, 2, 2, 1)
    assert_covariance(a[:, 0, :, 0, :, 0], kronecker(0.9, 0, 3, 2))
    assert_covariance(a[:, 0, :, 1, :, 1], 0.025 * kronecker(0, 0.6j, 3, 2))
    assert_covariance(a[:, 1, :, 0, :, 0], 0.75 * 10**0.3 * kronecker(0, 0.6j, 3, 2))
    assert not a[:, 0, :, 0, :, 1].any()
    first = a[:, :, 0, :, 0, 0, 0].reshape(DRAWS, 4)
    assert_covariance(first / first.std(0), np.eye(4))


def test_two_users_ten_decibels_apart(draw):
    power = np.abs(draw(FLAT, DRAWS, num_tx=2, gain_db=[0, -10])).reshape(DRAWS, 2) ** 2
    assert_mean(power[:, 0] - 10 * power[:, 1], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_speed": 3}, "min_speed=3.*carrier_frequency"),
        ({"max_speed": 3, "carrier_frequency": 3.5}, "carrier_frequency.*3.5e9"),
        ({"min_speed": 5, "max_speed": 3, "carrier_frequency": CARRIER}, "max_speed.*min_speed"),
        ({"min_speed": -1}, "min_speed.*negative"),
        ({"min_speed": np.nan}, "min_speed.*finite"),
        ({"min_speed": 1, "max_doppler_frequency": 5}, "max_doppler_frequency.*conflicts.*speed"),
        ({"doppler": "round"}, "jakes, flat, gaussian, bell"),
        ({"num_rx_ant": 0}, "num_rx_ant.*at least 1"),
        ({"num_tx_ant": 2.5}, "num_tx_ant.*whole"),
        ({"num_tx_ant": 10**6}, "num_tx_ant.*at most"),
        ({"num_tx": 2, "gain_db": [0, 0, 0]}, r"gain_db.*\[1, 2\].*\[3\]"),
        ({"num_rx": 2, "num_tx": 2, "gain_db": [0, 1]}, "gain_db"),
        ({"los_angle_of_arrival": 45}, "radians"),
        ({"precision": "half"}, "precision"),
        ({"rx_corr_mat": np.eye(2)}, r"rx_corr_mat.*\(1, 1\).*\(2, 2\)"),
        ({"rx_corr_mat": [[1]], "spatial_corr_mat": [[1]]}, "spatial_corr_mat conflicts with rx"),
        ({"num_rx_ant": 2, "rx_corr_mat": [[1, 0.5j], [0.5j, 1]]}, "Hermitian"),
        ({"num_rx_ant": 2, "rx_corr_mat": [[1, 1.2], [1.2, 1]]}, "semidefinite"),
    ],
)
def test_bad_arguments_are_named(draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(FLAT, 1, **options)


@pytest.mark.parametrize("count", [-1, 1.5, None, "8"])
def test_a_bad_batch_size_is_named(draw, count):
    with pytest.raises(ValueError, match="batch_size"):
        draw(FLAT, count)


def test_a_request_past_the_memory_is_refused_with_its_size(draw):
    with pytest.raises(MemoryError, match=r"batch_size=1,000,000,000.*1,024,000.0 GB"):
        draw(Profile([0] * 1000, [1] * 1000), 10**9, num_rx_ant=8, num_tx_ant=8)
