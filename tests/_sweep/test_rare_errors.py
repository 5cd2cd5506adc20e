"""Error rates by importance sampling, against closed forms, a brute force and the union bound."""

import enumerated
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._detection.detector import Detector
from cdp_channel._model.constellations import as_alphabet
from cdp_channel._model.keywords import Keywords
from cdp_channel._model.links import describe_links
from cdp_channel._model.narrowband import on_one_subcarrier
from cdp_channel._sweep.estimators.tilting.lower_bound import lower_bound
from cdp_channel._sweep.estimators.tilting.sampler import ImportanceSampler
from cdp_channel._sweep.estimators.tilting.search import find_differences
from cdp_channel._sweep.estimators.tilting.tuning import tune
from cdp_channel._sweep.problems.profiles.method import BELOW_BOUND, doubt
from cdp_channel._sweep.problems.profiles.settings import Settings
from cdp_channel._sweep.statistics.weights import WeightTotals

FLAT = Profile([0], [1])
TAPS = Profile([0, 1e-7, 3e-7], [0.6, 0.3, 0.1], [0.7j, 0.4, -0.2], [0.9, 0.5j, 0.1])
FIVE_SIGMAS = 1 - 2 * stats.norm.sf(reference.SIGMAS)


def aimed(profile, snr_db, rows=None, streams=None, modulation="qpsk", **options):
    """A point whose interval of five standard errors is within 8 %."""
    link = {"num_rx_ant": rows, "num_tx_ant": streams, "modulation": modulation, "min_draws": 2}
    result = cdp.sweep(
        profile, snr_db, **link, relative_error=0.08, confidence=FIVE_SIGMAS, **options
    )
    assert result["ber_converged"].all() and (result["ber_method"] == "importance sampling").all()
    assert (result["ber_high"] - result["ber_low"] <= 0.16 * result["ber"]).all()
    return result


def assert_covers(result, rate):
    assert (result["ber_low"] <= rate).all() and (rate <= result["ber_high"]).all(), (result, rate)


def closed_form(profile, rows, modulation, snr_db):
    branches = reference.branches(profile, rows)
    return reference.one_stream_ber(cdp.constellation(modulation), *branches, snr_db)


def test_the_closed_form_is_the_textbooks():
    assert closed_form(FLAT, 1, "qpsk", 20) == pytest.approx(reference.rayleigh_ber(50))
    q = stats.norm.sf(np.array([1, 3, 5]) * np.sqrt(10 / 5))
    assert closed_form(FLAT.replace(k_factor=np.inf), 1, "qam16", 10) == pytest.approx(
        q @ [3, 2, -1] / 4
    )


@pytest.mark.parametrize(
    ("profile", "rows", "modulation", "snr_db"),
    [
        (FLAT, 1, "bpsk", 114),
        (TAPS, 4, "qam16", 42),
        (TAPS, 2, "qam1024", 82),
        (TAPS.replace(k_factor=[10, 0, 0]), 3, "qam64", 54),
        (FLAT.replace(r_rx=1j), 4, "qam256", 126),
        (FLAT.replace(r_rx=0.99, k_factor=100), 2, "qpsk", 15.5),
        (FLAT.replace(k_factor=np.inf), 2, "qam16", 21),
    ],
)
def test_one_stream_meets_its_closed_form_near_1e_minus_12(profile, rows, modulation, snr_db):
    rate = closed_form(profile, rows, modulation, snr_db)
    assert 1e-14 < rate < 1e-10
    assert_covers(aimed(profile, snr_db, rows, 1, modulation), rate)


@settings(max_examples=15)
@given(
    r=st.complex_numbers(max_magnitude=1),
    k_factor=st.floats(0, 30),
    rows=st.integers(1, 4),
    modulation=st.sampled_from(["bpsk", "qpsk", "qam16", "qam64"]),
    snr_db=st.floats(50, 100),
)
def test_any_one_stream_meets_its_closed_form(r, k_factor, rows, modulation, snr_db):
    profile = FLAT.replace(r_rx=r if abs(r) > 1e-3 else 0, k_factor=k_factor)
    rate = closed_form(profile, rows, modulation, snr_db)
    assert_covers(aimed(profile, snr_db, rows, 1, modulation), rate)


