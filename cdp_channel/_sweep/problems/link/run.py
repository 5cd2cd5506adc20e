"""Running the sweep of a user's own link."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .... import _checks
from ...._model.ensemble import Ensemble
from ...._model.profile import CorrelationDelayProfile
from ... import columns
from ...engine.executors import DaskClient
from ...estimators.link import Link
from ...result import SweepResult
from ...running import Run, running
from . import fingerprint
from .calling import require_maker
from .curve import Curve
from .runner import NEEDS_BANDWIDTH, Runner
from .settings import LinkSettings, checked_link_settings, curve_key

MakeLink = Callable[[Any], Callable[..., Any]]

_UNNAMED = "link"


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
        require_maker(each)
    for each in channels.values():
        if not callable(each):
            is_profile = isinstance(each, CorrelationDelayProfile | Ensemble)
            raise ValueError(
                f"channel must be a ChannelModel or a dict of them, got {_checks.brief(each)}."
                + (" Pass CDPChannel(profile, num_rx_ant=..., num_tx_ant=...)." * is_profile)
            )
    pairs = {}
    for (link_name, link), (channel_name, model) in product(links.items(), channels.items()):
        names = (name for name in (link_name, channel_name) if name is not None)
        pairs[", ".join(names) or _UNNAMED] = link, model
    if len(pairs) < len(links) * len(channels):
        raise ValueError(
            "The names of make_link and channel must give each curve a name of its own, got "
            f"{_checks.brief(list(links))} and {_checks.brief(list(channels))}."
        )
    return pairs


def _take_over_curves_with_longer_names(links: Mapping[str, Link], run: Run) -> None:
    """A curve's name grows when `make_link` or `channel` becomes a dict. Its work then goes on.

    That needs the same channel, and one link alone that makes the saved errors.
    """
    saved = run.store.saved_settings.get("curves", [])
    saved_names = {curve["name"] for curve in saved}
    for old in (curve for curve in saved if curve["name"] not in links):
        heirs = {
            new["name"]: (links[new["name"]], curve_key(old))
            for new in run.settings["curves"]
            if new["channel"] == old["channel"] and new["name"] not in saved_names
            if old["name"] in (_UNNAMED, *new["name"].split(", "))
        }
        found = fingerprint.mismatches(heirs, run.store, run.workers)
        if len(same := [name for name, mismatch in found.items() if not mismatch]) == 1:
            run.store.copy_curve(curve_key(old), links[same[0]].key)


def _warn_of_gaps(result: SweepResult, settings: LinkSettings) -> None:
    if any(NEEDS_BANDWIDTH in note for note in result["note"].flat):
        _checks.warn(
            f"Low error rates were counted, which is slow: {NEEDS_BANDWIDTH}. Pass "
            "bandwidth=resource_grid.bandwidth, or use this package's OFDMChannel or TimeChannel."
        )
    for target in settings.target_bler or ():
        low, high = result.snr_interval(bler=target)
        for index in np.flatnonzero(~(high - low <= 2 * settings.tolerance_db)):
            _checks.warn(
                f"The SNR at which {result.names[index]!r} reaches target_bler={target:g} is not "
                f"known to ±{settings.tolerance_db:g} dB. It lies between {low[index]:.2f} and "
                f"{high[index]:.2f} dB. The printed result shows which points fell short; a larger "
                "max_examples or tolerance_db may help."
            )


def sweep_curves(
    curves: list[dict[str, Any]],
    links: list[Link],
    settings: LinkSettings,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> SweepResult:
    """`curves` hold the name and the channel of each of `links`, as a result keeps them."""
    saved = {"curves": curves, **settings.document()}
    by_name = {curve["name"]: link for curve, link in zip(curves, links, strict=True)}
    with running(columns.OF_LINKS, saved, executor, checkpoint) as run:
        fingerprint.require_same_links(by_name, run.store, run.workers)
        _take_over_curves_with_longer_names(by_name, run)
        works = (Curve(name, link, settings, run) for name, link in by_name.items())
        run.follow(works, len(links), progress)
    result = run.result()
    _warn_of_gaps(result, settings)
    return result


def sweep_link(
    make_link: MakeLink | Mapping[str, MakeLink],
    channel: Any,
    snr_db: ArrayLike | None = None,
    *,
    target_bler: ArrayLike | None = None,
    tolerance_db: float = 0.15,
    relative_error: float | None = None,
    batch_size: int = 128,
    max_examples: int = 100_000,
    early_stop: bool = False,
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
    1e-6 then takes about ten thousand examples, where counting takes a hundred million. What makes
    a fade bad is learned from the link, and the column `cause` says it in words. Steering cannot
    see rare failures on ordinary fades, such as a decoder's error floor. The column `unseen_limit`
    bounds those.

    Args:
        make_link: A function that takes a channel model and returns the link, built on that model.
            Or a dict from names to such functions.
        channel: A `CDPChannel`, `TDL` or `CDL`, or a dict of them. Each link on each channel is
            one curve. Any other Sionna `ChannelModel` works too, and is counted.
        snr_db: What the link gets as its second argument, in decibels, whether it takes that for
            an SNR or for Eb/N0. One number or a list.
        target_bler: A block error rate or a list of them, from 1e-12 up. The sweep adds points
            until it knows the SNR of each. They lie on a grid of half decibels, or on a finer one
            where the curve is too steep for that.
        tolerance_db: Half the width of the interval to which each target's SNR is found.
        relative_error: A point stops once half the width of its block error rate's interval is this
            share of the rate, such as 0.3. By default it is 0.3 with `target_bler`. Without either,
            each point is counted until 100 examples have failed.
        batch_size: The examples in one call of the link.
        max_examples: A point stops at this many examples, whatever its errors. Those that choose
            its method and tune the steering come on top.
        early_stop: Whether to leave out the counted SNRs above the first that saw no error, as
            `sim_ber` does. They are then NaN.
        bandwidth: In hertz, of the signal. Steering needs it only if the link uses Sionna's own
            `OFDMChannel` or `TimeChannel`, which do not tell the channel model.
        soft_estimates: Whether the link returns LLRs in place of decided bits. A positive one
            stands for a 1.
        confidence: The level of the intervals, between 0 and 1.
        seed: A whole number that decides the fades, and all that the link draws from the global
            generators of Sionna, NumPy, Keras and the framework. Links that are counted see the
            same fades.
        executor: Where the work runs: a `concurrent.futures` executor, a Dask client, or the
            address of a Dask scheduler. Each worker process calls `make_link` for itself. By
            default it runs in this process.
        checkpoint: A file in which finished work is kept, and from which the same call resumes.
            It also serves a call with more SNRs or curves, a larger budget or a tighter goal.
        progress: Show a bar on standard error, if that is a terminal or a notebook.

    Returns:
        A `SweepResult`, whose columns `bler` and `ber` are arrays [curves, SNRs].

    Notes:
        The link is called without gradients. One with the parameter `ebno_db` gets its arguments by
        name, as from `sim_ber`. A decided bit that is neither 0 nor 1, such as -1 for an erasure,
        is an error. The blocks of one example count as one observation. Unequal shapes, NaN, and a
        link that draws nothing from its channel are refused. On a channel of another library, links
        see the same fades only if they draw the same from Sionna's generator before they call it.

        A counted point with a goal has at least 50 failures. A target is looked for within 100 dB
        of the SNR that makes up for the channel's gain. Each curve has its own points, and is NaN
        at those of the others. A checkpoint needs the same `batch_size` and `soft_estimates`. For
        worker processes, `make_link` and the channel must be picklable.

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
        tolerance_db=tolerance_db,
        early_stop=early_stop,
    )
    settings = checked_link_settings(given, len(pairs))

    from ...._sionna.steered import description, require_own_distribution

    for _, each in pairs.values():
        require_own_distribution(each)
    curves = [{"name": name, "channel": description(pair[1])} for name, pair in pairs.items()]
    links: list[Link] = [
        Runner(*pair, settings, curve_key(curve))
        for pair, curve in zip(pairs.values(), curves, strict=True)
    ]
    return sweep_curves(curves, links, settings, executor, checkpoint, progress)
