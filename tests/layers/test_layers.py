"""The layers, called directly."""

import keras
import numpy as np
import pytest
import reference
from reference import PAPER_RX, PAPER_TX, assert_covariance, assert_mean, gaussian, kronecker
from scipy.special import erfc
from sionna.phy import channel as sc
from sionna.phy import ofdm
from stack import compiled, gradient, numpy, tensor, weight_gradients

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers

FLAT = Profile([0], [1])
RNG = np.random.default_rng


def test_one_antenna_in_rayleigh_fading():
    h = cdp.CDPChannel(FLAT)(200_000, 1, 1.0)[0][:, 0, 0, 0, 0]
    rates = numpy(layers.MLDBitErrorRate("qpsk", 10 + 10 * np.log10(2), seed=0)(h))
    assert reference.rayleigh_ber(10) == pytest.approx(0.0233, abs=5e-5)
    assert_mean(rates, reference.rayleigh_ber(10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modulation", "snr_db", "expected"),
    [("bpsk", 5, 4.43e-2), ("bpsk", 10, 4.05e-3), ("qpsk", 10, 4.70e-2), ("qpsk", 15, 3.16e-3)],
)
def test_the_papers_simulated_error_rates(modulation, snr_db, expected):
    channel = cdp.CDPChannel(
        FLAT, num_rx_ant=4, num_tx_ant=4, rx_corr_mat=PAPER_RX, tx_corr_mat=PAPER_TX
    )
    h = channel(100_000, 1, 1.0)[0][:, 0, :, 0, :, 0, 0]
    rates = numpy(layers.MLDBitErrorRate(modulation, snr_db, num_symbols=2, seed=0)(h))
    assert_mean(rates, expected, slack=0.01 * expected)


@pytest.mark.parametrize(
    ("points", "streams"),
    [
        (cdp.constellation("qam16"), 1),
        (cdp.constellation("qam16"), 2),
        (cdp.constellation("bpsk"), 3),
        (np.array([0, 1, 1j, 2 + 1j]), 3),
    ],
)
def test_the_union_bound_equals_the_sum_over_all_pairs(points, streams):
    h = gaussian(RNG(0), 3, 2, streams)
    gaps, weights = reference.pair_events(points, streams)
    distances = np.linalg.norm(h @ gaps.T, axis=1)
    expected = erfc(distances * np.sqrt(10 / (4 * streams))) / 2 @ weights
    np.testing.assert_allclose(
        numpy(layers.MLDUnionBound(points, 10.0)(tensor(h))), expected, rtol=1e-9
    )


def test_the_union_bound_has_the_gradient_of_finite_differences():
    layer, h = layers.MLDUnionBound("qpsk", 8.0), gaussian(RNG(0), 2, 2)
    expected = reference.finite_differences(lambda h: numpy(layer(tensor(h))), h)
    np.testing.assert_allclose(gradient(layer, h), expected, atol=1e-7)
    assert np.isfinite(gradient(layer, np.ones((2, 2), complex))).all()


@pytest.mark.parametrize("kind", [layers.Capacity, layers.MLDBitErrorRate, layers.MLDUnionBound])
def test_nan_comes_out_as_nan(kind):
    h = gaussian(RNG(0), 3, 2, 2, dtype=np.complex64)
    h[1, 0, 0] = np.nan
    assert np.isnan(numpy(kind(snr_db=10.0)(h))).tolist() == [False, True, False]


def test_snr_per_call_follows_the_first_axis():
    h, snr_db = gaussian(RNG(0), 3, 3, 2, 2), np.array([0.0, 10, 20])
    expected = reference.log_det_capacity(h, snr_db[:, None])
    for given in (snr_db, snr_db[:, None], snr_db[:, None, None]):
        np.testing.assert_allclose(
            numpy(layers.Capacity(5.0)(tensor(h), snr_db=tensor(given))), expected
        )
    with pytest.raises(ValueError, match="needs snr_db"):
        layers.Capacity()(h)
    with pytest.raises(ValueError, match=r"snr_db.*\(3, 3\).*\(2\)"):
        layers.Capacity()(h, snr_db=snr_db[:2])
    with pytest.raises(AttributeError):
        layers.Capacity(5.0).snr_db = 3.0


def test_sionnas_seven_axes():
    channel = cdp.CDPChannel(
        Profile.standard("EVA"), num_rx=2, num_rx_ant=5, num_tx=2, num_tx_ant=2
    )
    sent = RNG(0).integers(4, size=(3, 2, 2, 2, 6))
    x = tensor(cdp.constellation("qpsk")[sent].astype(np.complex64))
    y, h = sc.OFDMChannel(channel, ofdm.ResourceGrid(2, 6, 1e6), return_channel=True)(x)
    rates = numpy(layers.Capacity(10.0, layout="sionna")(h))
    assert (
        rates.shape
        == layers.MLDBitErrorRate("qpsk", 10.0, layout="sionna")(h).shape
        == (3, 2, 2, 6)
    )
    one = numpy(h)[2, 1, :, :, :, 0, 4].reshape(5, 4)
    assert rates[2, 1, 0, 4] == pytest.approx(reference.log_det_capacity(one, 10), rel=1e-5)
    found = numpy(layers.MLDetection("qpsk", layout="sionna")([y, h]))
    assert (found[:, 1] == np.moveaxis(sent.reshape(3, 4, 2, 6), 1, -1)).all()
    with pytest.raises(ValueError, match=r"num_tx.*\(3, 2, 5, 2, 6\)"):
        layers.Capacity(10.0, layout="sionna")(y)


def test_llrs_take_their_noise_from_the_snr():
    y, h = gaussian(RNG(0), 4, 3), gaussian(RNG(1), 4, 3, 2)
    llrs = numpy(layers.MLDetection("qam16", 10.0, output="llr")(tensor(y), tensor(h)))
    np.testing.assert_allclose(llrs, cdp.ml_detect(y, h, "qam16", 0.2, output="llr"))


@pytest.mark.parametrize("trainable", [False, True])
def test_fading_has_each_taps_covariance_and_the_right_noise(trainable):
    profile = Profile(
        np.arange(3) / 3e6, [1, 1e-3, 1], [0.6j, 1, 0], [-0.8, 0.3 + 0.4j, 0.5j], [0, 0, 3]
    )
    layer = layers.CDPFading(
        profile, 3, 10.0, subcarrier_spacing=1e6, trainable_correlation=trainable, seed=0
    )
    x = gaussian(RNG(0), 20_000, 2, 3, 2, dtype=np.complex64)
    y, h = map(numpy, layer(x))
    assert (h[:, 0] == h[:, 1]).all()
    assert_covariance((y - (h @ x[..., None])[..., 0])[:, :, 0], 0.2 * np.eye(6))
    taps = (
        np.fft.ifft(np.fft.ifftshift(h[:, 0], 1), axis=1) / np.sqrt(profile.powers)[:, None, None]
    )
    assert_covariance(taps[:, 0], kronecker(-0.8, 0.6j, 3, 2))
    assert_covariance(taps[:, 1], kronecker(0.3 + 0.4j, 1, 3, 2))
    assert_covariance(taps[:, 2], (3 * kronecker(1j, 1, 3, 2) + kronecker(0.5j, 0, 3, 2)) / 4)
    np.testing.assert_allclose(layer.profile.r_rx, profile.r_rx, atol=1e-6)


def test_fading_on_sionnas_axes():
    layer = layers.CDPFading(
        FLAT.replace(r_tx=0.7j), 3, 120.0, subcarrier_spacing=1e6, layout="sionna", seed=0
    )
    x = tensor(gaussian(RNG(0), 5000, 2, 2, 2, 3, dtype=np.complex64))
    y, h = layer(x)
    np.testing.assert_allclose(numpy(y), numpy(sc.ApplyOFDMChannel()(x, h)), atol=1e-4)
    assert_covariance(numpy(h)[:, 0, 0, :, :, 0, 0], np.kron(np.eye(2), kronecker(0, 0.7j, 1, 2)))


def seeded_fading(profile, **options):
    return layers.CDPFading(profile, 3, 10.0, seed=0, dtype="float64", **options)


@pytest.mark.slow
def test_fading_gradients_equal_finite_differences():
    profile, x = Profile([0, 1e-7], [2, 1], [0.5j, 0], [0.2, -0.9], [2, 0]), gaussian(RNG(0), 2, 3)

    def energy(layer, x):
        return abs(layer(x)[0]) ** 2

    expected = reference.finite_differences(
        lambda x: numpy(energy(seeded_fading(profile), tensor(x))), x
    )
    np.testing.assert_allclose(
        gradient(lambda x: energy(seeded_fading(profile), x), x), expected, atol=1e-6
    )

    def with_weights(weights):
        layer = seeded_fading(profile, trainable_correlation=True)
        layer.correlation.assign(weights)
        return numpy(energy(layer, tensor(x)))

    layer = seeded_fading(profile, trainable_correlation=True)
    expected = reference.finite_differences(with_weights, numpy(layer.correlation.value).copy())
    np.testing.assert_allclose(
        weight_gradients(lambda: energy(layer, tensor(x)), layer)[0], expected, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("r", [0, 1, -1j])
@pytest.mark.parametrize("k_factor", [0, 2])
def test_gradients_are_finite_at_the_ends_and_weights_stay_in_the_disc(r, k_factor):
    layer = layers.CDPFading(Profile([0], [1], r, r, k_factor), 4, 10.0, trainable_correlation=True)
    x = tensor(np.ones((50, 4), np.complex64))
    (slope,) = weight_gradients(lambda: layers.Capacity(10.0)(layer(x)[1]), layer)
    assert np.isfinite(slope).all() and slope.any()
    layer.correlation.assign(100 * RNG(0).normal(size=slope.shape))
    assert abs(layer.profile.r_rx[0]) <= 1


@pytest.mark.slow
def test_draws_differ_between_compiled_steps_and_seeds_and_repeat_under_a_seed():
    x = tensor(np.ones((3, 2), np.complex64))

    def sequence(seed):
        layer = layers.CDPFading(FLAT, 2, 10.0, seed=seed)
        step = compiled(lambda x: layer(x)[1], whole=False)
        return [numpy(step(x)).tobytes() for _ in range(3)]

    first, again, other = sequence(1), sequence(1), sequence(2)
    assert first == again
    assert len({*first, *other}) == 6


def test_the_metric_counts_bits():
    metric, bits = layers.BitErrorRate(), np.array([[0, 1, 1, 0], [1, 1, 0, 0]], np.float32)
    metric.update_state(bits, np.array([[-2, 3, -1, -4], [5, 0.1, -3, -1]], np.float32))
    assert float(metric.result()) == 1 / 8
    metric.update_state(bits, 1 - bits, sample_weight=np.array([2.0, 0.0]))
    assert float(metric.result()) == 9 / 16
    metric.update_state(bits, bits * np.nan)
    assert np.isnan(float(metric.result()))
    metric.reset_state()
    assert float(metric.result()) == 0
    with pytest.raises(ValueError, match=r"\(2, 4\) and \(2, 1\)"):
        metric.update_state(bits, bits[:, :1])


def test_symbolic_shapes_that_do_not_fit_are_named():
    y, h = keras.Input((3,), dtype="complex64"), keras.Input((4, 2), dtype="complex64")
    with pytest.raises(ValueError, match=r"\(None, 4, 2\).*\(None, 3\)"):
        layers.MLDetection()(y, h)
    with pytest.raises(ValueError, match="bpsk, qpsk"):
        layers.MLDBitErrorRate("8psk")


@pytest.mark.slow
@pytest.mark.parametrize("trainable", [False, True])
def test_a_large_batch_repeats_no_draw(trainable):
    profile = Profile([0] * 64, [1] * 64, r_rx=0.5, r_tx=0.9j)
    layer = layers.CDPFading(profile, 7, 10.0, trainable_correlation=trainable, seed=0)
    h = numpy(compiled(lambda x: layer(x)[1], whole=False)(tensor(np.ones((1001, 9), "complex64"))))
    assert len(np.unique(h[:, 0, 0])) == 1001
    assert_covariance(h[:, ::3, ::4], kronecker(0.5**3, 0.9**4, 3, 3))
