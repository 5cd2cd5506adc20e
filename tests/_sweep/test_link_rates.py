"""The rates, intervals and verdicts of `sweep_link`, on links whose rates are known."""

import dataclasses

import numpy as np
import pytest
from known_links import KnownLink, failure_chance, random_case, random_runs, spectrum
from scipy import stats
from stack import numpy

import cdp_channel as cdp

TAPS = [0.0, 4e-7], [0.7, 0.3], [0.6, 0.2], [0.0, 0.0]
EVEN = np.full((2, 3, 8), 1 / 48)
LINK = KnownLink(EVEN, 64, [(1.0, spectrum(TAPS, 0.0, EVEN))])


def channel(**options):
    profile = cdp.CorrelationDelayProfile(*TAPS[:2], r_rx=TAPS[2])
    return cdp.CDPChannel(profile, num_rx_ant=2, **options)


def test_the_reference_agrees_with_plain_draws():
    rng, (variances, offsets) = np.random.default_rng(0), ([0.5, 0.2], [0.3, 0.0])
    g = rng.normal(size=(400_000, 2, 2)) @ [1, 1j] / np.sqrt(2)
    energy = np.sum(np.abs(np.sqrt(variances) * g + np.sqrt(offsets)) ** 2, 1)
    chances = stats.gamma.sf(energy * 10**0.5, 8, scale=1 / 8)
    assert abs(failure_chance(variances, offsets, 8, 5) - chances.mean()) < 5 * stats.sem(chances)


@pytest.mark.slow
def test_each_point_takes_the_cheaper_method():
    truth = np.array([0.3, 1e-3, 1e-7])
    result = cdp.sweep_link(LINK, channel(), [*map(LINK.snr_at, truth)], relative_error=0.2)
    assert result["method"][0].tolist() == ["counting", "steering", "steering"]
    assert result["converged"].all() and result["examples"].max() < 5000
    assert result["bler"][0] == pytest.approx(truth, rel=0.5)  # Five standard errors.
    assert result["ber"][0] == pytest.approx(result["bler"][0] / 2)
    assert result["unseen_limit"][0, 0] == 0 < result["unseen_limit"][0, 1:].min()
    assert "cannot see rare failures on ordinary fades" in str(result)


@pytest.mark.slow
def test_intervals_hold_on_random_links_and_channels():
    runs = random_runs(range(1000, 1030))
    ratios = (runs.estimate / runs.truth)[runs.converged]
    assert runs.converged.mean() >= 0.85 and runs.covered[runs.converged].mean() >= 0.9
    assert abs(ratios.mean() - 1) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", [{"floor": 3e-4}, {"floor": 0.03}, {"overload": 3.5}], ids=str)
def test_failures_that_bad_fades_do_not_cause_stay_within_the_limits(fault, seed):
    link = dataclasses.replace(LINK, **fault)
    truth = link.floor or 1 - failure_chance(*LINK.spectra[0][1], 4096 // 8, -10 * np.log10(3.5))
    options = {"relative_error": 0.3, "max_examples": 4000, "confidence": 0.99, "seed": seed}
    result = cdp.sweep_link(link, channel(), LINK.snr_at(1e-6), **options)
    assert truth < result["bler_high"].item() + result["unseen_limit"].item()
    if link.floor > 0.01:
        assert result["bler"].item() == pytest.approx(truth, rel=0.6)


def test_a_link_on_one_antenna_of_eight_is_steered():
    weights = np.zeros((8, 3, 8))
    weights[0] = 1 / 24
    flat = [0.0], [1.0], [0.7], [0.0]
    link = KnownLink(weights, 64, [(1.0, spectrum(flat, 0.0, weights))])
    model = cdp.CDPChannel(cdp.CorrelationDelayProfile([0], [1], r_rx=0.7), num_rx_ant=8)
    result = cdp.sweep_link(link, model, link.snr_at(1e-5), relative_error=0.2)
    assert result["converged"].item() and result["bler"].item() == pytest.approx(1e-5, rel=0.5)
    assert result["cause"].item().startswith("receive antenna 0 is weak")


def test_a_point_beyond_all_fades_gives_up_early():
    result = cdp.sweep_link(LINK, channel(), 90, relative_error=0.2)
    assert (result["bler"].item(), result["converged"].item()) == (0, False)
    assert result["examples"].item() < 2000 and "did not fail" in result["note"].item()


def test_a_link_that_always_fails_has_a_lower_limit_below_1():
    result = cdp.sweep_link(LINK, channel(), -40)
    assert result["bler"].item() == result["bler_high"].item() == 1
    assert result["bler_low"].item() == pytest.approx(0.025 ** (1 / 128), abs=0.003)


def test_the_blocks_of_an_example_are_one_observation():
    def make_link(model):
        link = LINK(model)
        return lambda *arguments: [np.repeat(bits, 50, 1) for bits in link(*arguments)]

    one, fifty = (
        cdp.sweep_link(make, channel(), 3, max_examples=256) for make in (LINK, make_link)
    )
    assert one["bler"] == fifty["bler"]
    for end in ("bler_low", "bler_high"):
        assert fifty[end] == pytest.approx(one[end], rel=0.02)


def test_a_normalised_channel_is_steered():
    """The link fails if one subcarrier is weak. Two even taps give its power a known law."""

    def make_link(model):
        from sionna.phy.ofdm import ResourceGrid

        generate = cdp.GenerateOFDMChannel(model, ResourceGrid(1, 2, 1e6), normalize_channel=True)

        def link(batch_size, snr_db):
            power = np.abs(numpy(generate(batch_size)).reshape(batch_size, 2, 2)) ** 2
            fails = power.mean(1) * 10 ** (float(snr_db) / 10) < 1
            return 0 * fails[..., None], fails[..., None]

        return link

    model = cdp.CDPChannel(cdp.CorrelationDelayProfile([0, 5e-7], [1, 1]), num_rx_ant=2)
    result = cdp.sweep_link(make_link, model, 25, relative_error=0.2)
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler"].item() == pytest.approx(stats.beta.cdf(10**-2.5 / 2, 2, 2), rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 8, 10])
def test_targets_are_found_on_a_grid_of_half_decibels(seed):
    link, model = random_case(seed)
    result = cdp.sweep_link(link, model, target_bler=[0.1, 1e-5], confidence=0.99, seed=seed)
    assert not (result.snr_db % 0.5).any() and result.snr_db.size < 12
    for target in (0.1, 1e-5):
        (low,), (high,) = result.snr_interval(bler=target)
        assert high - low <= 0.3 and low <= result.snr_at(bler=target)[0] <= high
        assert abs((low + high) / 2 - link.snr_at(target)) < 0.3


@pytest.mark.slow
def test_curves_find_their_own_points_and_leave_the_others_empty():
    result = cdp.sweep_link(LINK, {"near": channel(), "far": channel(gain_db=-10)}, target_bler=0.2)
    is_run = ~np.isnan(result["bler"])
    assert not is_run.all(0).any() and (result["examples"][~is_run] == 0).all()
    assert np.diff(result.snr_at(bler=0.2)) == pytest.approx(10, abs=0.4)
    assert cdp.plots.error_rate(result).get_ylabel() == "Block error rate"


@pytest.mark.slow
def test_a_target_below_a_floor_is_said():
    link = dataclasses.replace(LINK, floor=0.05)
    with pytest.warns(UserWarning, match="target_bler=0.001 is not known"):
        result = cdp.sweep_link(link, channel(), target_bler=1e-3, max_examples=2000)
    assert result.snr_interval(bler=1e-3)[1] == np.inf
