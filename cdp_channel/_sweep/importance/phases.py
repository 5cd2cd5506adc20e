"""The choice of the rays' phases.

Rays cause errors where they cancel. With `a[j]` the whitened part of ray `j` in `H d`, the phases
should have a density like `exp(-|Σ exp(jφ[j]) a[j]|²)`. They are drawn from the strongest ray to
the weakest. If the rays still to come are taken for Gaussians, each phase has a von Mises
distribution around the angle that best cancels the sum so far.

The rays to come are no Gaussians, so some draws aim less sharply, and some not at all.
"""

from __future__ import annotations

import numpy as np
from scipy.special import i0e, logsumexp

from ..._array import Array

_SHARPNESS = np.array([1.0, 0.4, 0.0])
_SHARES = np.array([0.6, 0.3, 0.1])
# NumPy draws from the exact distribution up to a concentration of 1e6.
_MAX_CONCENTRATION = 1e6


def _gains(parts: Array) -> Array:
    """`(I + Σ a[k] a[k]ᴴ)⁻¹ a[j]` over the later rays `k`, by rank-one updates: [J, N_r, n]."""
    _, size, count = parts.shape
    inverse = np.repeat(np.eye(size, dtype=complex)[..., None], count, 2)
    gains = np.zeros_like(parts)
    for ray in range(len(parts) - 1, 0, -1):
        gain = gains[ray] = np.einsum("abn,bn->an", inverse, parts[ray])
        length = np.abs(np.einsum("an,an->n", parts[ray].conj(), gain))
        inverse -= gain[:, None] * (gain.conj() / (1 + length))
    return gains


def aim_phases(parts: Array, source: np.random.Generator | Array) -> tuple[Array, Array]:
    """Phases [n, J], and the log of their density over the uniform one.

    `parts` are the `a[j]`, [n, J, N_r]. `source` is a generator, or phases that are given.
    """
    count, num_rays, size = parts.shape
    if isinstance(source, np.ndarray):
        rng, phases = None, source
    else:
        rng, phases = source, source.uniform(0, 2 * np.pi, (count, num_rays))
    if num_rays < 2:  # The phase of the first ray changes nothing.
        return phases, np.zeros(count)
    parts = np.ascontiguousarray(parts.transpose(1, 2, 0))
    gains, total = _gains(parts), np.zeros((size, count), complex)
    sharpness = None if rng is None else rng.choice(_SHARPNESS, count, p=_SHARES)
    log_densities = np.repeat(np.log(_SHARES)[:, None], count, 1)
    for ray in range(1, num_rays):
        total += np.exp(1j * phases[:, ray - 1]) * parts[ray - 1]
        pull = -2 * np.einsum("an,an->n", gains[ray].conj(), total)
        best, concentration = np.angle(pull), np.minimum(np.abs(pull), _MAX_CONCENTRATION)
        if rng is not None:
            phases[:, ray] = rng.vonmises(best, sharpness * concentration)
        concentrations = _SHARPNESS[:-1, None] * concentration
        miss = np.cos(phases[:, ray] - best) - 1
        log_densities[:-1] += concentrations * miss - np.log(i0e(concentrations))
    return phases, logsumexp(log_densities, 0)
