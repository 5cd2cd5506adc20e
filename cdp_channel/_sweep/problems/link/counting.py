"""The jobs in which a link's errors are counted."""

from __future__ import annotations

import math

from ...engine.jobs import Kind
from ...estimators.counting import Counted
from ...estimators.link import Link, batch_seeds, examples_at_once, send_all

# Jobs grow, so that a long count has few of them and a short one does not overshoot.
_JOBS_OF_EACH_SIZE, _MAX_GROWTH = 64, 16


def examples_in_job(link: Link, index: int) -> int:
    return examples_at_once(link) * min(1 + index // _JOBS_OF_EACH_SIZE, _MAX_GROWTH)


def seeds_of_job(link: Link, snr_db: float, index: int, examples: int) -> list[int]:
    return batch_seeds(link, COUNTING.name, snr_db, index, math.ceil(examples / link.batch_size))


def run_counting(link: Link, snr_db: float, index: int, examples: int) -> Counted:
    errors = send_all(link, snr_db, seeds_of_job(link, snr_db, index, examples))
    return errors.counted(slice(examples))


COUNTING = Kind("counting", run_counting, Counted)
