"""One channel as impulse and as frequency responses, and verdicts that cannot be bought."""

import numpy as np
import pytest
from reference import exponential, gaussian

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

TRUTH = Profile([0, 130e-9, 410e-9], [6, 3, 1], r_tx=0.3, r_rx=0.7)
HERTZ, STEP = np.fft.fftfreq(48, 50e-9), 50e-9


def taps(count, profile=TRUTH, rows=4, streams=2):
    a, _ = cdp.sample_cir(profile, count, num_rx_ant=rows, num_tx_ant=streams, seed=0)
    return a[:, 0, :, 0, :, :, 0]


def turns(delays):
    return np.exp(-2j * np.pi * np.asarray(delays)[..., None] * HERTZ)


def per_snapshot(values):
    return np.reshape(values, (-1, 1, 1, 1))


def assert_right(fit, truth=TRUTH):
    profile, strong = fit.profile, fit.profile.powers > 0.005
    assert fit.ok and profile.rms_delay_spread == pytest.approx(truth.rms_delay_spread, rel=0.05)
    np.testing.assert_allclose(
        profile.delays[strong] - profile.delays[strong][0], truth.delays, atol=2e-9
    )
    np.testing.assert_allclose(profile.powers[strong], truth.powers, rtol=0.12)
    np.testing.assert_allclose(profile.r_rx[strong], truth.r_rx, atol=0.04)
    assert not profile.k_factor.any()


