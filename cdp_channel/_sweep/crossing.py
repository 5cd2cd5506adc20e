"""The SNR at which a curve of error rates reaches a given rate."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._array import Array


def snr_at(snr_db: Array, rates: Array, wanted: float) -> float:
    """The lowest SNR at which the curve has the `wanted` rate, or NaN if it never has.

    `rates` is NaN at the points that are not known, and the curve is not drawn across those.
    Between points the log of the rate follows a cubic that neither overshoots nor turns.
    """
    order = np.argsort(snr_db)
    snr_db, logs = snr_db[order], np.log(rates[order]) - np.log(wanted)
    for run in np.ma.clump_unmasked(np.ma.masked_invalid(logs)):
        found = snr_db[run][logs[run] == 0].tolist()
        if run.stop - run.start > 1:
            found += PchipInterpolator(snr_db[run], logs[run]).roots(extrapolate=False).tolist()
        if found:
            return float(np.nanmin(found))
    return np.nan
