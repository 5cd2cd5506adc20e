"""`sweep_link` finds every way in which a link fails, and says what they are."""

import numpy as np
import pytest
from numpy_links import NumpyLink, sweep
from random_links import KINDS, SNR_DB, RandomLink
from scipy import integrate, stats
from stack import numpy

import cdp_channel as cdp
from cdp_channel._pools.fades import Fades
from cdp_channel._sweep.estimators.steering import (
    beams,
    hidden,
    parts,
    singular,
    tuning,
    unforeseen,
)
from cdp_channel._sweep.estimators.steering.causes import Cause
from cdp_channel._sweep.estimators.steering.features import Feature
from cdp_channel._sweep.estimators.steering.study import Study

SURE = {"relative_error": 0.3, "confidence": 0.999}


def assert_holds(result, truth):
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler_low"].item() < truth < result["bler_high"].item()


@pytest.mark.parametrize("seed", range(3))
def test_control_on_one_antenna_is_found_though_the_waterfall_never_shows_it(seed):
    def control(power, snr, rng):
        return snr * power[:, 2] < 1e-3

    link = NumpyLink(4, 64, control)
    result = sweep(link, 20, **SURE, seed=seed)
    assert link.bler(20) < 1e-9
    assert_holds(result, 1e-5)
    assert result["cause"].item() == "receive antenna 2 is weak (100 %)"
    assert "receive antenna 2 is weak" in str(result)


def test_two_causes_get_their_shares():
    link = NumpyLink(2, 64, lambda power, snr, rng: snr * power[:, 0] < 2e-4)
    result = sweep(link, 30, **SURE)
    control, data = 2e-7, link.bler(30)
    assert_holds(result, control + data)
    words = dict(each.rstrip(" %)").split(" (") for each in result["cause"].item().split("; "))
    assert set(words) == {"the whole channel is weak", "receive antenna 0 is weak"}
    share = 100 * control / (control + data)
    assert int(words["receive antenna 0 is weak"]) == pytest.approx(share, abs=10)


def test_the_snr_of_a_target_follows_the_hidden_cause():
    link = NumpyLink(4, 64, lambda power, snr, rng: snr * power[:, 1] < 0.01)
    result = sweep(link, target_bler=1e-6, tolerance_db=1.0, confidence=0.999)
    (low,), (high,) = result.snr_interval(bler=1e-6)
    assert link.snr_at(1e-6) < 15 < low < 40 < high <= low + 2


def test_a_receiver_that_a_strong_channel_overloads():
    link = NumpyLink(2, 64, lambda power, snr, rng: power.sum(1) > 14)
    result = sweep(link, 30, **SURE)
    truth = stats.gamma.sf(14, 2) + link.bler(30)
    assert_holds(result, truth)
    assert result["cause"].item().startswith("the channel is too strong")


def test_a_counted_point_names_no_cause():
    assert sweep(NumpyLink(1, 8), 0, relative_error=0.3)["cause"].item() == ""


def swept(link, **options):
    return cdp.sweep_link(link, link.channel(), SNR_DB, relative_error=0.3, **options)


def fails_with_a_floor(h, snr_db, share, num_patches):
    """Like a trained receiver, on a `share` of the fades [4, 2] whose streams are alike."""
    h = h.reshape(-1, 4, 2).astype(complex)
    gram = h.conj().swapaxes(1, 2) @ h
    is_weak = np.linalg.det(np.eye(2) + 10 ** (float(snr_db) / 10) * gram).real < 300
    are_alike = abs(gram[:, 0, 1]) ** 2 > 0.8 * (gram[:, 0, 0] * gram[:, 1, 1]).real
    return is_weak | (are_alike & (abs(np.angle(gram[:, 0, 1] ** num_patches)) < share * np.pi))


@pytest.mark.slow
def test_a_floor_in_one_narrow_patch_of_fades_is_seldom_missed():
    is_gaussian, one = np.ones(16, bool), np.ones((1, 1))
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, 4, 2, 1, 1) / 2**0.5,
        *(is_gaussian, ~is_gaussian, one, one),
    )

    class OfTheLink(Study):
        def outcomes(self, white, snr_db, others=None):
            return fails_with_a_floor(fades.matrices(white), snr_db, self.share, 1)

    study = OfTheLink(None, None, fades, np.random.default_rng(0))
    study.share = 0.0
    study.send(fades.plain(study.rng, 384), 7.0)
    study.learn()
    assert not singular.has_a_floor(study, 18.0, 3e-6)
    study.share = 0.04
    missed = sum(not singular.has_a_floor(study, 18.0, 3e-6) for _ in range(100))
    assert missed <= stats.binom.isf(1e-3, 100, 0.02)