RNG = np.random.default_rng(0)
H = taps(600) @ turns(TRUTH.delays)
NOISE = 0.1 * gaussian(RNG, *H.shape)
DATA = {
    "clean": (H, {}),
    "noise": (H + NOISE, {}),
    "guards": (H * (abs(HERTZ) < 8e6) * (HERTZ != 0) + NOISE, {}),
    "timing": (H * turns(RNG.uniform(0, 6e-7, (600, 1, 1))) + NOISE, {}),
    "cyclic shift": (H * turns([0, -2e-7]) + NOISE, {"stream_delays": [0, -2e-7]}),
    "cable": (H * turns([[0], [0], [3e-7], [0]]), {"stream_delays": [[0], [0], [3e-7], [0]]}),
    "spur": (H * np.where(np.arange(48) == 7, -1, 1) + NOISE, {"skip_subcarriers": 7}),
    "path loss": (
        (H + NOISE) * per_snapshot(10 ** -RNG.uniform(3, 6, 600)),
        {"normalize_snapshots": True},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DATA)
def test_both_forms_give_the_same_profile_and_need_the_same_option(name):
    h, options = DATA[name]
    a, tau = np.fft.ifft(h), np.arange(48) * STEP
    for fit, *data in ((cdp.fit_frequency_response, h, HERTZ), (cdp.fit_cir, a, tau)):
        assert_right(fit(*data, **options))
        if options:
            with pytest.warns(cdp.FitWarning, match=next(iter(options))):
                fit(*data)


def test_an_inverse_fft_of_rising_frequencies_is_recognised():
    assert_right(cdp.fit_cir(np.fft.ifft(np.fft.fftshift(H + NOISE, -1)), np.arange(48) * STEP))


@pytest.mark.parametrize(
    "pulse", [np.sinc, lambda x: np.sinc(x / 2), lambda x: np.exp(-(x**2) / 2)]
)
def test_a_pulse_adds_nothing_to_the_delay_spread(pulse):
    lags = np.arange(-12, 52)
    assert_right(
        cdp.fit_cir(taps(600) @ pulse(lags - 0.4 - 40e6 * TRUTH.delays[:, None]), lags / 40e6)
    )


@pytest.mark.parametrize(("echo_db", "k_factor"), [(-12, 0), (-25, 0), (-12, 30)])
def test_a_pulse_is_found_on_a_weak_echo_behind_a_path_that_lies_on_a_tap(echo_db, k_factor):
    truth = Profile([0, 2.4 * STEP], [1, 10 ** (echo_db / 10)], k_factor=[k_factor, 0])
    h = taps(600, truth) @ turns(truth.delays) + NOISE / 10
    fit = cdp.fit_cir(np.fft.ifft(h), np.arange(48) * STEP)
    assert fit.ok and fit.profile.rms_delay_spread == pytest.approx(
        truth.rms_delay_spread, rel=0.05
    )


@pytest.mark.slow
def test_times_of_flight_are_taken_out_or_else_flagged():
    tau = (TRUTH.delays + np.random.default_rng(0).uniform(2e-7, 2e-6, (600, 1))).astype(np.float32)
    fit = cdp.fit_cir(taps(600), tau)
    assert_right(fit)
    assert "timing offset" in str(fit) and fit.delay_offset == pytest.approx(np.median(tau[:, 0]))
    for fit, *data in (
        (cdp.fit_cir, taps(600), tau),
        (cdp.fit_frequency_response, DATA["timing"][0], HERTZ),
    ):
        with pytest.warns(cdp.FitWarning, match="frequency correlation.*--align"):
            assert fit(*data, align=False).selectivity_error > 0.15


def test_a_pulse_is_found_behind_times_of_flight():
    starts = np.random.default_rng(0).uniform(2e-7, 2e-6, (600, 1))
    fit = cdp.fit_cir(np.fft.ifft(H + NOISE), starts + np.arange(48) * STEP)
    assert_right(fit)
    assert fit.delay_offset == pytest.approx(np.median(starts), abs=2e-9)


def test_whole_taps_of_timing_offset_are_taken_out():
    truth, a = TRUTH.replace(delays=[0, 150e-9, 400e-9]), np.zeros((600, 4, 2, 32), complex)
    starts = np.random.default_rng(0).integers(15, size=600)
    for tap, gains in zip((0, 3, 8), np.moveaxis(taps(600), -1, 0), strict=True):
        a[np.arange(600), ..., starts + tap] = gains
    assert_right(cdp.fit_cir(a, np.arange(32) * STEP), truth)


def test_stream_delays_join_the_paths_that_each_stream_lists_apart():
    a = np.concatenate([taps(600) * [[1], [0]], taps(600) * [[0], [1]]], -1)
    assert_right(cdp.fit_cir(a, np.r_[TRUTH.delays, TRUTH.delays + 2e-7], stream_delays=[0, 2e-7]))


@pytest.mark.parametrize("noise", [0, 0.0025, 0.01])
def test_a_noise_floor_adds_nothing_to_the_delay_spread(noise):
    rng, tau = np.random.default_rng(0), np.arange(120) * 10e-9
    powers = np.exp(-(tau - 1e-7) / 80e-9) * (tau >= 1e-7)
    a = gaussian(rng, 500, 2, 2, 120) * powers**0.5 + noise**0.5 * gaussian(rng, 500, 2, 2, 120)
    fit = cdp.fit_cir(a, tau)
    assert fit.ok and fit.profile.rms_delay_spread == pytest.approx(80e-9, rel=0.06)
    assert (fit.power, fit.noise_power) == pytest.approx((powers.sum(), 120 * noise), rel=0.03)


def test_a_floor_that_may_be_weak_echoes_is_flagged_until_the_noise_is_stated():
    truth = Profile(np.arange(32) * STEP, [1] + [0.02] * 31)
    a, floor = taps(1000, truth, 2, 2), 32 * truth.powers[1]
    with pytest.warns(cdp.FitWarning, match=r"may be weak echoes.*noise_power=0 \(--noise-power 0"):
        assert cdp.fit_cir(a, truth.delays).noise_power == pytest.approx(floor, rel=0.02)
    echoes, noise, part = (
        cdp.fit_cir(a, truth.delays, noise_power=x) for x in (0, floor, floor / 40)
    )
    assert echoes.ok and noise.ok and part.ok and noise.profile.num_taps == 1
    assert echoes.profile.rms_delay_spread == pytest.approx(truth.rms_delay_spread, rel=0.02)
    assert (part.power, part.noise_power) == pytest.approx((echoes.power - floor / 40, floor / 40))
    ensemble = cdp.fit_cir(a[:200], truth.delays, noise_power=0, mapping="paths")
    assert ensemble.ok and ensemble.profile.num_taps == 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_power": -1}, "noise_power must be.*-1"),
        ({"noise_power": np.nan}, "noise_power must be.*nan"),
        ({"noise_power": 100}, "leave a tap above the noise, got 100"),
        ({"noise_power": 0.1, "mapping": "paths"}, "0 or None with mapping='paths'.*0.1"),
        ({"noise_power": 0.1, "normalize_snapshots": True}, "0 or None.*0.1"),
        ({"noise_power": 0, "a": np.fft.ifft(H), "tau": np.arange(48) * STEP}, "a pulse"),
    ],
)
def test_a_noise_power_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cdp.fit_cir(**{"a": taps(200), "tau": TRUTH.delays, **options})


def test_the_covariance_error_is_what_fresh_data_would_show():
    a = gaussian(np.random.default_rng(0), 120, 4, 24, 1)
    with pytest.warns(cdp.FitWarning, match="^The model's covariance.*too few.*--mapping complex"):
        fit = cdp.fit_cir(a, [0], mapping="covariance")
    found = cdp.sample_cir(fit.profile, 20_000, seed=0)[0].reshape(20_000, 96)
    distance = np.linalg.norm(found.T @ found.conj() / 20_000 - np.eye(96)) / 96**0.5
    assert fit.covariance_error == pytest.approx(distance, abs=0.06) and cdp.fit_cir(a, [0]).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cdp_channel.FitWarning")
