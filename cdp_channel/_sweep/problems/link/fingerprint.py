"""Whether the link that resumes a checkpoint is the one that filled it.

A link is a function, which cannot be compared. So the checkpoint keeps the errors that it made on
one seeded batch, at an SNR where it makes many.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engine.executors import Submit
from ...engine.scheduler import PlainResult
from ...engine.store import Checkpoint
from .pieces import Stream
from .runner import Runner

_KEY = -1  # In the checkpoint. The pieces of a curve count from 0.
_STRIDE_DB, _MAX_STRIDES = 6.0, 8
_ROUNDING = 0.02  # The share of its errors by which another processor may change a batch.


@dataclass
class Fingerprint(PlainResult):
    """Users' checkpoints hold these fields by name."""

    snr_db: float
    sizes: list[int]  # The blocks and the bits of an example.
    errors: list[int]  # The wrong bits of each example.
    noise: int  # By how many a second run differed, if the link has random numbers of its own.

    def matches(self, other: Fingerprint) -> bool:
        difference = np.abs(np.subtract(self.errors, other.errors)).sum()
        allowed = _ROUNDING * sum(self.errors) + 3 * max(self.noise, other.noise)
        return self.sizes == other.sizes and difference <= allowed


def take_fingerprint(runner: Runner, snr_db: float, max_strides: int) -> Fingerprint:
    seed = runner.seed_for(Stream.FINGERPRINT)
    errors = runner.call(snr_db, seed)
    for _ in range(max_strides):
        if np.mean(errors.bits > 0) >= 0.25:
            break
        snr_db -= _STRIDE_DB
        errors = runner.call(snr_db, seed)
    noise = int(np.abs(runner.call(snr_db, seed).bits - errors.bits).sum())
    return Fingerprint(snr_db, list(errors[2:]), errors.bits.tolist(), noise)


def require_same_links(runners: dict[str, Runner], file: Checkpoint, submit: Submit) -> None:
    pending = []
    for number, (name, runner) in enumerate(runners.items()):
        saved = file.get(number, _KEY, Fingerprint)
        lowest = min(runner.settings.snr_db or [0.0])
        arguments = (saved.snr_db, 0) if saved else (lowest, _MAX_STRIDES)
        pending.append((number, name, saved, submit(take_fingerprint, runner, *arguments)))
    for number, name, saved, future in pending:
        if saved is None:
            file.put(number, _KEY, future.result())
        elif not saved.matches(future.result()):
            file.refuse(
                f"the link of the curve {name!r}, which made other errors on the same draws"
            )
