"""Saved arguments of channels and layers from before release 0.5, which had other defaults.

Each is given the value that it then had, so that it draws as it did.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model import ensemble
from .._model.keywords import Keywords
from .._model.panel import Panel
from .._model.profile import taps_of

_OLD_TOLERANCE = 1e-4  # In single precision.
_SPEEDS = "min_speed", "max_speed", "max_doppler_frequency"


def with_old_tolerance(saved: Mapping[str, Any], is_double: bool) -> dict[str, Any]:
    fades = any(np.any(saved.get(name) or 0) for name in _SPEEDS)
    return {"doppler_tolerance": _OLD_TOLERANCE, **saved} if fades and not is_double else {**saved}


def with_rows_of_antennas(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """An end without a panel was one row of one slant, even for a profile of panels."""
    found = dict(arguments)
    given = Keywords(**{name: x for name, x in found.items() if name in vars(Keywords())})
    profiles = np.array(found["profile"], object)
    fields = {
        x
        for each in profiles.flat
        for one in ensemble.members(each)
        for x in taps_of(one).panel_fields_in_use
    }
    if not fields or given.spatial_corr_mat is not None:
        return found
    for side in ("rx", "tx"):
        if any(found.get(name) is not None for name in (f"{side}_array", f"{side}_corr_mat")):
            continue
        if size := found.get(f"num_{side}_ant"):
            found[f"{side}_array"] = Panel(num_cols=size)
        elif (vertical := f"r_{side}_vertical") in fields:  # A layer counts them from its input.
            flat = np.frompyfunc(lambda each, name: each.replace(**{name: 0}), 2, 1)
            found["profile"] = np.array(flat(profiles, vertical), object).tolist()
    return found
