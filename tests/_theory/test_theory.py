import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import PAPER_RX, PAPER_TX, exponential
from scipy.special import comb

import cdp_channel as cdp
from cdp_channel._theory import matching


def test_the_papers_coefficients():
    assert np.linalg.det([PAPER_TX, PAPER_RX]).real == pytest.approx([0.2796, 0.2372], abs=5e-5)
    assert cdp.match_capacity(PAPER_TX, PAPER_RX) == pytest.approx((0.5883, 0.6172), abs=5e-5)


@pytest.mark.parametrize(
    ("modulation", "r_tx"), [("bpsk", 0.3979), ("qpsk", 0.5650), ("qam16", 0.5789)]
)
def test_the_papers_error_rate_coefficients(modulation, r_tx):
    assert cdp.match_ber(PAPER_TX, PAPER_RX, modulation) == pytest.approx((r_tx, 0.6172), abs=5e-5)


@pytest.mark.parametrize(
    ("modulation", "pep", "expected"),
    [
        ("bpsk", "chernoff", [3.46083e-1, 2.68976e-2, 8.25740e-4, 1.33046e-5]),
        ("bpsk", "exact", [6.47007e-2, 4.33519e-3, 1.21022e-4, 1.86488e-6]),
        ("qpsk", "chernoff", [6.75477, 6.20701e-1, 2.44814e-2, 4.85022e-4]),
        ("qpsk", "exact", [1.29539, 1.03400e-1, 3.69042e-3, 6.89740e-5]),
    ],
)
def test_the_papers_union_bounds(modulation, pep, expected):
    bound = cdp.ber_union_bound(PAPER_TX, PAPER_RX, modulation, [5, 10, 15, 20], pep)
    np.testing.assert_allclose(bound, expected, rtol=5e-6)


@pytest.mark.parametrize("branches", [1, 4, 64])
@pytest.mark.parametrize("snr_db", [-40, 0, 25])
def test_one_bpsk_stream_is_maximum_ratio_combining(branches, snr_db):
    p, k = reference.rayleigh_ber(10 ** (snr_db / 10)), np.arange(branches)
    expected = p**branches * np.sum(comb(branches - 1 + k, k) * (1 - p) ** k)
    bound = cdp.ber_union_bound([[1]], np.eye(branches), "bpsk", snr_db)
    assert bound == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("tx", [exponential(0.3 + 0.8j, 2), np.ones((2, 2))])
@pytest.mark.parametrize(
    "points", [cdp.constellation("qam16"), np.exp(2j * np.pi * np.arange(8) / 8)]
)
def test_the_bound_equals_the_sum_over_all_pairs(tx, points):
    gaps, weights = reference.pair_events(points, 2)
    beta = np.einsum("ni,ij,nj->n", gaps.conj(), tx, gaps).real
    expected = weights @ (
        1 / np.linalg.det(np.eye(4) + 100 / 8 * beta[:, None, None] * PAPER_RX).real
    )
    assert cdp.ber_union_bound(tx, PAPER_RX, points, 20, "chernoff") == pytest.approx(expected)


@pytest.mark.parametrize("tx", [PAPER_TX, np.ones((4, 4))])
def test_the_bound_equals_the_sum_over_millions_of_differences(tx):
    gaps, errors = reference.pair_events(cdp.constellation("qam16"), 1)
    gaps, which = np.unique(gaps[:, 0].round(12), return_inverse=True)
    often, errors = np.bincount(which) / 16, np.bincount(which, errors)
    d, shares = np.ix_(*[gaps] * 4), np.ix_(*[errors / often] * 4)
    beta = sum((d[i].conj() * tx[i, j] * d[j]).real for i in range(4) for j in range(4))
    weights = np.einsum("i,j,k,l", *[often] * 4) * sum(shares) / 4
    expected = np.sum(weights / (1 + 1000 / 16 * beta) ** 3)
    bound = cdp.ber_union_bound(tx, np.eye(3), "qam16", 30, "chernoff")
    assert bound == pytest.approx(expected, rel=1e-7)


@given(st.floats(0.01, 0.999), st.floats(-3, 3), st.sampled_from([2, 5, 256]), st.floats(-12, 6))
def test_a_scaled_exponential_matrix_gives_its_own_coefficient(r, angle, size, exponent):
    lag = np.subtract.outer(np.arange(size), np.arange(size))
    gains = 10**exponent * np.linspace(1, 3, size)
    matrix = r ** np.abs(lag) * np.exp(1j * angle * lag) * np.outer(gains, gains)
    assert cdp.match_capacity(matrix, [[2.0]]) == pytest.approx((r, 0))


