"""Outage probabilities and rare outage capacities, against closed forms."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from known_links import exponential
from reference import saved_curves
from scipy import linalg, stats
from scipy.optimize import brentq

import cdp_channel as cdp

FLAT = cdp.CorrelationDelayProfile([0], [1])
TWO_ANTENNAS = {"num_rx_ant": 2, "num_tx_ant": 1, "modulation": None}


def energy_below(profile, num_rx_ant, energy):
    """The energy is a sum of exponential times, so a chain of states gives its distribution."""
    taps = zip(profile.powers, profile.r_rx, strict=True)
    rates = 1 / np.linalg.eigvalsh(sum(power * exponential(r, num_rx_ant) for power, r in taps))
    chain = np.diag(np.r_[-rates, 0]) + np.diag(rates, 1)
    return linalg.expm(chain * energy)[0, -1]


def holds(result, column, truth):
    return (result[f"{column}_low"][0] <= truth) & (truth <= result[f"{column}_high"][0])


def test_a_counted_outage_probability():
    result = cdp.sweep(FLAT, [5, 45], **TWO_ANTENNAS, rate=2, max_draws=20_000, confidence=0.9999)
    assert holds(result, "outage_probability", stats.gamma.cdf(3 / 10 ** np.r_[0.5, 4.5], 2)).all()
    assert result["outage_probability"][0, 1] == 0 and "pass relative_error" in str(result)


def test_a_probability_of_1e_9_and_a_quantile_at_1e_6():
    options = {"rate": 2, "outage": 1e-6, "relative_error": 0.2}
    result, snr = cdp.sweep(FLAT, 48.3, **TWO_ANTENNAS, **options), 10**4.83
    assert result["outage_converged"].all()
    assert result["outage_probability"][0, 0] == pytest.approx(stats.gamma.cdf(3 / snr, 2), 0.5)
    quantile = np.log2(1 + snr * stats.gamma.ppf(1e-6, 2))
    assert result["outage_capacity"][0, 0] == pytest.approx(quantile, abs=0.35)
    assert result["outage_capacity_high"] - result["outage_capacity_low"] < 0.4


@pytest.mark.slow
def test_the_intervals_hold_on_random_channels():
    rng, held, ratios = np.random.default_rng(0), [], []
    for seed in range(100):
        count, antennas = rng.integers(1, 4), int(rng.integers(1, 5))
        profile = cdp.CorrelationDelayProfile(
            np.arange(count) * 1e-7, rng.uniform(0.1, 1, count), r_rx=rng.uniform(0.01, 0.99, count)
        )
        truth, rate = 10 ** rng.uniform(-9, -2.1), rng.uniform(0.5, 6)
        log_energy = brentq(
            lambda x: np.log(energy_below(profile, antennas, np.exp(x)) / truth),  # noqa: B023
            -25,
            3,
        )
        snr_db = 10 * np.log10((2**rate - 1) / np.exp(log_energy))
        options = {"rate": rate, "outage": truth, "relative_error": 0.25, "max_draws": 50_000}
        result = cdp.sweep(
            profile,
            snr_db,
            num_rx_ant=antennas,
            num_tx_ant=1,
            modulation=None,
            seed=seed,
            **options,
        )
        assert result["outage_converged"].all()
        held.append(
            [holds(result, "outage_probability", truth), holds(result, "outage_capacity", rate)]
        )
        ratios.append(result["outage_probability"].item() / truth)
    assert np.mean(held, 0).min() >= 0.88
    assert abs(np.mean(ratios) - 1) < 5 * stats.sem(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_ensemble_of_unequal_powers_keeps_the_member_that_is_in_outage(seed):
    """The weak member is steady, and fills the first levels of a pool. The strong one fades."""
    steady = cdp.CorrelationDelayProfile([0], [1], k_factor=[30])
    fading = cdp.CorrelationDelayProfile([0], [1000], normalize=False)
    options = {"num_rx_ant": 1, "num_tx_ant": 1, "modulation": None, "confidence": 0.999}
    result = cdp.sweep(
        cdp.Ensemble([steady, fading]), 30, **options, rate=1, relative_error=0.2, seed=seed
    )
    truth = (stats.ncx2.cdf(62e-3, 2, 60) + stats.expon.cdf(1e-6)) / 2
    assert result["outage_converged"].item() and holds(result, "outage_probability", truth)


def test_a_channel_that_is_never_in_outage_is_not_converged():
    ray = FLAT.replace(k_factor=np.inf)
    result = cdp.sweep(ray, [0, 20], **TWO_ANTENNAS, rate=3, relative_error=0.1, max_draws=4000)
    assert result["outage_probability"][0] == pytest.approx([1, 0])
    assert result["outage_probability_high"][0, 1] > 0 and not result["outage_converged"][0, 1]


def test_an_outage_resumes_and_does_not_depend_on_its_workers(tmp_path):
    options = {**TWO_ANTENNAS, "rate": 1, "relative_error": 0.3, "max_draws": 8000}
    alone = cdp.sweep(FLAT, [10, 20], **options, checkpoint=tmp_path / "c")
    with ThreadPoolExecutor(2) as pool:
        assert cdp.sweep(FLAT, [10, 20], **options, executor=pool) == alone
    assert cdp.sweep(**alone.settings, checkpoint=tmp_path / "c") == alone
    alone.save(tmp_path / "r.json")
    assert cdp.SweepResult.load(tmp_path / "r.json") == alone


@pytest.mark.parametrize("rate", [0, -1, np.nan, "2"])
def test_a_wrong_rate_is_refused(rate):
    with pytest.raises(ValueError, match="rate must be"):
        cdp.sweep(FLAT, 0, **TWO_ANTENNAS, rate=rate)


@pytest.mark.parametrize("outage", [1e-5, 1 - 1e-5])
def test_outage_capacity_refuses_too_few_draws(outage):
    h = np.random.default_rng(0).normal(size=(1000, 2, 1))
    with pytest.raises(ValueError, match="needs at least 99,999 draws"):
        cdp.outage_capacity(h, 10.0, outage)


def test_a_sweep_gives_no_outage_capacity_beyond_its_draws():
    options = {"modulation": None, "max_draws": 50, "num_rx_ant": 1, "num_tx_ant": 1}
    assert np.isnan(cdp.sweep(FLAT, 0, **options, outage=0.01)["outage_capacity"]).all()
    assert cdp.sweep(FLAT, 0, **options, outage=0.02)["outage_capacity"] > 0


def test_the_stored_samples_of_version_5_open(tmp_path):
    samples = Path(__file__).parents[1] / "samples"
    saved, path = cdp.SweepResult.load(samples / "sweep_v5.json"), tmp_path / "c"
    path.write_bytes((samples / "sweep_v5.checkpoint").read_bytes())
    assert saved["outage_converged"].all() and cdp.SweepResult.load(path) == saved
    before, resumed = saved_curves(path), cdp.sweep(**saved.settings, checkpoint=path)
    assert saved_curves(path) == before
    for column in ("ergodic_capacity", "outage_probability", "ber"):
        assert resumed[column] == pytest.approx(saved[column], rel=1e-12)


def test_the_stored_samples_of_version_4_open(tmp_path):
    samples = Path(__file__).parents[1] / "samples"
    saved, path = cdp.SweepResult.load(samples / "sweep_v4.json"), tmp_path / "c"
    path.write_bytes((samples / "sweep_v4.checkpoint").read_bytes())
    resumed = cdp.sweep(**saved.settings, checkpoint=path)
    assert resumed["ergodic_capacity"] == pytest.approx(saved["ergodic_capacity"], rel=1e-12)
    # Its weighted rounds are drawn anew.
    assert (
        resumed["outage_probability"] == cdp.sweep(**saved.settings)["outage_probability"]
    ).all()
