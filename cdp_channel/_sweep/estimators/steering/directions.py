"""Directions along an axis of the channel on which a cause depends, such as a fixed beam.

A first guess compares the examples that failed against the odds with those that passed against
them. It takes the directions in which the first are weakest, or strongest. The guess is then fitted
through the feature itself, together with the cause's coefficients, by damped Fisher scoring.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import linalg

from ...._array import Array
from . import parts
from .causes import Cause, Evidence, ridge
from .features import Evaluation
from .parts import Cut

_MAX_MODES = 12  # Of an axis. A weaker direction cannot be learned from so few examples.
_LEAST_MODE = 1e-4  # In power, against the strongest.
_ROUNDING = 1e-3  # What single precision may leave of a covariance, once it is whitened.
_SETTLED = 0.3  # A gain in log-likelihood.


def _by_axis(x: Array, axis: int) -> Array:
    """[examples, size of that axis, all else]."""
    return np.moveaxis(x, axis + 1, 1).reshape(len(x), x.shape[axis + 1], -1)


def telling_directions(g: Array, axis: int, surprises: Array, sure: float) -> Array | None:
    """Columns from the weakest in failures to the strongest, or None if chance explains them.

    `surprises` are the outcomes less their chances. They must point to some direction by `sure`
    standard deviations.
    """
    rows = _by_axis(g, axis).astype(complex, "C")
    covariances = rows.conj() @ rows.swapaxes(1, 2)
    covariances /= np.einsum("nii->n", covariances).real[:, None, None] + 1e-35
    values, vectors = np.linalg.eigh(covariances.mean(0))
    kept = np.flatnonzero(values > _LEAST_MODE * values[-1])[-_MAX_MODES:]
    if len(kept) < 2:
        return None
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    shapes = whitening.conj().T @ covariances @ whitening
    shapes /= np.einsum("nii->n", shapes).real[:, None, None] + 1e-35
    weights = [np.maximum(sign * surprises, 0) for sign in (1, -1)]
    if min(each.sum() for each in weights) < 1:
        return None
    failing, passing = (np.tensordot(each / each.sum(), shapes, 1) for each in weights)
    mean = (failing + passing) / 2
    signed = weights[0] / weights[0].sum() - weights[1] / weights[1].sum()
    by_chance = signed**2 @ np.sum(abs(shapes - mean) ** 2, (1, 2))
    # The squared difference is a sum of about `modes²` squares.
    if np.sum(abs(failing - passing) ** 2) < by_chance * (1 + sure * math.sqrt(2) / len(kept)):
        return None
    directions = whitening @ linalg.eigh(failing, mean + _ROUNDING * np.eye(len(kept)))[1]
    return directions / np.linalg.norm(directions, axis=0)


def refined(cause: Cause, index: int, axis: int, evidence: Evidence, num_steps: int) -> Cause:
    """With a better basis along that axis in the feature with that index."""
    feature, batch = cause.features[index], evidence.batch
    cut = parts.cut_along(feature.part, axis)
    assert cut is not None and cut.basis is not None
    h, others = feature.matrices(batch), parts.without(feature.part, axis)
    uncut = parts.view(others, h).copy("K")
    conjugates = np.conjugate(_by_axis(uncut, axis), order="C")
    columns = [each.of(batch) for each in cause.features]
    x = np.stack([np.ones(len(h)), *columns], 1)
    penalties = ridge(len(columns))
    penalties[0] = 0  # The features are not centred here.

    def judged(b: Array, basis: Array) -> tuple[float, Evaluation, Array, Array, Cause]:
        new = Cut(axis, None, basis, parts.LEARNED)
        changed = feature.but(part=(*others, new))
        found = Evaluation(changed, h, new.of(uncut), batch.snr_db)
        z = (x @ b + b[1 + index] * (found.values - x[:, 1 + index])).clip(-30, 30)
        passes = evidence.passes(z, cause.ceiling)
        all_features = (*cause.features[:index], changed, *cause.features[index + 1 :])
        fitted = dataclasses.replace(cause, features=all_features, coefficients=b)
        return evidence.log_likelihood(passes) - b**2 @ penalties / 2, found, z, passes, fitted

    b, basis, damping = cause.coefficients, cut.basis.astype(complex), 10.0
    best, found, z, passes, cause = judged(b, basis)
    for _ in range(num_steps):
        x[:, 1 + index] = found.values
        by_entry = conjugates @ _by_axis(found.gradient(), axis).swapaxes(1, 2).copy()
        of_basis = 2 * b[1 + index] * by_entry.reshape(len(h), -1).astype(complex).view(float)
        jacobian = np.c_[x, of_basis]
        slopes, information = evidence.slopes(z, passes, cause.ceiling)
        gradient = slopes @ jacobian - np.r_[b * penalties, np.zeros(2 * basis.size)]
        curvature = (jacobian.T * information) @ jacobian
        gain = 0.0
        for _ in range(4):
            # The damping follows each side's own scale, as a deep null is very sensitive.
            diagonal = np.r_[penalties + 1e-6, np.full(2 * basis.size, damping)]
            change = np.linalg.solve(curvature + np.diag(diagonal), gradient)
            change *= min(1.0, 0.5 * abs(b[1 + index]) / (abs(change[1 + index]) + 1e-12))
            trial = (
                b + change[: len(b)],
                basis + change[len(b) :].view(complex).reshape(basis.shape),
            )
            new = judged(*trial)
            if new[0] > best:
                gain, (b, basis), damping = new[0] - best, trial, damping / 3
                best, found, z, passes, cause = new
                break
            damping = max(8 * damping, 0.02 * float(np.mean(np.diag(curvature)[len(b) :])))
        if gain < _SETTLED:
            break
    return cause
