"""Saving and loading profiles."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from .. import _checks
from .._model.profile import (
    CorrelationDelayProfile,
    require_profile,
    sums_to_one,
    with_nominal_spread,
)
from . import access
from .document import FORMAT, VERSION, from_document, saved_fields, to_document, version_of
from .table import read_table
from .text import Grid, decode, text_grids, workbook_grids

MAX_BYTES = 2**28
MAX_TABLE_BYTES = 2**23
SAVED_SUFFIXES = (".json", ".csv")
_TITLES = {
    "delays": "delay_s",
    "powers": "power_linear",
    "k_factor": "k_factor_linear",
    "xpr": "xpr_linear",
}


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

    if profile.antennas:
        raise ValueError("A profile that carries matrices must be saved as .json, got .csv.")
    fields = saved_fields(version_of(profile))
    # The first line has no delimiter in it, so that it survives a spreadsheet.
    first = f"# {FORMAT} version {version_of(profile)}"
    if not sums_to_one(profile.powers):
        first += " normalize=no"
    if profile._nominal_spread is not None:
        first += f" nominal_delay_spread_s={profile._nominal_spread!r}"
    rows = zip(*(getattr(profile, field).tolist() for field in fields), strict=True)
    header = ",".join(_TITLES.get(field, field) for field in fields)
    return "\n".join([first, header, *(",".join(map(cell, row)) for row in rows)]) + "\n"


def save_profile(profile: CorrelationDelayProfile, path: str | os.PathLike[str]) -> None:
    """Write a profile without loss to a `.json` or `.csv` file, which is replaced in one step."""
    profile, file = require_profile("profile", profile), access.as_path("path", path)
    write = _as_json if access.suffix(file, SAVED_SUFFIXES) == ".json" else _as_csv
    data = write(profile).encode()
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"A profile's file must be at most {MAX_BYTES:,} bytes, got {len(data):,}."
        )
    access.write_atomically(file, data)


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


def _is_large_format(file: Path) -> bool:
    """Whether a file starts as those do that may hold matrices."""
    access.require_file(file)
    with file.open("rb") as stream:
        return re.match(rb"(\xef\xbb\xbf)?\s*\{", stream.read(256)) is not None


def load_profile(path: str | os.PathLike[str]) -> CorrelationDelayProfile:
    """Read a profile from JSON of at most 256 MiB, or a tap table in CSV, text or xlsx of 8 MiB.

    A table needs a delay and a power column, such as `delay_ns` and `power_db`, and may have
    one for any other field. Anything ambiguous raises a ValueError that names its place.
    """
    file = access.as_path("path", path)
    with access.naming(file):
        data = access.read_limited(file, MAX_BYTES if _is_large_format(file) else MAX_TABLE_BYTES)
        if data.startswith(b"PK\x03\x04"):
            return _from_grids(workbook_grids(data))
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
        text = decode(data)
        if file.suffix.lower() == ".json" or text.lstrip().startswith("{"):
            return from_document(access.parse_json(text))
        return _from_grids(text_grids(text))
