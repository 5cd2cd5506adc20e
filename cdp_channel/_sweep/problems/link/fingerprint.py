"""Whether the link that resumes a checkpoint is the one that filled it.

A link is a function, which cannot be compared. So a checkpoint keeps the errors that it made on a
few seeded batches. A batch in which all examples fail, or none, tells nothing. These do:

- plain fades on the waterfall;
- ever weaker fades at the highest SNR, where a link may be limited by more than its noise;
- the fades at the highest SNR on which the sweep itself has seen it fail, counted or steered.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .... import _checks
from ...._array import Array
from ...engine.executors import Workers
from ...engine.jobs import Kind
from ...engine.store import Store, differs
from ...estimators.counting import Counted
from ...estimators.link import Link, agree, batch_seeds, batches_at_once, examples_at_once, joined
from ...estimators.steering.aim import Aim
from ...estimators.steering.rounds import bad_fades
from ...estimators.trials import find_waterfall
from .counting import COUNTING, seeds_of_job

_SEARCH_DB = 48.0  # How far below the sweep's lowest SNR a waterfall is looked for.
_PAST_THE_WATERFALL_DB = 10.0  # The weakest fades go this far below it.
_MAX_BYTES = 2**19  # Of the bad fades that are kept.


@dataclass(frozen=True)
class Fingerprint:
    """Batches with those seeds, and the errors that the link made in their first `examples`."""

    snr_db: float
    seeds: list[int]
    examples: int
    depth_db: float = 0.0  # The fades are weakened, evenly from nothing to this.
    white: Array | None = None  # Chosen fades, which are repeated to fill the batches.
    errors: tuple[int, ...] = ()  # The wrong bits of each example, or of all of them together.
    sizes: tuple[int, ...] = ()  # The blocks and the bits of an example.
    repeats: bool = True  # Whether a second run made the same errors.

    def agrees_with(self, other: Fingerprint) -> bool:
        errors = [sum(other.errors)] if len(self.errors) == 1 else other.errors
        return self.sizes == other.sizes and agree(self.errors, errors)


def taken(link: Link, wanted: Fingerprint) -> Fingerprint:
    """With the errors that this link makes."""
    shape = len(wanted.seeds), link.batch_size
    white, gains = [None] * shape[0], [None] * shape[0]
    if wanted.depth_db:
        gains = list(10 ** (-np.linspace(0, wanted.depth_db, np.prod(shape)).reshape(shape) / 20))
    if wanted.white is not None:
        white = list(np.resize(wanted.white, (*shape, *wanted.white.shape[1:])))
    batches = zip(wanted.seeds, white, gains, strict=True)
    errors = joined([link.send(wanted.snr_db, *batch) for batch in batches])
    bits = tuple(errors.bits[: wanted.examples].tolist())
    return dataclasses.replace(wanted, errors=bits, sizes=errors[2:4])


def _taken_twice(link: Link, wanted: Fingerprint) -> Fingerprint:
    first = taken(link, wanted)
    return dataclasses.replace(first, repeats=first.agrees_with(taken(link, wanted)))


def _plain(link: Link, snr_db: float) -> Fingerprint:
    seeds = batch_seeds(link, "fingerprint", snr_db, 0, batches_at_once(link))
    return Fingerprint(snr_db, seeds, examples_at_once(link))


def on_the_waterfall(link: Link, lowest_db: float, index: int, highest_db: float) -> Fingerprint:
    waterfall = find_waterfall(link, lowest_db, lowest_db - _SEARCH_DB, highest_db)
    return _taken_twice(link, _plain(link, waterfall.snr_db))


def on_weak_fades(link: Link, snr_db: float, index: int, waterfall_db: float) -> Fingerprint:
    depth_db = snr_db - waterfall_db + _PAST_THE_WATERFALL_DB
    return taken(link, dataclasses.replace(_plain(link, snr_db), depth_db=depth_db))


def on_bad_fades(link: Link, snr_db: float, index: int, aim: Aim) -> Fingerprint:
    """The fades are kept, as another processor's rounding would lead a pool to others."""
    plain = _plain(link, snr_db)
    white = bad_fades(link, snr_db, aim, np.random.default_rng(plain.seeds))
    kept = white[: max(_MAX_BYTES // white[0].nbytes, 1)]
    return taken(link, dataclasses.replace(plain, white=kept))


WATERFALL = Kind("fingerprint on the waterfall", on_the_waterfall, Fingerprint)
WEAK_FADES = Kind("fingerprint on weak fades", on_weak_fades, Fingerprint)
BAD_FADES = Kind("fingerprint on bad fades", on_bad_fades, Fingerprint)
INHERITED = Kind("fingerprint from an older release", taken, Fingerprint)  # By `upgrades.py`.

OWN_RANDOMNESS = (
    "makes other errors each time that it is sent over the same fades with the same seed, so it "
    "cannot be told from another link. Let it draw from Sionna's config.np_rng, config.tf_rng or "
    "config.torch_rng, and keep no state from call to call"
)


def _first_mismatch(link: Link, saved: list[Fingerprint]) -> Fingerprint | None:
    """As this link takes it."""
    for each in saved:
        if not each.repeats:
            return each
        if not each.agrees_with(taken(link, each)):
            return _taken_twice(link, each)
    return None


def of_counts(snr_db: float, seeds: list[int], counted: Counted) -> Fingerprint:
    errors, sizes = (counted.bits.errors,), (counted.blocks.size, counted.bits.size)
    return Fingerprint(snr_db, seeds, counted.draws, errors=errors, sizes=sizes)


def _of_counting(link: Link, key: str, store: Store) -> Iterator[Fingerprint]:
    """The saved jobs of counting that saw errors, from the highest SNR down."""
    for job, counted in store.results(key, COUNTING):
        if counted.bits.errors and not counted.is_inherited:
            seeds = seeds_of_job(link, job.snr_db, job.number, counted.draws)
            yield of_counts(job.snr_db, seeds, counted)


def _saved(link: Link, key: str, store: Store) -> list[Fingerprint]:
    """Of each kind the one at the highest SNR."""
    kinds = (
        (x for _, x in store.results(key, kind)) for kind in (WATERFALL, WEAK_FADES, BAD_FADES)
    )
    newest = [x for each in (*kinds, _of_counting(link, key, store)) for x in islice(each, 1)]
    return newest + [x for _, x in store.results(key, INHERITED)]


def mismatches(
    links: Mapping[str, tuple[Link, str]], store: Store, workers: Workers
) -> dict[str, Fingerprint | None]:
    """For each link by name, where it differs from the saved curve with the key beside it."""
    saved = {name: _saved(link, key, store) for name, (link, key) in links.items()}
    futures = {
        name: workers.submit(_first_mismatch, links[name][0], each)
        for name, each in saved.items()
        if each
    }
    return {name: future.result() for name, future in futures.items()}


def require_same_links(links: Mapping[str, Link], store: Store, workers: Workers) -> None:
    pairs = {name: (link, link.key) for name, link in links.items()}
    for name, found in mismatches(pairs, store, workers).items():
        curve = f"the link of the curve {_checks.brief(name)}"
        if found and found.repeats:
            how = f"which made other errors on the same draws at {found.snr_db:g} dB"
            store.refuse(differs(f"{curve}, {how}"))
        elif found:
            store.refuse(
                ValueError(
                    f"it cannot be resumed, because {curve} {OWN_RANDOMNESS}. SweepResult.load "
                    "reads the points that it has finished."
                )
            )
