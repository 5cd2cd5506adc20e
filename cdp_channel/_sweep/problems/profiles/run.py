"""Running a sweep."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._array import Numbers
from ...._detection.detector import Search
from ...._detection.tree.host import warn_of_excess
from ...._model.constellations import Modulation
from ...._model.ensemble import ProfileOrEnsemble, members
from ...._model.panel import AntennaLayout
from ...._model.units import UnitCheck
from ... import columns
from ...engine.executors import DaskClient
from ...result import SweepResult
from ...running import Run, running
from .bounds import union_bounds
from .point import Point
from .prepared import PreparedProfile, copy_numbers
from .settings import Settings, checked_settings

Source = ProfileOrEnsemble | Callable[..., Any]  # The second is a channel.


def _points(settings: Settings, run: Run) -> Iterator[Point]:
    """They are made as they are needed, so that a profile's tables are freed after its last."""
    profiles = settings.profiles
    for name, copy_number in zip(profiles, copy_numbers(profiles.values()), strict=True):
        profile = PreparedProfile(settings, name, copy_number)
        bounds = union_bounds(settings, profiles[name])
        for snr_db, bound in zip(settings.snr_db, bounds, strict=True):
            yield Point(profile, snr_db, functools.partial(run.report, name, ber_union_bound=bound))


