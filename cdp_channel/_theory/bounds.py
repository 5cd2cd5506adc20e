"""The union bound on the bit error rate of maximum-likelihood detection in Rayleigh fading."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from .. import _checks
from .._array import Array
from .._detection.differences import difference_halves
from .._model.constellations import Alphabet, Modulation, as_alphabet
from .._model.correlation import checked_matrix, eigen_factor
from .pairwise import craig_rule

Pep = Literal["exact", "chernoff"]
PEPS = get_args(Pep)

_BIN_WIDTH = 1e-4  # In the log of an event's probability.


def eigenvalues(matrix: Array) -> Array:
    """Ascending, with those that are only rounding set to 0."""
    values = np.linalg.eigvalsh(matrix)
    return np.where(values > 1e-15 * len(values) * values[-1], values, 0.0)


def error_events(factor: Array, alphabet: Alphabet) -> tuple[Array, Array]:
    """`β = dᴴ R_tx d` and the weight of each difference vector, for `R_tx = factor factorᴴ`."""
    first, second = difference_halves(alphabet, len(factor))
    adjoint = factor.conj().T
    a = adjoint[:, : first.num_streams] @ first.vectors
    b = adjoint[:, first.num_streams :] @ second.vectors
    own = (np.abs(a) ** 2).sum(0)[:, None] + (np.abs(b) ** 2).sum(0)
    beta = own + 2 * (a.real.T @ b.real + a.imag.T @ b.imag)
    weights = first.weights.T @ second.weights[::-1]
    used = weights > 0
    return np.where(beta > 1e-14 * own, beta, 0.0)[used], weights[used]


def _pooled(beta: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """Fewer events, whose bound at this diversity order is the same to eight digits.

    Those in a narrow bin act as one at their mean, so the error is of the second order.
    """
    logs = np.log(np.maximum(beta, np.min(beta, initial=1.0, where=beta > 0) / 2))
    bins = ((logs - logs.min()) * (order / _BIN_WIDTH)).astype(np.int64)
    if bins.max() >= beta.size:
        return beta, weights
    moments, total = np.bincount(bins, weights * beta), np.bincount(bins, weights)
    return moments[total > 0] / total[total > 0], total[total > 0]


def _log_pep(gains: Array, rx_eigenvalues: Array, pep: str) -> Array:
    """The log of the pairwise error probability at `gains = ρ β / (4 N_t)`."""
    if pep == "chernoff":
        return -np.asarray(sum(np.log1p(gains * mode) for mode in rx_eigenvalues))
    factors, weights = craig_rule(128)
    logs = _log_pep(gains[:, None] * factors, rx_eigenvalues, "chernoff")
    top = logs.max(1)
    return top + np.log(np.exp(logs - top[:, None]) @ weights)


def log_bound(beta: Array, weights: Array, rx_eigenvalues: Array, gain: float, pep: str) -> float:
    """The log of the bound at `gain = ρ / (4 N_t)`, for receive eigenvalues `rx_eigenvalues`."""
    gains = np.log(np.maximum(gain * beta, 1e-24))
    # The probability is smooth in the log of the gain, so a spline stands in for millions of them.
    grid = np.arange(gains.min() - 0.1, gains.max() + 0.2, 0.02)
    logs = CubicSpline(grid, _log_pep(np.exp(grid), rx_eigenvalues[rx_eigenvalues > 0], pep))(gains)
    return float(logs.max() + np.log(np.exp(logs - logs.max()) @ weights))


def ber_union_bound(
    tx_corr_mat: ArrayLike,
    rx_corr_mat: ArrayLike,
    modulation: Modulation,
    snr_db: ArrayLike,
    pep: Pep = "exact",
) -> Any:
    """Union bound on the mean bit error rate of maximum-likelihood detection in Rayleigh fading.

    The channel has Kronecker correlation. The bound sums `E Q(‖H d‖ / sqrt(2 no))` over the
    differences `d` between symbol vectors, each weighted by how often it occurs and by its share
    of wrong bits. The noise variance is `no = N_t / ρ`. The bound is tight at a high SNR.

    Args:
        tx_corr_mat: The covariance of the transmit antennas, [N_t, N_t]. Its diagonal holds their
            powers, and is used as it is.
        rx_corr_mat: The same for the receive antennas, [N_r, N_r].
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points. At most 2**24 distinct differences are summed, which admits 4 streams of
            16-QAM and 7 of QPSK.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. One number or an array.
        pep: The pairwise error probability in the bound: "exact", or the "chernoff" bound on
            it.

    Returns:
        The bound at each SNR, in the shape of `snr_db`.

    Examples:
        For BPSK on one antenna it is the exact rate, `(1 - sqrt(ρ / (1 + ρ))) / 2`:

        >>> import cdp_channel as cdp
        >>> round(cdp.ber_union_bound([[1]], [[1]], "bpsk", snr_db=10.0), 5)
        0.02327
    """
    pep, snr = _checks.choice("pep", pep, PEPS), 10 ** (_checks.decibels("snr_db", snr_db) / 10)
    tx, rx = checked_matrix("tx_corr_mat", tx_corr_mat), checked_matrix("rx_corr_mat", rx_corr_mat)
    rx_eigenvalues = eigenvalues(rx)
    events = _pooled(*error_events(eigen_factor(tx), as_alphabet(modulation)), len(rx_eigenvalues))
    logs = [log_bound(*events, rx_eigenvalues, rho / (4 * len(tx)), pep) for rho in np.ravel(snr)]
    bound = np.exp(logs).reshape(np.shape(snr))
    return bound if bound.ndim else float(bound)