@pytest.mark.parametrize(("powers", "snr_db"), [([1, 1], 90), ([1, 0.5], 28), ([1, 0.8, 0.5], 35)])
def test_pure_rays_meet_the_mean_over_their_phases(powers, snr_db):
    profile = Profile(np.arange(len(powers)) * 1e-7, powers, k_factor=np.inf)
    count = 10**6 if len(powers) == 2 else 1500
    turns = np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    first, *others = np.sqrt(profile.powers)
    sums = first + sum(np.meshgrid(*(amplitude * turns for amplitude in others)))
    rate = special.erfc(abs(sums) * 10 ** (snr_db / 20)).mean() / 2
    assert_covers(aimed(profile, snr_db, 1, 1, "bpsk"), rate)


@pytest.mark.slow
def test_a_rare_bad_member_that_causes_all_errors_is_found():
    good = [FLAT.replace(r_rx=r) for r in np.linspace(0, 0.5, 200)]
    mix = cdp.Ensemble([*good, FLAT.replace(r_rx=1), FLAT], [*[1] * 200, 1e-4, 0])
    rates = mix.weights * [closed_form(member, 4, "qpsk", 45) for member in mix.profiles]
    assert rates[200] > 0.999 * rates.sum()
    assert_covers(aimed(mix, 45, 4, 1), rates.sum())


def test_a_rare_member_whose_streams_cannot_be_told_apart_sets_the_floor():
    # Two BPSK streams on one channel: half of the vectors tie, and half of those come out wrong.
    mix = cdp.Ensemble([FLAT, FLAT.replace(r_tx=1)], [1, 1e-9])
    assert_covers(aimed(mix, 70, 4, 2, "bpsk"), 1e-9 / 4)


@pytest.mark.parametrize(
    ("r_tx", "rows", "streams", "modulation", "snr_db"),
    [(0.7, 8, 4, "qam16", 34), (np.exp(1j), 8, 3, "qam16", 58), (0.9j, 6, 2, reference.PSK8, 36)],
)
def test_several_streams_meet_the_union_bound_where_it_is_tight(
    r_tx, rows, streams, modulation, snr_db
):
    result = aimed(FLAT.replace(r_tx=r_tx, r_rx=0.3), snr_db, rows, streams, modulation)
    assert result["ber"] < 1e-9
    assert_covers(result, result["ber_union_bound"])


PANELS = {"rx_array": cdp.Panel(1, 2, reference.CROSS), "tx_array": cdp.Panel(slants=(0, 1.5))}
TWO = {"num_rx_ant": 2, "num_tx_ant": 2}