def sweep(
    profiles: Source | Sequence[Source] | Mapping[str, Source],
    snr_db: ArrayLike,
    *,
    num_rx_ant: int | None = None,
    num_tx_ant: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    precoder: Numbers | None = None,
    modulation: Modulation | None = "qpsk",
    num_subcarriers: int = 1,
    subcarrier_spacing: float | None = None,
    outage: float = 0.1,
    rate: float | None = None,
    confidence: float = 0.95,
    target_errors: int = 500,
    relative_error: float | None = None,
    min_draws: int = 2_000,
    max_draws: int = 200_000,
    seed: int = 0,
    search: Search = "auto",
    max_nodes: int | None = None,
    executor: Executor | DaskClient | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SweepResult:
    """Simulate capacity and the bit error rate of maximum-likelihood detection over SNR.

    Each profile at each SNR is a point. For each point it gives the ergodic capacity, the outage
    capacity and the error rate, with confidence intervals. The result depends on the settings and
    the seed alone, and not on where or in how many parts it was run. It needs no framework.

    Args:
        profiles: One profile or `Ensemble`, a list of them, or a dict from names to them. A
            `CDPChannel` or `TDL` of one link may stand for a profile. It brings its antennas, its
            matrices and its gain.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. One number or a list. There
            are at most 10,000 points in all.
        num_rx_ant: N_r, the number of receive antennas.
        num_tx_ant: N_t, the number of transmit antennas. Without a precoder each sends a stream.
        rx_array: The receiver's layout, as a `Panel`. `num_rx_ant` may then be left out.
        tx_array: The same for the transmitter.
        precoder: `W`, complex [N_t, streams], with columns of unit norm. The channel is then `H W`,
            and the noise variance `streams / ρ`.
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points with a mean energy of 1. A point's index in binary is its bit label. With None
            it simulates capacity alone, on `max_draws` draws.
        num_subcarriers: The subcarriers of one draw of the channel. Each carries one vector.
        subcarrier_spacing: In hertz. It is needed with more than one subcarrier.
        outage: The share of draws that fall below the outage capacity.
        rate: In bit/s/Hz. If given, the column `outage_probability` holds the share of draws whose
            capacity is below it.
        confidence: The level of the intervals, between 0 and 1.
        target_errors: A point stops once it has this many bit errors, and `min_draws`.
        relative_error: If given, a point instead stops once half the width of its error rate's
            interval is this share of the rate, such as 0.05. It then counts errors or uses
            importance sampling, whichever is cheaper, and so reaches rates of 1e-12 and below.
            The column `ber_converged` says whether it got there. The outage probability, and an
            `outage` below 0.01, are then found to the same accuracy from fades that are made ever
            worse, which reaches 1e-9 and below.
        min_draws: The least number of channel draws for a point.
        max_draws: A point stops at this many draws, whatever its errors. Importance sampling and
            a rare outage each have a budget of the same size.
        seed: A whole number that decides all the draws.
        search: How vectors are detected: by the compiled "tree" search, by trying all
            candidates as a "tensor", or "auto" for the faster.
        max_nodes: A budget for the tree search of each vector. The column `over_budget` counts
            those that exceed it. By default every decision is exact, and a vector that takes more
            than 2**30 nodes is an error.
        executor: Where the work runs: a `concurrent.futures` executor, a Dask client, or the
            address of a Dask scheduler. By default in this process.
        checkpoint: A file in which finished work is kept, and from which the same call resumes.
            It also serves a call with other SNRs, profiles, budgets or goals.
        progress: Show a bar on standard error, if that is a terminal or a notebook.

    Returns:
        A `SweepResult`.

    Notes:
        Work is done in jobs of up to 20,000 draws, each on one thread, and a point stops at the end
        of one. Seeds follow from the SNR, so all profiles meet the same random numbers. With
        `max_nodes`, a checkpoint must also share `search`. Dask runs the jobs of a lost worker
        again, and with no worker the sweep warns and waits. A full disk stops it, and it resumes
        once there is room.

        The intervals are these:

        - Ergodic capacity: Student's t.
        - Outage capacity: order statistics, from a histogram with bins 0.05 % wide. It is NaN with
          fewer than `1 / outage - 1` draws.
        - Outage probability: that of Clopper and Pearson, or for a rare one the gamma quantiles of
          Fay and Feuer, with the variance between pools.
        - Bit error rate: beta quantiles with the variance between draws, and one more burst in the
          upper limit. After a single burst the next may spoil a whole draw, and after a hundred it
          may be 1.5 times the worst so far. With no errors it is the one-sided limit on the share
          of draws that have any.

        With `relative_error`, a point is counted if `max_nodes` is set or a search exceeds its
        budget, above 160 dB, with more than 1024 pairs of antennas, or if an ensemble's tables
        would take more than 1 GiB. That allows 100,000 members at 4×4, each of which takes a
        millisecond. Rates end at 1e-300. If streams cannot be told apart at all, as with `r_tx=1`,
        the rate depends a little on which of several equally near vectors rounding prefers.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> result["ber"].shape
        (1, 2)
        >>> bool(result["ber"][0, 0] > result["ber"][0, 1])
        True

        With `relative_error`, a rate far too low to count is found in a fraction of a second:

        >>> low = cdp.sweep(profile, 60, num_rx_ant=2, num_tx_ant=2, relative_error=0.05)
        >>> print(f"{low['ber'][0, 0]:.0e}", low["ber_method"][0, 0])
        1e-11 importance sampling
    """
    given: dict[str, Any] = {
        "profiles": profiles,
        "snr_db": snr_db,
        "num_rx_ant": num_rx_ant,
        "num_tx_ant": num_tx_ant,
        "rx_array": rx_array,
        "tx_array": tx_array,
        "modulation": modulation,
        "precoder": precoder,
    }
    settings = checked_settings(
        Settings(
            **given,
            num_subcarriers=num_subcarriers,
            subcarrier_spacing=subcarrier_spacing,
            outage=outage,
            rate=rate,
            confidence=confidence,
            target_errors=target_errors,
            relative_error=relative_error,
            min_draws=min_draws,
            max_draws=max_draws,
            seed=seed,
            max_nodes=max_nodes,
            search=search,
        )
    )
    if settings.subcarrier_spacing:
        longest = np.array([m.delays.max() for p in settings.profiles.values() for m in members(p)])
        UnitCheck(longest, 0.0, None).subcarrier_spacing(settings.subcarrier_spacing)
    saved = settings.document()
    with running(columns.OF_PROFILES, saved, executor, checkpoint) as run:
        run.follow(_points(settings, run), len(settings.profiles) * len(settings.snr_db), progress)
    result = run.result()
    if settings.max_nodes and (exceeded := int(result["over_budget"].sum())):
        vectors = result["draws"].sum() * settings.num_subcarriers + result["aimed_draws"].sum()
        warn_of_excess(exceeded, int(vectors), settings.max_nodes)
    return result
