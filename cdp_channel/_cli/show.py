"""`cdp-channel show`."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial

import numpy as np

from .._files.document import to_document
from .._files.profiles import save_profile
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.profile import CorrelationDelayProfile, taps_of
from . import shared

_BAR_DB = 40
_MEMBERS = 20


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf


def tap_table(profile: CorrelationDelayProfile) -> str:
    """The taps, each with a bar for its power."""
    extra = taps_of(profile).panel_fields_in_use
    names = ["r_tx", "r_rx", *(name for name in extra if name != "xpr")]
    columns = {
        f"{'delay ns':>10}": [f"{delay * 1e9:.2f}" for delay in profile.delays],
        f"{'power dB':>9}": [f"{_decibels(power):.2f}" for power in profile.powers],
        **{f"{n:>14}": [f"{r:.3f}" for r in getattr(profile, n).tolist()] for n in names},
        **({" XPR dB": [f"{_decibels(x):.1f}" for x in profile.xpr]} if "xpr" in extra else {}),
        f"{'K linear':>9}": [f"{k:.4g}" for k in profile.k_factor],
    }
    title = f"{profile.num_taps} tap(s), rms delay spread {profile.rms_delay_spread * 1e9:.4g} ns"
    if (matrices := taps_of(profile).matrices) is not None:
        columns["rank"] = [str(factor.shape[1]) for factor in matrices.factors]
        title += ", with matrices for {}×{} antennas".format(*matrices.antennas)
    lines = [title, f"{' '.join(columns)}  power"]
    for power, *cells in zip(profile.powers / profile.powers.max(), *columns.values(), strict=True):
        bar = "#" * math.ceil(max(_decibels(power) + _BAR_DB, 0) / 2)
        lines.append(f"{' '.join(map(str.rjust, cells, map(len, columns)))}  {bar}")
    return "\n".join(lines)


def member_table(ensemble: Ensemble) -> str:
    """The likeliest members, one to a line."""
    weights = ensemble.weights
    shown = np.sort(np.argsort(-weights, kind="stable")[:_MEMBERS])
    lines = [
        repr(ensemble)[1:-1],
        f"{'member':>7} {'weight':>9} {'taps':>5} {'Rician':>6} {'rms ns':>9} "
        f"{'mean |r_tx|':>11} {'mean |r_rx|':>11}",
    ]
    for index in shown:
        p = ensemble.profiles[index]
        means = (np.average(np.abs(r), weights=p.powers) for r in (p.r_tx, p.r_rx))
        cells = ["paths" if taps_of(p).are_paths else f"{mean:.3f}" for mean in means]
        lines.append(
            f"{index:7} {weights[index]:9.4g} {p.num_taps:5} {np.count_nonzero(p.k_factor):6} "
            f"{p.rms_delay_spread * 1e9:9.2f} {cells[0]:>11} {cells[1]:>11}"
        )
    if rest := weights.size - shown.size:
        lines.append(f"and {rest:,} more, of weight {np.delete(weights, shown).sum():.4g} in all")
    return "\n".join(lines)


def table_of(profile: ProfileOrEnsemble) -> str:
    return member_table(profile) if isinstance(profile, Ensemble) else tap_table(profile)


def run(options: Namespace) -> None:
    shared.check_outputs(options, [options.profile])
    (profile,) = shared.find_profiles([options.profile], options).values()
    if options.output:
        save_profile(profile, options.output)
    if options.plot is not None:
        from .. import plots

        shared.save_plots(options.plot, [partial(plots.profile, profile)])
    shared.report(options, table_of(profile), to_document(profile))