@pytest.mark.parametrize("rows", [4, 16])
def test_shadowing_is_not_refined_into_correlation(rows):
    shadows = per_snapshot(10 ** np.random.default_rng(0).normal(0, 0.1, 3000))
    fit = cdp.fit_cir(taps(3000, rows=rows) * shadows, TRUTH.delays)
    np.testing.assert_allclose(
        [fit.profile.r_rx, fit.profile.r_tx], [[0.7] * 3, [0.3] * 3], atol=0.03
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cdp_channel.FitWarning")
def test_refinement_moves_only_the_tap_whose_shape_is_off():
    narrow = 1 / (1 + np.subtract.outer(np.arange(16), np.arange(16)) ** 2 / 4)
    matrices = np.stack([narrow, exponential(0.7, 16).real])
    link = {"num_rx_ant": 16, "num_tx_ant": 4, "rx_corr_mat": matrices}
    a, tau = cdp.sample_cir(Profile([0, 1e-7], [30, 1]), 2000, **link, seed=0)
    plain, refined = (cdp.fit_cir(a, tau, refine=refine) for refine in (False, True))
    assert refined.capacity_error < plain.capacity_error / 2
    assert abs(refined.profile.r_rx[0] - plain.profile.r_rx[0]) > 0.003
    assert refined.profile.r_rx[1] == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("k_factor", [0, 2, 10])
def test_taking_path_loss_out_bends_neither_powers_nor_correlation_nor_k(k_factor):
    truth = TRUTH.replace(k_factor=[k_factor, 0, 0], r_rx=[0.7, 0.9j, 0.5])
    losses = per_snapshot(10 ** -np.random.default_rng(0).uniform(3, 9, 8000))
    fit = cdp.fit_cir(taps(8000, truth) * losses, truth.delays, normalize_snapshots=True)
    assert fit.ok and fit.power == pytest.approx(1, rel=0.02)
    np.testing.assert_allclose(fit.profile.powers, truth.powers, rtol=0.05)
    np.testing.assert_allclose(fit.profile.r_rx, truth.r_rx, atol=0.03)
    np.testing.assert_allclose(fit.profile.k_factor, truth.k_factor, rtol=0.2)


def test_an_empty_time_step_does_no_harm_when_path_loss_is_taken_out():
    a, tau = cdp.sample_cir(TRUTH, 600, 2, num_rx_ant=4, num_tx_ant=2, seed=0)
    a[7, ..., 1] = 0
    assert_right(cdp.fit_cir(a, tau, normalize_snapshots=True))


def test_path_loss_cannot_be_told_from_the_fading_of_one_value():
    with pytest.warns(cdp.FitWarning, match="cannot be told from fading"):
        cdp.fit_cir(taps(500, Profile([0], [1]), 1, 1), [0], normalize_snapshots=True)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.5j, 2 + 2j, 128 + 128j, 128])
def test_a_constant_offset_is_named(offset):
    for fit, *data in (
        (cdp.fit_cir, taps(600) + offset, TRUTH.delays),
        (cdp.fit_frequency_response, H + offset, HERTZ),
    ):
        with pytest.warns(cdp.FitWarning, match="same constant.*--remove-offset"):
            fit(*data)


def test_a_textbook_line_of_sight_is_no_fault_but_gets_a_note():
    fit = cdp.fit_frequency_response(H + 2, HERTZ)
    assert fit.ok and fit.profile.k_factor[0] > 4 and "if it is an offset" in str(fit)
    assert cdp.fit_cir(taps(600) + np.array([2 + 1j, 0, 0]), TRUTH.delays).ok


def test_two_matrices_are_kept_as_they_are_on_request():
    tx, rx = exponential(0.5j, 2), np.array([[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]])
    fit = cdp.fit_corr_mats(tx, rx, mapping="covariance")
    h = cdp.sample_cir(fit.profile, 20_000, seed=0)[0].reshape(20_000, 6)
    assert fit.ok and fit.capacity_error == 0
    np.testing.assert_allclose(h.T @ h.conj() / 20_000, np.kron(rx, tx.conj()), atol=0.04)


def test_whole_numbers_are_named_as_real_also_when_path_loss_is_taken_out():
    a = np.random.default_rng(0).integers(-9, 9, (200, 2, 2, 3))
    with pytest.warns(cdp.FitWarning, match="values are real"):
        cdp.fit_cir(a, TRUTH.delays, normalize_snapshots=True)
