"""A profile against its source: capacity over SNR, refinement, and the causes of a mismatch."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from .._checks import Array, frozen
from .._fading.sampling import sample_cir
from .._model.correlation import adjoint, eigen_factor
from .._model.profile import CorrelationDelayProfile
from .result import Fit, FitWarning

SNR_DB = np.arange(0.0, 31.0, 5.0)
MAX_ERROR = 0.05
MIN_SNAPSHOTS = 100
MAX_NOISE = 0.1

# Refinement corrects the shape of an exponential matrix. It must not hide a source that the model
# cannot express, so it is bounded and is not tried on a large mismatch.
_REFINE_BETWEEN = (0.01, 0.20)
_REFINE_REACH = 2.5


@dataclass(frozen=True)
class Source:
    """A sample of the user's data as responses [snapshots, frequencies, N_r, N_t]."""

    responses: Array
    frequencies: Array
    num_snapshots: int
    power: float
    noise_power: float = 0.0


def spread_out(total: int, most: int) -> Array:
    """At most `most` indices, evenly spaced over `total`."""
    return np.unique(np.linspace(0, total - 1, min(total, max(most, 1))).round().astype(int))


def _capacities(h: Array) -> Array:
    """Capacity [..., SNR], from one eigendecomposition for all SNRs."""
    h = h.astype(np.complex128)
    gram = adjoint(h) @ h if h.shape[-2] >= h.shape[-1] else h @ adjoint(h)
    modes = np.maximum(np.linalg.eigvalsh(gram), 0) / h.shape[-1]
    return np.stack([np.log2(1 + 10 ** (snr / 10) * modes).sum(-1) for snr in SNR_DB], -1)


