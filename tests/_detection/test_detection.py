import itertools
import tracemalloc

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import all_distances, gaussian
from scipy.special import logsumexp
from stack import (
    COMPILERS,
    LIBRARIES,
    compiled,
    gradient,
    numpy,
    tensor,
    torch_only,
    without_graphs,
)

import cdp_channel as cdp

PSK8 = np.exp(2j * np.pi * np.arange(8) / 8)


def points_of(modulation):
    return cdp.constellation(modulation) if isinstance(modulation, str) else modulation


def link(modulation, count, rows, streams, snr_db, r=0.0, seed=0, dtype=np.complex64):
    rng, points = np.random.default_rng(seed), points_of(modulation)
    h = reference.correlated(
        rng, count, reference.exponential(r, rows), reference.exponential(r, streams)
    )
    x, no = (
        points[rng.integers(len(points), size=(count, streams, 1))],
        streams / 10 ** (snr_db / 10),
    )
    y = (h @ x)[..., 0] + np.sqrt(no) * gaussian(rng, count, rows)
    return y.astype(dtype), h.astype(dtype), no


@pytest.mark.parametrize("bits", [1, 2, 4, 6, 8, 10])
def test_constellations_are_sionnas(bits):
    from sionna.phy import mapping

    theirs = mapping.Constellation("pam" if bits == 1 else "qam", bits)()
    np.testing.assert_allclose(
        cdp.constellation(f"{2**bits}-QAM" if bits > 1 else "BPSK"), numpy(theirs), atol=1e-6
    )


@pytest.mark.parametrize(("snr_db", "r"), [(0, 0), (16, 0.5), (60, 0.999)])
@pytest.mark.parametrize(
    ("modulation", "rows", "streams", "count"),
    [
        *[("bpsk", 4, n, 200) for n in (1, 4)],
        *[("qpsk", 4, n, 500) for n in (1, 2, 3, 4)],
        *[("qam16", 4, n, 200) for n in (1, 2, 3)],
        ("qam16", 4, 4, 70),
        ("qam64", 3, 3, 18),
        ("qam256", 2, 2, 40),
        ("qpsk", 1, 3, 200),
        ("qam16", 2, 3, 100),
        ("qpsk", 7, 7, 20),
        (PSK8, 2, 3, 100),
        (np.array([0, 1, 1j]), 3, 2, 100),
    ],
)
def test_decisions_equal_a_brute_force(modulation, rows, streams, count, snr_db, r):
    y, h, _ = link(modulation, count, rows, streams, snr_db, r)
    indices, table = all_distances(y, h, points_of(modulation))
    for native, search in itertools.product((np.asarray, tensor), ("auto", "tensor")):
        with without_graphs():
            found = cdp.ml_detect(native(y), native(h), modulation, search=search)
        assert (numpy(found) == indices[table.argmin(1)]).all()


@given(
    st.sampled_from(["bpsk", "qpsk", "qam16"]),
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from([1e-15, 1, 1e15]),
    st.sampled_from(["full", "equal columns", "zero column", "zero"]),
    st.integers(0, 99),
)
def test_no_candidate_is_nearer_at_any_scale_or_rank(modulation, rows, streams, scale, rank, seed):
    y, h, _ = link(modulation, 10, rows, streams, 10, seed=seed)
    if rank != "full":
        h[..., : None if rank == "zero" else 1] = h[..., -1:] * (rank == "equal columns")
    search = ("tree", "tensor")[seed % 2]
    found = cdp.ml_detect(y * np.float32(scale), h * np.float32(scale), modulation, search=search)
    distance = (np.abs(y - (h @ cdp.constellation(modulation)[found][..., None])[..., 0]) ** 2).sum(
        1
    )
    np.testing.assert_allclose(
        distance, all_distances(y, h, points_of(modulation))[1].min(1), atol=1e-5
    )


