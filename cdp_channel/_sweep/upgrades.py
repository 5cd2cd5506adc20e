"""All that reads the results and checkpoints of older releases.

A result is kept as it was saved, and is brought up to date whenever it is read. A checkpoint's old
table `pieces` stays in its file. It numbers each piece by its place in the plan, so the pieces are
turned into jobs with keys here.
"""

from __future__ import annotations

import json
import math
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._files.keywords import loaded_profiles, saved_profiles
from .._files.upgrades import with_old_tolerance
from . import columns, plan_of_0_4
from .engine.jobs import Job, Key, encoded
from .engine.store import Document, Upgrade, differs
from .estimators import notes
from .estimators.counting import Counted
from .estimators.link import EXAMPLES_AT_ONCE
from .estimators.tilting.error_vectors import DominantErrors, VectorProposal
from .estimators.tilting.sampler import Proposal
from .estimators.tilting.tuning import Tuning
from .estimators.trials import TRIAL, Trial
from .problems.link import counting, fingerprint
from .problems.link.settings import LinkSettings, curve_key
from .problems.profiles import jobs
from .problems.profiles.prepared import PreparedProfile, copy_numbers
from .problems.profiles.settings import Settings, arguments_of, checked_settings
from .statistics.totals import ValueTotals
from .statistics.weights import WeightTotals

_NAMES_ITS_SEARCH = 3  # The version of `sweep`'s checkpoint from which that is so.
_RIGHT_WEIGHTS = 4  # And from which its importance sampling is kept.
_TUNING_PIECE = -1  # Pieces of importance sampling count down from there. Plain ones count up.
_FINGERPRINT_PIECE, _COUNTING_SEEDS, _FINGERPRINT_SEEDS = -1, 1, 6  # Of `sweep_link`.

Pieces = dict[int, Document]  # Of one point or curve, by their number.
Jobs = Iterator[tuple[Job, Any]]


def upgraded_result(document: Document) -> Document:
    """With the settings and columns that its release did not write, as they then were."""
    layout = columns.layout_of(document)
    if document["version"] == layout.version:
        return document
    settings = document["settings"]
    if layout is columns.OF_LINKS:
        added = {"tolerance_db": LinkSettings.tolerance_db, "early_stop": False}
        settings = {**settings, **added}

    def upgraded(row: columns.Row) -> columns.Row:
        implied = {"cause": "", "fades": notes.FADES[None], "over_budget": 0, "outage_note": ""}
        if layout is columns.OF_PROFILES and not settings.get("relative_error"):
            is_converged = row["bit_errors"] >= settings["target_errors"]
            implied |= {"ber_method": notes.COUNTING, "ber_converged": is_converged}
        elif document["version"] < 4:  # It had no rare outage to fall short on.
            implied["outage_converged"] = True
        return {**{key: implied[key] for key in layout.held(settings) if key in implied}, **row}

    rows = [upgraded(row) for row in document["points"]]
    return {**document, "version": layout.version, "settings": settings, "points": rows}


def with_newest_profile(saved: Document) -> Document:
    """A curve of `sweep` or a channel's configuration, with its profile as it is written today."""
    if "profile" not in saved:
        return saved
    return {**saved, "profile": saved_profiles(loaded_profiles(saved["profile"]))}


def _proposal(old: Document) -> Proposal:
    listed = old["shortlist"]
    dominant = listed and DominantErrors(**{name: np.array(x) for name, x in listed.items()})
    vectors = VectorProposal(np.array(old["ladder_shares"]), dominant)
    return Proposal(np.array(old["log_bounds"]), np.array(old["is_guess"]), vectors)


def _jobs_of_a_point(profile: PreparedProfile, snr_db: float, pieces: Pieces) -> Jobs:
    for index, old in pieces.items():
        if index >= 0:
            sums = old["capacity"], old["capacity_squares"], dict(old["histogram"])
            counted = Counted(
                bits=plan_of_0_4.error_totals(old, profile.settings.bits_per_draw),
                capacity=ValueTotals(old["draws"], *sums, old.get("outages", 0)),
                over_budget=old.get("over_budget", 0),
            )
            yield Job(jobs.COUNTING, profile, snr_db, index, (old["draws"],)), counted
    if (plan := pieces.get(_TUNING_PIECE)) is None:
        return
    if "obstacle" in plan:  # It was counted, by need or by choice.
        yield Job(jobs.TUNING, profile, snr_db), jobs.Prepared(None, plan["obstacle"])
        return
    proposal = _proposal(plan)
    yield (
        Job(jobs.TUNING, profile, snr_db),
        jobs.Prepared(Tuning(proposal, WeightTotals(), math.inf)),
    )
    yield Job(jobs.LOWER_BOUND, profile, snr_db), float(plan["lower_bound"])
    for number, old in pieces.items():
        if (index := _TUNING_PIECE - 1 - number) >= 0:
            arguments = old["draws"], proposal
            yield Job(jobs.TILTING, profile, snr_db, index, arguments), WeightTotals(**old)


