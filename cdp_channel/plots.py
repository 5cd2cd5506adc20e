"""Plots of profiles, sweeps and fits.

Each function draws on `ax`, or on new axes that need no display, and returns those axes.
Save them with `ax.figure.savefig(...)`.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import _checks
from ._fitting.result import Fit
from ._model.ensemble import Ensemble, ProfileOrEnsemble
from ._model.profile import require_profile, taps_of
from ._sweep.result import SweepResult, doubtful, rates_of, saved_settings
from ._sweep.table import modulation_label

__all__ = ["capacity", "capacity_distribution", "error_rate", "fit", "profile"]

_SNR = "SNR per receive antenna (dB)"
_CAPACITY = "Capacity (bit/s/Hz)"
_MARKS = {
    "r_tx": "C0^",
    "r_rx": "C1v",
    "r_tx_vertical": "C0+",
    "r_rx_vertical": "C1x",
    "xpr": "C2s",
}


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        ax = Figure(figsize=(6.8, 4.4), layout="constrained").add_subplot()
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    return ax


def _legend(ax: Axes, entries: list[tuple[Any, str]], **options: Any) -> None:
    """A legend whose labels stay text, even with a leading underscore or dollar signs."""
    labelled: list[tuple[Any, str]] = list(zip(*ax.get_legend_handles_labels(), strict=True))
    if (earlier := ax.get_legend()) is not None:  # Of another result on the same axes.
        texts = (text.get_text() for text in earlier.get_texts())
        labelled = [*zip(earlier.legend_handles, texts, strict=True), *labelled]
    labelled = list({label: (handle, label) for handle, label in labelled}.values())
    entries = [*labelled, *entries]
    legend = ax.legend([e[0] for e in entries], ["."] * len(entries), fontsize="small", **options)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _title(ax: Axes, result: SweepResult) -> None:
    settings = saved_settings(result)
    parts = [f"{settings['num_rx_ant']} rx × {settings['num_tx_ant']} tx antennas"]
    if "precoder" in settings:
        parts.append(f"{len(settings['precoder']['re'][0])} stream(s)")
    if modulation := settings["modulation"]:
        label = modulation_label(modulation)
        name = re.sub(r"QAM(\d+)", r"\1-QAM", label.upper())
        parts.append(name if isinstance(modulation, str) else f"{label} modulation")
    if settings["num_subcarriers"] > 1:
        parts.append(f"{settings['num_subcarriers']} subcarriers")
    ax.set_title(", ".join(parts), fontsize="medium")


def _is_of_links(result: SweepResult) -> bool:
    if not isinstance(result, SweepResult):
        raise ValueError(f"result must be a SweepResult, got {_checks.brief(result)}.")
    return "curves" in saved_settings(result)


def _curves(result: SweepResult, *columns: Any) -> Any:
    """For each curve: its label, the SNRs in ascending order, and these columns."""
    if _is_of_links(result) and "capacity" in columns[0]:
        raise ValueError("result must come from sweep to hold a capacity, got one of sweep_link.")
    order = np.argsort(result.snr_db)
    for index, name in enumerate(result.names):
        label = _checks.printable(name)
        label = label if len(label) <= 40 else f"{label[:18]}…{label[-20:]}"
        yield label, result.snr_db[order], *(result[column][index, order] for column in columns)


def _members(ensemble: Ensemble, ax: Axes | None) -> Axes:
    ax = _axes(ax, "rms delay spread (ns)", "Draws at or below (%)")
    spreads = np.array([member.rms_delay_spread * 1e9 for member in ensemble.profiles])
    order = np.argsort(spreads)
    shares = np.r_[0, 100 * np.cumsum(ensemble.weights[order])]
    ax.step(spreads[np.r_[order[0], order]], shares, where="post")
    ax.set(title=f"Ensemble of {spreads.size:,}", ylim=(0, 102))
    return ax


def profile(profile: ProfileOrEnsemble, ax: Axes | None = None) -> Axes:
    """Plot a profile's tap powers over delay, and its coefficients on a second scale.

    That scale shows the magnitude of each coefficient, and the share `1 / (1 + xpr)` of power that
    changes its polarisation. An ensemble is shown as the distribution of its delay spreads.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`.
        ax: The Matplotlib axes to draw on. By default new ones, which need no display.

    Returns:
        The axes.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EVA", r_rx=cdp.decay(0.9, 0.1))
        >>> cdp.plots.profile(profile).figure.savefig("profile.png")
    """
    if isinstance(profile, Ensemble):
        return _members(profile, ax)
    p = require_profile("profile", profile)
    ax = _axes(ax, "Delay (ns)", "Tap power (dB)")
    used = p.powers > 0
    delays = p.delays[used] * 1e9
    powers = 10 * np.log10(p.powers[used])
    rician = p.k_factor[used] > 0
    floor = 10 * np.floor(powers.min() / 10 - 0.2)
    ax.vlines(delays, floor, powers, color="0.6", linewidth=1)
    entries = [(ax.plot(delays, powers, "o", color="0.25", markersize=4)[0], "power")]
    if rician.any():
        marks = ax.plot(delays[rician], powers[rician], "*", color="C3", markersize=11)
        entries.append((marks[0], "Rician"))
    ax.set_ylim(floor, powers.max() + 2)
    right = ax.twinx()
    right.set(ylabel="Correlation magnitude |r| (linear)", ylim=(-0.03, 1.05))
    for name in ("r_tx", "r_rx", *taps_of(p).panel_fields_in_use):
        values, label = np.abs(getattr(p, name)[used]), f"|{name}|"
        if name == "xpr":
            values, label = 1 / (1 + values), "1 / (1 + xpr)"
        entries.append((right.plot(delays, values, _MARKS[name], fillstyle="none")[0], label))
    _legend(ax, entries, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def capacity(result: SweepResult, ax: Axes | None = None) -> Axes:
    """Plot the ergodic and the outage capacity over SNR, with their intervals as bands.

    Args:
        result: What `sweep` returned.
        ax: The Matplotlib axes to draw on. By default new ones, which need no display.

    Returns:
        The axes.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> cdp.plots.capacity(result).figure.savefig("capacity.png")
    """
    ax, entries = _axes(ax, _SNR, _CAPACITY), []
    columns = [f"{k}_capacity{end}" for k in ("ergodic", "outage") for end in ("", "_low", "_high")]
    for label, snr, *values in _curves(result, *columns):
        (line,) = ax.plot(snr, values[0], "o-", markersize=4)
        ax.plot(snr, values[3], ".--", color=line.get_color())
        for low, high in (values[1:3], values[4:6]):
            ax.fill_between(snr, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        entries.append((line, label))
    _title(ax, result)
    share = saved_settings(result)["outage"] * 100
    _legend(ax, [*entries, (ax.plot([], [], ".--", color="0.4")[0], f"{share:g}% outage")])
    return ax


def capacity_distribution(
    result: SweepResult, snr_db: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the cumulative distribution of capacity over the draws, at one SNR.

    Args:
        result: What `sweep` returned.
        snr_db: One of the sweep's SNRs, in decibels. By default the middle one.
        ax: The Matplotlib axes to draw on. By default new ones, which need no display.

    Returns:
        The axes.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> cdp.plots.capacity_distribution(result).figure.savefig("distribution.png")
    """
    ax, entries = _axes(ax, _CAPACITY, "Draws below (%)"), []
    for label, snr, percentiles in _curves(result, "capacity_percentiles"):
        wanted = snr[snr.size // 2] if snr_db is None else _checks.real_number("snr_db", snr_db)
        if not np.isclose(snr, wanted).any():
            raise ValueError(f"snr_db must be one of the sweep's {snr.tolist()}, got {snr_db}.")
        (line,) = ax.plot(percentiles[np.abs(snr - wanted).argmin()], np.arange(1, 100))
        entries.append((line, f"{label}, {wanted:g} dB"))
    ax.set_ylim(0, 100)
    _title(ax, result)
    _legend(ax, entries)
    return ax


_RATE_LABELS = {
    "ber": "Bit error rate (errors per bit)",
    "bler": "Block error rate",
    "outage_probability": "Outage probability",
}


def error_rate(result: SweepResult, ax: Axes | None = None, *, column: str | None = None) -> Axes:
    """Plot an error rate over SNR, with its intervals and any union bound.

    A point at which no error was seen is shown as an upper limit. One that fell short of the
    sweep's `relative_error` is crossed out. If its rate may be far too low, only its limits are
    shown.

    Args:
        result: What `sweep` or `sweep_link` returned.
        ax: The Matplotlib axes to draw on. By default new ones, which need no display.
        column: "ber", "bler" or "outage_probability". By default "bler" for a result of
            `sweep_link`, and otherwise "ber".

    Returns:
        The axes.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> cdp.plots.error_rate(result).figure.savefig("error_rate.png")
    """
    is_of_links, settings = _is_of_links(result), saved_settings(result)
    rates = rates_of(result)
    name: Any = next(iter(rates)) if column is None else _checks.choice("column", column, rates)
    if (needed := rates[name].needs) and settings.get(needed) is None:
        raise ValueError(f"result must come from a sweep with a {needed}, got {needed}=None.")
    has_target = settings.get("relative_error") or settings.get("target_bler")
    curves = _curves(result, name, f"{name}_low", f"{name}_high", rates[name].converged)
    order, is_doubtful = np.argsort(result.snr_db), doubtful(result, name)
    ax, entries = _axes(ax, "SNR (dB)" if is_of_links else _SNR, _RATE_LABELS[name]), []
    bottom = ax.get_ylim()[0] if ax.lines and ax.get_yscale() == "log" else 1.0
    ax.set_yscale("log")
    marks, least = {}, 1.0
    for index, (label, snr, rate, low, high, is_converged) in enumerate(curves):
        unsure = is_doubtful[index, order] & (rate > 0)
        seen, unseen = (rate > 0) & ~unsure, rate == 0  # The others were not run.
        (line,) = ax.plot(snr[seen], rate[seen], "o-", markersize=4)
        reach, color = np.array([rate - low, high - rate])[:, seen], line.get_color()
        if seen.any():
            ax.errorbar(snr[seen], rate[seen], reach, fmt="none", color=color, capsize=3)
        ax.plot(snr[unseen], high[unseen], "v", color=color, fillstyle="none")
        if unsure.any():
            ax.vlines(snr[unsure], low[unsure], high[unsure], color, "dashed", linewidth=1)
            ax.plot(np.tile(snr[unsure], 2), np.r_[low[unsure], high[unsure]], "_", color=color)
            marks["limits only"] = "_--", "0.4"
        if name == "ber" and not is_of_links:
            bound = result["ber_union_bound"][index, order]
            ax.plot(snr, bound, ":", color=color)
            if np.isfinite(bound).any():
                marks["union bound"] = ":", "0.4"
        if unseen.any():
            marks["upper limit (no errors)"] = "v", "0.4"
        if has_target:
            ax.plot(snr[seen & ~is_converged], rate[seen & ~is_converged], "kx", markersize=8)
            if (seen & ~is_converged).any():
                marks["fell short"] = "x", "k"
        entries.append((line, label))
        least = min([least, *rate[seen], *high[unseen | unsure], *low[unsure & (low > 0)]])
    earlier = ax.get_legend()
    shown = [] if earlier is None else [text.get_text() for text in earlier.get_texts()]
    for label, (style, color) in ((key, x) for key, x in marks.items() if key not in shown):
        entries.append((ax.plot([], [], style, color=color, fillstyle="none")[0], label))
    ax.set_ylim(min(least / 20, bottom), 1)
    if not is_of_links:
        _title(ax, result)
    _legend(ax, entries)
    return ax


def fit(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the ergodic capacity of a fitted profile against that of the data it came from.

    Args:
        fit: What one of the fits returned.
        ax: The Matplotlib axes to draw on. By default new ones, which need no display.

    Returns:
        The axes.

    Examples:
        >>> import cdp_channel as cdp
        >>> fit = cdp.fit_corr_mats([[1, 0.3], [0.3, 1]], [[1, 0.9], [0.9, 1]])
        >>> cdp.plots.fit(fit).figure.savefig("fit.png")
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be a Fit, got {_checks.brief(fit)}.")
    ax = _axes(ax, _SNR, _CAPACITY)
    source = ax.plot(fit.snr_db, fit.source_capacity, "o", color="0.2", fillstyle="none")
    model = ax.plot(fit.snr_db, fit.model_capacity, color="C0" if fit.ok else "C3")
    _legend(ax, [(source[0], "source"), (model[0], "fitted profile")])
    title = f"Capacity off by {fit.capacity_error:.1%}, covariance by {fit.covariance_error:.0%}"
    ax.set_title(title if fit.ok else f"{title}\nNot to be trusted", color="k" if fit.ok else "C3")
    return ax