def with_matrices():
    a, tau = cdp.sample_cir(TAPS.replace(k_factor=[5, 0, 0]), 2000, **TWO, seed=0)
    return cdp.fit_cir(a * np.reshape([1, 0.5], (2, 1, 1, 1, 1)), tau, mapping="covariance").profile


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "link", "modulation", "snr_db"),
    [
        (lambda: TAPS, TWO, "qam16", 24),
        (lambda: TAPS.replace(k_factor=[3, np.inf, 1]), TWO, "qpsk", 12),
        (lambda: TAPS.replace(k_factor=np.inf), TWO, reference.PSK8, 15),
        (lambda: TAPS.replace(xpr=6, k_factor=[2, 0, 0]), PANELS, "qpsk", 9),
        (lambda: TAPS.replace(r_rx=1), {"num_rx_ant": 2, "num_tx_ant": 3}, "bpsk", 20),
        (lambda: cdp.Ensemble([with_matrices(), TAPS.replace(r_tx=0.99)], [9, 1]), TWO, "qpsk", 22),
        (lambda: TAPS, TWO, np.array([1, 1j, -1j, -1]) * 0.9 + 0.3, 14),
    ],
)
def test_the_sampler_equals_a_brute_force_on_drawn_taps(profile, link, modulation, snr_db):
    profile, alphabet, rng = profile(), as_alphabet(modulation), np.random.default_rng(0)
    a, _ = cdp.sample_cir(profile, 60_000, **link, seed=0)
    h = a[:, 0, :, 0, :, :, 0].sum(-1)
    counted = reference.counted_errors(rng, h, np.array(alphabet.points), snr_db)
    channel = on_one_subcarrier(describe_links(profile, Keywords(**link)))
    sampler = ImportanceSampler(channel, alphabet, Detector(output="bit"), snr_db)
    pilot = tune(sampler, rng, find_differences(channel, sampler.vectors.steps))
    weights = np.exp(sampler.draw(rng, pilot.proposal, 20_000).log_weights)
    slack = reference.SIGMAS * np.linalg.norm(weights) / 20_000
    assert np.count_nonzero(counted) > 500
    reference.assert_mean(counted, weights.sum() / 20_000, slack)


def test_many_subcarriers_have_the_rate_of_one_and_their_own_outage():
    grid = {"num_subcarriers": 64, "subcarrier_spacing": 1e6}
    result = aimed(TAPS, 40, 2, 1, **grid)
    assert_covers(result, closed_form(TAPS, 2, "qpsk", 40))
    plain = cdp.sweep(
        **{
            **result.settings,
            "relative_error": None,
            "target_errors": 1,
            "max_draws": result["draws"].item(),
        }
    )
    for column in ("draws", "bits", "bit_errors", "ergodic_capacity", "capacity_percentiles"):
        np.testing.assert_array_equal(result[column], plain[column])


@pytest.mark.slow
def test_intervals_cover_in_hundreds_of_runs():
    profile, runs = TAPS.replace(k_factor=[0, 4, 0]), 200
    link = {"num_rx_ant": 2, "num_tx_ant": 1, "modulation": "qam16", "max_draws": 4096}
    result = cdp.sweep([profile] * runs, 50, **link, relative_error=0.05)
    rate = closed_form(profile, 2, "qam16", 50)
    covered = np.sum((result["ber_low"] <= rate) & (rate <= result["ber_high"]))
    assert result["ber_converged"].all() and covered >= stats.binom.ppf(1e-4, runs, 0.95)
    reference.assert_mean(result["ber"], rate)


@pytest.mark.parametrize(("index", "is_light"), [(0.2, True), (1.1, False), (1.5, False)])
def test_the_check_tells_a_heavy_tail_from_a_light_one(index, is_light):
    logs = index * np.random.default_rng(0).standard_exponential(20_000)  # Of Pareto weights.
    whole = WeightTotals.of(20_000, logs, np.zeros(20_000, bool))
    parts = [WeightTotals.of(5000, part, np.zeros(5000, bool)) for part in np.split(logs, 4)]
    for part in parts[1:]:
        parts[0] += part
    assert whole.passes_check == is_light and parts[0].largest == whole.largest


def test_even_weights_from_the_shortlist_do_not_hide_a_heavy_tail():
    unlisted = np.linspace(-40, 4, 150)  # Few, of any size, and 4 % of the sum.
    logs, is_listed = np.r_[np.zeros(5000), unlisted], np.arange(5150) < 5000
    assert WeightTotals.of(10_000, logs, np.ones(5150, bool)).passes_check
    assert not WeightTotals.of(10_000, logs, is_listed).passes_check


@pytest.mark.parametrize("index", [0.3, 0.55, 0.7, 0.85])
def test_the_interval_covers_the_mean_of_pareto_weights_whenever_they_pass(index):
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        logs = index * rng.standard_exponential(5000)
        weights = WeightTotals.of(5000, logs, np.zeros(5000, bool))
        low, high = weights.relative_interval(0.95)
        covered += [low <= 1 / (1 - index) / weights.rate <= high] * weights.passes_check
    assert len(covered) > 100 and sum(covered) >= stats.binom.ppf(1e-4, len(covered), 0.95)


