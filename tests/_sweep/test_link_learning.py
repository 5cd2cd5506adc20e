"""The steps by which `sweep_link` learns a cause, each against a brute force or a known rule."""

import dataclasses

import numpy as np
import pytest
from numpy_links import NumpyLink, sweep
from scipy import stats

from cdp_channel._pools.fades import Batch, Fades
from cdp_channel._sweep.estimators import notes
from cdp_channel._sweep.estimators.steering import hidden, learning, parts, tuning, wording
from cdp_channel._sweep.estimators.steering.causes import Cause, Evidence
from cdp_channel._sweep.estimators.steering.features import Evaluation, Feature
from cdp_channel._sweep.estimators.steering.parts import BAND, RX, TIME, TX, Cut


def batch_of(h, snr_db=0.0):
    is_gaussian = np.ones(2 * h[0].size, bool)
    times, band = (np.eye(size) for size in h.shape[3:])
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, *h.shape[1:]),
        *(is_gaussian, ~is_gaussian, times, band),
    )
    return Batch.at(fades, h, snr_db)


def gaussian(rng, *shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5).astype("complex64")


def beam(*weights):
    return Cut(TX, None, np.array(weights, complex)[:, None], parts.LEARNED)


@pytest.mark.parametrize("seed", range(8))
def test_the_worst_streams_sinr_through_a_precoder_with_an_aged_estimate(seed):
    rng = np.random.default_rng(seed)
    rows, streams = rng.integers(2, 5), rng.integers(1, 3)
    gains = np.float32(10) ** rng.choice([0, 3], (20, 1, 1, 1, 1))  # Some need double precision.
    h, w = gaussian(rng, 20, rows, 3, 3, 2) * gains.astype("float32"), gaussian(rng, 3, streams)
    batch = batch_of(h, 10.0)
    part = Cut(TX, None, w, parts.LEARNED), parts.span(batch.fades, TIME, 0, 1)
    change = Cut(TIME, (0, 1), np.eye(3) - np.eye(3)[:, :1], parts.CHANGE)
    feature = Feature(part, "lmmse", num_sets=streams, impairment=change, leak_db=-70.0)

    g = np.einsum("nrcts,ck->ntsrk", h.astype(complex), w)
    noise = 0.1 + 1e-7 * (abs(g - g[:, :1]) ** 2).mean((3, 4), keepdims=True)
    inverse = np.linalg.inv(np.eye(streams) + g[:, :1].conj().swapaxes(3, 4) @ g[:, :1] / noise)
    rates = np.log(1 / np.einsum("...kk->...k", inverse).real).mean((1, 2)).min(1)
    assert feature.of(batch) == pytest.approx(10 * np.log10(np.expm1(rates)), abs=0.01)


@pytest.mark.parametrize("receiver", ["power", "joint", "lmmse", "alone"])
@pytest.mark.parametrize("antennas", [(3, 2), (2, 3), (2, 1)], ids=str)
def test_a_features_gradient_is_its_slope(receiver, antennas):
    rng, snr_db = np.random.default_rng(0), np.zeros(5)
    h, step = gaussian(rng, 2, 5, *antennas, 2, 3).astype(complex)
    here, there = (Evaluation(Feature((), receiver), x, x, snr_db) for x in (h, h + 1e-6 * step))
    slopes = 2 * (here.gradient().conj() * step).real.sum((1, 2, 3, 4))
    assert (there.values - here.values) / 1e-6 == pytest.approx(slopes, rel=1e-3, abs=1e-4)


def half_the_time(rng, count):
    """Examples from -30 to 30 dB of a link that fails half the time below 0 dB."""
    levels_db = rng.uniform(-30, 30, count)
    h = (10 ** (levels_db / 20)).astype("complex64").reshape(-1, 1, 1, 1, 1)
    failed = (levels_db + rng.normal(size=count) < 0) & (rng.random(count) < 0.5)
    ones = np.ones(count)
    return Evidence(batch_of(h), failed, ones, ones < 0, ones > 0, ones)


def test_a_cause_that_strikes_half_the_time_is_fitted_among_many_foreseen_examples():
    seen = half_the_time(np.random.default_rng(0), 4000)
    (cause,) = learning.refitted([Cause((Feature(),), np.array([-9.0, -3.0]), 0.5)], seen)
    assert cause.ceiling == 0.5
    assert (cause.step_db, cause.width_db) == pytest.approx((0, 1), abs=0.5)


