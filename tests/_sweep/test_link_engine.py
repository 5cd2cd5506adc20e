"""The stopping rules, targets and checkpoints of `sweep_link`, on links in plain NumPy."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy_links import KNOWN, NumpyLink, repeated, repeated_target, sweep
from scipy import special, stats

import cdp_channel as cdp
from cdp_channel._sweep.estimators.steering import tuning
from cdp_channel._sweep.problems.link import point
from cdp_channel._sweep.statistics.rounds import RoundTotals

JOB = {"snr_db": [0, 12, 25], "relative_error": 0.3}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_a_loose_goal_leaves_the_mean_right_and_the_interval_holding(name):
    ratios, held, converged = repeated(name, 1e-5, 0.4, range(60))
    assert converged.all() and held.sum() >= stats.binom.ppf(1e-3, 60, 0.95)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_the_size_of_a_run_does_not_follow_its_luck():
    """Most runs have exactly the rounds that their tuning asked for, however those came out."""
    link = NumpyLink(4, 32)
    plain = sweep(link, link.snr_at(1e-5), relative_error=0.2)

    def luckier(send):
        """The rounds, which are the last calls, report a tenth of the failures' errors."""

        def sending(snr_db, seed, white=None, gains=None):
            errors = send(snr_db, seed, white, gains)
            is_round = len(other.calls) > len(link.calls) - plain["examples"].item() // 128
            return errors._replace(blocks_per_example=10) if is_round else errors

        return sending

    other = NumpyLink(4, 32)
    other.send = luckier(other.send)
    lucky = sweep(other, link.snr_at(1e-5), relative_error=0.2)
    assert lucky["bler"] == pytest.approx(plain["bler"] / 10)
    assert lucky["examples"] == plain["examples"]
    half_width = (plain["bler_high"] - plain["bler_low"]) / 2 / plain["bler"]
    assert half_width < 0.18  # It has gone on past the first round that met the goal.


def test_the_interval_allows_for_few_rounds():
    """Here the rounds' own variances say nothing, so it is Student's interval."""
    estimates = np.random.default_rng(0).normal(1, 0.1, (4000, 4))
    limits = (RoundTotals(list(1e-6 * x), 0, 0, 10**6).interval(0.95) for x in estimates)
    assert np.mean([low <= 1e-6 <= high for _, low, high in limits]) > 0.935


def test_a_counted_rate_is_not_raised_by_its_stopping():
    link = NumpyLink(1, 64)
    options = {"relative_error": 0.9, "batch_size": 1, "max_examples": 500}
    result = sweep(link, link.snr_at(0.2), **options)
    assert result["method"] == "counting" and result["bler"] * result["examples"] >= 50


@pytest.mark.slow
@pytest.mark.parametrize("name", ["4 antennas", "8 antennas"])
def test_a_target_takes_about_the_examples_that_its_slope_asks_for(name):
    held, costs, _ = repeated_target(name, 0.1, range(20))
    assert held.sum() >= stats.binom.ppf(1e-3, 20, 0.95) and np.median(costs) < 2


@pytest.mark.parametrize(("target", "tolerance_db"), [(0.5, 0.05), (0.02, 1.0), (1e-6, 0.3)])
def test_a_target_is_found_to_its_tolerance(target, tolerance_db):
    link = NumpyLink(4, 32)
    result = sweep(link, target_bler=target, tolerance_db=tolerance_db, confidence=0.999)
    (low,), (high,) = result.snr_interval(bler=target)
    assert low < link.snr_at(target) < high <= low + 2 * tolerance_db
    assert high - low > tolerance_db / 3


def test_a_curve_that_is_too_steep_for_half_decibels_gets_a_finer_grid():
    def below_a_cliff(power, snr, rng):
        return 10 * np.log10(snr) + 0.05 * rng.normal(size=len(power)) < 60.2

    result = sweep(NumpyLink(4, 32, below_a_cliff), target_bler=0.1, tolerance_db=0.05)
    (low,), (high,) = result.snr_interval(bler=0.1)
    assert low < 60.2 - 0.05 * special.ndtri(0.1) < high <= low + 0.1


def test_early_stop_leaves_out_the_counted_snrs_after_the_first_without_errors():
    link = NumpyLink(4, 32)
    result = sweep(link, [40, -5, 20, 30], max_examples=1000, early_stop=True)
    assert (
        np.isnan(result["bler"][0]).tolist() == [True, False, False, True] and max(link.calls) == 20
    )
    assert result["note"][0, 0] == "not run" and not np.isnan(
        sweep(link, 40, max_examples=9)["bler"]
    )


def test_examples_that_touch_each_other_are_counted():
    """The noise follows the mean power of the batch, so a batch of bad fades would be spared."""

    def measured(power, snr, rng):
        return snr * power.sum(1) / power.mean() < 10

    result = sweep(NumpyLink(2, 64, measured), 22, relative_error=0.3, confidence=0.999)
    assert result["method"] == "counting" and "the others in its batch" in result["note"].item()
    assert result["bler_low"] < stats.beta.cdf(10**-1.2 / 256, 2, 254) < result["bler_high"]


