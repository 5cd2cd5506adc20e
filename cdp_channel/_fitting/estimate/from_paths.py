"""The steps of `mapping="paths"`, for frequency responses and for impulse responses alike.

Listed paths are taken as they are. In frequency responses, and in taps on an even grid,
`pursuit.py` searches for them. They stay 0.82 / bandwidth apart, and are at most 1 dB stronger than
the tapered power delay profile shows.

If the snapshots differ in their first arrival, so that they spread clearly less without it, each
member's delays start at 0. Among paths that were searched for, the arrival is the first with 1 % of
the power, and weaker ones before it are moved there. If a snapshot lists too many paths, the strong
ones are kept, and a few weak ones take the power of the rest. Too many snapshots are thinned
evenly. With 200 examples or more, only the first time step of each is used.
"""

from __future__ import annotations

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ... import _threads
from ..._array import Array
from ..data.shapes import evenly_spaced, in_blocks
from ..diagnose.findings import Finding, Findings
from ..diagnose.independence import is_at_rest
from ..measurement import Measurement
from ..validate.comparison import Source
from ..validate.figures import as_matrices
from ..validate.verdict import Estimate
from .coefficients import fold_of
from .members import Paths, as_ensemble, most_members
from .path_sources import ListedPaths, PathsInBand

_NOTABLE_SPREAD_DB = 6.0
_MAX_THREADS = 8  # Each takes about 60 MB.


def _find_paths(data: ListedPaths | PathsInBand, snapshots: Array, options: Measurement) -> Paths:
    parts = []
    with (
        options.progress_bar("Finding paths", snapshots.size) as bar,
        _threads.one_blas_thread(),  # The matrices are small, so each thread takes whole blocks.
        ThreadPoolExecutor(min(_threads.num_allowed(), _MAX_THREADS)) as pool,
    ):
        for part in pool.map(data.paths, in_blocks(snapshots, data.block_size)):
            parts.append(part)
            bar.update(len(part.gains))
    return Paths.joined(parts)


def from_paths(data: ListedPaths | PathsInBand, options: Measurement) -> Estimate:
    most = most_members(math.prod(data.antennas), data.most_paths)
    compared = data.usable[evenly_spaced(data.usable.size, 2 * most)]
    members = evenly_spaced(compared.size, most)
    paths = _find_paths(data, compared[members], options)
    paths, shifts = paths.aligned(options.align, data.resolution)
    findings = [*data.findings, None if shifts is None else Finding("aligned")]
    if shifts is None:
        shifts = np.full(members.size, min(paths.first_delays().min(), 0.0))
        paths = dataclasses.replace(paths, delays=paths.delays - shifts[0])

    responses, correlations = [], []
    for block in in_blocks(compared, data.block_size):
        spread, paired = data.responses(block)
        responses.append(spread)
        correlations.append(data.frequency_pairs.correlations(paired))
    h, signal = np.concatenate(responses), float(np.mean(1 - paths.noise))
    folds = fold_of(np.arange(compared.size), compared.size)
    source = Source(
        matrices=as_matrices(h, data.antennas) / math.sqrt(signal),
        frequencies=data.frequencies,
        folds=folds,
        frequency_pairs=data.frequency_pairs,
        correlations=np.concatenate(correlations),
        delay_profile=data.delay_profile(compared[members], shifts),
        num_snapshots=data.num_snapshots,
        noise=1 / signal - 1,
        member_noise=paths.noise,
        member_folds=folds[members],
    )
    levels = 1 / (1 - paths.noise) if options.normalize_snapshots else paths.levels
    return Estimate(
        model=as_ensemble(paths, data.antennas, options.normalize_snapshots),
        source=source,
        power=float(np.mean(levels * (1 - paths.noise))),
        noise_power=float(np.mean(levels * paths.noise)),
        delay_offset=float(np.median(shifts)),
        findings=[
            *findings,
            *_notes(paths, data.num_snapshots, options),
            Finding("one_place") if is_at_rest(h) else None,
        ],
    )


def _notes(paths: Paths, num_snapshots: int, options: Measurement) -> Findings:
    notes: Findings = [Finding("one_snapshot") if num_snapshots == 1 else None]
    if len(paths.levels) < num_snapshots:
        notes.append(Finding("fewer_members", members=len(paths.levels), count=num_snapshots))
    if options.normalize_snapshots:
        notes.append(Finding("normalized"))
    elif (deviation_db := np.std(10 * np.log10(paths.levels))) > _NOTABLE_SPREAD_DB:
        notes.append(Finding("member_powers", deviation_db=deviation_db))
    return notes
