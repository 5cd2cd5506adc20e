"""Running the sweep of a user's own link."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .... import _checks
from ...._files import access
from ...._model.ensemble import Ensemble
from ...._model.profile import CorrelationDelayProfile
from ...._progress import progress_bar
from ...._version import __version__
from ...engine.executors import DaskClient, open_executor
from ...engine.scheduler import StagedWork, Stages, run_pieces
from ...engine.store import Checkpoint, CheckpointFormat
from ...result import SweepResult
from . import columns, targets
from .curve import Curve
from .fingerprint import require_same_links
from .runner import NEEDS_BANDWIDTH, Runner
from .settings import LinkSettings, checked_link_settings

MakeLink = Callable[[Any], Callable[..., Any]]

_CHECKPOINT_FORMAT = CheckpointFormat(b"CDPl", "sweep_link", newest_version=1)


def _named(argument: str, given: Any) -> dict[str | None, Any]:
    if not isinstance(given, Mapping):
        return {None: given}
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"The keys of {argument} must be one or more names, got {_checks.brief(list(given))}."
        )
    return dict(given)


def _pairs(make_link: Any, channel: Any) -> dict[str, tuple[Any, Any]]:
    """Each link with each channel, by the name of their curve."""
    links, channels = _named("make_link", make_link), _named("channel", channel)
    for each in links.values():
        if not callable(each):
            raise ValueError(
                "make_link must be a function that builds a link on a channel, or a dict of them, "
                f"got {_checks.brief(each)}."
            )
    for each in channels.values():
        if not callable(each):
            is_profile = isinstance(each, CorrelationDelayProfile | Ensemble)
            raise ValueError(
                f"channel must be a ChannelModel or a dict of them, got {_checks.brief(each)}."
                + (" Pass CDPChannel(profile, num_rx_ant=..., num_tx_ant=...)." * is_profile)
            )
    pairs = {
        ", ".join(name for name in (link_name, channel_name) if name is not None) or "link": (a, b)
        for link_name, a in links.items()
        for channel_name, b in channels.items()
    }
    if len(pairs) < len(links) * len(channels):
        raise ValueError(
            "The names of make_link and channel must give each curve a name of its own, got "
            f"{_checks.brief(list(links))} and {_checks.brief(list(channels))}."
        )
    return pairs


def _work_on(curve: Curve) -> StagedWork:
    settings, found = curve.settings, []
    snr_db, target_bler = settings.snr_db or (), settings.target_bler or ()

    def stages() -> Stages[None]:
        default = targets.FIRST_RELATIVE_ERROR if target_bler else None
        yield from curve.measure(snr_db, settings.relative_error or default)
        for target in target_bler:
            yield from targets.find_target(curve, target)
            found.append(target)
        curve.runner.release()

    def progress() -> float:
        done = sum(curve.points[snr].progress for snr in snr_db if snr in curve.points)
        return (done + len(found)) / (len(snr_db) + len(target_bler))

    return StagedWork(stages(), progress)


def _warn_of_gaps(result: SweepResult, curves: list[Curve], settings: LinkSettings) -> None:
    points = (point for curve in curves for point in curve.points.values())
    if any(point.obstacle == NEEDS_BANDWIDTH for point in points):
        _checks.warn(
            f"Low error rates were counted, which is slow: {NEEDS_BANDWIDTH}. Pass "
            "bandwidth=resource_grid.bandwidth, or use this package's OFDMChannel or TimeChannel."
        )
    for target in settings.target_bler or ():
        low, high = result.snr_interval(bler=target)
        for index in np.flatnonzero(~(high - low <= 2 * targets.TOLERANCE_DB)):
            _checks.warn(
                f"The SNR at which {result.names[index]!r} reaches target_bler={target:g} is not "
                f"known to ±{targets.TOLERANCE_DB} dB. It lies between {low[index]:.2f} and "
                f"{high[index]:.2f} dB. The printed result shows which points fell short; a larger "
                "max_examples may help them."
            )


def sweep_link(
    make_link: MakeLink | Mapping[str, MakeLink],
    channel: Any,
    snr_db: ArrayLike | None = None,
    *,
    target_bler: ArrayLike | None = None,
    relative_error: float | None = None,
    batch_size: int = 128,
    max_examples: int = 100_000,
    bandwidth: float | None = None,
    soft_estimates: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
    executor: Executor | DaskClient | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SweepResult:
    """Simulate the block error rate and the bit error rate of your own link over SNR.

    A link is a function `link(batch_size, snr_db)` that returns the sent bits and the decided bits,
    as for Sionna's `sim_ber`. Their first axis is the examples, each with a fade of its own, and
    their last axis is one block. The link may be compiled, and may hold any Sionna or Keras parts.

    With `relative_error` or `target_bler`, a point whose failures are rare is steered: the link is
    sent over bad fades on purpose, and each failure is weighted by how rare its fade is. A rate of
    1e-6 then takes a few thousand examples, where counting takes a hundred million. Steering cannot
    see rare failures on ordinary fades, such as a decoder's error floor. The column `unseen_limit`
    bounds those.

    Args:
        make_link: A function that takes a channel model and returns the link, built on that model.
            Or a dict from names to such functions.
        channel: A `CDPChannel` or `TDL`, or a dict from names to them. Each link on each channel is
            one curve. Any other Sionna `ChannelModel` works too, and is counted.
        snr_db: What the link gets as its second argument, in decibels, whether it takes that for
            an SNR or for Eb/N0. One number or a list.
        target_bler: A block error rate or a list of them, from 1e-12 up. The sweep adds points on a
            grid of half decibels until it knows the SNR of each to ±0.15 dB.
        relative_error: A point stops once half the width of its block error rate's interval is this
            share of the rate, such as 0.2. By default it is 0.3 with `target_bler`. Without either,
            each point is counted until 100 examples have failed.
        batch_size: The examples in one call of the link.
        max_examples: A point stops at this many examples, whatever its errors. The few hundred that
            choose its method come on top.
        bandwidth: In hertz, of the signal. Steering needs it only if the link uses Sionna's own
            `OFDMChannel` or `TimeChannel`, which do not tell the channel model.
        soft_estimates: Whether the link returns LLRs in place of decided bits. A positive one
            stands for a 1.
        confidence: The level of the intervals, between 0 and 1.
        seed: A whole number that decides the fades, and all that the link draws through Sionna.
            Links that are counted see the same fades.
        executor: Where the work runs: a `concurrent.futures` executor, a Dask client, or the
            address of a Dask scheduler. Each worker process calls `make_link` for itself. By
            default it runs in this process.
        checkpoint: A file in which finished work is kept, and from which the same call resumes.
        progress: Show a bar on standard error, if that is a terminal or a notebook.

    Returns:
        A `SweepResult`, whose columns `bler` and `ber` are arrays [curves, SNRs].

    Examples:
        Uncoded QPSK from one antenna to two, with 24 bits in a block:

        >>> import numpy as np
        >>> from sionna.phy import mapping, ofdm
        >>> import cdp_channel as cdp
        >>> def make_link(channel):
        ...     grid = ofdm.ResourceGrid(1, 12, 30e3)
        ...     send = cdp.OFDMChannel(channel, grid, return_channel=True)
        ...     source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
        ...     detect = cdp.OFDMMLDetector("bit", "maxlog", grid, streams, "qam", 2, hard_out=True)
        ...     def link(batch_size, snr_db):
        ...         bits, no = source([batch_size, 1, 1, 24]), 10 ** (-snr_db / 10)
        ...         y, h = send(mapper(bits)[:, :, :, None], no)
        ...         return bits, detect(y, h, 0 * no, no)
        ...     return link
        >>> from sionna.phy.mimo import StreamManagement
        >>> streams = StreamManagement(np.ones((1, 1), int), 1)
        >>> channel = cdp.TDL("A", 30e-9, 3.5e9, num_rx_ant=2, r_rx=0.5)
        >>> result = cdp.sweep_link(make_link, channel, [5, 30], relative_error=0.3)
        >>> result["method"].tolist()
        [['counting', 'steering']]
        >>> bool(1e-6 < result["bler"][0, 1] < 1e-4)
        True
    """
    pairs = _pairs(make_link, channel)
    snrs: Any = snr_db
    rates: Any = target_bler
    given = LinkSettings(
        snr_db=snrs,
        target_bler=rates,
        relative_error=relative_error,
        batch_size=batch_size,
        max_examples=max_examples,
        bandwidth=bandwidth,
        soft_estimates=soft_estimates,
        confidence=confidence,
        seed=seed,
    )
    settings = checked_link_settings(given, len(pairs))
    path = None if checkpoint is None else access.as_path("checkpoint", checkpoint)

    from ...._sionna.steered import description

    saved_curves = [{"name": name, "channel": description(pair[1])} for name, pair in pairs.items()]
    saved_settings = {"curves": saved_curves, **settings.document()}
    runners = {name: Runner(*pair, settings) for name, pair in pairs.items()}
    curves = [Curve(runner) for runner in runners.values()]
    with (
        open_executor(executor, path) as (submit, num_slots),
        contextlib.closing(Checkpoint(path, _CHECKPOINT_FORMAT, saved_settings)) as checkpoint_file,
        progress_bar(len(curves), progress) as bar,
    ):
        if path is not None:
            require_same_links(runners, checkpoint_file, submit)
        run_pieces([_work_on(curve) for curve in curves], checkpoint_file, submit, num_slots, bar)
    rows = [
        {"curve": name, **curve.points[snr].row()}
        for name, curve in zip(pairs, curves, strict=True)
        for snr in (sorted(curve.points) if settings.target_bler else curve.points)
    ]
    head = {
        "format": columns.FORMAT,
        "version": columns.VERSION,
        "cdp_channel_version": __version__,
    }
    result = SweepResult({**head, "settings": saved_settings, "points": rows})
    _warn_of_gaps(result, curves, settings)
    return result
