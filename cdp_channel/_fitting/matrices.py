"""Fitting a pair of correlation matrices."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._array import Array
from .._checks import frozen
from .._model.correlation import eigen_factor, exponential_matrix, unit_diagonal
from .._model.profile import CorrelationDelayProfile, with_matrices
from .._model.tap_matrices import TapMatrices
from .._theory.bounds import eigenvalues
from .._theory.matching import common_draws, match_capacity
from .diagnose import messages
from .estimate.coefficients import MAX_COVARIANCE_PAIRS
from .result import Fit, FitWarning
from .validate.figures import SNR_DB, capacities
from .validate.mismatches import MAX_ERROR, worst_difference


def _carrying(profile: CorrelationDelayProfile, tx: Array, rx: Array) -> CorrelationDelayProfile:
    """The profile of one tap, with the Kronecker product of these matrices as its covariance."""
    if len(rx) * len(tx) > MAX_COVARIANCE_PAIRS:
        raise ValueError(
            f"mapping='covariance' takes at most {MAX_COVARIANCE_PAIRS} antenna pairs, "
            f"got {len(rx)}×{len(tx)}."
        )
    factor = np.kron(eigen_factor(rx), eigen_factor(tx).conj()).astype(complex)
    return with_matrices(profile, TapMatrices([factor], np.ones((1, len(rx), len(tx)), complex)))


def fit_corr_mats(
    tx_corr_mat: ArrayLike,
    rx_corr_mat: ArrayLike,
    *,
    mapping: Literal["paper", "covariance"] = "paper",
) -> Fit:
    """Fit one tap with two real coefficients to a pair of correlation matrices.

    The coefficients are those of `match_capacity`.

    Args:
        tx_corr_mat: The covariance of the transmit antennas, [N_t, N_t]. It is scaled to a unit
            diagonal.
        rx_corr_mat: The same for the receive antennas, [N_r, N_r].
        mapping: "paper" gives the two coefficients. With "covariance" the tap also carries the
            matrices themselves, and so is exact and bound to their sizes.

    Returns:
        A `Fit`, which says how well the tap matches the matrices. A capacity that is more than
        5 % off raises a `FitWarning`.

    Examples:
        >>> import cdp_channel as cdp
        >>> fit = cdp.fit_corr_mats([[1, 0.3], [0.3, 1]], [[1, 0.9], [0.9, 1]])
        >>> fit.ok, fit.profile.r_tx.round(2), fit.profile.r_rx.round(2)
        (True, array([0.3]), array([0.9]))
    """
    given = unit_diagonal("tx_corr_mat", tx_corr_mat), unit_diagonal("rx_corr_mat", rx_corr_mat)
    pair = match_capacity(*given)
    profile = CorrelationDelayProfile([0.0], [1.0], *pair)
    modelled = [exponential_matrix(r, len(m)) for r, m in zip(pair, given, strict=True)]
    if is_exact := _checks.choice("mapping", mapping, ("paper", "covariance")) == "covariance":
        profile, modelled = _carrying(profile, *given), list(given)
    white, problems = common_draws(len(given[1]), len(given[0])), []
    source, model = (
        capacities(white * np.sqrt(np.outer(eigenvalues(rx), eigenvalues(tx)))).mean(0)
        for tx, rx in (given, modelled)
    )
    errors = model / source - 1
    if np.abs(errors).max() > MAX_ERROR:
        difference = messages.text(worst_difference("capacity", errors))
        problems.append(f"{difference} {messages.FOR_TWO_MATRICES}")
        _checks.warn(problems[0], FitWarning)

    def overlap(a: list[Array] | tuple[Array, ...], b: list[Array] | tuple[Array, ...]) -> float:
        return math.prod(float(np.sum(x * y.conj()).real) for x, y in zip(a, b, strict=True))

    distance = overlap(modelled, modelled) - 2 * overlap(modelled, given)
    return Fit(
        profile=profile,
        power=1.0,
        noise_power=0.0,
        delay_offset=0.0,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(source),
        model_capacity=frozen(model),
        unrefined_error=float(np.abs(errors).max()),
        num_snapshots=0,
        effective_snapshots=0.0,
        warnings=tuple(problems),
        covariance_error=math.sqrt(max(1 + distance / overlap(given, given), 0)),
        shape={"rx": len(given[1]), "tx": len(given[0])},
        notes=() if is_exact else (messages.NOTES["real_coefficients"],),
    )