@LIBRARIES
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize(("streams", "snr_db", "r"), [(1, 5, 0), (3, 10, 0), (2, 60, 0.9999)])
def test_llrs_equal_a_brute_force(native, method, streams, snr_db, r):
    y, h, no = link("qam16", 30, 2, streams, snr_db, r)
    indices, table = all_distances(y, h, points_of("qam16"))
    reduce = logsumexp if method == "app" else np.max
    llrs = numpy(cdp.ml_detect(native(y), native(h), "qam16", no, output="llr", method=method))
    for stream, bit in itertools.product(range(streams), range(4)):
        ones = (indices[:, stream] >> (3 - bit)) % 2 == 1
        expected = reduce(-table[:, ones] / no, 1) - reduce(-table[:, ~ones] / no, 1)
        np.testing.assert_allclose(
            llrs[:, stream, bit], expected, rtol=1e-4, atol=1e-2 if r else 1e-4
        )
    if method == "maxlog":
        assert (
            numpy(cdp.ml_detect(native(y), native(h), "qam16", output="bit")) == (llrs > 0)
        ).all()


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize(
    ("kind", "bits", "precision"), [("qam", 4, "single"), ("pam", 2, "double")]
)
def test_the_detector_equals_sionnas(output, method, hard, kind, bits, precision):
    from sionna.phy import mimo

    rng = np.random.default_rng(0)
    y, h, colour = gaussian(rng, 6, 5, 3), gaussian(rng, 6, 5, 3, 2), gaussian(rng, 6, 5, 3, 3)
    s = 0.2 * (colour @ colour.conj().swapaxes(-1, -2) + np.eye(3))
    prior = rng.normal(size=(6, 5, 2, bits if output == "bit" else 2**bits))
    arguments = (output, method, 2, kind, bits, None, hard, precision)
    for inputs in ([y, h, s], [y, h, s, prior]):
        with without_graphs():
            ours, theirs = (
                numpy(detector(*arguments)(*map(tensor, inputs)))
                for detector in (cdp.MLDetector, mimo.MaximumLikelihoodDetector)
            )
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        tolerance = 1e-4 if precision == "single" else 1e-6
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", *COMPILERS])
def test_the_detector_works_inside_ofdm_detector(mode):
    from sionna.phy import channel as sc
    from sionna.phy import mapping, mimo, ofdm

    grid, streams = (
        ofdm.ResourceGrid(2, 8, 30e3, num_streams_per_tx=2),
        mimo.StreamManagement(np.ones((1, 1), int), 2),
    )
    custom = mapping.Constellation("custom", 3, points=tensor(PSK8.astype(np.complex64)))
    channel = cdp.CDPChannel(
        cdp.CorrelationDelayProfile.standard("EPA"), num_rx_ant=3, num_tx_ant=2
    )
    x = PSK8[np.random.default_rng(0).integers(8, size=(4, 1, 2, 2, 8))].astype(np.complex64)
    no, error = tensor(np.float32(0.3)), tensor(np.float32(0.05))
    y, h = sc.OFDMChannel(channel, grid, return_channel=True)(tensor(x), no)
    ours, theirs = (
        ofdm.OFDMDetector(kind("bit", "app", 2, constellation=custom), "bit", grid, streams)
        for kind in (cdp.MLDetector, mimo.MaximumLikelihoodDetector)
    )
    backend = None if mode == "inductor" else mode
    detect = ours if mode == "eager" else compiled(lambda *a: ours(*a), backend, whole=False)
    np.testing.assert_allclose(
        numpy(detect(y, h, error, no)), numpy(theirs(y, h, error, no)), rtol=1e-3, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", COMPILERS)
@pytest.mark.parametrize(
    ("modulation", "streams", "count"), [("qpsk", 2, 9001), ("qam16", 2, 20_001)]
)
def test_compiled_decisions_across_blocks(mode, modulation, streams, count):
    y, h, _ = link(modulation, count, 4, streams, 14)
    detect = compiled(
        lambda y, h: cdp.ml_detect(y, h, modulation, search="tensor"),
        None if mode == "inductor" else mode,
        whole=False,
    )
    assert (numpy(detect(tensor(y), tensor(h))) == cdp.ml_detect(y, h, modulation)).all()


@torch_only
def test_sizes_that_the_compiler_makes_symbolic():
    import torch

    y, h, no = link("bpsk", 5, 3, 2, 10)
    options = {"dynamic": True, "backend": "eager"}  # Tracing is what meets the symbols.
    detect = torch.compile(lambda y, h: cdp.ml_detect(y, h, "bpsk", no, output="llr"), **options)
    expected = cdp.ml_detect(y, h, "bpsk", no, output="llr")
    np.testing.assert_allclose(numpy(detect(tensor(y), tensor(h))), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["app", "maxlog"])
def test_gradients_equal_finite_differences(method):
    y, h, no = link("qpsk", 2, 2, 3, 5, dtype=np.complex128)
    given = {"y": y, "h": h, "no": np.full(2, no)}
    for name, value in given.items():

        def llrs(x, name=name):
            return (
                cdp.ml_detect(**{**given, name: x}, modulation="qpsk", output="llr", method=method)
                ** 2
            )

        np.testing.assert_allclose(
            gradient(llrs, value), reference.finite_differences(llrs, value), rtol=1e-5
        )


def test_ten_thousand_vectors_take_little_memory():
    y, h, _ = link("qam16", 10_000, 4, 4, 16)
    tracemalloc.start()
    cdp.ml_detect(y, h, "qam16", search="tensor")
    cdp.ml_detect(y[:500], h[:500], "qam16", 0.1, output="llr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@LIBRARIES
def test_batch_axes_broadcast_and_may_be_empty(native):
    y, h, _ = link("qpsk", 6, 3, 2, 10)
    found = numpy(cdp.ml_detect(native(y), native(h[:2, None]), "qpsk"))
    assert (found[1] == cdp.ml_detect(y, np.tile(h[1], (6, 1, 1)), "qpsk")).all()
    assert cdp.ml_detect(native(y[:0]), native(h[:0]), "qpsk").shape == (0, 2)


@LIBRARIES
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_nan_is_never_a_plausible_decision(native, modulation):
    y, h, no = link(modulation, 4, 2, 2, 10)
    h[1, 0, 1], y[2, 1] = np.nan, np.inf
    bad = [False, True, True, False]
    assert (numpy(cdp.ml_detect(native(y), native(h), modulation)) == -1).all(1).tolist() == bad
    for output in ("bit", "llr"):
        result = numpy(cdp.ml_detect(native(y), native(h), modulation, no, output=output))
        assert np.isnan(result).all((1, 2)).tolist() == np.isnan(result).any((1, 2)).tolist() == bad


@LIBRARIES
@pytest.mark.parametrize(
    ("y", "h", "options", "message"),
    [
        ((5, 3), (5, 4, 2), {}, r"\(5, 4, 2\).*\(5, 3\)"),
        ((6, 4), (5, 4, 2), {}, r"y \(6, 4\) and h \(5, 4, 2\)"),
        ((4,), (4, 2), {"modulation": "qam32"}, "bpsk, qpsk, qam16.*qam32"),
        (
            (4,),
            (4, 4),
            {"modulation": "qam256", "search": "tensor"},
            "16,777,216 candidates.*KBestDetector",
        ),
        ((4,), (4, 2), {"output": "llr"}, "no, the noise variance"),
        ((4,), (4, 2), {"output": "llr", "no": 0}, "no must be above 0"),
        ((4,), (4, 2), {"output": "bit", "modulation": [1, 2, 3]}, "power of 2"),
    ],
)
def test_bad_arguments_are_named(native, y, h, options, message):
    with pytest.raises(ValueError, match=message):
        cdp.ml_detect(native(np.ones(y)), native(np.ones(h)), **{"modulation": "qpsk", **options})


def test_the_detector_refuses_at_once_and_names_shapes():
    with pytest.raises(ValueError, match="KBestDetector"):
        cdp.MLDetector("bit", "app", 8, "qam", 4)
    y, h, s = (tensor(np.ones(shape, np.complex64)) for shape in ((4,), (4, 3), (4, 4)))
    with pytest.raises(ValueError, match=r"num_streams=2.*\(4, 3\)"):
        cdp.MLDetector("bit", "app", 2, "qam", 2)(y, h, s)
    assert np.isnan(
        numpy(cdp.MLDetector("bit", "app", 3, "qam", 2)(y, h, s))
    ).all()  # s is singular.


@LIBRARIES
@pytest.mark.parametrize("modulation", ["qam16", PSK8])
def test_decisions_do_not_depend_on_the_noise(native, modulation):
    y, h, _ = link(modulation, 20, 2, 2, 10)
    indices, table = all_distances(y, h, points_of(modulation))
    for no in (0, native(np.float32(0)), native(np.full(20, 1e-44, np.float32))):
        found = numpy(cdp.ml_detect(native(y), native(h), modulation, no))
        assert (found == indices[table.argmin(1)]).all()


@pytest.mark.parametrize(
    ("kind", "rows", "search"),
    [("qam", 2, "tensor"), ("pam", 2, "tensor"), ("qam", 2, "tree"), ("qam", 12, "tensor")],
)
def test_the_detector_decides_without_noise(kind, rows, search):
    rng = np.random.default_rng(0)
    detector = cdp.MLDetector("symbol", "maxlog", 2, kind, 2, hard_out=True, search=search)
    sent, h = rng.integers(4, size=(20, 2)), gaussian(rng, 20, rows, 2, dtype=np.complex64)
    y = (h @ numpy(detector.constellation.points)[sent][..., None])[..., 0]
    found = detector(tensor(y), tensor(h), tensor(np.zeros((20, rows, rows), np.complex64)))
    assert (numpy(found) == sent).all()


@pytest.mark.parametrize("rows", [3, 12])
def test_batches_of_any_size_with_own_and_shared_noise_equal_sionnas(rows):
    from sionna.phy import mimo

    rng, settings = np.random.default_rng(0), ("bit", "app", 2, "qam", 2)
    ours, theirs = cdp.MLDetector(*settings), mimo.MaximumLikelihoodDetector(*settings)
    for batch, own in [((2, 3), (2, 3)), ((5, 2), (5, 2)), ((5, 2), (5, 1)), ((3, 4), (3, 1))]:
        y, h, root = (
            gaussian(rng, *shape, dtype=np.complex64)
            for shape in [(*batch, rows), (*batch, rows, 2), (*own, rows, 3 * rows)]
        )
        s = root @ root.conj().swapaxes(-1, -2) / np.float32(rows)
        expected = theirs(tensor(y), tensor(h), tensor(np.broadcast_to(s, (*batch, rows, rows))))
        found = ours(tensor(y), tensor(h), tensor(s))
        np.testing.assert_allclose(numpy(found), numpy(expected), atol=1e-4)
