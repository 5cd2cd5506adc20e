"""From frequency responses to the samples of independent taps."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ... import _threads
from ..._array import Array
from ..data.band import FLOOR, Band, Covariance
from ..data.path_loss import SnapshotScaler
from ..data.responses import Responses
from ..data.shapes import evenly_spaced
from ..data.timing import Aligner
from ..diagnose import band_observations, observations
from ..diagnose.findings import Finding
from ..measurement import Measurement
from ..validate.comparison import Source
from ..validate.figures import DelayProfile, FrequencyPairs, as_matrices
from ..validate.verdict import Estimate
from .coefficients import TapSamples, fold_of
from .delays import FoundTaps, find_taps

_COMPARED_SUBCARRIERS = 16
_RIPPLE = 0.15  # That cutting off a pulse can give the correlation of neighbouring subcarriers.
_NEAR_THE_END, _WEAK = 2.5, 0.01  # In units of the resolution, and of the strongest tap.


def aligner_for(data: Responses, align: bool | None) -> Aligner | None:
    """None if the snapshots are to keep their timing."""
    if align is False:
        return None
    aligner = Aligner(data.band, data[data.spread_over_blocks(1)])
    return aligner if align or aligner.is_needed else None


def _tap_samples_and_source(
    data: Responses,
    prepare: Callable[[Array], Array],
    found: FoundTaps,
    level: float,
    options: Measurement,
) -> tuple[Array, Source, float]:
    """One pass over all snapshots: their taps, a sample to compare, and their signal's power."""
    band, count, num_pairs = data.band, data.count, data.antennas[0] * data.antennas[1]
    estimator = dataclasses.replace(found, noise=max(found.noise, FLOOR * level)).estimator(band)
    estimator /= np.linalg.norm(estimator, axis=0)  # So that each tap carries the noise once.
    columns = evenly_spaced(data.used.size, _COMPARED_SUBCARRIERS)
    frequency_pairs, paired = FrequencyPairs.in_band(band)
    kept = np.zeros(count, bool)
    kept[evenly_spaced(count, min(2**21 // (num_pairs * columns.size), 5000))] = True
    taps, responses, correlations, energy = [], [], [], 0.0
    with options.progress_bar("Filtering taps", count) as bar:
        for start in range(0, count, data.block_size):
            block = prepare(data[start : start + data.block_size])
            energy += float(np.sum(np.abs(block) ** 2, dtype=float))
            taps.append(block.reshape(-1, data.used.size) @ estimator.conj().astype(np.complex64))
            compared = block[kept[start : start + data.block_size]]
            responses.append(compared[..., columns])
            correlations.append(frequency_pairs.correlations(compared[..., paired]))
            bar.update(len(block))
    total = energy / (count * num_pairs * data.used.size)
    noise = min(found.noise, total * (1 - 1e-6))
    signal = total - noise
    source = Source(
        matrices=as_matrices(np.concatenate(responses), data.antennas) / signal**0.5,
        frequencies=band.frequencies[columns] * band.bandwidth,
        folds=fold_of(np.flatnonzero(kept), count),
        frequency_pairs=frequency_pairs,
        correlations=np.concatenate(correlations),
        num_snapshots=count,
        noise=noise / signal,
        is_normalized=options.normalize_snapshots,
    )
    return np.concatenate(taps).reshape(count, *data.antennas, -1), source, signal


def _without_cut_ends(found: FoundTaps, band: Band, profile: Array) -> FoundTaps:
    """Cutting off a pulse's tails leaves taps at the window's ends, which are no paths.

    They are weak, or far stronger than the tapered power delay `profile` shows there.
    """
    distances = np.abs((found.delays + band.period / 2) % band.period - band.period / 2)
    shown = profile[np.rint(found.delays / band.step).astype(int) % band.size] / profile.max()
    shares = found.powers / found.powers.max()
    is_kept = (distances > _NEAR_THE_END) | (np.minimum(shares, 2 * shown) > _WEAK) | (shares == 1)
    return FoundTaps(found.delays[is_kept], found.powers[is_kept], found.noise)


def from_band(data: Responses, options: Measurement, is_cut_off: bool) -> Estimate:
    """`is_cut_off` marks the FFT of a window of taps that ends in the pulses' tails."""
    band, sample = data.band, data[data.spread_over_blocks(2)]
    with options.progress_bar("Finding delays", 2) as bar:
        aligner = aligner_for(data, options.align)
        aligned = aligner(sample) if aligner else sample
        scaler = SnapshotScaler(aligned) if options.normalize_snapshots else None
        covariance = Covariance.of(scaler(aligned) if scaler else aligned)
        bar.update()
        with _threads.one_blas_thread():  # On these small matrices threads wait on each other.
            found = find_taps(band, covariance, len(sample), aligner is not None)
    profile = band.tapered_power(covariance.rows)
    if is_cut_off and not aligner:
        found = _without_cut_ends(found, band, profile)

    def prepare(block: Array) -> Array:
        block = aligner(block) if aligner else block
        return scaler(block) if scaler else block

    level = covariance.trace / covariance.size
    values, source, signal = _tap_samples_and_source(data, prepare, found, level, options)
    delays = data.origin + found.delays / band.bandwidth
    offset = float(delays[0] if aligner else min(delays[0], 0.0))
    samples = TapSamples(
        values=values,
        kept=np.arange(delays.size),
        delays=delays - offset,
        powers=found.powers,
        noise=found.noise,
        scaled_over=scaler.dimension if scaler else None,
    )
    findings = [
        Finding("aligned") if aligner else None,
        *(scaler.findings() if scaler else ()),
        observations.implausible_delays(delays),
        band_observations.rising_power(band, found),
        band_observations.phases_alone(sample) if delays.size > 1 else None,
        band_observations.jump_in_correlation(sample, data, _RIPPLE if is_cut_off else 0.0),
        band_observations.ripple(sample, data),
        band_observations.surplus_taps(band, covariance, found, sample[..., 0].size),
    ]
    power = signal * (1.0 if scaler else data.unit**2)
    delay_profile = DelayProfile(band, profile, data.origin - offset)
    return Estimate(
        model=samples,
        source=dataclasses.replace(source, delay_profile=delay_profile),
        power=power,
        noise_power=power * source.noise,
        delay_offset=offset,
        findings=findings,
    )
