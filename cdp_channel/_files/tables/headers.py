"""What the header of a tap table says each column holds."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from ... import _checks

DELAY_EXPONENTS = {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12}
SPREADS = "delay spreads"  # The unit of a normalised delay.

_UNIT_SPELLINGS = {
    **{
        spelling: short + "s"
        for short, long in {"": "", "m": "milli", "u": "micro", "n": "nano", "p": "pico"}.items()
        for spelling in (
            f"{short}s",
            f"{short}sec",
            f"{long}sec",
            f"{long}second",
            f"{long}seconds",
        )
    },
    **dict.fromkeys(("db", "dbr", "dbc", "dbm", "decibel", "decibels"), "db"),
    **dict.fromkeys(("lin", "linear"), "linear"),
    **dict.fromkeys(("re", "real"), "real"),
    **dict.fromkeys(("im", "imag", "imaginary"), "imag"),
    "": "",
}
_ADJECTIVES = "(?:tap|path|excess|relative|rel|average|avg|mean|normali[sz]ed|norm|scaled)*"
_COEFFICIENT = "(?:r|rho|corr|correlation)"
_VERTICAL = "(?:vertical|vert|v)"
# For each field, its names and its units.
_FIELDS = {
    "delays": (f"{_ADJECTIVES}(?:delays?|tau)", set(DELAY_EXPONENTS)),
    "powers": (f"{_ADJECTIVES}(?:powers?|pwr|gains?)", {"db", "linear"}),
    "r_tx": (f"{_COEFFICIENT}tx|tx{_COEFFICIENT}", {"real", "imag", "linear"}),
    "r_rx": (f"{_COEFFICIENT}rx|rx{_COEFFICIENT}", {"real", "imag", "linear"}),
    **{
        f"r_{side}_vertical": (
            f"(?:{_COEFFICIENT}{side}|{side}{_COEFFICIENT}){_VERTICAL}"
            f"|{_VERTICAL}(?:{_COEFFICIENT}{side}|{side}{_COEFFICIENT})",
            {"real", "imag", "linear"},
        )
        for side in ("tx", "rx")
    },
    "xpr": ("xpr|crosspol(?:ari[sz]ation|ar)?(?:power)?ratio", {"db", "linear"}),
    "k_factor": ("(?:rician|ricean|rice)?k(?:factor)?", {"db", "linear"}),
}
_RESEMBLES = {
    "xpr": "xpr|xpd|crosspol",
    "r_tx_vertical": "vertical",
    "delays": "delay",
    "powers": "power",
    "r_tx": f"^{_COEFFICIENT}$|corr[et]|corr$|^(?:r|rho)t(?:x|$)|^txr|^rxt|^tx$",
    "r_rx": "^(?:r|rho|corr)r(?:x|$)|^rxr|^rx$",
    "k_factor": "kfac|rician|ricean",
}


@dataclass(frozen=True)
class Column:
    """`unit` is empty if the header gives none, and None if it cannot be understood."""

    index: int
    title: str
    field: str
    unit: str | None

    def __str__(self) -> str:
        return f"column {_checks.brief(self.title)}"


def letters(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower()
    for symbol, name in (("\u03bc", "u"), ("\u03c4", "tau"), ("\u03c1", "rho")):
        text = text.replace(symbol, name)
    # A character that was lost in decoding stays, so that "?s" is never read as seconds.
    return re.sub(r"[\s_\-\u2010-\u2015\u2212()\[\]{}/.,:#*`$'\"\u200b\ufeff]", "", text)


def unit_of(text: str) -> str | None:
    return _UNIT_SPELLINGS.get(letters(text).removeprefix("in"))


def classify(index: int, title: str) -> Column | None:
    """The column that a header cell announces, or None if it is an extra one."""
    text = letters(title[:200])
    # In "delays" the s is a plural, and in "delay_s" or "Delay (s)" it is the unit.
    plural = re.search(r"(?:delay|power|gain)s", title.lower()) is not None
    for field, (names, units) in _FIELDS.items():
        pattern = names.replace("s?", "s" if plural else "")
        match = re.fullmatch(f"(?:{pattern})(?:in)?({'|'.join(_UNIT_SPELLINGS)})", text)
        if match and field == "delays" and not match[1] and re.search("norm|scaled", text):
            return Column(index, title.strip(), field, SPREADS)
        if match and _UNIT_SPELLINGS[match[1]] in {"", *units}:
            return Column(index, title.strip(), field, _UNIT_SPELLINGS[match[1]])
    for field, pattern in _RESEMBLES.items():
        if re.search(pattern, text):
            return Column(index, title.strip(), field, None)
    return None


def header_of(cells: list[str]) -> list[Column]:
    """The columns of a row that names both a delay and a power, or else nothing."""
    columns = [c for c in (classify(i, cell) for i, cell in enumerate(cells) if cell) if c]
    return columns if {"delays", "powers"} <= {c.field for c in columns} else []


def chosen_columns(columns: list[Column]) -> list[Column]:
    """The columns to read. Anything that could be read in two ways is refused."""
    examples = {
        "delays": "delay_ns or 'Delay (µs)'",
        "powers": "power_db or power_linear",
        "k_factor": "k_factor_db or k_factor_linear",
        "xpr": "xpr_db or xpr_linear",
        "r_tx_vertical": "r_tx_vertical or r_rx_vertical",
    }
    understood = [c for c in columns if c.unit is not None]
    fields = {c.field for c in understood}
    for column in columns:
        needed = {column.field.replace("r_rx", "r_tx"), column.field.replace("r_tx", "r_rx")}
        partial = column.field.startswith("r_") and re.search(
            "phase|ang|arg|deg|rad", column.title.lower()
        )
        if column.unit is None and (partial or not needed <= fields):
            raise ValueError(
                f"{column} is not clear. Name it like {examples.get(column.field, 'r_tx or r_rx')},"
                " or unlike that if it is to be ignored."
            )
    for field in fields:
        same = [c for c in understood if c.field == field]
        units = sorted(str(c.unit) for c in same)
        if len(same) > 1 and units not in (["imag", "real"], ["db", "linear"]):
            raise ValueError(f"{same[0]} and {same[1]} both give {field}. Keep one of them.")
        if units == ["imag"]:
            raise ValueError(f"{same[0]} needs a column {field}_real beside it.")
    return understood