def test_singular_matrices_and_a_shared_coefficient():
    assert cdp.match_capacity(np.ones((3, 3)), np.eye(3)) == (1, 0)
    assert cdp.match_capacity([[1]], [[1]], shared=True) == (0, 0)
    r, same = cdp.match_capacity(PAPER_TX, exponential(0.9, 7), shared=True)
    product = np.linalg.det(exponential(r, 4)) * np.linalg.det(exponential(same, 7))
    assert product == pytest.approx(np.linalg.det(PAPER_TX) * np.linalg.det(exponential(0.9, 7)))


@given(st.integers(2, 12), st.integers(2, 4), st.integers(0, 999))
def test_a_singular_matrix_is_still_accepted_after_rounding(size, digits, seed):
    wave = np.exp(2j * np.pi * np.random.default_rng(seed).random(size))
    r_tx, _ = cdp.match_capacity(np.round(np.outer(wave, wave.conj()), digits), [[1]])
    assert r_tx > 0.98


@pytest.mark.parametrize(("rows", "streams"), [(8, 8), (16, 2), (64, 4)])
@pytest.mark.parametrize(("snr_db", "shared"), [(0, False), (15, True), (30, False)])
def test_matching_at_an_snr_holds_on_large_arrays(rows, streams, snr_db, shared):
    rx = cdp.angular_corr_mat(rows, 0.5, *np.radians([30, 10]))
    tx = cdp.angular_corr_mat(streams, 0.5, *np.radians([10, 35]))
    r_tx, r_rx = cdp.match_capacity(tx, rx, shared, snr_db)
    rng, model = np.random.default_rng(7), (exponential(r_rx, rows), exponential(r_tx, streams))
    measured, modelled = (
        reference.log_det_capacity(reference.correlated(rng, 6000, *pair), snr_db).mean()
        for pair in ((rx, tx), model)
    )
    assert modelled == pytest.approx(measured, rel=0.01)


@pytest.mark.parametrize("tx", [PAPER_TX, np.eye(2), [[1]]])
def test_the_bound_matches_at_the_snr_given(tx):
    r_tx, r_rx = cdp.match_ber(tx, PAPER_RX, "qpsk", snr_db=8)
    modelled = cdp.ber_union_bound(exponential(r_tx, len(tx)), exponential(r_rx, 4), "qpsk", 8)
    assert modelled == pytest.approx(cdp.ber_union_bound(tx, PAPER_RX, "qpsk", 8), rel=1e-6)


def test_no_match_and_several_matches_are_reported():
    with pytest.raises(ValueError, match=r"No r_rx.*rank 2"):
        cdp.match_ber(np.eye(2), np.kron(np.eye(2), np.ones((2, 2))), "qpsk")
    with pytest.raises(ValueError, match=r"No r_tx.*floor"):
        cdp.match_ber(exponential(-1, 2), np.eye(2), "qpsk")
    # No matrix is known that gives the next two, so the search is handed functions that do.
    with pytest.raises(ValueError, match=r"No r_tx in \[0, 1\].*r_tx = 0, is 2 times"):
        matching._one_root(*matching._roots(lambda r: np.log(2 + r)))
    with pytest.warns(UserWarning, match="Several r_tx match: 0.2200, 0.7100"):
        assert matching._one_root(*matching._roots(lambda r: (r - 0.22) * (r - 0.71))) < 0.5
    assert cdp.match_ber(np.eye(3), np.eye(2), "qpsk") == (0, 0)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.3, 1]], r"tx_corr_mat must be Hermitian.*0.5.*0.3"),
        ([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]], r"semidefinite.*-0.273"),
        ([[1, 1.0001], [1.0001, 1]], "semidefinite"),
        ([[1, 0], [0, 0]], "power on every antenna"),
        ([[1, np.nan], [0, 1]], "finite"),
        ([1, 2], "square"),
    ],
)
def test_bad_matrices_are_refused_with_the_reason(matrix, message):
    with pytest.raises(ValueError, match=message):
        cdp.match_capacity(matrix, np.eye(2))


def test_a_bound_past_the_size_limit_is_refused():
    with pytest.raises(ValueError, match=r"16,777,216 difference vectors.*225.*4 streams"):
        cdp.ber_union_bound(np.eye(4), np.eye(4), "qam64", 10)
