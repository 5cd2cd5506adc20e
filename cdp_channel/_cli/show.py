"""`cdp-channel show`."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial

from .._files.document import to_document
from .._files.profiles import save_profile
from .._model.profile import FIELDS, CorrelationDelayProfile
from . import shared

_BAR_DB = 40


def tap_table(profile: CorrelationDelayProfile) -> str:
    """The taps, each with a bar for its power."""
    lines = [
        f"{profile.num_taps} tap(s), rms delay spread {profile.rms_delay_spread * 1e9:.4g} ns",
        f"{'delay ns':>10} {'power dB':>9} {'r_tx':>14} {'r_rx':>14} {'K linear':>9}  power",
    ]
    top = 10 * math.log10(profile.powers.max())
    for delay, power, *pair, k in zip(*(getattr(profile, f).tolist() for f in FIELDS), strict=True):
        level = 10 * math.log10(power) if power else -math.inf
        bar = "#" * math.ceil(max(level - top + _BAR_DB, 0) / 2)
        r_tx, r_rx = (f"{r:.3f}" for r in pair)
        lines.append(f"{delay * 1e9:10.2f} {level:9.2f} {r_tx:>14} {r_rx:>14} {k:9.4g}  {bar}")
    return "\n".join(lines)


def run(options: Namespace) -> None:
    shared.check_outputs(options, [options.profile])
    (profile,) = shared.find_profiles([options.profile], options).values()
    if options.output:
        save_profile(profile, options.output)
    shared.save_plots(options.plot, lambda plots: [partial(plots.profile, profile)])
    shared.report(options, tap_table(profile), to_document(profile))