@pytest.mark.parametrize("is_coupled", [False, True])
def test_the_same_holds_for_a_link_with_random_numbers_of_its_own(is_coupled):
    own = np.random.default_rng(0)

    def fails(power, snr, rng):
        gain = power.sum(1) / (power.mean() if is_coupled else 1)
        return snr * gain < 10 * own.gamma(16, 1 / 16, len(power))

    result = sweep(NumpyLink(2, 64, fails), 35, relative_error=0.3, max_examples=2000)
    assert result["method"] == ("counting" if is_coupled else "steering")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The result, and the calls that it took with a checkpoint."""
    link, path = NumpyLink(2, 32), tmp_path_factory.mktemp("whole") / "c"
    return sweep(link, **JOB, target_bler=0.05, checkpoint=path), len(link.calls)


def test_a_checkpoint_and_workers_change_no_result(whole):
    with ThreadPoolExecutor(3) as pool:
        assert sweep(NumpyLink(2, 32), **JOB, target_bler=0.05, executor=pool) == whole[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_kills_at_random_moments_resume_identically(whole, tmp_path, seed):
    """No run may make as many calls as the whole takes, so none can end without the checkpoint."""
    rng, (expected, num_calls), job = (
        np.random.default_rng(seed),
        whole,
        {**JOB, "target_bler": 0.05},
    )
    for kills in range(40):
        link = NumpyLink(2, 32, max_calls=rng.integers(1, num_calls // 3))
        try:
            assert sweep(link, **job, checkpoint=tmp_path / "c") == expected and kills >= 3
            return
        except KeyboardInterrupt:
            finished = cdp.SweepResult.load(tmp_path / "c").to_dict()["points"]
            assert all(
                row in expected.to_dict()["points"] for row in finished if row["snr_db"] == 25
            )
    pytest.fail("It never came to an end.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "least_kept"),
    [
        ({"snr_db": [0, 6, 12, 25]}, 0.9),
        ({"relative_error": 0.1}, 0.9),
        ({"max_examples": 200_000}, 0.9),
        ({"snr_db": [0, 12, 25, 30]}, 0.6),  # The new point climbs through the old stages again.
    ],
    ids=str,
)
def test_a_checkpoint_serves_a_call_that_asks_for_more(tmp_path, change, least_kept):
    first, grown, fresh = (NumpyLink(2, 32) for _ in range(3))
    sweep(first, **JOB)
    sweep(NumpyLink(2, 32), **JOB, checkpoint=tmp_path / "c")
    result = sweep(grown, **JOB | change, checkpoint=tmp_path / "c")
    assert result == sweep(fresh, **JOB | change, checkpoint=tmp_path / "fresh")
    assert len(fresh.calls) - len(grown.calls) >= least_kept * len(first.calls)


def test_a_checkpoint_serves_more_curves_and_a_curve_that_gets_its_name(tmp_path):
    path, link = tmp_path / "c", NumpyLink(2, 32)
    alone = sweep(link, **JOB, checkpoint=path)
    links = {"other": NumpyLink(2, 8), "first": NumpyLink(2, 32)}
    both = sweep(links, **JOB, checkpoint=path)
    assert (both["bler"][1] == alone["bler"][0]).all() and (
        both["bler"][0] != alone["bler"][0]
    ).all()
    assert len(links["first"].calls) <= 8 < len(link.calls) / 4
    links = {name: dataclasses.replace(x, calls=[]) for name, x in links.items()}
    sweep({**links, "third": NumpyLink(1, 8)}, **JOB, checkpoint=path)
    assert max(len(x.calls) for x in links.values()) <= 4


def test_a_rate_that_may_be_far_too_low_is_shown_by_its_limits_alone():
    result = sweep(NumpyLink(4, 4), 15, relative_error=0.3, max_examples=512)
    assert result["note"].item() == "a few weights carry the estimate"
    rate, high = result["bler"].item(), result["bler_high"].item()
    assert f"{rate:.2e}" not in str(result) and f"and {high:.2e}" in str(result)
    drawn = np.concatenate([line.get_ydata() for line in cdp.plots.error_rate(result).lines])
    assert high in drawn and rate not in drawn


def test_a_point_that_is_counted_for_a_rate_that_is_far_too_high_is_tuned_again(monkeypatch):
    """Blunt causes have expected 75 times the true rate. Here the first tuning is made to."""

    def misjudged(link, snr_db, attempt, waterfall_db):
        aim = tuning.run_tuning(link, snr_db, attempt, waterfall_db)
        return aim if attempt else dataclasses.replace(aim, rate=3e-3, variance=30.0)

    monkeypatch.setattr(point, "TUNING", tuning.TUNING._replace(run=misjudged))
    link = NumpyLink(1, 64)
    result = sweep(link, link.snr_at(1e-5), relative_error=0.3)
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler_low"] < 1e-5 < result["bler_high"] and result["examples"] < 10_000