def _white(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(1).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


class _Comparison:
    """The source at unit power, and draws of any profile made to look like it."""

    def __init__(self, source: Source) -> None:
        self.source, self.h = source, source.responses / math.sqrt(source.power)
        self.noise = source.noise_power / source.power
        rates = _capacities(self.h).mean(1)
        self.capacity = rates.mean(0)
        # Both sides are at unit power, so what varies with a snapshot's power is no uncertainty.
        power = np.vander(np.mean(np.abs(self.h) ** 2, (1, 2, 3)), 2)
        scatter = rates - power @ np.linalg.lstsq(power, rates, rcond=None)[0]
        self.uncertainty = scatter.std(0) / math.sqrt(len(rates)) / self.capacity

    def responses(self, profile: CorrelationDelayProfile, draws: int, frequencies: Array) -> Array:
        rows, streams = self.h.shape[2:]
        taps = sample_cir(profile, draws, num_rx_ant=rows, num_tx_ant=streams, seed=0)[0]
        phases = np.exp(-2j * np.pi * np.outer(profile.delays, frequencies)).astype(np.complex64)
        h = (taps.reshape(-1, profile.num_taps) @ phases).reshape(draws, rows, streams, -1)
        h = np.moveaxis(h, -1, 1) / np.sqrt(np.mean(np.abs(h) ** 2, dtype=float))
        return h + math.sqrt(self.noise) * _white(h.shape) if self.noise else h

    def draws(self, profile: CorrelationDelayProfile) -> int:
        return min(max(3_000_000 // (self.h[0, 0].size * profile.num_taps), 100), 20_000)

    def model_capacity(self, profile: CorrelationDelayProfile) -> Array:
        # Taps are independent, so every frequency has the same distribution.
        return _capacities(self.responses(profile, self.draws(profile), np.zeros(1))).mean((0, 1))

    def errors(self, model_capacity: Array) -> Array:
        return model_capacity / self.capacity - 1


def _adjusted(profile: CorrelationDelayProfile, steps: Array) -> CorrelationDelayProfile:
    """The profile with the odds `|r|² / (1 - |r|²)` of each end scaled by `exp(step)`."""
    r_tx, r_rx = (
        r * np.sqrt(factor / (1 + (factor - 1) * np.abs(r) ** 2))
        for r, factor in zip((profile.r_tx, profile.r_rx), np.exp(steps), strict=True)
    )
    return profile.replace(
        r_tx=r_tx / np.maximum(abs(r_tx), 1), r_rx=r_rx / np.maximum(abs(r_rx), 1)
    )


def _refined(comparison: _Comparison, profile: CorrelationDelayProfile) -> CorrelationDelayProfile:
    def residuals(shifted: Array) -> Array:
        steps = shifted - 10  # Away from 0, where the solver's relative step would vanish.
        model = comparison.model_capacity(_adjusted(profile, steps))
        return np.r_[comparison.errors(model), 0.005 * steps]

    bounds = (10 - _REFINE_REACH, 10 + _REFINE_REACH)
    best = least_squares(
        residuals, [10.0, 10.0], bounds=bounds, diff_step=2e-3, ftol=0.02, max_nfev=8
    )
    return _adjusted(profile, best.x - 10)


def _distances(h: Array) -> Array:
    """`1 - |cos|²` of the angle between each two snapshots."""
    flat = h.reshape(len(h), -1).astype(np.complex128)
    flat = flat[np.abs(flat).any(1)]
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    return 1 - np.abs((flat @ adjoint(flat))[np.triu_indices(len(flat), 1)]) ** 2


def _effective_snapshots(comparison: _Comparison, profile: CorrelationDelayProfile) -> float:
    """From how much more often two snapshots are near copies than two draws of the model are."""
    source = comparison.source
    chosen = np.random.default_rng(2).permutation(len(comparison.h))[:600]
    theirs = _distances(comparison.h[chosen])
    ours = _distances(
        comparison.responses(profile, min(comparison.draws(profile), 300), source.frequencies)
    )
    near = np.median(ours) / 3
    if near < 1e-6:  # The model has one degree of freedom, so only the power tells them apart.
        if np.isinf(profile.k_factor).all():  # A pure ray has one power, and nothing to estimate.
            return float(source.num_snapshots)
        power = np.sum(np.abs(comparison.h) ** 2, (1, 2, 3))
        change = np.sum(np.diff(power) ** 2) / max(2 * power.var() * power.size, 1e-300)
        # The count for a first-order process whose neighbours correlate by 1 - change.
        return float(np.clip(power.size * change / max(2 - change, 1), 1, source.num_snapshots))
    twins = max(np.mean(theirs < near) - 2 * np.mean(ours < near), 0) if theirs.size else 0
    return max(1 / (1 / source.num_snapshots + twins), 1.0)


def _likely_cause(comparison: _Comparison, profile: CorrelationDelayProfile, mapping: str) -> str:
    h = comparison.h
    power = np.abs(h) ** 2
    model = comparison.responses(
        profile, min(comparison.draws(profile), 500), comparison.source.frequencies
    )
    spreads = [10 * np.log10(p.mean((1, 2, 3)) + 1e-12).std() for p in (power, np.abs(model) ** 2)]
    if spreads[0] > spreads[1] + 2:
        return (
            f"the power varies by {spreads[0]:.1f} dB between snapshots, as with path loss or "
            "shadowing. Scale each snapshot to the same large-scale power"
        )
    if mapping == "paper":
        return "a real coefficient points every tap in the same direction. Use mapping='complex'"
    flat = h.reshape(-1, h[0, 0].size).astype(np.complex128)
    if flat.shape[1] <= 1024:
        root = eigen_factor(flat.T @ flat.conj() / len(flat))
        gaussian = (_white((2000, flat.shape[1])) @ root.T).reshape(-1, *h.shape[2:])
        if np.abs(_capacities(gaussian).mean(0) / comparison.capacity - 1).max() > MAX_ERROR:
            return (
                "the snapshots are not draws of one stationary Gaussian channel, as when "
                "different links are pooled or the chains' phases jump. Calibrate them, and fit "
                "each link apart"
            )
    imbalance = np.ptp(10 * np.log10(power.mean((0, 1)) + 1e-12))
    if imbalance > 3:
        return (
            f"the antenna pairs differ in mean power by {imbalance:.1f} dB. Calibrate their gains"
        )
    return (
        "the correlation is not exponential and separable, as with planar or dual-polarised "
        "arrays. Pass spatial_corr_mat to the channel instead"
    )


def assess(
    profile: CorrelationDelayProfile,
    source: Source,
    mapping: str,
    refine: bool,
    offset: float = 0.0,
) -> Fit:
    """Compare a profile with its source, refine it if asked to, and warn if it is poor."""
    comparison = _Comparison(source)
    model = comparison.model_capacity(profile)
    errors = np.abs(comparison.errors(model))
    effective = _effective_snapshots(comparison, profile)
    clear = (errors > np.maximum(4 * comparison.uncertainty, _REFINE_BETWEEN[0])).any()
    sound = effective >= MIN_SNAPSHOTS and errors.max() <= _REFINE_BETWEEN[1]
    if refine and mapping != "paper" and clear and sound:
        refined = _refined(comparison, profile)
        refined_model = comparison.model_capacity(refined)
        if np.abs(comparison.errors(refined_model)).max() <= MAX_ERROR:
            profile, model = refined, refined_model
    relative = comparison.errors(model)
    worst = int(np.argmax(np.abs(relative)))

    problems = []
    if source.num_snapshots < MIN_SNAPSHOTS:
        problems.append(
            f"Too few snapshots: {source.num_snapshots}, where a fit needs {MIN_SNAPSHOTS} "
            "independent ones."
        )
    elif effective < MIN_SNAPSHOTS:
        problems.append(
            f"The snapshots are too alike: {source.num_snapshots:,} count as about "
            f"{effective:.0f}, where a fit needs {MIN_SNAPSHOTS} independent ones. The link hardly "
            "changes, or snapshots repeat."
        )
    if comparison.noise > MAX_NOISE:
        problems.append(
            f"The noise floor is at {10 * math.log10(comparison.noise):.1f} dB of the signal, so "
            "the comparison says little. The data is noisy, or its axes are in another order."
        )
    if abs(relative[worst]) > MAX_ERROR:
        problems.append(
            f"The model's capacity differs from the source's by {relative[worst]:+.1%} at "
            f"{SNR_DB[worst]:g} dB. Likely cause: {_likely_cause(comparison, profile, mapping)}."
        )
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    return Fit(
        profile=profile,
        power=source.power,
        noise_power=source.noise_power,
        delay_offset=offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(comparison.capacity),
        model_capacity=frozen(model),
        unrefined_error=float(errors.max()),
        num_snapshots=source.num_snapshots,
        effective_snapshots=float(effective),
        warnings=tuple(problems),
    )
