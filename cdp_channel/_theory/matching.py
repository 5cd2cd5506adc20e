"""The real coefficients whose exponential matrices stand in for measured ones."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import logsumexp

from .. import _checks
from .._array import Array
from .._capacity.rates import capacity
from .._model.constellations import Modulation, as_alphabet
from .._model.correlation import eigen_factor, exponential_factor, exponential_matrix, unit_diagonal
from .bounds import PEPS, Pep, eigenvalues, error_events, log_bound

_SCAN = np.r_[np.linspace(0, 0.95, 20), 1 - np.logspace(-1.5, -9, 9), 1]


def by_determinant(*spectra: Array) -> float:
    """The `r` whose matrices have the same product of determinants as those with these eigenvalues.

    `det R(r) = (1 - r²)**(n - 1)`, so a singular matrix gives 1 and single antennas give 0.
    """
    values = np.concatenate(spectra)
    if not values.all():
        return 1.0
    degrees = values.size - len(spectra)
    return math.sqrt(max(0.0, -math.expm1(np.log(values).sum() / degrees))) if degrees else 0.0


def common_draws(num_rx_ant: int, num_tx_ant: int) -> Array:
    """White channels, always the same, so that noise cancels when two capacities are compared.

    Capacity depends on the correlation's eigenvalues alone, so scale the entries by their roots.
    """
    draws = min(max(2**19 // (num_rx_ant * num_tx_ant), 4), 40_000)
    parts = np.random.default_rng(0).standard_normal((draws, num_rx_ant, num_tx_ant, 2))
    white = parts.view(complex)[..., 0]
    return white / np.sqrt((np.abs(white) ** 2).mean(0))


def _exponential_eigenvalues(r: float, size: int) -> Array:
    return eigenvalues(exponential_matrix(r, size))


def _falling_root(excess: Callable[[float], float]) -> float:
    """Where in [0, 1] a falling function is 0, or the end at which it comes closest."""
    if excess(0.0) <= 1e-12:
        return 0.0
    return 1.0 if excess(1.0) >= -1e-12 else float(brentq(excess, 0, 1, xtol=1e-8))


def match_capacity(
    tx_corr_mat: ArrayLike,
    rx_corr_mat: ArrayLike,
    shared: bool = False,
    snr_db: float | None = None,
) -> tuple[float, float]:
    """The two real coefficients that give the same capacity as a pair of correlation matrices.

    `fit_corr_mats` also reports how far the capacity is then off at each SNR.

    Args:
        tx_corr_mat: The covariance of the transmit antennas, [N_t, N_t]. It is scaled to a unit
            diagonal.
        rx_corr_mat: The same for the receive antennas, [N_r, N_r].
        shared: Use one coefficient for both ends.
        snr_db: The SNR in decibels at which the ergodic capacity is matched, on a fixed set of
            draws. Without it the determinants are matched, by `det R = (1 - r²)**(n - 1)`. That
            is exact for square arrays at a high SNR.

    Returns:
        `(r_tx, r_rx)`, each from 0 to 1.

    Notes:
        With `snr_db`, it first finds the `r_rx` that keeps the capacity beside the given transmit
        matrix, and then `r_tx`.

    Examples:
        >>> import cdp_channel as cdp
        >>> [round(r, 6) for r in cdp.match_capacity([[1, 0.6j], [-0.6j, 1]], [[4.0]])]
        [0.6, 0.0]
    """
    tx = eigenvalues(unit_diagonal("tx_corr_mat", tx_corr_mat))
    rx = eigenvalues(unit_diagonal("rx_corr_mat", rx_corr_mat))
    if snr_db is None:
        return (by_determinant(tx, rx),) * 2 if shared else (by_determinant(tx), by_determinant(rx))

    snr_db, white = _checks.one_snr(snr_db), common_draws(rx.size, tx.size)

    def ergodic(tx: Array, rx: Array) -> float:
        return math.log(capacity(white * np.sqrt(np.outer(rx, tx)), snr_db).mean())

    target = ergodic(tx, rx)
    if shared:
        r = _falling_root(
            lambda r: (
                ergodic(_exponential_eigenvalues(r, tx.size), _exponential_eigenvalues(r, rx.size))
                - target
            )
        )
        return r, r
    r_rx = _falling_root(lambda r: ergodic(tx, _exponential_eigenvalues(r, rx.size)) - target)
    modelled = _exponential_eigenvalues(r_rx, rx.size)
    return _falling_root(
        lambda r: ergodic(_exponential_eigenvalues(r, tx.size), modelled) - target
    ), r_rx


def _roots(excess: Callable[[float], float]) -> tuple[list[float], Array]:
    """Every root in [0, 1] that a scan finds, and the values on the scan."""
    values = np.array([excess(r) for r in _SCAN])
    values[np.abs(values) < 1e-9] = 0
    if not values.any():
        return [0.0], values
    roots = [float(r) for r in _SCAN[values == 0]]
    for (a, left), (b, right) in pairwise(zip(_SCAN, np.sign(values), strict=True)):
        if left * right < 0:
            roots.append(float(brentq(lambda r: min(excess(r), 1e6), a, b, xtol=1e-10)))
    roots.sort()
    return [r for r, before in zip(roots, [-1, *roots], strict=False) if r - before > 1e-3], values


def match_ber(
    tx_corr_mat: ArrayLike,
    rx_corr_mat: ArrayLike,
    modulation: Modulation,
    snr_db: float | None = None,
    pep: Pep = "exact",
) -> tuple[float, float]:
    """The two real coefficients that give the same error rate as a pair of correlation matrices.

    The error rate is that of `ber_union_bound`. `r_rx` matches the determinant of the receive
    matrix, and `r_tx` then matches the bound. If no `r_tx` reaches the bound at `snr_db`, `r_rx`
    is matched at that SNR as well.

    Args:
        tx_corr_mat: The covariance of the transmit antennas, [N_t, N_t]. It is scaled to a unit
            diagonal.
        rx_corr_mat: The same for the receive antennas, [N_r, N_r].
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points.
        snr_db: The SNR in decibels at which the bound is matched. Without it, its asymptote at
            a high SNR is.
        pep: The pairwise error probability in the bound: "exact", or the "chernoff" bound on
            it.

    Returns:
        `(r_tx, r_rx)`, each from 0 to 1. If several `r_tx` match, it warns and gives the least.

    Raises:
        ValueError: If no coefficients match.

    Notes:
        No coefficients match most singular matrices at a high SNR. The bound sums over distinct
        difference vectors, at most 2**24 of them.

    Examples:
        >>> import cdp_channel as cdp
        >>> tx, rx = [[1, 0.5], [0.5, 1]], [[1, 0.8j], [-0.8j, 1]]
        >>> [round(r, 6) for r in cdp.match_ber(tx, rx, "qpsk")]
        [0.5, 0.8]
    """
    pep, alphabet = _checks.choice("pep", pep, PEPS), as_alphabet(modulation)
    tx = unit_diagonal("tx_corr_mat", tx_corr_mat)
    rx = eigenvalues(unit_diagonal("rx_corr_mat", rx_corr_mat))
    events, r_rx = error_events(eigen_factor(tx), alphabet), by_determinant(rx)
    gain = None if snr_db is None else 10 ** (_checks.one_snr(snr_db) / 10) / (4 * len(tx))
    diversity = np.count_nonzero(rx)

    def bound(beta: Array, weights: Array, rx_eigenvalues: Array) -> float:
        if gain is not None:
            return log_bound(beta, weights, rx_eigenvalues, gain, pep)
        return float(logsumexp(-diversity * np.log(beta), b=weights)) if beta.all() else math.inf

    def transmit_roots(r_rx: float) -> tuple[list[float], Array]:
        rx_eigenvalues = _exponential_eigenvalues(r_rx, rx.size)
        return _roots(
            lambda r: (
                bound(*error_events(exponential_factor(r, len(tx)), alphabet), rx_eigenvalues)
                - target
            )
        )

    target = bound(*events, rx)
    if gain is None and 1 < diversity < rx.size:
        raise ValueError(
            f"No r_rx in [0, 1] matches at a high SNR: rx_corr_mat has rank {diversity}, and an "
            f"exponential matrix has rank 1 or {rx.size}. Give snr_db to match at one SNR."
        )
    if target == math.inf:
        if np.allclose(tx, 1, rtol=0, atol=1e-12):
            return 1.0, r_rx
        raise ValueError(
            "No r_tx in [0, 1] matches at a high SNR: tx_corr_mat is singular and makes two symbol "
            "vectors look alike, so the bound has a floor. Give snr_db to match at one SNR."
        )
    roots, values = transmit_roots(r_rx)
    if not roots and gain is not None:
        r_rx = _falling_root(
            lambda r: target - bound(*events, _exponential_eigenvalues(r, rx.size))
        )
        roots, values = transmit_roots(r_rx)
    return _one_root(roots, values), r_rx


def _one_root(roots: list[float], values: Array) -> float:
    if not roots:
        closest = values[np.argmin(np.abs(values))]
        raise ValueError(
            f"No r_tx in [0, 1] matches tx_corr_mat: the closest bound, at r_tx = "
            f"{_SCAN[np.argmin(np.abs(values))]:.3g}, is {math.exp(closest):.4g} times the target."
        )
    if len(roots) > 1:
        listed = ", ".join(f"{r:.4f}" for r in roots)
        warnings.warn(f"Several r_tx match: {listed}. The least is returned.", stacklevel=3)
    return roots[0]