def two_plane_waves(k_factor):
    r_tx, r_rx = np.exp(1j * np.array([[-1.3, -2.8], [2.9, 0.6]]))
    return Profile([0, 1e-7], [1, 0.48], r_tx, r_rx, [k_factor, 0])


@pytest.mark.parametrize(
    ("k_factor", "streams", "modulation", "snr_db"),
    [(np.inf, 2, "qam64", 38), (np.inf, 2, "qam64", 48), (0, 3, "qam16", 60)],
)
def test_errors_that_null_one_tap_are_found(k_factor, streams, modulation, snr_db):
    profile = two_plane_waves(k_factor)
    truth = enumerated.Enumerated(profile, 4, streams, modulation)
    rate, error = truth.bit_error_rate(snr_db, 20_000)
    found = aimed(profile, snr_db, 4, streams, modulation)["ber"].item()
    assert found == pytest.approx(rate, abs=0.08 * rate + 5 * error)


@pytest.mark.slow
def test_intervals_hold_on_random_correlated_channels():
    converged, held, ratios = enumerated.summary(enumerated.random_runs(range(500, 530)))
    assert converged.mean() >= 0.9 and ratios[converged].min() > 0.85
    assert held[converged].sum() >= stats.binom.ppf(1e-3, converged.sum(), 0.95)


def test_a_rare_member_of_three_rays_is_not_taken_for_a_good_one():
    """Counting 1e7 draws of the three rays at 40 dB gives 1.26e-5 ± 7 %. It falls as 1 / SNR."""
    mix = cdp.Ensemble([FLAT] * 300 + [Profile([0, 1e-7, 2e-7], [1, 1, 1], k_factor=np.inf)])
    result = cdp.sweep(
        mix, [40, 80], num_rx_ant=2, num_tx_ant=1, relative_error=0.2, max_draws=50_000
    )
    bad = 1.26e-5 * 10 ** ((40 - result.snr_db) / 10)
    assert (result["ber_high"] > 0.8 * bad / 301).all() and not result["ber_converged"][0, 1]


@pytest.mark.parametrize("seed", range(6))
def test_the_lower_bound_lies_below_the_rate_and_not_far(seed):
    rng = np.random.default_rng(seed)
    profile = two_plane_waves(rng.choice([0, 5, np.inf])).replace(r_tx=np.exp(6.3j * rng.random(2)))
    channel = on_one_subcarrier(describe_links(profile, Keywords(num_rx_ant=3, num_tx_ant=2)))
    rate, error = enumerated.Enumerated(profile, 3, 2, "qam16").bit_error_rate(40, 4000)
    assert rate / 1000 < lower_bound(channel, as_alphabet("qam16"), 40, rng) < rate + 5 * error


def test_a_sampler_that_misses_the_dominant_errors_is_caught_by_the_lower_bound():
    link = {"num_rx_ant": 4, "num_tx_ant": 2}
    profile, alphabet, rng = two_plane_waves(np.inf), as_alphabet("qam64"), np.random.default_rng(0)
    channel = on_one_subcarrier(describe_links(profile, Keywords(**link)))
    sampler = ImportanceSampler(channel, alphabet, Detector(output="bit"), 48)
    members, steps = find_differences(channel, sampler.vectors.steps)
    is_short = np.abs(sampler.vectors.steps.values[0, steps]).max(1) < 0.7
    weights = tune(sampler, rng, (members[is_short], steps[is_short])).weights
    even = WeightTotals.of(5000, np.full(5000, np.log(weights.rate)), np.ones(5000, bool))
    settings = Settings(**cdp.sweep(FLAT, 0, **link, max_draws=2).settings)
    assert doubt(settings, even, lower_bound(channel, alphabet, 48, rng)) == BELOW_BOUND
