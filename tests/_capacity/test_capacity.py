import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import PAPER_CAPACITY, PAPER_RX, PAPER_TX, SNRS, gaussian, log_det_capacity
from scipy import optimize
from stack import (
    COMPILERS,
    LIBRARIES,
    compiled,
    gradient,
    numpy,
    tensor,
    tensorflow_only,
    torch_only,
)

import cdp_channel as cdp


@LIBRARIES
@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (2, 5), (7, 3), (12, 10), (256, 2)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-4), (np.complex128, 1e-10)])
def test_capacity_equals_the_singular_values(native, shape, dtype, tolerance):
    h, snr_db = (
        gaussian(np.random.default_rng(0), 5, 3, *shape, dtype=dtype),
        np.array([-30, 10, 60.0]),
    )
    result = cdp.capacity(native(h), native(snr_db))
    assert type(result) is type(native(snr_db)) and numpy(result).dtype == h.real.dtype
    np.testing.assert_allclose(numpy(result), log_det_capacity(h, snr_db), rtol=tolerance)


@LIBRARIES
@pytest.mark.parametrize(("rows", "streams"), [(4, 4), (16, 16), (256, 4)])
@pytest.mark.parametrize("snr_db", [-30, 60])
def test_rank_one_channels_in_single_precision(native, rows, streams, snr_db):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 50, rows)))
    h = (phases[0][:, :, None] * phases[1][:, None, :streams]).astype(np.complex64)
    expected = np.log2(1 + rows * 10 ** (snr_db / 10))
    np.testing.assert_allclose(numpy(cdp.capacity(native(h), snr_db)), expected, rtol=1e-5)


@pytest.mark.parametrize("row", PAPER_CAPACITY)
def test_the_papers_capacity_table(row):
    r_tx, r_rx = (0.5883, 0.6172) if row == "model" else (0, 0)
    matrices = {"tx_corr_mat": PAPER_TX, "rx_corr_mat": PAPER_RX} if row == "measured" else {}
    profile = cdp.CorrelationDelayProfile([0], [1], r_tx, r_rx)
    a = cdp.CDPChannel(profile, num_rx_ant=4, num_tx_ant=4, **matrices)(100_000, 1, 1.0)[0]
    rates = cdp.capacity(numpy(a).reshape(-1, 1, 4, 4), SNRS)
    reference.assert_mean(rates, PAPER_CAPACITY[row], slack=0.01)


def poured(gains, power):
    level = optimize.brentq(
        lambda m: np.maximum(m - 1 / gains, 0).sum() - power, 0, 1e12, xtol=1e-14
    )
    return np.log2(np.maximum(level * gains, 1)).sum()


@LIBRARIES
@pytest.mark.parametrize("snr_db", [-20, 5, 40])
def test_water_filling_equals_a_search_for_the_level(native, snr_db):
    h, snr = gaussian(np.random.default_rng(0), 3, 4, 2, 3), 10 ** (snr_db / 10)
    gains = np.linalg.svd(h, compute_uv=False) ** 2
    each = [[poured(g, snr) for g in draw] for draw in gains]
    np.testing.assert_allclose(
        numpy(cdp.capacity(native(h), snr_db, water_filling=True)), each, rtol=1e-8
    )
    joint = np.mean([poured(draw.ravel(), 4 * snr) / 4 for draw in gains])
    assert numpy(cdp.ergodic_capacity(native(h), snr_db, water_filling=True)) == pytest.approx(
        joint
    )
    for singular, expected in ((np.ones((3, 3)), np.log2(1 + 9 * snr)), (np.zeros((2, 2)), 0)):
        assert numpy(cdp.capacity(native(singular), snr_db, water_filling=True)) == pytest.approx(
            expected
        )


@given(st.integers(1, 10), st.integers(1, 10), st.floats(-30, 60), st.integers(0, 99))
def test_capacity_ignores_rotations_and_gains_from_water_filling(rows, streams, snr_db, seed):
    rng = np.random.default_rng(seed)
    h, rotation = gaussian(rng, rows, streams), np.linalg.qr(gaussian(rng, rows, rows))[0]
    assert cdp.capacity(rotation @ h, snr_db) == pytest.approx(log_det_capacity(h, snr_db))
    assert cdp.capacity(h, snr_db, water_filling=True) >= cdp.capacity(h, snr_db) * (1 - 1e-9)


@LIBRARIES
def test_subcarriers_are_averaged_before_the_outage_quantile(native):
    h = gaussian(np.random.default_rng(0), 57, 2, 8, 3, 2)
    rates = np.array([log_det_capacity(h, snr).mean((1, 2)) for snr in (0, 20)])
    np.testing.assert_allclose(numpy(cdp.ergodic_capacity(native(h), [0, 20])), rates.mean(1))
    np.testing.assert_allclose(
        numpy(cdp.outage_capacity(native(h), [0, 20], 0.1)),
        np.quantile(rates, 0.1, 1, method="weibull"),
    )
    on_sionna_axes = native(h.transpose(0, 3, 4, 1, 2)[:, None, :, :, None])
    result = cdp.outage_capacity(on_sionna_axes, 20, 0.5, layout="sionna")
    assert numpy(result) == pytest.approx(np.median(rates[1]))