def test_a_sample_of_the_examples_has_the_likelihood_of_all():
    rng, ratios = np.random.default_rng(0), []
    now, other = (Cause((Feature(),), np.array([x, -1.0]), 0.5) for x in (0.0, 2.0))
    for seen in (half_the_time(rng, 1500) for _ in range(30)):
        sample = seen.sample(192, now.chance(seen.batch))
        assert len(sample.failed) <= 192
        few, whole = (x.log_likelihood(x.passes(other.score(x.batch), 0.5)) for x in (sample, seen))
        ratios.append(few / whole)
    assert abs(np.mean(ratios) - 1) < 5 * stats.sem(ratios) < 0.05


def test_a_header_on_another_beam_is_not_the_cause_that_is_known():
    data, antenna = beam(1, 0, 0), Cut(RX, (0, 1))
    assert parts.are_alike((beam(2j, 0.5, 0),), (data,))
    assert not parts.are_alike((beam(0.1, 1, 0),), (data,))
    assert not parts.are_alike((data, antenna), (data,))


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        ([1, 1, 1, 1], "the whole channel is weak"),
        ([1, 0.1, 1, 1], "the channel is weak on subcarrier 1"),
    ],
)
def test_a_subcarrier_is_named_only_if_failing_fades_are_weaker_there(gains, words):
    failures = batch_of(gaussian(np.random.default_rng(0), 32, 2, 1, 1, 1) * np.float32(gains))
    feature = Feature((parts.span(failures.fades, BAND, 1, 2),))
    assert wording.described(Cause((feature,), np.array([0.0, -1.0])), failures) == words


def test_the_points_of_a_curve_share_one_search_for_hidden_causes(monkeypatch):
    link, searches, search = NumpyLink(4, 64), [], hidden.search
    monkeypatch.setattr(hidden, "search", lambda *args: searches.append(args) or search(*args))
    result = sweep(link, [link.snr_at(x) for x in (1e-2, 3e-3, 1e-3)], relative_error=0.2)
    assert (result["method"] == "steering").all() and len(searches) == 1


def test_a_tuning_that_always_ends_surprised_leaves_only_limits(monkeypatch):
    link, aims, aim_at = NumpyLink(4, 64), [], tuning.aim_at
    monkeypatch.setattr(tuning.Study, "is_surprised_by", lambda *_: True)
    monkeypatch.setattr(tuning, "aim_at", lambda *args: aims.append(args) or aim_at(*args))
    result = sweep(link, link.snr_at(1e-5), relative_error=0.3)
    assert len(aims) == 3 and result["note"].item() == notes.MISJUDGED
    assert not result["converged"].item() and result["bler_high"].item() > 1e-3


@dataclasses.dataclass
class Unlucky(NumpyLink):
    """The last example of one call fails, which in a round is a plain one."""

    when: int = 0

    def send(self, *args):
        errors = super().send(*args)
        errors.blocks[-1] |= len(self.calls) == self.when
        return errors


def test_one_failure_on_a_plain_fade_is_checked_by_counting_before_steering_is_given_up():
    lucky, snr_db = Unlucky(4, 64), NumpyLink(4, 64).snr_at(1e-7)
    usual = sweep(lucky, snr_db, relative_error=0.3)
    result = sweep(Unlucky(4, 64, when=len(lucky.calls) - 1), snr_db, relative_error=0.3)
    assert 10 * usual["examples"].item() < result["examples"].item() < 20_000
    assert result["converged"].item() and result["bler"].item() == pytest.approx(1e-7, rel=0.75)


@dataclasses.dataclass
class ManyBlocks(NumpyLink):
    """One of its 30 blocks fails where the plain link does."""

    def send(self, *args):
        return super().send(*args)._replace(blocks_per_example=30, bits_per_example=60)


@pytest.mark.parametrize("rate", 10 ** -np.arange(5, 6.5, 0.3))
def test_the_first_guess_for_a_target_counts_blocks_and_not_examples(rate):
    link = ManyBlocks(4, 64)
    snr_db = tuning.run_guess(link, 0.0, 0, link.snr_at(0.5), rate)
    assert 1 / 3 < link.bler(snr_db) / 30 / rate < 3
