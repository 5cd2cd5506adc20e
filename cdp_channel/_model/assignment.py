"""What happens when a user assigns to an argument of a channel or a layer that is already made.

Compiled functions would not see a new value. So it is refused, and only the value that the
argument already has may be stored, as subclasses of Sionna's classes often do.
"""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from .. import _checks
from . import keywords
from .panel import Panel, as_panel

# For these, None stands for a value that is worked out.
_DERIVED = ("num_rx_ant", "num_tx_ant", "los_angle_of_arrival", "precision", "device")


def is_same_value(name: str, given: Any, present: Any) -> bool:
    if given is present or (given is None and name in _DERIVED):
        return True
    if given is None or present is None:
        return False
    try:
        if isinstance(present, Panel):
            return bool(as_panel(name, given) == present)
        if isinstance(present, str):
            return str(given) == present
        if isinstance(present, int) and isinstance(given, int):
            return given == present
        new, old = (_checks.numeric(name, x, allow_complex=True) for x in (given, present))
        return bool(np.allclose(new, old, rtol=_checks.ROUNDING, atol=0))
    except (TypeError, ValueError):
        return type(given) is type(present) and not hasattr(given, "shape") and given == present


def refusal(name: str, owner: Any) -> AttributeError:
    return AttributeError(
        f"{name} cannot be assigned, as compiled functions would not see it. "
        f"Make a new {type(owner).__name__}."
    )


def assigned_early(owner: Any) -> dict[str, Any]:
    """What a subclass has set before the constructor ran, also for an argument in its own body."""
    names = "seed", *keywords.NAMES
    found = {name: inspect.getattr_static(type(owner), name, None) for name in names}
    plain = {name: x for name, x in found.items() if x is not None and not hasattr(x, "__get__")}
    return {**plain, **vars(owner)}
