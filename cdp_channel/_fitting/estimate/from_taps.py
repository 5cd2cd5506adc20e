"""From impulse responses whose taps are independent to the samples of those taps."""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..data.band import frequency_responses
from ..data.impulses import Impulses, mean_power
from ..data.path_loss import SnapshotScaler
from ..data.shapes import evenly_spaced, in_blocks
from ..diagnose.findings import Finding, Findings
from ..diagnose.observations import left_out
from ..diagnose.tap_observations import SAMPLE_SIZE, TapStatistics
from ..measurement import Measurement
from ..validate.comparison import Source
from ..validate.figures import FrequencyPairs, as_matrices
from ..validate.verdict import Estimate
from .coefficients import TapSamples, fold_of

_FREQUENCIES = 8
_BLOCK = 2**20  # Complex numbers handled at a time.
_MAX_CORRELATIONS = 2000  # Snapshots whose selectivity is measured.


def _scaled(paths: Impulses, taps: Impulses) -> tuple[Impulses, Impulses, SnapshotScaler]:
    """The paths and their taps, each snapshot at the same large-scale power."""
    sample = taps.sample(SAMPLE_SIZE)
    scaler = SnapshotScaler(sample.reshape(len(sample), -1, sample.shape[-1]))
    batch, steps, *_, num_taps = taps.gains.shape
    blocks = np.array_split(taps.gains, min(-(-taps.gains.size // _BLOCK), batch))
    sizes = np.concatenate([scaler.sizes(x.reshape(len(x) * steps, -1, num_taps)) for x in blocks])
    sizes *= np.sqrt(num_taps)  # So that the taps' powers add up to 1.

    def divided(data: Impulses) -> Impulses:
        gains = data.gains / sizes.reshape(batch, steps, 1, 1, 1).astype(data.gains.real.dtype)
        return Impulses(gains, data.antenna_delays, mean_power(gains))

    scaled_taps = divided(taps)
    return scaled_taps if paths is taps else divided(paths), scaled_taps, scaler


def _responses(paths: Impulses, which: Array, frequencies: Array) -> Array:
    """[snapshots, antenna pairs, frequencies]"""
    parts = []
    for block in in_blocks(which, max(_BLOCK // paths.gains[0, 0].size, 1)):
        example, step = np.divmod(block, paths.gains.shape[1])
        gains = paths.gains[example, step].reshape(block.size, -1, paths.gains.shape[-1])
        delays = paths.delays[:1] if paths.has_shared_delays else paths.delays[example]
        parts.append(frequency_responses(gains / paths.power.max() ** 0.5, delays, frequencies))
    return np.concatenate(parts)


def _source(paths: Impulses, noise: float, is_normalized: bool) -> Source:
    """A sample of the paths as frequency responses, with which to compare a profile."""
    batch, steps, num_rx_ant, num_tx_ant, _ = paths.gains.shape
    count, num_pairs = batch * steps, num_rx_ant * num_tx_ant
    frequencies = paths.independent_frequencies(_FREQUENCIES)
    frequency_pairs = FrequencyPairs.for_spread(paths.typical_spread)
    chosen = evenly_spaced(count, min(2**21 // (num_pairs * frequencies.size), 10_000))
    h = as_matrices(_responses(paths, chosen, frequencies), (num_rx_ant, num_tx_ant))
    # The model's draws are scaled to their own power too, which takes out most of the chance.
    h = h * np.sqrt((1 + noise) / max(np.mean(np.abs(h) ** 2, dtype=float), 1e-300))
    most = min(2**22 // (num_pairs * frequency_pairs.frequencies.size), _MAX_CORRELATIONS)
    paired = _responses(paths, evenly_spaced(count, most), frequency_pairs.frequencies)
    return Source(
        matrices=h,
        frequencies=frequencies,
        folds=fold_of(chosen, count),
        frequency_pairs=frequency_pairs,
        correlations=frequency_pairs.correlations(paired),
        num_snapshots=count,
        noise=noise,
        is_normalized=is_normalized,
    )


def from_taps(given: Impulses, options: Measurement) -> Estimate:
    paths, shift = given.aligned(options.align)
    findings: Findings = [None if paths is given else Finding("aligned")]
    is_binned = options.delay_resolution is not None or not paths.has_shared_delays
    taps, scaler = paths.binned(options.delay_resolution) if is_binned else paths, None
    if options.normalize_snapshots:
        paths, taps, scaler = _scaled(paths, taps)
        findings += scaler.findings()
    statistics, powers = TapStatistics(taps), taps.power.mean(0)
    if options.noise_power is None:
        noise = statistics.noise_floor
        findings.append(statistics.floor_or_echoes())
    elif (noise := options.noise_power / np.count_nonzero(powers)) >= powers.max():
        raise ValueError(
            f"noise_power must leave a tap above the noise, got {options.noise_power:g} for taps "
            f"with a power of {powers.sum():g} in all."
        )
    kept = statistics.above(noise)
    if noise:  # The paths are then the taps.
        findings.append(left_out("noisy_taps", powers.size - kept.size))
        paths = Impulses(taps.gains[..., kept], taps.antenna_delays[..., kept], taps.power[:, kept])
    delays = taps.delays[0, kept]
    offset = float(delays.min() if options.align else min(delays.min(), 0.0))
    samples = TapSamples(
        values=taps.gains,
        kept=kept,
        delays=delays - offset,
        powers=powers[kept] - noise,
        noise=noise,
        scaled_over=scaler.dimension if scaler else None,
    )
    power = float(samples.powers.sum())
    return Estimate(
        model=samples,
        source=_source(paths, noise * kept.size / power, options.normalize_snapshots),
        power=power,
        noise_power=noise * np.count_nonzero(powers),
        delay_offset=shift + offset,
        findings=[*findings, statistics.correlated_taps(), *statistics.unshared_delays()],
    )