@pytest.mark.slow
def test_failures_beside_a_rough_precoder_are_not_taken_for_a_floor():
    link = RandomLink(3139).calibrated()
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.truth)


@pytest.mark.slow
@pytest.mark.parametrize("senders", [{"num_tx_ant": 2}, {"num_tx": 2}], ids=["streams", "users"])
@pytest.mark.parametrize("share", [0.0, 0.04])
def test_a_floor_on_nearly_singular_fades_is_counted(senders, share):
    def make_link(channel):
        def link(batch_size, snr_db):
            h = numpy(channel(batch_size, 1, 1e3)[0])
            failed = 1 * fails_with_a_floor(h, snr_db, share, 8)[:, None]
            return 0 * failed, failed

        return link

    channel = cdp.CDPChannel(cdp.CorrelationDelayProfile([0], [1]), num_rx_ant=4, **senders)
    result = cdp.sweep_link(make_link, channel, 18, **SURE, max_examples=60_000)
    assert result["method"].item() == ("counting" if share else "steering")
    assert share or result["converged"].item()
    if share:  # The streams' squared correlation is Beta(1, 3), and its phase is uniform.
        assert result["bler_low"].item() < 0.2**3 * share < result["bler_high"].item()
        assert "a floor on nearly singular fades" in result["note"].item()


@pytest.mark.slow
def test_an_uncoded_link_fails_by_its_weakest_subcarriers():
    """Erasing any subcarrier is fatal, which is one cause and not twelve."""

    def make_link(channel):
        from sionna.phy import config, ofdm

        generate = cdp.GenerateOFDMChannel(channel, ofdm.ResourceGrid(1, 12, 30e3))

        def link(batch_size, snr_db):
            power = (abs(numpy(generate(batch_size))) ** 2).reshape(batch_size, 2, 12).sum(1)
            amplitudes = np.sqrt(np.tile(power, 2) * 10 ** (float(snr_db) / 10))
            return 0 * amplitudes, config.np_rng.normal(size=amplitudes.shape) > amplitudes

        return link

    def failing(snr):  # Over this band the channel is all but flat.
        return stats.gamma.pdf(snr, 2, scale=1000) * (1 - stats.norm.cdf(snr**0.5) ** 24)

    result = cdp.sweep_link(make_link, cdp.TDL("A", 1e-8, 3.5e9, num_rx_ant=2), 30, **SURE)
    assert_holds(result, integrate.quad(failing, 0, 60)[0])
    assert result["examples"].item() < 15_000


@pytest.mark.slow
def test_the_true_rate_of_a_random_link_agrees_with_counting():
    link = RandomLink(len(KINDS) + KINDS.index("two layers"))
    link.rates = np.array([0.02, 0.01])
    link.calibrated(4000)
    result = cdp.sweep_link(link, link.channel(), SNR_DB, relative_error=0.1, batch_size=2048)
    assert result["bler"].item() == pytest.approx(link.truth, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("fixed beam", "a fixed transmit beam is weak"),
        ("ageing", "the channel changes within the slot"),
        ("two sends", "in every send"),
    ],
)
def test_a_cause_is_said_in_words(kind, words):
    assert words in swept(RandomLink(KINDS.index(kind)).calibrated(2000))["cause"].item()


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "snr_db"), [({}, 28.5), ({"r_rx": 0.6, "r_tx": 0.6}, 34)])
def test_a_code_that_minds_a_burst_of_erasures_raises_no_false_alarm(correlation, snr_db):
    """The link of the README's example. It has no interleaver."""
    import coded_links
    from sionna.phy.ofdm import ResourceGrid
    from stack import ON_TORCH, compiled

    def fastest(link):
        return link if ON_TORCH else compiled(link, "xla")

    grid = ResourceGrid(2, 48, 60e3, num_streams_per_tx=4, cyclic_prefix_length=10)
    make_link = coded_links.ofdm_link(grid, 4, "lmmse", fastest, iterations=10)
    antennas = {"num_rx_ant": 4, "num_tx_ant": 4, **correlation}
    channel = cdp.TDL("A", 300e-9, 3.5e9, min_speed=10.0, **antennas)
    result = cdp.sweep_link(make_link, channel, snr_db, relative_error=0.4, max_examples=10_000)
    assert result["method"].item() == "steering" and result["converged"].item()


