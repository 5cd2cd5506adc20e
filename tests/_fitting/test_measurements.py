"""Measurements as people save them: repaired, or flagged with their one cause."""

import numpy as np
import pytest
from reference import gaussian
from scipy.linalg import toeplitz

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

TRUTH = Profile([0, 90e-9, 370e-9], [5, 3, 2], r_tx=0.4, r_rx=0.6j)
BINS, RNG = np.arange(-16, 16), np.random.default_rng(0)
HERTZ, USED = BINS * 625e3, (abs(BINS) < 14) & (BINS != 0)
A = cdp.sample_cir(TRUTH, 500, num_rx_ant=3, num_tx_ant=2, seed=0)[0][:, 0, :, 0, :, :, 0]


def turns(delays):
    return np.exp(-2j * np.pi * np.outer(delays, HERTZ))


H = A @ turns(TRUTH.delays)
NOISE, ARRIVED = 0.03 * gaussian(RNG, *H.shape), (RNG.random(500) > 0.1)[:, None, None, None]


def assert_right(fit):
    assert fit.ok
    np.testing.assert_allclose(fit.profile.delays, TRUTH.delays, atol=1e-9)
    np.testing.assert_allclose(fit.profile.powers, TRUTH.powers, rtol=0.15)
    np.testing.assert_allclose(fit.profile.r_rx, TRUTH.r_rx, atol=0.08)


def only_warning(fit, *args, **options):
    with pytest.warns(cdp.FitWarning) as caught:
        result = fit(*args, **options)
    assert result.warnings == (str(caught[0].message),) and len(caught) == 1
    assert result.unrefined_error == pytest.approx(result.capacity_error)
    return result.warnings[0]


REPAIRED = {
    "noisy guards": (H * USED + 8 * NOISE, "0-2,16,30-31"),
    "NaN guards": (np.where(USED, H, np.nan), "0-2,16,30-31"),
    "constant guards": (np.where(USED, H + NOISE, 100 + 5j), "0-2,16,30-31"),
    "DC offset": (H + NOISE + (BINS == 0), "signal: 16"),
    "comb": (H * (BINS % 2 == 0) + NOISE, "1,3,5"),
    "empty packets": (np.where(ARRIVED, H, np.nan), f"{np.sum(~ARRIVED)} snapshots"),
    "seven axes": (H[:, None, :, None, :, None], "snapshot 500, rx 3, tx 2, subcarrier 32"),
}


@pytest.mark.parametrize(("h", "report"), REPAIRED.values(), ids=REPAIRED)
def test_what_is_unambiguous_is_repaired_and_reported(h, report):
    fit = cdp.fit_frequency_response(h, HERTZ)
    assert_right(fit)
    assert report in str(fit)


