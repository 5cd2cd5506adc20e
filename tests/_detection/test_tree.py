"""The compiled tree search, and the tensor path beside it, against a brute force."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import SOFT, brute_force, link, sionnas
from reference import all_distances, gaussian
from stack import (
    COMPILERS,
    compiled,
    gradient,
    numpy,
    tensor,
    tensorflow_only,
    torch_only,
    without_graphs,
)

import cdp_channel as cdp

SIZES = [("qam", 2, 4), ("qam", 4, 3), ("qam", 6, 2), ("qam", 10, 1), ("pam", 1, 6), ("pam", 3, 3)]


@settings(max_examples=80)
@given(
    st.sampled_from(SIZES),
    st.sampled_from([1, 2, 4, 9]),
    st.sampled_from([-20, 10, 30, 60]),
    st.sampled_from([0, 0.7, 0.99, 1]),
    st.sampled_from([None, 3.0, 20.0]),
    st.sampled_from([0, 0, 2, 500]),
)
def test_both_paths_equal_a_brute_force(size, rows, snr_db, r, clip, certainty):
    (kind, bits, streams), rng = size, np.random.default_rng(1)
    y, h, no, _ = link(sionnas(kind, bits), 6, rows, streams, snr_db, r)
    prior = certainty * rng.normal(size=(6, streams, bits)) if certainty else None
    expected = brute_force(y, h, no, sionnas(kind, bits), prior)
    inputs = [tensor(x) for x in (y, h, no * np.eye(rows, dtype=complex), prior) if x is not None]
    for search, hard in itertools.product(["tree", "tensor"], [False, True]):
        options = {"hard_out": hard, "precision": "double", "llr_clip": clip, "search": search}
        with without_graphs():
            found = numpy(cdp.MLDetector("bit", "maxlog", streams, kind, bits, **options)(*inputs))
        if hard:
            assert (found == (expected > 0))[abs(expected) > 1e-6].all()
        else:
            np.testing.assert_allclose(found, expected.clip(-(clip or np.inf), clip), 1e-7, 1e-6)


@pytest.mark.parametrize("search", ["tree", "tensor"])
@pytest.mark.parametrize(("modulation", "streams"), [("qam16", 4), ("qam64", 3), ("qam256", 2)])
def test_larger_sizes_in_single_precision(modulation, streams, search):
    points = cdp.constellation(modulation)
    y, h, no, _ = link(points, 5, streams, streams, 25)
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    found = cdp.ml_detect(y, h, modulation, no, **SOFT, search=search)
    np.testing.assert_allclose(found, brute_force(y, h, no, points), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("kind", "bits"), [("qam", 4), ("pam", 2)])
def test_priors_on_points(kind, bits):
    y, h, no, _ = link(sionnas(kind, bits), 50, 2, 3, 8)
    prior = 3 * np.random.default_rng(0).normal(size=(50, 3, 2**bits))
    indices, table = all_distances(y, h, sionnas(kind, bits))
    best = (prior[:, np.arange(3), indices].sum(-1) - table / no).argmax(1)
    detector = cdp.MLDetector(
        "symbol", "maxlog", 3, kind, bits, None, True, "double", search="tree"
    )
    assert (
        numpy(detector(*map(tensor, (y, h, no * np.eye(2) + 0j, prior)))) == indices[best]
    ).all()


def test_exact_llrs_are_clipped_too():
    from cdp_channel import layers

    y, h, no, _ = link(cdp.constellation("qpsk"), 20, 2, 2, 10)
    free = cdp.ml_detect(y, h, "qpsk", no, output="llr")
    layer = layers.MLDetection("qpsk", 10.0, output="llr", llr_clip=4.0)
    np.testing.assert_allclose(numpy(layer(tensor(y), tensor(h))), free.clip(-4, 4))
    assert abs(free).max() > 4


@pytest.mark.parametrize(
    ("bits", "rows", "streams", "snr_db"),
    [(8, 4, 4, 26), (4, 8, 8, 16), (10, 20, 16, 42), (4, 5, 7, 25)],
)
def test_no_decision_is_worse_than_the_sent_vector_or_k_bests(bits, rows, streams, snr_db):
    from sionna.phy import mimo

    points = sionnas("qam", bits)
    y, h, no, sent = link(points, 12, rows, streams, snr_db)
    rivals = [sent]
    if rows >= streams and bits < 10:
        k_best = mimo.KBestDetector(
            "symbol", streams, 64, "qam", bits, None, True, precision="double"
        )
        rivals.append(
            numpy(k_best(*map(tensor, (y, h, np.tile(no * np.eye(rows) + 0j, (12, 1, 1))))))
        )
    ours, *others = (
        np.linalg.norm(y - (h @ points[x][..., None])[..., 0], axis=1)
        for x in (cdp.ml_detect(y, h, points), *rivals)
    )
    assert (ours <= np.min(others, 0) + 1e-12).all()


@pytest.mark.parametrize("search", ["tree", "tensor"])
@pytest.mark.parametrize("rows", [2, 9])
def test_gradients_equal_finite_differences(search, rows):
    y, h, no, _ = link(cdp.constellation("qam16"), 1, rows, 2, 3)
    prior = np.random.default_rng(0).normal(size=(1, 2, 4))
    options = {"precision": "double", "llr_clip": 3.0, "search": search}
    detector = cdp.MLDetector("bit", "maxlog", 2, "qam", 4, **options)
    given, white = {"y": y, "h": h, "no": np.array(no + 0j), "prior": prior}, np.eye(rows) + 0j
    for name, value in given.items():
        rng = np.random.default_rng(1)
        direction = gaussian(rng, *value.shape) if name in "yh" else rng.normal(size=value.shape)

        def llrs(x, name=name):
            y, h, no, prior = (x if key == name else tensor(given[key]) for key in given)
            return detector(y, h, no * tensor(white), prior) ** 2

        ends = [numpy(llrs(tensor(value + step * direction))).sum() for step in (1e-6, -1e-6)]
        slope = np.vdot(gradient(llrs, value), direction).real
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5) and slope


@pytest.mark.slow
@pytest.mark.parametrize("mode", COMPILERS)
def test_compiled_llrs_and_their_gradient(mode):
    y, h, no, _ = link(cdp.constellation("qam16"), 7, 2, 2, 12)

    def llrs(y):
        return cdp.ml_detect(y, channel, "qam16", no, **SOFT, llr_clip=9.0)

    channel, fast = tensor(h), compiled(llrs, None if mode == "inductor" else mode)
    expected = brute_force(y, h, no, cdp.constellation("qam16")).clip(-9, 9)
    np.testing.assert_allclose(numpy(fast(tensor(y))), expected, atol=1e-9)
    np.testing.assert_allclose(gradient(fast, y), gradient(llrs, y), atol=1e-9)


@torch_only
def test_torch_func_passes_through_the_search():
    import torch

    y, h, no, _ = link(cdp.constellation("qam256"), 3, 4, 4, 30)

    def llrs(y):
        return cdp.ml_detect(y, tensor(h), "qam256", no, **SOFT, llr_clip=9.0)

    found = torch.func.grad(lambda y: llrs(y).sum())(tensor(y))
    np.testing.assert_allclose(numpy(found), gradient(llrs, y))


@pytest.mark.parametrize("rows", [3, 40])
@pytest.mark.parametrize("shape", [(), (2, 1), (3,), (2, 3)])
def test_shared_and_coloured_noise_on_many_antennas(rows, shape):
    from sionna.phy import mimo

    rng = np.random.default_rng(0)
    y, h, colour = (
        gaussian(rng, 2, 3, rows),
        gaussian(rng, 2, 3, rows, 3),
        gaussian(rng, *shape, rows, rows),
    )
    s = colour @ colour.conj().swapaxes(-1, -2) + np.eye(rows)
    for method in ("maxlog", "app"):
        ours, theirs = (
            kind("bit", method, 3, "qam", 2, precision="double")
            for kind in (cdp.MLDetector, mimo.MaximumLikelihoodDetector)
        )
        expected = numpy(
            theirs(tensor(y), tensor(h), tensor(np.broadcast_to(s, (2, 3, rows, rows))))
        )
        np.testing.assert_allclose(numpy(ours(*map(tensor, (y, h, s)))), expected, atol=1e-6)
        assert np.isnan(numpy(ours(*map(tensor, (y, h, -s))))).all()
    hard = cdp.MLDetector("symbol", "maxlog", 3, "qam", 2, hard_out=True, precision="double")
    assert (numpy(hard(*map(tensor, (y, h, 0 * s)))) == cdp.ml_detect(y, h, "qpsk")).all()


def test_nan_and_empty_batches():
    y, h, no, _ = link(cdp.constellation("qam256"), 3, 4, 4, 30)
    y[1, 0] = np.nan
    assert (cdp.ml_detect(y, h, "qam256") < 0).any(1).tolist() == [False, True, False]
    for options in ({"output": "bit"}, {**SOFT, "llr_clip": 5.0}):
        found = cdp.ml_detect(y, h, "qam256", no, **options)
        assert np.isnan(found).mean((1, 2)).tolist() == [0, 1, 0]
        assert cdp.ml_detect(y[:0], h[:0], "qam256", no, **options).shape == (0, 4, 8)


def test_without_a_budget_a_result_is_exact_or_refused(monkeypatch):
    from cdp_channel._detection.tree import host

    y, h, no, _ = link(cdp.constellation("qam64"), 7, 8, 8, 60, r=1)
    monkeypatch.setattr(host, "MAX_EXACT_NODES", 5000)
    with pytest.raises(ValueError, match=r"at most 5,000 nodes.*8 streams.*Pass max_nodes"):
        cdp.ml_detect(y, h, "qam64", no, **SOFT)


def test_vectors_over_the_budget_are_counted_in_one_warning():
    y, h, no, sent = link(cdp.constellation("qam64"), 40, 8, 8, 60)
    h[:7] = link(cdp.constellation("qam64"), 7, 8, 8, 60, r=1)[1]
    with pytest.warns(RuntimeWarning, match=r"7 of 40 vectors.*5,000 nodes.*max_nodes") as caught:
        llrs = cdp.ml_detect(y, h, "qam64", no, **SOFT, llr_clip=20.0, max_nodes=5000)
    assert len(caught) == 1 and np.isfinite(llrs).all()
    assert ((llrs[7:] > 0) @ 2 ** np.arange(6)[::-1] == sent[7:]).all()


@pytest.mark.parametrize(
    ("streams", "options", "message"),
    [
        (4, {"output": "llr"}, "16,777,216 candidates.*'maxlog'.*KBestDetector"),
        (4, {"search": "tensor"}, "search is 'tensor'"),
        (17, {}, "at most 16 streams"),
        (2, {"modulation": [1, 2, 4], "search": "tree"}, "search='tree' cannot run.*QAM or PAM"),
        (2, {"llr_clip": 0}, "llr_clip must be above 0"),
    ],
)
def test_what_cannot_run_is_refused_with_the_way_out(streams, options, message):
    with pytest.raises(ValueError, match=message):
        cdp.ml_detect(
            np.ones(2), np.ones((2, streams)), **{"modulation": "qam256", "no": 1, **options}
        )


@pytest.mark.slow
@tensorflow_only
def test_xla_and_exported_models_keep_the_tensor_path(tmp_path):
    import keras
    import tensorflow as tf

    from cdp_channel import layers

    y, h, _, _ = link(cdp.constellation("qam16"), 5, 4, 2, 12)
    with pytest.raises(ValueError, match="without jit_compile"):
        compiled(lambda y: cdp.ml_detect(y, np.ones((4, 4)), "qam256"), "xla")(tensor(y))
    inputs = [keras.Input(x.shape[1:], dtype="complex128") for x in (y, h)]
    keras.Model(inputs, layers.MLDetection("qam16")(*inputs)).export(tmp_path / "a", verbose=False)
    assert b"PyFunc" not in (tmp_path / "a" / "saved_model.pb").read_bytes()
    assert (
        (tf.saved_model.load(tmp_path / "a").serve([y, h]) == cdp.ml_detect(y, h, "qam16"))
        .numpy()
        .all()
    )

    traced = tf.function(lambda y: {"x": cdp.ml_detect(y, h, "qam16")}).get_concrete_function(y)
    tf.saved_model.save(tf.Module(), tmp_path / "b", traced)
    np.save(tmp_path / "y.npy", y)
    run = subprocess.run(
        [sys.executable, "-c", SERVE], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.strip() == str(cdp.ml_detect(y, h, "qam16").tolist()), run.stderr


SERVE = """
import numpy as np, tensorflow as tf
model = tf.saved_model.load("b")
print(model.signatures["serving_default"](tf.constant(np.load("y.npy")))["x"].numpy().tolist())
"""
