"""The arguments that both fits share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._progress import progress_bar
from .estimate.coefficients import FitTarget

NORMALIZED = "Scaled each snapshot to the same large-scale power"
ALIGNED = "Took a timing offset out of each snapshot"


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    target: FitTarget
    align: bool | None
    normalize_snapshots: bool
    refine: bool
    progress: bool

    def progress_bar(self, title: str, total: int) -> Any:
        return progress_bar(total, self.progress, title)


def checked_stream_delays(delays: Any, antennas: tuple[int, int], limit: float) -> Array:
    """Seconds [N_r or 1, N_t], each of at most `limit`."""
    num_rx_ant, num_tx_ant = antennas
    seconds = _checks.finite("stream_delays", np.zeros(num_tx_ant) if delays is None else delays)
    if (
        seconds.shape not in ((num_tx_ant,), antennas, (num_rx_ant, 1))
        or abs(seconds).max() > limit
    ):
        raise ValueError(
            f"stream_delays must be seconds for each of the {num_tx_ant} transmit antennas, or a "
            f"table [{num_rx_ant}, {num_tx_ant} or 1] for each receive antenna too, and at most "
            f"{limit:.3g}, got {_checks.brief(delays)}. For 400 ns, pass 400e-9."
        )
    return np.atleast_2d(seconds) + np.zeros(num_tx_ant)