def _jobs_of_profiles(
    by_point: dict[int, Pieces], version: int, saved: Document, wanted: Document, path: Path
) -> Jobs:
    """The rounds of rare outages are numbered after the points. They are drawn anew."""
    if version < _NAMES_ITS_SEARCH and saved.get("max_nodes"):
        # Only the tree can have exceeded a budget. Otherwise either search gives the same.
        saved |= {name: wanted[name] for name in ("search",) if name in wanted}
    settings = checked_settings(Settings(**arguments_of(saved)), quiet=True)
    every = [old for pieces in by_point.values() for old in pieces.values()]
    if (alphabet := settings.alphabet) and any(old.get("over_budget") for old in every):
        is_tree = settings.detector.takes_tree(alphabet, settings.num_streams)
        if version < _NAMES_ITS_SEARCH and not is_tree:
            raise differs(f"search ('tree', not {settings.search!r})")
    if version < _RIGHT_WEIGHTS and any("log_sum" in old for old in every):
        _checks.warn(
            f"The checkpoint {path} is from release 0.3, whose importance sampling could miss "
            "errors on highly correlated taps. Its plain draws are kept, and its weighted ones are "
            "drawn anew."
        )
    copies = zip(settings.profiles, copy_numbers(settings.profiles.values()), strict=True)
    profiles = (PreparedProfile(settings, *each) for each in copies)
    for number, place in enumerate((each, snr) for each in profiles for snr in settings.snr_db):
        pieces = by_point.get(number, {})
        if version < _RIGHT_WEIGHTS:
            pieces = {n: old for n, old in pieces.items() if n >= 0 or "obstacle" in old}
        yield from _jobs_of_a_point(*place, pieces)


class _SavedCurve:
    def __init__(self, saved: Document) -> None:
        self.key = curve_key(saved)


def _channel_of_today(saved: Document) -> Document:
    """The description of the channel that still draws the same."""
    if "format_version" not in saved:  # It is of another library.
        return saved
    channel = with_old_tolerance(saved, saved["precision"] == "double")
    return {**with_newest_profile(channel), "format_version": 3}


def _old_seed(seed: int, stream: int, snr_db: float, *indices: int) -> int:
    key = stream, *divmod(int(np.float64(snr_db + 0.0).view(np.uint64)), 2**32), *indices
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0]) & _checks.MAX_SEED


def _jobs_of_a_link(curve: _SavedCurve, pieces: Pieces, saved: Document) -> Jobs:
    """All that was counted at an SNR becomes its first job. Later ones have other seeds."""
    seed, batch_size = saved["seed"], saved["batch_size"]
    first_job = math.ceil(EXAMPLES_AT_ONCE / batch_size) * batch_size
    known = []
    for snr_db, point in sorted(plan_of_0_4.counted_points(pieces, saved).items()):
        total, with_errors = Counted(is_inherited=True), None
        for batches, old in point.pieces:
            blocks, bits = plan_of_0_4.errors_in(old)
            total += Counted(bits, blocks)
            if bits.errors and with_errors is None:
                seeds = [_old_seed(seed, _COUNTING_SEEDS, snr_db, batch) for batch in batches]
                with_errors = fingerprint.of_counts(snr_db, seeds, Counted(bits, blocks))
                known.append((blocks.bursts / blocks.draws, with_errors))
        trial = Trial(math.inf if point.obstacle else 0.0, point.obstacle)  # It stays counted.
        yield Job(TRIAL, curve, snr_db, context=saved["bandwidth"]), trial
        for examples in {first_job, min(first_job, saved["max_examples"])}:
            yield Job(counting.COUNTING, curve, snr_db, 0, (examples,)), total
    # Its own fingerprint was taken where all may have failed. The counts tell more.
    kept = [known[-1][1], min(known, key=lambda x: abs(x[0] - 0.5))[1]] if known else []
    if own := pieces.get(_FINGERPRINT_PIECE):
        batch = own["snr_db"], [_old_seed(seed, _FINGERPRINT_SEEDS, 0.0)], batch_size
        errors, sizes = tuple(own["errors"]), tuple(own["sizes"])
        kept.append(fingerprint.Fingerprint(*batch, errors=errors, sizes=sizes))
    for index, each in enumerate(kept):
        yield Job(fingerprint.INHERITED, curve, each.snr_db, index), each


def for_checkpoints(layout: columns.Layout, path: Path | None, wanted: Document) -> Upgrade:
    """For a call of that kind with the `wanted` settings."""

    def upgrade(database: sqlite3.Connection, version: int, saved: Document) -> dict[Key, bytes]:
        by_point: dict[int, Pieces] = {}
        for point, number, packed in database.execute("SELECT * FROM pieces"):
            by_point.setdefault(point, {})[number] = json.loads(zlib.decompress(packed))
        if layout is columns.OF_PROFILES:
            found = _jobs_of_profiles(by_point, version, saved, wanted, path or Path())
        else:
            saved["curves"] = [
                {**x, "channel": _channel_of_today(x["channel"])} for x in saved["curves"]
            ]
            found = (
                each
                for number, curve in enumerate(saved["curves"])
                for each in _jobs_of_a_link(_SavedCurve(curve), by_point.get(number, {}), saved)
            )
        return {job.key: encoded(result) for job, result in found}

    return upgrade
