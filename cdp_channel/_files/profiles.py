"""Saving and loading profiles."""

from __future__ import annotations

import json
import os
import re

from .. import _checks
from .._model.profile import (
    FIELDS,
    CorrelationDelayProfile,
    require_profile,
    sums_to_one,
    with_nominal_spread,
)
from . import access
from .document import FORMAT, VERSION, from_document, to_document
from .table import read_table
from .text import Grid, decode, text_grids, workbook_grids

MAX_BYTES = 2**23
SAVED_SUFFIXES = (".json", ".csv")


def _as_json(profile: CorrelationDelayProfile) -> str:
    document = to_document(profile)
    taps = ",\n".join(f"    {json.dumps(tap)}" for tap in document.pop("taps"))
    head = "".join(
        f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in document.items()
    )
    return f'{{\n{head}  "taps": [\n{taps}\n  ]\n}}\n'


def _as_csv(profile: CorrelationDelayProfile) -> str:
    def cell(value: complex) -> str:
        return f"{value.real!r}{value.imag:+}j" if value.imag else repr(value.real)

    # The first line has no delimiter in it, so that it survives a spreadsheet.
    first = f"# {FORMAT} version {VERSION}"
    if not sums_to_one(profile.powers):
        first += " normalize=no"
    if profile._nominal_spread is not None:
        first += f" nominal_delay_spread_s={profile._nominal_spread!r}"
    rows = zip(*(getattr(profile, field).tolist() for field in FIELDS), strict=True)
    header = "delay_s,power_linear,r_tx,r_rx,k_factor_linear"
    return "\n".join([first, header, *(",".join(map(cell, row)) for row in rows)]) + "\n"


def save_profile(profile: CorrelationDelayProfile, path: str | os.PathLike[str]) -> None:
    """Write a profile without loss to a `.json` or `.csv` file, which is replaced in one step."""
    profile, file = require_profile("profile", profile), access.as_path("path", path)
    write = _as_json if access.suffix(file, SAVED_SUFFIXES) == ".json" else _as_csv
    access.write_atomically(file, write(profile).encode())


def _own_first_line(grids: list[Grid]) -> str:
    """The line that `save_profile` puts above a table, with its version checked."""
    lines = (" ".join(cells) for grid in grids for _, cells in grid.rows[:20])
    line = next((line for line in lines if f"{FORMAT} version" in line), "")
    if line:
        version = re.search(r"version (\d{1,9})(?![\d.])", line)
        _checks.format_version("It", int(version[1]) if version else line, VERSION)
    return line


def _from_grids(grids: list[Grid]) -> CorrelationDelayProfile:
    first = _own_first_line(grids)
    profile = CorrelationDelayProfile(**read_table(grids), normalize="normalize=no" not in first)
    spread = re.search(r"nominal_delay_spread_s=([\d.e+-]+)", first)
    return with_nominal_spread(profile, float(spread[1]) if spread else None)


def load_profile(path: str | os.PathLike[str]) -> CorrelationDelayProfile:
    """Read a profile from JSON, or from a tap table in CSV, plain text or xlsx, of at most 8 MiB.

    A table needs a delay and a power column, such as `delay_ns` and `power_db`, and may have
    `r_tx`, `r_rx` and `k_factor`. Anything ambiguous raises a ValueError that names its place.
    """
    file = access.as_path("path", path)
    with access.naming(file):
        data = access.read_limited(file, MAX_BYTES)
        if data.startswith(b"PK\x03\x04"):
            return _from_grids(workbook_grids(data))
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
        text = decode(data)
        if file.suffix.lower() == ".json" or text.lstrip().startswith("{"):
            return from_document(access.parse_json(text))
        return _from_grids(text_grids(text))
