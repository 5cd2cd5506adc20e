"""The package's public names and their members, found by looking at the package."""

import dataclasses
import inspect

import cdp_channel as cdp
from cdp_channel import layers, plots


def public_objects():
    """Each public function and class, by the name that the manual gives it."""
    names = [name for name in dir(cdp) if name not in ("layers", "plots", "__version__")]
    found = {f"cdp.{name}": getattr(cdp, name) for name in names}
    found |= {f"layers.{name}": getattr(layers, name) for name in layers.__all__}
    return found | {f"plots.{name}": getattr(plots, name) for name in plots.__all__}


def unnamed_classes():
    """Users hold tracks and channels with rare fades, though they never name their classes."""
    from cdp_channel._sionna import rare, track

    return [track.ContinuousChannel, rare.RareFades]


def own_members(kind):
    """The public methods and properties that this package gives a class, and its fields."""
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("cdp_channel"):
            members |= {name: inspect.getattr_static(kind, name) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        members |= {field.name: field for field in dataclasses.fields(kind)}
    return {name: member for name, member in members.items() if not name.startswith("_")}
