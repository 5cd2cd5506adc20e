"""The steps of `mapping="paths"`, for frequency responses and for impulse responses alike."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np

from ... import _threads
from ..._array import Array
from ..._checks import frozen
from ..data.shapes import in_blocks
from ..diagnose import observations as sample_checks
from ..diagnose.findings import Findings
from ..measurement import ALIGNED, NORMALIZED, Measurement
from ..result import Fit
from ..validate import path_verdict as verdict
from ..validate.comparison import SNR_DB
from ..validate.path_verdict import Observed, Probe, Verdict
from .members import Paths, as_ensemble
from .split import most_members, split

ONE_PLACE = "The snapshots show one place at rest. The ensemble describes that place alone"

_NOTABLE_SPREAD_DB = 6.0
_MAX_THREADS = 8  # Each takes about 60 MB.


class Snapshots(Protocol):
    """Data from which paths are taken. `which` are indices from `usable`."""

    usable: Array
    num_snapshots: int  # Before any thinning.
    probe: Probe
    most_paths: int
    resolution: float  # Seconds that tell two delays apart, or 0 if delays are exact.
    block_size: int

    def paths(self, which: Array) -> Paths: ...

    def responses(self, which: Array) -> Array:
        """[n, antenna pairs, frequencies of the probe], each snapshot at unit power."""


def _faults(
    judged: Verdict, paths: Paths, num_effective: float, findings: Findings
) -> Iterator[str | None]:
    """In the order in which one fault can cause the next."""
    h, noise = judged.judging.matrices, float(paths.noise.mean())
    yield findings.known_fault
    if findings.shape["snapshot"] < sample_checks.MIN_SNAPSHOTS and findings.other_axes():
        yield f"There are only {findings.shape['snapshot']} snapshots."
    yield sample_checks.dead_antennas(h, noise)
    yield sample_checks.not_circular(h, num_effective)
    yield from (check(num_effective) for check in findings.checks)
    yield sample_checks.high_noise_floor(noise / (1 - noise))
    yield judged.mismatch()


def fit_paths(data: Snapshots, options: Measurement, findings: Findings) -> Fit:
    probe, notes = data.probe, findings.notes
    chosen = split(
        data.usable, most_members(probe.antennas[0] * probe.antennas[1], data.most_paths)
    )

    parts = []
    with (
        options.progress_bar("Finding paths", chosen.members.size) as bar,
        _threads.one_blas_thread(),  # The matrices are small, so each thread takes whole blocks.
        ThreadPoolExecutor(min(_threads.num_allowed(), _MAX_THREADS)) as pool,
    ):
        for part in pool.map(data.paths, in_blocks(chosen.members, data.block_size)):
            parts.append(part)
            bar.update(len(part.gains))
    paths = Paths.joined(parts)
    with options.progress_bar("Judging", 3) as bar:
        halves = []
        for half in (chosen.fitted, chosen.judging):
            blocks = in_blocks(half, data.block_size)
            halves.append(Observed.joined([probe.observe(data.responses(x)) for x in blocks]))
            bar.update()
        model = verdict.redrawn(paths[np.isin(chosen.members, chosen.fitted)], probe)
        judged = Verdict(probe, halves[0], halves[1], model)

    paths, starts = paths.aligned(options.align, data.resolution)
    if starts is not None:
        offset = float(np.median(starts))
        notes.append(ALIGNED)
    else:
        offset = min(float(paths.first_delays().min()), 0.0)
        paths = dataclasses.replace(paths, delays=paths.delays - offset)
    is_one_place = judged.is_one_place
    num_effective = 1.0 if is_one_place else float(data.usable.size)
    notes += _notes(paths, data.num_snapshots, options.normalize_snapshots, is_one_place)
    levels = (
        np.ones(len(paths.levels)) / (1 - paths.noise)
        if options.normalize_snapshots
        else paths.levels
    )
    problem = next(filter(None, _faults(judged, paths, num_effective, findings)), None)
    return Fit(
        profile=as_ensemble(paths, probe.antennas, options.normalize_snapshots),
        power=float(np.mean(levels * (1 - paths.noise))),
        noise_power=float(np.mean(levels * paths.noise)),
        delay_offset=offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(judged.judging.rates.mean((0, 1))),
        model_capacity=frozen(judged.model.rates.mean((0, 1))),
        unrefined_error=float(np.abs(judged.errors).max()),
        num_snapshots=data.num_snapshots,
        effective_snapshots=num_effective,
        warnings=findings.warn(problem),
        covariance_error=judged.covariance_error(),
        shape=findings.shape,
        notes=tuple(notes),
        outage_error=float(np.abs(judged.outage_errors).max()),
        selectivity_error=judged.selectivity_error,
    )


def _notes(paths: Paths, num_snapshots: int, is_normalized: bool, is_one_place: bool) -> list[str]:
    notes, spread_db = [], float(np.std(10 * np.log10(paths.levels)))
    if len(paths.levels) < num_snapshots:
        notes.append(f"Kept {len(paths.levels):,} of {num_snapshots:,} snapshots as members")
    if is_normalized:
        notes.append(NORMALIZED)
    elif spread_db > _NOTABLE_SPREAD_DB:
        notes.append(
            f"The members keep their powers, which vary by {spread_db:.1f} dB. "
            f"{sample_checks.NORMALIZE} gives all the same"
        )
    if is_one_place:
        notes.append(ONE_PLACE + (", and is judged on its only snapshot" * (num_snapshots == 1)))
    return notes
