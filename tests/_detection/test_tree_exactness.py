"""The tree search on hard channels and on any square QAM or PAM, against a brute force."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import SOFT, brute_force, link, sionnas
from reference import all_distances, gaussian
from stack import ON_TORCH, compiled, numpy, tensor, torch_only

import cdp_channel as cdp

ODD = np.array([-3, -1, 1, 3])
QAM16 = (ODD + 1j * ODD[:, None]).ravel()


def channels(kind, rng, count, rows, streams):
    if kind == "ones":  # Every antenna sees the same, so that many candidates tie exactly.
        return gaussian(rng, count, 1, 1) * np.ones((rows, streams))
    if kind == "silent streams":
        return gaussian(rng, count, rows, streams) * (rng.random((count, 1, streams)) < 0.5)
    if kind == "near and far":
        return gaussian(rng, count, rows, streams) * 10 ** (-8 * rng.random((count, 1, streams)))
    ends = (reference.exponential(kind, size) for size in (rows, streams))
    return reference.correlated(rng, count, *ends)


def arranged(points, how, rng):
    if how == "shuffled":  # A bit of these labels depends on both the real and the imaginary part.
        return rng.permutation(points)
    return points * 3 * np.exp(0.4j) + 0.3 - 1j if how == "moved" else points


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.sampled_from([("qam", 2, 5), ("qam", 4, 3), ("qam", 6, 2), ("pam", 1, 9), ("pam", 3, 3)]),
    st.sampled_from(["Sionna's", "shuffled", "moved"]),
    st.sampled_from([1, 2, 4, 9]),
    st.sampled_from([-20, 0, 20, 40, 80, 110]),
    st.sampled_from([0, 0.9, 0.9999, 1, "ones", "silent streams", "near and far"]),
    st.sampled_from([None, 3.0, 20.0]),
    st.sampled_from([0, 0, 2, 500]),
)
def test_llrs_and_decisions_equal_a_brute_force(size, labels, rows, snr_db, kind, clip, certainty):
    from sionna.phy import mapping

    (family, bits, streams), rng = size, np.random.default_rng(0)
    points, no = arranged(sionnas(family, bits), labels, rng), streams / 10 ** (snr_db / 10)
    h = channels(kind, rng, 4, rows, streams)
    y = (h @ rng.choice(points, (4, streams, 1)))[..., 0] + np.sqrt(no) * gaussian(rng, 4, rows)
    prior = certainty * rng.normal(size=(4, streams, bits)) if certainty else None
    expected = brute_force(y, h, no, points, prior)
    inputs = [tensor(x) for x in (y, h, no * np.eye(rows, dtype=complex), prior) if x is not None]
    custom = mapping.Constellation("custom", bits, points=points, precision="double")
    options = {"constellation": custom, "precision": "double", "llr_clip": clip, "search": "tree"}
    llrs, decided = (
        numpy(cdp.MLDetector("bit", "maxlog", streams, hard_out=hard, **options)(*inputs))
        for hard in (False, True)
    )
    np.testing.assert_allclose(llrs, expected.clip(-(clip or np.inf), clip), 1e-7, 1e-6)
    assert (decided == (expected > 0))[abs(expected) > 1e-6].all()


@pytest.mark.parametrize(("bits", "streams", "snr_db"), [(4, 4, 17), (2, 9, 8), (6, 3, 10)])
def test_deep_trees_on_correlated_channels(bits, streams, snr_db):
    points = sionnas("qam", bits)
    y, h, no, _ = link(points, 8, streams, streams, snr_db, r=0.7)
    found = cdp.ml_detect(y, h, points, no, **SOFT, search="tree")
    np.testing.assert_allclose(found, brute_force(y, h, no, points), 1e-9, 1e-9)


@pytest.mark.parametrize("knows_noise", [False, True])
def test_a_high_snr_keeps_a_nearly_singular_channel_within_a_small_budget(knows_noise):
    y, h, no, sent = link(cdp.constellation("qam64"), 50, 6, 6, 90, r=0.99)
    found = cdp.ml_detect(y, h, "qam64", no if knows_noise else None, max_nodes=10**5)
    assert (found == sent).all()


def test_a_correlated_channel_without_a_clip_stays_within_a_small_budget():
    y, h, no, _ = link(cdp.constellation("qam256"), 50, 4, 4, 28, r=0.7)
    small = cdp.ml_detect(y, h, "qam256", no, **SOFT, max_nodes=10**5)
    assert (small == cdp.ml_detect(y, h, "qam256", no, **SOFT)).all()


@pytest.mark.parametrize("y", [np.zeros(4), np.ones(4)])
def test_a_channel_of_zeros_ends_at_once_and_says_nothing(y):
    llrs = cdp.ml_detect(y, np.zeros((4, 16)), "qam1024", 0.1, **SOFT, max_nodes=10**5)
    np.testing.assert_allclose(llrs, 0, atol=1e-20)


@pytest.mark.parametrize("scale", [1, 1e-9, 1 / np.sqrt(10), 1e6j])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_any_scale_takes_the_tree_at_eight_streams(scale, dtype):
    points = (QAM16 * scale).astype(dtype)
    y, h, _, sent = link(points / abs(scale), 20, 10, 8, 30)
    assert (cdp.ml_detect(y * abs(scale), h, points) == sent).all()


@pytest.mark.parametrize("points", [[0, 1, 2], [a + 1j * b for a in range(3) for b in range(3)]])
def test_decisions_need_no_power_of_two(points):
    y, h, _, _ = link(np.array(points), 30, 2, 3, 5)
    indices, distances = all_distances(y, h, np.array(points))
    assert (cdp.ml_detect(y, h, points, search="tree") == indices[distances.argmin(1)]).all()


@pytest.mark.parametrize(
    "points",
    [
        [1, 1, 1, 1],
        [-1, 1, 1, -1],
        QAM16.real + 1.1j * QAM16.imag,
        QAM16 + 1e-5 * (np.arange(16) == 3),
        np.exp(2j * np.pi * np.arange(8) / 8),
    ],
)
def test_other_points_are_not_taken_for_a_lattice(points):
    with pytest.raises(ValueError, match="square QAM or PAM"):
        cdp.ml_detect(np.ones(2), np.eye(2), points, search="tree")


@pytest.mark.parametrize("normalize", [False, True])
def test_fixed_custom_points_take_the_tree_in_a_compiled_function(normalize):
    from sionna.phy import mapping

    custom = mapping.Constellation("custom", 4, points=QAM16, normalize=normalize)
    y, h, no, sent = link(numpy(custom()), 20, 10, 8, 30)
    detector = cdp.MLDetector("symbol", "maxlog", 8, constellation=custom, hard_out=True)
    inputs = [tensor(x.astype(np.complex64)) for x in (y, h, no * np.eye(10))]
    fast = compiled(lambda *inputs: detector(*inputs), None if ON_TORCH else "graph")
    assert (numpy(fast(*inputs)) == sent).all()


@torch_only
def test_points_that_leave_their_lattice_after_compiling_are_refused():
    from sionna.phy import mapping

    custom = mapping.Constellation("custom", 4, points=QAM16)
    detector = cdp.MLDetector("bit", "maxlog", 2, constellation=custom, search="tree")
    inputs = [tensor(x.astype(np.complex64)) for x in (np.ones((1, 2)), np.eye(2), np.eye(2))]
    fast = compiled(lambda *inputs: detector(*inputs))
    fast(*inputs)
    custom.points[0] += 0.5
    with pytest.raises(ValueError, match="search='tensor'"):
        fast(*inputs)


def test_a_clip_that_covers_the_priors_keeps_the_extrinsic_llrs():
    points = cdp.constellation("qam16")
    y, h, no, sent = link(points, 50, 2, 2, 10)
    prior = 20.0 * (2 * (sent[..., None] >> np.arange(4)[::-1] & 1) - 1)
    expected = (brute_force(y, h, no, points, prior) - prior).clip(-20, 20)
    inputs = [tensor(x) for x in (y, h, no * np.eye(2, dtype=complex), prior)]
    wide, narrow = (
        numpy(
            cdp.MLDetector("bit", "maxlog", 2, "qam", 4, precision="double", llr_clip=clip)(*inputs)
        )
        for clip in (40.0, 20.0)
    )
    np.testing.assert_allclose((wide - prior).clip(-20, 20), expected, atol=1e-9)
    assert (narrow == prior).mean() > 0.7
