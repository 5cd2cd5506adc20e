"""Fitting measured frequency responses."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import _checks
from .._checks import Array
from .._model.profile import CorrelationDelayProfile
from .band import FLOOR, Band, Covariance
from .cir import require_small_array
from .delays import find_taps
from .quality import Source, assess, spread_out
from .result import Fit
from .taps import MAPPINGS, describe_tap
from .timing import Aligner

MAX_SUBCARRIERS = 4096
_BLOCK = 2**20  # Complex numbers handled at a time.


def _checked(h: Any, frequencies: Any) -> tuple[Array, Array]:
    h = _checks.numeric("h", h, allow_complex=True)
    hertz = _checks.finite("frequencies", frequencies).astype(np.float64)
    if h.ndim != 4 or not h.size or hertz.shape != h.shape[3:]:
        raise ValueError(
            "h must have the shape [snapshots, N_r, N_t, subcarriers], with one of frequencies for "
            f"each subcarrier, got the shapes {h.shape} and {hertz.shape}."
        )
    require_small_array("h", h.shape, *h.shape[1:3])
    _checks.count("The number of subcarriers", hertz.size, 4, MAX_SUBCARRIERS)
    gaps = np.diff(np.sort(hertz))
    if not gaps.all():
        raise ValueError(f"frequencies must all differ, got {np.sort(hertz)[gaps.argmin()]} twice.")
    if np.median(gaps) < 10:
        raise ValueError(
            f"frequencies must be in hertz and at least 10 apart, got gaps of {np.median(gaps):g}. "
            "For subcarrier indices, multiply by the spacing."
        )
    return _checks.finite("h", h, allow_complex=True), hertz


def fit_frequency_response(
    h: Any,
    frequencies: Any,
    *,
    align: bool | None = None,
    mapping: str = "complex",
    refine: bool = True,
) -> Fit:
    """Fit a profile to measured frequency responses.

    The delays and the noise floor are estimated, and each tap is then treated as in `fit_cir`.
    Subcarriers that are zero throughout count as gaps. A poor fit raises a `FitWarning`.

    Args:
        h: [snapshots, N_r, N_t, subcarriers], with 4 to 4096 subcarriers.
        frequencies: Hertz, one for each subcarrier, in any order and with any gaps.
        align: Remove a timing offset from each snapshot, and start the delays at 0. By default
            that is done if the data shows such offsets.
        mapping, refine: As in `fit_cir`.
    """
    mapping = _checks.choice("mapping", mapping, MAPPINGS)
    h, hertz = _checked(h, frequencies)
    count, rows, streams, _ = h.shape
    size = max(_BLOCK // h[0].size, 1)
    peaks = np.max([np.abs(h[i : i + size]).max((0, 1, 2)) for i in range(0, count, size)], 0)
    used = np.flatnonzero(peaks)
    used = used[np.argsort(hertz[used])]
    _checks.count("The number of subcarriers of h that are not zero", used.size, 4)
    band, unit = Band(hertz[used]), float(peaks.max())

    def load(which: Any) -> Array:
        block = (h[which][..., used] / unit).astype(np.complex64, order="C")
        return block.reshape(-1, rows * streams, used.size)

    sample = load(spread_out(count, max(2 * size, 16)))
    if not sample.any():
        raise ValueError("h must have power in most snapshots, got nearly all of them zero.")
    aligner = (
        None if align is False else Aligner(band, sample[spread_out(len(sample), max(size, 16))])
    )
    if aligner is not None and not (align or aligner.needed):
        aligner = None
    covariance = Covariance.of(aligner(sample) if aligner else sample)
    with threadpool_limits(1):  # The matrices are small, and threads would only wait on each other.
        found = find_taps(band, covariance, len(sample))

    level = covariance.trace / covariance.size
    picks = dataclasses.replace(found, noise=max(found.noise, FLOOR * level)).estimator(band)
    picks = picks / np.linalg.norm(picks, axis=0)  # So that each tap carries the noise once.
    columns = spread_out(used.size, 16)
    kept = np.zeros(count, bool)
    kept[spread_out(count, min(2**21 // (rows * streams * columns.size), 5000))] = True
    taps, responses, energy = [], [], 0.0
    for start in range(0, count, size):
        block = load(slice(start, start + size))
        block = aligner(block) if aligner else block
        energy += float(np.sum(np.abs(block) ** 2, dtype=float))
        taps.append(block.reshape(-1, used.size) @ picks.conj().astype(np.complex64))
        responses.append(block[kept[start : start + size]][..., columns])
    samples = np.concatenate(taps).reshape(count, rows, streams, -1)

    described = [
        describe_tap(tap, mapping, count, found.noise) for tap in np.moveaxis(samples, -1, 0)
    ]
    delays = found.delays / band.bandwidth
    offset = float(delays[0] if aligner else min(delays[0], 0.0))
    values = (np.array(column) for column in zip(*described, strict=True))
    profile = CorrelationDelayProfile(delays - offset, found.powers, *values)
    total = energy / (count * rows * streams * used.size)
    noise = min(found.noise, total * (1 - 1e-6))
    matrices = np.moveaxis(
        np.concatenate(responses).reshape(-1, rows, streams, columns.size), -1, 1
    )
    if not 0 < unit**2 < math.inf:
        raise ValueError(f"h must have a power that double precision holds, got a peak of {unit}.")
    source = Source(
        matrices.astype(np.complex128) * unit,
        band.frequencies[columns] * band.bandwidth,
        count,
        (total - noise) * unit**2,
        noise * unit**2,
    )
    return assess(profile, source, mapping, refine, offset)
