"""A few plain examples of a link. They decide on its method, and so enter no estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ... import _checks
from ..engine.jobs import Kind
from .link import Errors, Link, batch_seeds, batches_at_once, joined

_FAILURES_TO_CHOOSE = 6  # A trial that has seen as many may stop, as counting is then cheap.
# A step of the search may stop after as many examples, if it is plain where they lie.
_EXAMPLES_TO_SEARCH, _PLAINLY_MIXED = 32, (0.25, 0.75)
_MIXED = 0.1, 0.9  # The share of examples that fail on the waterfall.
_FIRST_STRIDE_DB, _FINEST_DB = 5.0, 0.125
_REACH_DB = 100.0  # How far the SNR at the receiver may be from 0 dB.
_TYPICAL_DB = 10.0  # Where the search for a waterfall starts.


@dataclass
class Trial:
    """At one SNR."""

    variance: float  # Of one counted example, over the square of the rate.
    obstacle: str  # Why the link cannot be steered, if its examples show that.


def run_trial(link: Link, snr_db: float, index: int) -> Trial:
    batches: list[Errors] = []
    for seed in batch_seeds(link, TRIAL.name, snr_db, index, batches_at_once(link)):
        batches.append(link.send(snr_db, seed))
        if np.count_nonzero(joined(batches).blocks) >= _FAILURES_TO_CHOOSE:
            break
    blocks, *_, usage = joined(batches)
    if (failures := np.count_nonzero(blocks)) < 2:
        return Trial(math.inf, usage.obstacle)
    # One failure is left out, as counting a rate that only looked high is the dearer mistake.
    return Trial(blocks.var() / blocks.mean() ** 2 * failures / (failures - 1), usage.obstacle)


@dataclass
class Waterfall:
    """An SNR at which some examples fail and some do not, or else the nearest to that."""

    snr_db: float
    is_found: bool


def snr_range(link: Link) -> tuple[float, float]:
    """The SNRs that a sweep may choose. The link may or may not make up for its channel's loss."""
    ends = min(-link.gain_db, 0) - _REACH_DB, max(-link.gain_db, 0) + _REACH_DB
    return max(ends[0], -_checks.MAX_SNR_DB), min(ends[1], _checks.MAX_SNR_DB)


def _failing_share(link: Link, snr_db: float) -> float:
    batches: list[Errors] = []
    for seed in batch_seeds(link, WATERFALL.name, snr_db, 0, batches_at_once(link)):
        batches.append(link.send(snr_db, seed))
        failed = joined(batches).blocks > 0
        is_plain = failed.mean() in (0, 1) or _PLAINLY_MIXED[0] < failed.mean() < _PLAINLY_MIXED[1]
        if len(failed) >= _EXAMPLES_TO_SEARCH and is_plain:
            break
    return float(failed.mean())


def find_waterfall(link: Link, start_db: float, lowest_db: float, highest_db: float) -> Waterfall:
    """By growing strides, and then by halving."""
    bad, good, stride = -math.inf, math.inf, _FIRST_STRIDE_DB
    snr_db = start_db
    while not _MIXED[0] <= (share := _failing_share(link, snr_db)) <= _MIXED[1]:
        bad, good = (snr_db, good) if share > _MIXED[1] else (bad, snr_db)
        if good - bad <= _FINEST_DB or bad >= highest_db or good <= lowest_db:
            return Waterfall(bad if math.isfinite(bad) else good, False)
        snr_db = (good + bad) / 2
        if not math.isfinite(snr_db):
            snr_db = min(bad + stride, highest_db) if snr_db > 0 else max(good - stride, lowest_db)
            stride *= 2
    return Waterfall(snr_db, True)


def run_waterfall(link: Link, _: float, index: int) -> Waterfall:
    """It does not start from the user's SNRs, so that it serves a later call with others."""
    lowest_db, highest_db = snr_range(link)
    start_db = float(np.clip(round(_TYPICAL_DB - link.gain_db), lowest_db, highest_db))
    return find_waterfall(link, start_db, lowest_db, highest_db)


TRIAL = Kind("trial", run_trial, Trial)
WATERFALL = Kind("waterfall", run_waterfall, Waterfall)