@pytest.mark.slow
def test_the_many_weak_beams_of_exact_detection_do_not_bury_its_main_causes():
    import coded_links
    from sionna.phy.ofdm import ResourceGrid
    from stack import ON_TORCH, compiled

    grid = ResourceGrid(2, 24, 60e3, num_streams_per_tx=2)
    make_link = coded_links.ofdm_link(grid, 4, "ml", lambda x: x if ON_TORCH else compiled(x), 6)
    channel = cdp.TDL("A", 3e-8, 3.5e9, num_rx_ant=2, num_tx_ant=2, r_rx=0.5, r_tx=0.5)
    result = cdp.sweep_link(make_link, channel, 34, relative_error=0.3, max_examples=14_000)
    assert result["method"].item() == "steering" and result["converged"].item()


def test_the_search_within_a_cause_does_not_rest_on_its_learned_beam():
    """A header may lie on one subcarrier of that beam, which is too rough to be erased deeply."""
    is_gaussian, one = np.ones(2 * 2 * 4 * 6, bool), np.ones((1, 1))
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, 2, 4, 1, 6),
        *(is_gaussian, ~is_gaussian, one, np.eye(6)),
    )
    antenna = parts.span(fades, parts.RX, 1, 2)
    beam = parts.Cut(parts.TX, None, np.full((4, 1), 0.5), parts.LEARNED)
    inner = hidden._within((antenna, beam), fades)
    assert any(parts.cut_along(part, parts.BAND) for part in inner)
    assert all(antenna in part and beam not in part for part in inner)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1170, 1330])
def test_a_header_in_a_deep_null_of_a_beam_is_found_and_its_loss_would_show(seed, monkeypatch):
    def checked_aim(study, *args):
        dropped = study.branch(study.rng)
        dropped.causes = [cause for cause in study.causes if not cause.has_inner_direction]
        lost.append((study.has_lost_a_null, dropped.has_lost_a_null))
        return aim_at(study, *args)

    link, lost, aim_at = RandomLink(seed).calibrated(4000), [], tuning.aim_at
    monkeypatch.setattr(tuning, "aim_at", checked_aim)
    result = swept(link, confidence=0.999, max_examples=14_000)
    assert lost[-1] == (False, True)
    assert_holds(result, link.truth)
    assert "from a fixed transmit beam to receive antenna" in result["cause"].item()


@pytest.mark.slow
def test_one_fixed_beam_is_not_taken_for_the_best_of_a_codebook():
    assert "codebook" not in swept(RandomLink(1410).calibrated())["cause"].item()


@pytest.mark.slow
def test_a_header_on_two_neighbouring_subcarriers_is_found():
    link = RandomLink(1552).calibrated()
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.truth)


@pytest.mark.slow
def test_a_header_on_a_nearly_flat_beam_is_found():
    """Its subset simulation is 14 % low, so the truth is counted, to 3 %."""
    link = RandomLink(1810).calibrated()
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.counted_rate(10_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [1974, 1844, 2162, 2256],
    ids=[
        *("a late interferer", "a header beside a codebook"),
        *("a header that a low ceiling could explain", "a header that can hardly be erased"),
    ],
)
def test_a_second_cause_that_decides_most_failures_beside_a_sharp_one(seed):
    link = RandomLink(seed).calibrated()
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2424, 1777, 2961], ids=["in the first send", "beside two streams", "likewise"]
)
def test_a_header_on_an_unused_beam_of_a_flat_channel_is_found(seed):
    link = RandomLink(seed).calibrated()
    result = swept(link, confidence=0.999, max_examples=14_000)
    assert_holds(result, link.truth)
    assert "a fixed transmit beam is weak" in result["cause"].item()


@pytest.mark.parametrize(("has_header", "has_floor"), [(0, 0), (1, 0), (0, 1)])
def test_lean_fades_point_to_the_beam_of_a_header_and_otherwise_to_none(has_header, has_floor):
    """The data takes the power of four antennas, and the header that of one beam."""
    beam, is_gaussian, one = np.array([1, 1j, -1, 1]) / 2, np.ones(8, bool), np.ones((1, 1))
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, 1, 4, 1, 1) / 2**0.5,
        *(is_gaussian, ~is_gaussian, one, one),
    )

    class OfTheLink(Study):
        def outcomes(self, white, snr_db, others=None):
            h = fades.matrices(white)[:, 0, :, 0, 0] * 10 ** (snr_db / 20)
            power = np.mean(abs(h) ** 2, 1)
            needed = 0.3 * has_header + 0.02 * power * has_floor
            return (power < 10) | (abs(h @ beam) ** 2 < needed)

    study = OfTheLink(None, None, fades, np.random.default_rng(0))
    study.causes = [Cause((Feature(),), np.array([20.0, -2.0]))]
    study.send(fades.plain(study.rng, 64), 10.0)
    found = [part[0].basis[:, 0] for part in beams.leads(study, 30.0)]
    assert [abs(np.vdot(x, beam)) > 0.99 for x in found] == [True] * has_header
    assert study.is_erased.any() == has_header


