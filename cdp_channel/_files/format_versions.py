"""The checks of every stored format: its name, its version, and the types of its fields."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from .. import _checks

Described = TypeVar("Described")


def require_version(what: str, version: Any, newest: int) -> None:
    """Refuse stored data that a later release wrote. `what` starts the message."""
    version = _checks.whole_number("The format version", version)
    if version > newest:
        raise ValueError(
            f"{what} has the format version {_checks.brief(version)}, which is newer than version "
            f"{newest} that this release reads. Upgrade cdp-channel."
        )


def without_version(what: str, config: Mapping[str, Any], newest: int) -> dict[str, Any]:
    """The configuration of a layer or channel as constructor arguments, its version checked."""
    arguments = dict(config)
    require_version(what, arguments.pop("format_version", 1), newest)
    return arguments


def require_format(document: Any, name: str, newest: int) -> None:
    """Refuse a JSON document of another format, or of a later version."""
    found = document.get("format") if isinstance(document, Mapping) else None
    if found != name:
        raise ValueError(f'"format" must be "{name}", got {_checks.brief(found)}.')
    require_version("It", document.get("version"), newest)


def checked_as(kind: type[Described], document: Any) -> Described:
    """JSON data as the type that describes it. An error names the field, as in `$.taps[0]`."""
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise ValueError(f"{error}.") from None
