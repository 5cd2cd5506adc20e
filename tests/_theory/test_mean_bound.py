"""The mean union bound, against the bound of one tap, drawn channels and finite differences."""

import itertools

import numpy as np
import pytest
import reference
from scipy import special
from stack import COMPILERS, compiled, gradient, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

TAPS = Profile([0, 1e-7, 3e-7], [0.6, 0.3, 0.1], [0.9j, 0.4, -0.7], [0.9, 0.5j, 0.1])
RICIAN = TAPS.replace(k_factor=[4, 0, 0])
W = np.array([[0.6, 0.1j], [0.8j, 0.5], [0.0, -0.8]])
PANELS = {"rx_array": cdp.Panel(1, 1, reference.CROSS), "tx_array": cdp.Panel(1, 3)}
LINEAR = {"num_rx_ant": 2, "num_tx_ant": 3}


@pytest.mark.parametrize(
    ("modulation", "streams", "r_tx"),
    [
        ("bpsk", 1, 0),
        ("qpsk", 4, 0.7j),
        ("qam16", 3, 0.5),
        ("qam64", 2, 1),
        (reference.PSK8, 2, 0.9),
    ],
)
def test_it_equals_the_bound_of_one_tap(modulation, streams, r_tx):
    profile, snr_db = TAPS.replace(r_tx=r_tx, r_rx=0.6), [-10, 15, 70]
    tx, rx = (reference.exponential(r, n) for r, n in ((r_tx, streams), (0.6, 3)))
    found = cdp.mean_union_bound(profile, modulation, snr_db, 3, streams)
    np.testing.assert_allclose(found, cdp.ber_union_bound(tx, rx, modulation, snr_db), rtol=1e-4)


def bound_of_each(h, points, snr_db):
    """Over all pairs of symbol vectors."""
    streams, bits = h.shape[-1], int(np.log2(len(points)))
    labels = np.array(list(itertools.product(range(len(points)), repeat=streams)))
    d = (points[labels][:, None] - points[labels]).reshape(-1, streams)
    wrong = ((labels[:, None] ^ labels)[..., None] >> np.arange(bits) & 1).mean((2, 3)).ravel()
    lengths = np.linalg.norm(h @ d.T, axis=1)
    return (
        special.erfc(lengths * np.sqrt(10 ** (snr_db / 10) / streams) / 2) @ wrong / 2 / len(labels)
    )


@pytest.mark.parametrize(
    ("profile", "link"),
    [
        (RICIAN, LINEAR),
        (TAPS.replace(k_factor=[np.inf, 0, 0], xpr=5), PANELS),
        (cdp.Ensemble([TAPS, RICIAN, Profile([0], [1], 1j, k_factor=np.inf)], [1, 2, 3]), LINEAR),
    ],
)
def test_it_is_the_mean_over_drawn_channels(profile, link):
    h = cdp.sample_cir(profile, 20_000, **link, seed=0)[0].sum((1, 3, 5, 6)) @ W
    expected = cdp.mean_union_bound(profile, "qpsk", 8.0, **link, precoder=W)
    reference.assert_mean(bound_of_each(h, cdp.constellation("qpsk"), 8.0), expected)


def test_one_stream_on_a_ray_meets_its_closed_form_far_down():
    profile = Profile([0], [1], r_rx=0.5, k_factor=50)
    rate = reference.one_stream_ber(np.array([1, -1]), *reference.branches(profile, 2), 13)
    assert rate < 1e-11 and cdp.mean_union_bound(profile, "bpsk", 13, 2, 1) == pytest.approx(
        rate, 1e-4
    )


def test_a_channel_brings_its_matrices_and_its_gain():
    link = {**LINEAR, "tx_corr_mat": np.diag([2.0, 1.0, 0.1]), "gain_db": -3.0}
    h = cdp.sample_cir(RICIAN, 20_000, **link, seed=0)[0].sum((1, 3, 5, 6)) @ W
    expected = cdp.mean_union_bound(cdp.CDPChannel(RICIAN, **link), "qpsk", 8.0, precoder=W)
    reference.assert_mean(bound_of_each(h, cdp.constellation("qpsk"), 8.0), expected)


def test_precoders_and_snrs_broadcast():
    precoders, snr_db = np.stack([W, W[::-1]])[:, None], np.array([10.0, 20.0, 30.0])
    found = cdp.mean_union_bound(RICIAN, "qpsk", snr_db, 2, precoder=precoders)
    each = [cdp.mean_union_bound(RICIAN, "qpsk", snr_db, 2, precoder=w[0]) for w in precoders]
    np.testing.assert_allclose(found, each, rtol=1e-9)


@pytest.mark.parametrize("name", ["precoder", "modulation", "snr_db"])
@pytest.mark.parametrize("profile", [RICIAN, Profile([0], [1])], ids=["ray", "equal eigenvalues"])
def test_gradients_match_finite_differences(name, profile):
    given = {"precoder": W, "modulation": cdp.constellation("qam16"), "snr_db": np.array(40.0)}

    def bound(value):
        return cdp.mean_union_bound(profile, num_rx_ant=2, **{**given, name: value})

    step = np.random.default_rng(0).normal(size=(*given[name].shape, 2)) @ [1e-6, 1e-6j]
    step = step if name != "snr_db" else step.real
    expected = (bound(given[name] + step) - bound(given[name] - step)) / 2
    assert np.sum(gradient(bound, given[name]).conj() * step).real == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("mode", [None if mode == "inductor" else mode for mode in COMPILERS])
def test_it_compiles(mode):
    def bound(w):
        return cdp.mean_union_bound(RICIAN, "qpsk", 50.0, 4, precoder=w)

    found = numpy(compiled(bound, mode, whole=False)(tensor(W.astype(np.complex64))))
    assert found.dtype == np.float32 and found == pytest.approx(bound(W), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"profile": TAPS.replace(k_factor=1)}, "at most one ray, got 3"),
        ({"modulation": "qam16", "num_tx_ant": 4}, "at most 1,048,576 distinct differences"),
        ({"profile": cdp.Ensemble([TAPS] * 5000), "num_tx_ant": 4}, "members × differences"),
        ({"precoder": W.T}, "got 2 rows for the 3 antennas"),
        ({"precoder": W[0]}, "precoder must have the shape"),
        ({"num_rx_ant": None}, "needs num_rx_ant"),
    ],
)
def test_what_it_cannot_take_is_refused(arguments, message):
    usual = {"profile": TAPS, "modulation": "qpsk", "snr_db": 10, **LINEAR}
    with pytest.raises((ValueError, TypeError), match=message):
        cdp.mean_union_bound(**{**usual, **arguments})


def test_the_bound_of_one_tap_keeps_the_powers_of_its_antennas():
    # One BPSK stream on two antennas with the mean SNRs 30 and 3, by partial fractions.
    each = (1 - np.sqrt(np.array([30 / 31, 3 / 4]))) / 2
    found = cdp.ber_union_bound([[3.0]], np.diag([1, 0.1]), "bpsk", 10)
    assert found == pytest.approx(each @ [30, -3] / 27, rel=1e-3)


def test_too_many_snrs_are_refused_by_name():
    with pytest.raises(ValueError, match="values of snr_db"):
        cdp.mean_union_bound(TAPS, "bpsk", np.linspace(0, 9, 10**7), num_rx_ant=64, num_tx_ant=1)