WITH_OPTION = {
    "FFT order": (np.fft.ifftshift(H + NOISE, -1), "FFT order", {"subcarrier_order": "fft"}),
    "and guards": (np.fft.ifftshift(H * USED, -1), "FFT order", {"subcarrier_order": "fft"}),
    "cyclic shift": (H * turns([0, -2e-7]), "[0, -200e-9]", {"stream_delays": [0, -2e-7]}),
    "pilots": (H * np.where(BINS == 7, -1, 1) + NOISE, "jumps", {"skip_subcarriers": [23]}),
    "edges": (H * (1 - 0.5 * ~USED) + NOISE, "6.", {"skip_subcarriers": np.flatnonzero(~USED)}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("h", "cause", "options"), WITH_OPTION.values(), ids=WITH_OPTION)
def test_the_rest_is_flagged_and_right_with_an_option(h, cause, options):
    warning = only_warning(cdp.fit_frequency_response, h, HERTZ)
    assert cause in warning and next(iter(options)) in warning
    assert_right(cdp.fit_frequency_response(h, HERTZ, **options))


@pytest.mark.parametrize("bins", [np.r_[-16:0, 1:16], np.r_[-13:19], np.r_[-20:12]])
def test_fft_order_has_dc_first_on_a_band_that_is_not_symmetric(bins):
    stored = np.r_[bins[bins >= 0], bins[bins < 0]] * 625e3
    h = A @ np.exp(-2j * np.pi * np.outer(TRUTH.delays, stored))
    assert_right(cdp.fit_frequency_response(h, bins * 625e3, subcarrier_order="fft"))


def test_bins_of_delay_and_skipped_subcarriers_exclude_each_other():
    with pytest.raises(ValueError, match=r"delay_resolution.*skip_subcarriers.*2e-07"):
        cdp.fit_cir(
            np.fft.ifft(H), np.arange(32) * 5e-8, delay_resolution=2e-7, skip_subcarriers=[3]
        )


FLAGGED = {
    "magnitudes": abs(H),
    "one part of complex": H.imag,
    "not circular": abs(H) + 1j * np.angle(H),
    "phases alone": np.exp(1j * np.angle(H)),
    "between the subcarriers 15 and 17": H * USED * np.where(BINS > 0, 1j, 1) + NOISE,
    "trace an edge or a step": H * np.where(BINS > 5, 1.3, 1) + NOISE / 10,
    "receive antenna 1 of 3": H * np.reshape([1, 0, 1], (3, 1, 1)) + 5 * NOISE,
    "receive antennas do not share": H * turns([0, 0, 1e-7])[:, None] + NOISE,
    "cause: lost packets": H * ARRIVED + NOISE,
    "98 count as about 1,": H[:1] + NOISE[:98],
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", FLAGGED)
def test_responses_that_the_model_does_not_assume(cause):
    assert cause in only_warning(cdp.fit_frequency_response, FLAGGED[cause], HERTZ)


@pytest.mark.parametrize(
    ("delays", "kept"),
    [
        ([0, 40e-9], "one in 10, over 999.8 MHz"),
        ([9e-6, 9.3e-6], "one in 10"),
        ([0, 4.4e-6], "one in 4"),
    ],
)
def test_a_long_sweep_is_thinned_only_as_far_as_its_echoes_allow(delays, kept):
    hertz = 5e9 + np.arange(40_000) * 25e3
    h = [1, 0.3j] @ np.exp(-2j * np.pi * np.outer(delays, hertz))
    h = h + 0.01 * gaussian(np.random.default_rng(0), 2, 1, 1, hertz.size)
    fit = cdp.fit_frequency_response(h, hertz, mapping="paths")
    member = fit.profile.profiles[0]
    assert fit.ok and f"of 40,000 subcarriers: {kept}" in str(fit)
    np.testing.assert_allclose(member.delays + fit.delay_offset, delays, atol=1e-10)
    np.testing.assert_allclose(member.powers, np.array([1, 0.09]) / 1.09, rtol=0.01)


@pytest.mark.slow
def test_a_long_sweep_gives_a_compact_profile_and_a_longer_one_is_refused():
    hertz = np.arange(6000) * 25e3
    h = A[:120, :, :1] @ np.exp(-2j * np.pi * np.outer(TRUTH.delays + 7e-6, hertz))
    fit = cdp.fit_frequency_response(h, hertz)
    assert fit.ok and "Kept 3,000 of 6,000" in str(fit)
    np.testing.assert_allclose(fit.profile.delays, TRUTH.delays + 7e-6, atol=1e-10)
    with pytest.raises(ValueError, match="4 to 131072 subcarriers"):
        cdp.fit_frequency_response(np.ones((1, 1, 1, 2**17 + 1)), np.arange(2**17 + 1) * 1e3)


def test_units_and_direction_of_the_band():
    assert "625e3" in only_warning(cdp.fit_frequency_response, H, HERTZ / 1e3)
    falling = (A * [1, 0.7, 0.4]) @ turns(TRUTH.delays)
    assert "conjugated" in str(cdp.fit_frequency_response(falling.conj(), HERTZ))


def spread_over(a, *starts):
    taps = np.zeros((*a.shape[:3], 9), complex)
    for stream, start in enumerate(starts):
        taps[:, :, stream, start : start + 3] = a[:, :, stream]
    return taps


IMPULSES = {
    "tau * 1e-6": (A, TRUTH.delays * 1e6),
    "taps are not independent": ((A / TRUTH.powers**0.5).swapaxes(1, 3), np.arange(3) * 1e-7),
    "holds frequency responses": (H, np.arange(32) * 5e-8),
    "[0, 200e-9]": (spread_over(A, 0, 4), np.arange(9) * 5e-8),
    "on other taps": (A * [[1, 1, 0], [0, 0, 2]], TRUTH.delays),
    "[0, 100e-9]": (A, np.broadcast_to(TRUTH.delays + np.c_[[0, 1e-7]], A.shape)),
    "magnitudes": (abs(A), TRUTH.delays),
}


@pytest.mark.parametrize("cause", IMPULSES)
def test_impulse_responses_that_the_model_does_not_assume(cause):
    assert cause in only_warning(cdp.fit_cir, *IMPULSES[cause])


@pytest.mark.parametrize(
    "pulse", [np.sinc, lambda x: np.sinc(x / 2), lambda x: np.exp(-(x**2) / 4)]
)
@pytest.mark.parametrize("paths", [1, 3])
def test_band_limited_impulse_responses_are_ok(pulse, paths):
    lags = np.arange(-8, 40)
    a = A[..., :paths] @ pulse(lags - 0.4 - 20e6 * TRUTH.delays[:paths, None])
    fit = cdp.fit_cir(a, lags / 20e6)
    truth = Profile(TRUTH.delays[:paths], TRUTH.powers[:paths])
    assert fit.ok
    assert fit.profile.rms_delay_spread == pytest.approx(truth.rms_delay_spread, abs=0.25 / 20e6)
    assert fit.profile.r_rx[fit.profile.powers.argmax()] == pytest.approx(0.6j, abs=0.08)


@pytest.mark.filterwarnings("ignore:The snapshots are too alike")
@pytest.mark.parametrize("k_factor", [0, 10])
def test_slow_fading_gets_no_false_k_and_keeps_a_true_one(k_factor):
    profile = Profile(np.arange(12) * 1e-8, np.ones(12), k_factor=k_factor)
    a, tau = cdp.sample_cir(profile, 1, 20_000, 1e3, max_doppler_frequency=3, seed=0)
    found = cdp.fit_cir(a[0, 0, :, 0].transpose(3, 0, 1, 2), tau[0, 0, 0]).profile.k_factor
    assert ((found > 0) == bool(k_factor)).all()


@pytest.mark.parametrize("step", np.linspace(0.1, 3, 6))
def test_a_ray_with_scatter_from_its_own_direction(step):
    profile = Profile([0], [1], np.exp(1j * step), np.exp(-2j * step), k_factor=300)
    a, tau = cdp.sample_cir(profile, 500, num_rx_ant=4, num_tx_ant=3, seed=0, precision="double")
    found = cdp.fit_cir(a, tau).profile
    np.testing.assert_allclose([found.r_tx, found.r_rx], [profile.r_tx, profile.r_rx], atol=1e-6)


def test_two_matrices_report_their_capacity_error():
    with pytest.warns(cdp.FitWarning, match="capacity differs.*tx_corr_mat"):
        fit = cdp.fit_corr_mats(toeplitz([1, 0.89, 0.66, 0.46]), toeplitz([1, 0.77, 0.61, 0.51]))
    assert (fit.source_capacity[2], fit.model_capacity[2]) == pytest.approx((6.99, 6.34), abs=0.03)
    exact = cdp.fit_corr_mats(toeplitz(0.5 ** np.arange(3)), np.eye(2))
    assert exact.ok and max(exact.capacity_error, exact.covariance_error) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip_subcarriers": [32]}, r"skip_subcarriers.*0 to 31, got \[32\]"),
        ({"stream_delays": [0, -400]}, "stream_delays must be seconds.*-400"),
        ({"subcarrier_order": "dc"}, "subcarrier_order.*given, fft"),
        ({"rx_array": cdp.Panel(2, 2)}, "rx_array must have the data's 3 antennas, got 4"),
        ({"h": np.stack([H.real, H.imag], -1)}, r"h\[..., 0\] \+ 1j"),
        ({"h": np.where(abs(H) > 2, np.nan, H)}, "h must be finite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        cdp.fit_frequency_response(**{"h": H, "frequencies": HERTZ, **options})
