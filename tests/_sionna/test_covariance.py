import numpy as np
import pytest
from reference import CARRIER, PAPER_RX, assert_covariance
from scipy import optimize, special
from sionna.phy import channel as sc
from sionna.phy import ofdm
from stack import ON_TORCH, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

PLAIN = ofdm.ResourceGrid(6, 16, 120e3, cyclic_prefix_length=2)


@pytest.mark.parametrize("model", "AD")
def test_covariances_equal_sionnas(model):
    profile = Profile.standard(model, 3e-7)
    options = {"min_speed": 40, "los_angle_of_arrival": 1.0}
    channel = cdp.CDPChannel(profile, carrier_frequency=28e9, **options)
    frequency = ofdm.tdl_freq_cov_mat(model, 120e3, 16, 3e-7)
    time = ofdm.tdl_time_cov_mat(model, 40.0, 28e9, PLAIN.ofdm_symbol_duration, 6, 1.0)
    np.testing.assert_allclose(numpy(channel.cov_mat_freq(PLAIN)), numpy(frequency), atol=1e-5)
    np.testing.assert_allclose(numpy(channel.cov_mat_time(PLAIN)), numpy(time), atol=1e-5)


@pytest.mark.parametrize(
    "spatial",
    [
        {},
        {"rx_corr_mat": PAPER_RX},
        {"spatial_corr_mat": np.kron(PAPER_RX, [[1, 0.5j], [-0.5j, 1]])},
    ],
    ids=["profile", "rx", "joint"],
)
def test_covariances_equal_sampled_ones(spatial):
    profile = Profile([0, 1e-6, 2e-6], [3, 2, 1], [0.9, 0.5j, 0], [0.3j, -0.8, 1], [2, 0, 0])
    channel = cdp.CDPChannel(
        [Profile([0], [1]), profile],
        num_rx_ant=4,
        num_tx_ant=2,
        num_tx=2,
        gain_db=[0, -7],
        carrier_frequency=60e9,
        max_speed=[0, 90],
        doppler="bell",
        **spatial,
    )
    h = numpy(channel.frequency_response(4000, PLAIN))[:, 0, :, 1]
    assert_covariance(h[:, 1, 0, 2, :], numpy(channel.cov_mat_freq(PLAIN, tx=1)))
    assert_covariance(h[:, 1, 0, :, 3], numpy(channel.cov_mat_time(PLAIN, tx=1)))
    assert_covariance(h[:, :, 1, 2, 3], numpy(channel.cov_mat_space(tx=1)))
    assert_covariance(h[:, 2, :, 2, 3].conj(), numpy(channel.cov_mat_space("tx", tx=1)))
    assert_covariance(h[..., 2, 3], numpy(channel.cov_mat_space("joint", tx=1)))
    with pytest.raises(ValueError, match="tx must choose a link"):
        channel.cov_mat_space()


def test_lmmse_estimation_beats_least_squares_and_knows_its_error():
    grid = ofdm.ResourceGrid(
        8,
        32,
        120e3,
        num_guard_carriers=(3, 2),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[1, 6],
    )
    profile = Profile.standard("TDL-A", 3e-7, r_rx=0.9j)
    channel = cdp.CDPChannel(profile, num_rx_ant=3, carrier_frequency=CARRIER, min_speed=60)
    matrices = channel.cov_mat_time(grid), channel.cov_mat_freq(grid), channel.cov_mat_space()
    if ON_TORCH:
        lmmse = ofdm.LMMSEChannelEstimator(grid, *matrices, order="f-t-s")
    else:
        interpolator = ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order="f-t-s")
        lmmse = ofdm.LSChannelEstimator(grid, interpolator=interpolator)
    x = ofdm.ResourceGridMapper(grid)(
        tensor(np.ones((64, 1, 1, grid.num_data_symbols), np.complex64))
    )
    no = tensor(np.float32(0.1))
    y, h = sc.OFDMChannel(channel, grid, return_channel=True)(x, no)
    h = numpy(ofdm.RemoveNulledSubcarriers(grid)(h))
    estimate, claimed = map(numpy, lmmse(y, no))
    error = np.mean(np.abs(estimate - h) ** 2)
    least_squares = numpy(ofdm.LSChannelEstimator(grid, "lin")(y, no)[0])
    assert error < np.mean(np.abs(least_squares - h) ** 2) / 3
    assert 0.5 < error / claimed.mean() < 2


def test_coherence_equals_the_closed_forms():
    channel = cdp.CDPChannel(Profile([0, 1e-6], [1, 1]), max_doppler_frequency=100)
    assert channel.coherence_bandwidth() == pytest.approx(1e6 / 3)  # |cos(π f τ)| = 1 / 2
    root = optimize.brentq(lambda x: special.j0(x) - 0.9, 0, 2)
    assert channel.coherence_time(0.9) == pytest.approx(root / (200 * np.pi))
    steady = cdp.CDPChannel(Profile.standard("TDL-D", 1e-7), max_doppler_frequency=100)
    assert steady.coherence_bandwidth() == steady.coherence_time() == np.inf
    assert cdp.CDPChannel(Profile([0], [1])).coherence_time() == np.inf