@pytest.mark.parametrize(("draws", "outage"), [(99, 0.01), (150, 0.01), (30, 0.9)])
def test_the_outage_capacity_of_few_draws_has_its_probability_on_average(draws, outage):
    sets = np.random.default_rng(0).exponential(size=(2000, draws, 1, 1)) ** 0.5
    rates = np.array([cdp.outage_capacity(h, 0.0, outage) for h in sets])
    reference.assert_mean(-np.expm1(1 - 2**rates), outage)


@pytest.mark.parametrize(
    ("shape", "water_filling"), [((3, 2), False), ((9, 9), False), ((2, 3), True)]
)
def test_gradients_equal_finite_differences(shape, water_filling):
    h = gaussian(np.random.default_rng(0), *shape)

    def rate(h, snr_db=7.0):
        return cdp.capacity(h, snr_db, water_filling=water_filling)

    np.testing.assert_allclose(gradient(rate, h), reference.finite_differences(rate, h), atol=1e-6)
    slope = reference.finite_differences(lambda snr: rate(h, snr), np.array([7.0]))
    np.testing.assert_allclose(
        gradient(lambda snr: rate(tensor(h), snr), np.array([7.0])), slope, atol=1e-6
    )
    for singular in (np.zeros(shape, complex), np.ones(shape, complex)):
        assert np.isfinite(gradient(rate, singular)).all()


@pytest.mark.parametrize("mode", COMPILERS)
def test_compiled_capacity(mode):
    h = gaussian(np.random.default_rng(0), 50, 2, 3, dtype=np.complex64)
    result = compiled(lambda h: cdp.capacity(h, 10.0), mode)(tensor(h))
    np.testing.assert_allclose(numpy(result), log_det_capacity(h, 10), rtol=1e-5)


@pytest.mark.slow
def test_gradients_cross_blocks():
    h = gaussian(np.random.default_rng(0), 9000, 2, 2)
    whole = gradient(lambda h: cdp.capacity(h, 10.0), h)
    np.testing.assert_allclose(whole[-5:], gradient(lambda h: cdp.capacity(h, 10.0), h[-5:]))


@LIBRARIES
@pytest.mark.parametrize("size", [2, 9])
@pytest.mark.parametrize("water_filling", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_is_never_a_plausible_capacity(native, size, water_filling, bad):
    h = gaussian(np.random.default_rng(0), 20, size, size)
    h[3, 1, 1] = bad
    rates = numpy(cdp.capacity(native(h), 10, water_filling=water_filling))
    assert np.flatnonzero(~np.isfinite(rates)).tolist() == [3]
    for function in (cdp.ergodic_capacity, cdp.outage_capacity):
        assert not np.isfinite(numpy(function(native(h), 10, water_filling=water_filling)))


@LIBRARIES
def test_bad_arguments_are_named(native):
    h = native(np.ones((5, 2, 2)))
    with pytest.raises(ValueError, match=r"h \(5, 2, 2\) and snr_db \(3\)"):
        cdp.capacity(h, [0, 1, 2])
    with pytest.raises(ValueError, match=r"N_r, N_t.*\(4\)"):
        cdp.capacity(native(np.ones(4)), 0)
    with pytest.raises(ValueError, match=r"snr_db.*decibels"):
        cdp.capacity(h, 1000)
    with pytest.raises(ValueError, match=r"outage.*10"):
        cdp.outage_capacity(h, 0, 10)
    with pytest.raises(ValueError, match=r"layout is needed.*layout='sionna'"):
        cdp.capacity(native(np.ones((1, 1, 2, 1, 2, 3, 4))), 0)
    assert cdp.capacity(h[:0], 0).shape == (0,)


def slope_of_capacity(h, snr):
    """The closed form: `2 g (I + g H Hᴴ)⁻¹ H / ln 2`, with `g = ρ / N_t`."""
    gain = snr / h.shape[-1]
    gram = np.eye(h.shape[-2]) + gain * h @ h.conj().swapaxes(-1, -2)
    return 2 * gain * np.linalg.solve(gram, h) / np.log(2)


@torch_only
def test_torch_func_differentiates_many_blocks():
    import torch

    h = reference.gaussian(np.random.default_rng(0), 20_000, 4, 4)
    found = torch.func.grad(lambda h: cdp.capacity(h, 10.0).sum())(tensor(h))
    np.testing.assert_allclose(numpy(found), slope_of_capacity(h, 10), atol=1e-9)


@pytest.mark.slow
@tensorflow_only
def test_xla_differentiates_several_snrs_with_an_unknown_batch():
    import tensorflow as tf

    @tf.function(jit_compile=True, input_signature=[tf.TensorSpec([None, 40, 2, 2], tf.complex128)])
    def slope(h):
        with tf.GradientTape() as tape:
            tape.watch(h)
            rates = cdp.ergodic_capacity(h, [0.0, 10.0])
        return tape.gradient(rates, h)

    h = reference.gaussian(np.random.default_rng(0), 300, 40, 2, 2)
    expected = (slope_of_capacity(h, 1) + slope_of_capacity(h, 10)) / 12_000
    np.testing.assert_allclose(numpy(slope(h)), expected, atol=1e-12)
