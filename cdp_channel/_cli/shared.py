"""What the commands share: finding profiles, and guarding and writing outputs."""

from __future__ import annotations

import io
import json
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import _checks
from .._files import access
from .._files.profiles import SAVED_SUFFIXES, read_profile
from .._model import by_name, standards
from .._model.decay import decay
from .._model.ensemble import ProfileOrEnsemble
from .._model.panel import Panel
from .._model.profile import CorrelationDelayProfile
from .._model.taps import COEFFICIENTS

DEFAULT_ANTENNAS = 4, 4
_TAKERS = {"delay_spread": "TDL-A to E", "k_factor_db": "TDL-D and E", "direction": "'EVA70 High'"}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _as_its_standard_says(
    profile: CorrelationDelayProfile,
    name: str,
    test: standards.ConformanceName,
    is_changed: bool,
    options: Namespace,
) -> CorrelationDelayProfile:
    """With the matrices that the name implies, unless the options give the correlation."""
    if is_changed or getattr(options, "rx_array", None) or getattr(options, "tx_array", None):
        if test.level is None:
            return profile
        raise ValueError(
            f"The level in {name!r} sets the correlation, and conflicts with --r-tx, --r-rx, --xpr "
            "and panels."
        )
    is_test = test.level is not None or test.doppler_frequency is not None
    if not is_test and options.command == "show" and options.antennas is None:
        return profile
    antennas, ray = options.antennas or DEFAULT_ANTENNAS, None
    if is_test and standards.has_ray(test.profile):
        way_on = (
            "Choose those with --antennas, or pass los_matrix to CDPChannel.standard in Python."
        )
        ray = by_name.static_matrix(name, antennas, way_on)
    return by_name.correlated(profile, test, antennas, options.direction, ray, "--direction")


def find_profiles(names: list[str], options: Namespace) -> dict[str, ProfileOrEnsemble]:
    """The profiles that these files or standard names stand for, with the options applied."""
    if len(set(names)) < len(names):
        raise ValueError(f"Each profile must be named once, got {_checks.brief(names)}.")
    changes: dict[str, Any] = {
        key: decay(*ends) if len(ends) > 1 else ends[0]
        for key in COEFFICIENTS
        if (ends := getattr(options, key)) is not None
    }
    if options.xpr is not None:
        changes["xpr"] = options.xpr
    profiles, used = {}, set[str]()
    for name in names:
        test = None if Path(name).exists() else standards.conformance_name(name)
        standard_name = None if test is None else test.profile
        if standard_name is None and (Path(name).exists() or Path(name).suffix):
            profile, scaled = read_profile(Path(name), options.delay_spread)
            if scaled:
                used.add("delay_spread")
        elif standard_name is None:
            raise ValueError(
                f"{name!r} is neither a file nor one of {', '.join(standards.names())}."
            )
        else:
            given = {}
            if standards.is_scalable(standard_name):
                if options.delay_spread is None:
                    raise ValueError(f"{name} needs --delay-spread, such as 100ns.")
                given["delay_spread"] = options.delay_spread
            if standards.has_ray(standard_name):
                given["k_factor_db"] = options.k_factor_db
            profile, used = (
                CorrelationDelayProfile.standard(standard_name, **given),
                used | set(given),
            )
            assert test is not None
            profile = _as_its_standard_says(profile, name, test, bool(changes), options)
            if test.level is not None:
                used.add("direction")
        profiles[name] = profile.replace(**changes)
    for key, takers in _TAKERS.items():
        if getattr(options, key) is not None and key not in used:
            raise ValueError(
                f"--{key.replace('_', '-')} is for profiles such as {takers}, and conflicts with "
                f"{', '.join(names)}."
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


def save_plots(name: str, drawers: Sequence[Callable[..., Any]]) -> None:
    """Call each of `drawers` with an `ax` of its own, and save those side by side."""
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    figure = Figure(figsize=(1.5 + 5 * len(drawers), 4.4), layout="constrained")
    for index, draw in enumerate(drawers):
        draw(ax=figure.add_subplot(1, len(drawers), index + 1))
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=120)
    access.write_atomically(Path(name), picture.getvalue())


def report(options: Namespace, text: Any, document: Any) -> None:
    print(json.dumps(document, allow_nan=False) if options.json else text)
