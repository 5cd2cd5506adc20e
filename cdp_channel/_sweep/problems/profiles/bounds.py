"""The union bound that a sweep gives beside a profile's error rates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .... import _threads
from ...._backends import numpy_ops
from ...._detection.points import Points
from ...._model.correlation import exponential_matrix
from ...._model.ensemble import Ensemble, ProfileOrEnsemble
from ...._model.links import describe_links
from ...._model.narrowband import on_one_subcarrier
from ...._theory.bounds import ber_union_bound
from ...._theory.mean_bound import checked_events, log_mean_bound
from .settings import Settings

_BOUND_WORK, _SNRS_FOR_THAT_WORK = 2**18, 16


def _has_one_kronecker_tap(settings: Settings, profile: ProfileOrEnsemble) -> bool:
    """Whether the taps sum to one Rayleigh channel with exponential correlation at both ends."""
    if isinstance(profile, Ensemble) or profile.k_factor.any():
        return False
    others = settings.rx_array, settings.tx_array, settings.precoder, profile.antennas
    taps_agree = all((r == r[0]).all() for r in (profile.r_tx, profile.r_rx))
    return taps_agree and all(x is None for x in others)


def union_bounds(settings: Settings, profile: Any) -> list[Any]:
    """At each SNR, or None if the bound does not apply or would take more than a few seconds."""
    alphabet, snr_db = settings.alphabet, np.array(settings.snr_db)
    try:
        if alphabet and _has_one_kronecker_tap(settings, profile):  # This way takes more streams.
            tx = exponential_matrix(profile.r_tx[0], settings.num_tx_ant)
            rx = exponential_matrix(profile.r_rx[0], settings.num_rx_ant)
            gain_db = 10 * np.log10(profile.powers.sum())
            return list(ber_union_bound(tx, rx, alphabet.points, snr_db + gain_db).tolist())
        if alphabet:
            links, points = describe_links(profile, settings.keywords, quiet=True), Points(alphabet)
            most = _BOUND_WORK // math.ceil(snr_db.size / _SNRS_FOR_THAT_WORK)
            events = checked_events(links, points, settings.num_streams, most)
            precoders = settings.precoded(np.eye(settings.num_tx_ant))[None]
            channel, snr = on_one_subcarrier(links), 10 ** (snr_db[None] / 10)
            with _threads.one_blas_thread():
                logs = log_mean_bound(numpy_ops, channel, events, points, precoders, snr)
            return list(np.exp(logs[0]).tolist())
    except (ValueError, MemoryError):
        pass
    return [None] * snr_db.size
