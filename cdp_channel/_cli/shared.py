"""What the commands share: finding profiles, and guarding and writing outputs."""

from __future__ import annotations

import io
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _checks
from .._files import access
from .._files.profiles import SAVED_SUFFIXES, load_profile
from .._model import standards
from .._model.decay import decay
from .._model.ensemble import Drawable
from .._model.panel import Panel
from .._model.profile import COEFFICIENTS, CorrelationDelayProfile

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def find_profiles(names: list[str], options: Namespace) -> dict[str, Drawable]:
    """The profiles that these files or standard names stand for, with the options applied."""
    if len(set(names)) < len(names):
        raise ValueError(f"Each profile must be named once, got {_checks.brief(names)}.")
    standard = {name.lower(): name for name in standards.names()}
    changes = {
        key: decay(*ends) if len(ends) > 1 else ends[0]
        for key in COEFFICIENTS
        if (ends := getattr(options, key)) is not None
    }
    changes |= {} if options.xpr is None else {"xpr": options.xpr}
    profiles, scaled = {}, False
    for name in names:
        if Path(name).exists() or (name.lower() not in standard and Path(name).suffix):
            profile = load_profile(name)
        elif name.lower() not in standard:
            raise ValueError(
                f"{name!r} is neither a file nor one of {', '.join(standards.names())}."
            )
        elif standards.is_scalable(standard[name.lower()]):
            if options.delay_spread is None:
                raise ValueError(f"{name} needs --delay-spread, such as 100ns.")
            profile, scaled = CorrelationDelayProfile.standard(name, options.delay_spread), True
        else:
            profile = CorrelationDelayProfile.standard(name)
        profiles[name] = profile.replace(**changes)
    if options.delay_spread is not None and not scaled:
        raise ValueError(
            f"--delay-spread is for TDL-A to E, and conflicts with {', '.join(names)}."
        )
    return profiles


def find_arrays(options: Namespace) -> dict[str, Panel]:
    """The panels that were given, as keywords."""
    given = {name: getattr(options, name) for name in ("rx_array", "tx_array")}
    return {name: Panel(*value) for name, value in given.items() if value is not None}


def check_outputs(options: Namespace, inputs: list[str]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = [Path(name).resolve() for name in inputs]
    for flag, suffixes in (("output", SAVED_SUFFIXES), ("plot", _PICTURES), ("checkpoint", ())):
        if (name := getattr(options, flag, None)) is None:
            continue
        path = Path(name)
        if suffixes:
            access.suffix(path, suffixes)
        access.require_writable(path)
        if path.resolve() in taken:
            raise ValueError(
                f"--{flag} must not be a file that this command also uses, got {name!r}."
            )
        taken.append(path.resolve())


def save_plots(name: str | None, panels: Callable[[Any], list[Callable[..., Any]]]) -> None:
    """Draw side by side what `panels(plots)` lists, if a file is named."""
    if name is None:
        return
    from matplotlib.figure import Figure

    from .. import plots

    drawers, picture = panels(plots), io.BytesIO()
    figure = Figure(figsize=(1.5 + 5 * len(drawers), 4.4), layout="constrained")
    for index, draw in enumerate(drawers):
        draw(ax=figure.add_subplot(1, len(drawers), index + 1))
    figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=120)
    access.write_atomically(Path(name), picture.getvalue())


def report(options: Namespace, text: Any, document: Any) -> None:
    print(json.dumps(document, allow_nan=False) if options.json else text)
