"""A warning says what was seen, and names a cause only if its remedy made a trial fit pass."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from reference import gaussian

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._fitting.diagnose import findings, messages

TRUTH = Profile([0, 130e-9, 410e-9], [6, 3, 1], r_tx=0.3, r_rx=0.7)
HERTZ, RNG = np.arange(32) * 625e3, np.random.default_rng
A = cdp.sample_cir(TRUTH, 300, num_rx_ant=2, num_tx_ant=2, seed=0)[0][:, 0, :, 0, :, :, 0]
H = A @ np.exp(-2j * np.pi * np.outer(TRUTH.delays, HERTZ))


def report(fit, *data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdp.FitWarning)
        return str(fit(*data, **options))


def test_every_fault_has_words_and_only_one_file_knows_the_flags():
    assert set(messages.FAULTS) == {*findings.DATA_FAULTS, *findings.MISMATCHES}
    sources = Path(messages.__file__).parents[1].rglob("*.py")
    assert [x.name for x in sources if re.search(r"--[a-z]", x.read_text("utf-8"))] == [
        "messages.py"
    ]


def test_two_faults_get_both_remedies():
    turns = np.exp(-2j * np.pi * np.outer([0, 3e-7], HERTZ))
    losses = 10 ** -RNG(0).uniform(0, 2, (300, 1, 1, 1))
    said = report(cdp.fit_frequency_response, H * turns * losses, HERTZ)
    assert re.search(r"cyclic shifts.*\[0, 300e-9\].* and normalize_snapshots=True", said)


@pytest.mark.parametrize("delays", [[0], [0, 4e-8]])
def test_gain_control_is_flagged_and_mended(delays):
    truth = Profile(delays, np.ones(len(delays)), r_rx=0.5)
    a = cdp.sample_cir(truth, 2000, num_rx_ant=3, num_tx_ant=2, seed=0)[0][:, 0, :, 0, :, :, 0]
    a /= np.sqrt(np.mean(abs(a) ** 2, (1, 2, 3), keepdims=True))
    assert re.search("gain control.*normalize_snapshots", report(cdp.fit_cir, a, delays))
    fit = cdp.fit_cir(a, delays, normalize_snapshots=True)
    assert fit.ok and fit.profile.r_rx == pytest.approx(truth.r_rx, abs=0.04)


@pytest.mark.parametrize("r_rx", [0.5, 0.7])
def test_quarter_turns_of_each_receive_chain_are_flagged_with_no_cause(r_rx):
    profile = Profile.standard("EVA", r_rx=r_rx)
    a, tau = cdp.sample_cir(profile, 500, num_rx_ant=2, num_tx_ant=2, seed=0)
    said = report(cdp.fit_cir, a * 1j ** RNG(0).integers(4, size=(500, 1, 2, 1, 1, 1, 1)), tau)
    assert "neighbouring receive antennas correlate" in said and "cause" not in said


def test_a_remedy_that_does_not_help_is_not_named():
    said = report(cdp.fit_frequency_response, H.real + 0.3j * H.imag, HERTZ)
    assert "not circular" in said and "cause" not in said and "No option" in said


@pytest.mark.parametrize("mapping", ["complex", "paths"])
@pytest.mark.parametrize("is_sampled", [False, True])
def test_many_taps_are_seen_not_to_be_circular(mapping, is_sampled):
    a, tau = gaussian(RNG(0), 200, 2, 1, 12), np.sort(RNG(1).uniform(0, 5e-7, 12))
    if is_sampled:
        a = np.fft.ifft(a @ np.exp(-2j * np.pi * np.outer(tau, np.fft.fftfreq(32, 5e-8))))
        tau = np.arange(32) * 5e-8
    said = report(cdp.fit_cir, a.real + 0.3j * a.imag, tau, mapping=mapping)
    assert "not circular" in said and "cause" not in said


def test_magnitude_and_phase_of_many_taps_are_found():
    a, tau = gaussian(RNG(0), 200, 2, 1, 12), np.sort(RNG(1).uniform(0, 5e-7, 12))
    assert "cause: magnitude and phase" in report(cdp.fit_cir, abs(a) + 1j * np.angle(a), tau)


def test_clean_taps_are_circular():
    rng, grid = RNG(0), np.arange(128) * 1e-8
    ray = 1 + 0.2 * gaussian(rng, 400, 1, 1, 1)
    assert "circular" not in report(cdp.fit_cir, ray, [0])
    with_path_loss = (A + np.r_[2, 0, 0]) * 10 ** -rng.uniform(0, 3, (300, 1, 1, 1))
    drifting = A[:1] * np.exp(0.2j * rng.standard_normal((300, 1, 1, 1)))
    each_on_its_own_tap = gaussian(rng, 128, 1, 1, 1) * np.eye(128)[:, None, None]
    for a, tau in (
        (with_path_loss, TRUTH.delays),
        (drifting, TRUTH.delays),
        (each_on_its_own_tap, grid),
    ):
        assert "circular" not in report(cdp.fit_cir, a, tau, mapping="paths")


def test_an_option_that_was_given_in_error_is_not_advised():
    said = report(cdp.fit_frequency_response, H, HERTZ, subcarrier_order="fft")
    assert "subcarrier_order='given'" in said and "'fft'" not in said


def test_a_remedy_includes_the_part_that_was_given():
    turns = np.exp(-2j * np.pi * np.outer([0, 3e-7], HERTZ))
    said = report(cdp.fit_frequency_response, H * turns, HERTZ, stream_delays=[0, 1e-7])
    assert "stream_delays=[0, 300e-9]" in said


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_response_at_rest_does_not_jump(seed):
    rng, hertz = RNG(seed), np.arange(256) * 1e6
    h = gaussian(rng, 60) @ np.exp(-2j * np.pi * np.outer(rng.exponential(50e-9, 60), hertz))
    h = h / h.std() + 0.003 * gaussian(rng, 3, 1, 1, 256)
    assert "jumps" not in report(cdp.fit_frequency_response, h, hertz, mapping="paths")


@pytest.mark.parametrize("own_part", [0, 0.3])
def test_correlated_taps_are_not_too_few_snapshots(own_part):
    a = gaussian(RNG(0), 2000, 1, 1, 1) + own_part * gaussian(RNG(1), 2000, 1, 1, 3)
    said = report(cdp.fit_cir, a * [1, 0.5, 0.3], [0, 56e-9, 733e-9])
    assert "taps are not independent" in said and "too alike" not in said


@pytest.mark.parametrize("mapping", ["complex", "paths"])
@pytest.mark.parametrize("seed", range(3))
def test_slow_fading_is_circular(mapping, seed):
    link = {"num_rx_ant": 2, "num_tx_ant": 2, "max_doppler_frequency": 2.0, "seed": seed}
    a, tau = cdp.sample_cir(Profile.standard("EPA"), 1, 1000, 1000.0, **link)
    said = report(cdp.fit_cir, a, tau, mapping=mapping)
    assert "circular" not in said and "taps are not independent" not in said


def test_an_ensemble_has_no_coefficients_to_refine():
    assert "refined" not in report(cdp.fit_cir, gaussian(RNG(0), 70, 7, 1, 1), [0], mapping="paths")


@pytest.mark.parametrize("order", [(2, 1, 0, 3), (0, 1, 2, 3), (0, 2, 1, 3)])
def test_taps_that_are_read_as_antennas_are_no_dead_antennas(order):
    a = gaussian(RNG(0), 200, 12, 1, 1) * 0.7 ** np.arange(12)[:, None, None]
    said = report(cdp.fit_cir, a.transpose(order), [0])
    assert "axes look to be in another order" in said and "signal" not in said


def test_a_dead_antenna_among_many_is_not_taken_for_a_tap():
    a = gaussian(RNG(0), 300, 12, 1, 1) * np.where(np.arange(12) == 4, 1e-3, 1)[:, None, None]
    said = report(cdp.fit_cir, a, [0])
    assert "receive antenna 4 of 12" in said and "axes" not in said