def test_wide_pieces_of_the_band_are_erased_only_on_one_antenna():
    """A code fails without a quarter of its bits, from which false causes would be learned."""
    is_gaussian = np.ones(2 * 4 * 256, bool)
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, 4, 1, 1, 256),
        *(is_gaussian, ~is_gaussian, np.ones((1, 1)), np.eye(256)),
    )

    def widest(within):
        pieces = (x for x in hidden._slabs(fades, within) if x.axis == parts.BAND)
        return max(stop - start for start, stop in (x.span for x in pieces))

    assert widest(()) <= 32 < widest((parts.span(fades, parts.RX, 1, 2),)) < 86


@pytest.mark.slow
def test_two_streams_that_only_a_high_snr_sets_against_each_other():
    link = RandomLink(1296).calibrated(4000)
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (3504, "the streams are hard to tell apart"),
        (3603, "the streams of a fixed precoder are hard to tell apart"),
        (3478, "another user interferes"),
    ],
)
def test_the_cause_of_the_data_is_found_behind_a_header_that_fails_first(seed, words):
    link = RandomLink(seed).calibrated()
    result = swept(link, confidence=0.999, max_examples=14_000)
    assert_holds(result, link.truth)
    assert words in result["cause"].item()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9139, 9555], ids=["on 4×4 antennas", "at a very low SINR"])
def test_a_second_layer_is_found_beside_a_header_on_the_first(seed):
    link = RandomLink(seed)
    link.rates = link.rates.sum() * np.array([0.8, 0.2])
    link.calibrated(4000)
    assert_holds(swept(link, confidence=0.999, max_examples=14_000), link.truth)


@pytest.mark.parametrize("is_a_corner", [False, True])
def test_a_lesser_cause_that_is_the_corner_of_a_larger_one_shows_past_its_step(is_a_corner):
    """It takes two weak antennas for the cause, where one alone may be enough."""
    is_gaussian, one = np.ones(6, bool), np.ones((1, 1))
    fades = Fades(
        lambda white: white.view("complex64").reshape(-1, 3, 1, 1, 1) / 2**0.5,
        *(is_gaussian, ~is_gaussian, one, one),
    )

    class OfTheLink(Study):
        def outcomes(self, white, snr_db, others=None):
            snrs = abs(fades.matrices(white)[:, :, 0, 0, 0]) ** 2 * 10 ** (snr_db / 10)
            return (snrs[:, 0] < 1) | (snrs[:, 1 : 3 - is_a_corner].mean(1) < 1)

    study = OfTheLink(None, None, fades, np.random.default_rng(0))
    spans = (parts.span(fades, parts.RX, *ends) for ends in ((0, 1), (1, 3)))
    study.causes = [Cause((Feature((span,)),), np.array([0.0, -3.0])) for span in spans]
    assert unforeseen.has_a_long_tail(study, 50.0) == is_a_corner == study.failed.any()


@pytest.mark.slow
def test_a_null_that_no_feature_can_follow_leaves_only_limits():
    """Which antenna carries the control depends on the fade. It alone gives a rate of 1e-5."""

    def control(power, snr, rng):
        return snr * np.where(power[:, 0] > power[:, 1], power[:, 2], power[:, 3]) < 1e-3

    for seed in range(3):
        result = sweep(NumpyLink(4, 64, control), 20, **SURE, seed=seed)
        assert result["bler_low"].item() < 1e-5 < result["bler_high"].item()


@pytest.mark.slow
def test_intervals_hold_on_a_link_of_each_kind_with_a_hidden_cause():
    rows = []
    for seed in range(len(KINDS), 2 * len(KINDS)):
        link = RandomLink(seed).calibrated(4000)
        result = swept(link, max_examples=14_000)
        if result["converged"].item():
            rows.append([result[f"bler{end}"].item() / link.truth for end in ("", "_low", "_high")])
    ratio, low, high = np.array(rows).T
    assert len(rows) >= 0.75 * len(KINDS) and ratio.min() > 0.5
    assert np.sum((low < 1) & (high > 1)) >= stats.binom.ppf(1e-3, len(rows), 0.9)
