"""The result of a sweep, and its files."""

from __future__ import annotations

import copy
import csv
import io
import json
import os
import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.format_versions import require_format
from . import columns, table, upgrades
from .engine import store
from .statistics import crossing

SUFFIXES = (".json", ".csv")
_MAX_BYTES = 2**29
_COARSE_DB = 0.5  # `snr_at` warns if the grid alone leaves it this uncertain.


ColumnName = Literal[
    "snr_db", "draws", "bits", "bit_errors", "over_budget", "capacity_percentiles",
    "ergodic_capacity", "ergodic_capacity_low", "ergodic_capacity_high",
    "outage_capacity", "outage_capacity_low", "outage_capacity_high",
    "ber", "ber_low", "ber_high", "ber_is_upper_limit", "ber_union_bound",
    "ber_method", "ber_converged", "ber_note", "aimed_draws", "outage_converged", "outage_note",
    "outage_probability", "outage_probability_low", "outage_probability_high",
    "bler", "bler_low", "bler_high", "examples", "method", "converged", "note", "unseen_limit",
    "cause", "fades",
]  # fmt: skip


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no reader for a comment."""
    # A spreadsheet may split a line at semicolons, whatever the quotes, and so start a cell there.
    return re.sub(r"""(^|[;,])(?=[\s"]*[-=+@#])""", r"\1'", _checks.printable(name))


class SweepResult:
    """Curves over SNR with their confidence intervals, as `sweep` and `sweep_link` return them.

    Printing it gives a table. `result[column]` is an array [curves, SNRs]. From `sweep`, each
    profile is a curve, and the columns are:

    - `ergodic_capacity` and `outage_capacity` in bit/s/Hz, and `ber`, the bit error rate. With
      `_low` or `_high` added, each gives an end of its confidence interval.
    - `outage_probability`, likewise: the share of draws whose capacity is below `rate`.
      `outage_converged` says whether it met `relative_error`, and `outage_note` whether it may
      be far too low.
    - `draws`, `bits` and `bit_errors`: the plain draws, and what was counted in them.
    - `ber_is_upper_limit`: true where no error was seen, so that only `ber_high` has a meaning.
    - `ber_method`: "counting" or "importance sampling". `aimed_draws` are the draws of the second.
    - `ber_converged`: whether the point met `relative_error`, or without that `target_errors`.
    - `ber_note`: with `relative_error`, why a point fell short or had to be counted.
    - `ber_union_bound`: `mean_union_bound`, or NaN where that does not apply or takes too long.
    - `capacity_percentiles`: it has a last axis for 1 % to 99 %.
    - `over_budget`: the vectors whose tree search was cut short.

    From `sweep_link`, each link on each channel is a curve, and the columns are:

    - `bler` and `ber`, the block and the bit error rate, each also with `_low` and `_high`. They
      are NaN at an SNR that was not run for this curve.
    - `examples`: how many the point took. `method`: "counting" or "steering".
    - `converged`: whether the point met `relative_error`, or without that saw 100 examples fail.
    - `note`: why a point fell short or had to be counted.
    - `unseen_limit`: the highest rate of failures on ordinary fades that steering could have
      missed. The whole rate is at most `bler_high + unseen_limit`. It is 0 for a counted point.
    - `cause`: what makes a steered point fail, with shares, such as "receive antenna 0 is weak
      (62 %); the whole channel is weak (38 %)".
    - `fades`: "normalised" if the link passes `normalize_channel=True` to a block of this package,
      and "as drawn" if it does not. With Sionna's own blocks it is "not known".

    Where a note says that a rate may be far too low, the table and the plot show only its limits.

    Args:
        document: What `to_dict` returns. Use `sweep`, `sweep_link` or `load` to get a result.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> result["draws"]
        array([[2000, 2000]])
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document  # Users' pickles name this module and this attribute.

    @property
    def _layout(self) -> columns.Layout:
        return columns.layout_of(self._document)

    @property
    def _current(self) -> dict[str, Any]:
        """The document as this release would have written it."""
        return upgrades.upgraded_result(self._document)

    @property
    def names(self) -> list[str]:
        """The names of the curves, in the order of the first axis of each column."""
        return self._layout.names(self._document["settings"])

    @property
    def snr_db(self) -> Array:
        """The SNRs in decibels, in the order of the second axis of each column."""
        return np.array(self._layout.snr_db(self._document["settings"], self._document["points"]))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that give this result again.

        Pass them as `sweep(**settings)`, or as `sweep_link(make_link, channel, **settings)`.
        """
        return self._layout.arguments(self._current["settings"])

    def __getitem__(self, column: ColumnName) -> Array:
        """One quantity at all points.

        Args:
            column: Its name, such as "ber". The class lists them.

        Returns:
            An array [curves, SNRs].
        """
        layout = self._layout
        column = _checks.choice("column", column, layout.columns)
        return self._by_curve([layout.cell(row, column) for row in layout.grid(self._current)])

    def _by_curve(self, cells: list[Any]) -> Array:
        values = np.array(cells)
        return values.reshape(len(self.names), self.snr_db.size, *values.shape[1:])

    def _curves(self, ber: Any, bler: Any) -> tuple[list[crossing.Points], float]:
        """The curves of the one rate that is given, and that rate."""
        if (ber is None) == (bler is None):
            raise TypeError(f"Pass either ber or bler, got ber={ber} and bler={bler}.")
        name: Any = "ber" if bler is None else "bler"
        wanted = _checks.real_number(name, ber if bler is None else bler)
        if not 0 < wanted < 1:
            raise ValueError(f"{name} must lie between 0 and 1, such as 1e-6, got {wanted}.")
        rate = self._layout.rates.get(name)
        if rate is None or (rate.needs and not self._document["settings"][rate.needs]):
            raise ValueError(
                "The SNR at a ber needs a sweep with a modulation, got modulation=None."
                if name == "ber"
                else "The SNR at a bler needs a result of sweep_link, got one of sweep. Pass ber."
            )
        rates = (self[name + end] for end in ("", "_low", "_high"))
        curves = zip(*rates, doubtful(self, name), strict=True)
        return [crossing.Points.of(self.snr_db, *curve) for curve in curves], wanted

    def snr_at(self, ber: float | None = None, *, bler: float | None = None) -> Array:
        """The SNR at which each curve reaches an error rate.

        The difference between two curves is the decibels that one costs over the other. A curve
        is fitted to all its points near that rate, or interpolated if they are far apart. It is
        never drawn beyond them. Points with no errors are left out, and so are those whose rate
        may be far too low. It warns if the points are so far apart that the result may be more
        than 0.5 dB off.

        Args:
            ber: The bit error rate, between 0 and 1.
            bler: In its place the block error rate, for a result of `sweep_link`.

        Returns:
            Decibels, [curves]. NaN where the rate lies outside the curve.

        Examples:
            >>> import cdp_channel as cdp
            >>> free = cdp.CorrelationDelayProfile.standard("EPA")
            >>> link = {"num_rx_ant": 2, "num_tx_ant": 1, "relative_error": 0.05}
            >>> result = cdp.sweep([free, free.replace(r_rx=0.9)], [25, 30, 35, 40], **link)
            >>> result.snr_at(ber=1e-6).round()
            array([29., 33.])
        """
        curves, wanted = self._curves(ber, bler)
        found = [curve.crossing(wanted) for curve in curves]
        width_db = 2 * self._document["settings"].get("tolerance_db", 0.0)  # That was asked for.
        for name, curve, (snr_db, least, most) in zip(self.names, curves, found, strict=True):
            _, low, high = curve.without_noise().interpolated(wanted)
            low, high = max(low, least), min(high, most)
            if _COARSE_DB < max(snr_db - low, high - snr_db) < np.inf and high - low > width_db:
                _checks.warn(
                    f"The SNRs of this sweep are too far apart to say where {name!r} reaches "
                    f"{wanted:g}: it may be anywhere from {low:.1f} to {high:.1f} dB. Add points "
                    "there. snr_interval gives the whole interval."
                )
                break
        return np.array([each.snr_db for each in found])

    def snr_interval(
        self, ber: float | None = None, *, bler: float | None = None
    ) -> tuple[Array, Array]:
        """An interval for the SNR at which each curve reaches an error rate.

        It allows for the confidence interval of each point, and for how the curve may bend between
        two points. So it is wide if they are far apart.

        Args:
            ber: The bit error rate, between 0 and 1.
            bler: In its place the block error rate, for a result of `sweep_link`.

        Returns:
            The lower and the upper end in decibels, each [curves]. An end is infinite if no point
            of the curve lies surely beyond it.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> link = {"num_rx_ant": 2, "num_tx_ant": 1, "relative_error": 0.05}
            >>> low, high = cdp.sweep(profile, [28, 29, 30], **link).snr_interval(ber=1e-6)
            >>> bool(29.0 < low[0] < high[0] < 29.7)
            True
        """
        curves, wanted = self._curves(ber, bler)
        _, low, high = np.array([curve.crossing(wanted) for curve in curves]).T
        return low, high

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SweepResult) and self._compared() == other._compared()

    def _compared(self) -> tuple[Any, ...]:
        """All but the release that wrote it, and the version of its profiles' format."""
        current = self._current
        settings = dict(current["settings"])
        profiles = [upgrades.with_newest_profile(x) for x in settings.pop("profiles", ())]
        return current["points"], settings, profiles

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain data, which is what its JSON file holds.

        Returns:
            A dict. Its "points" are a list with one dict for each point, which makes a data frame.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> [point["snr_db"] for point in result.to_dict()["points"]]
            [0.0, 10.0]
        """
        return copy.deepcopy(self._document)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, with its settings and the package's version.

        Args:
            path: A file name that ends in `.json`, which `load` reads, or in `.csv`, which is for
                spreadsheets.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> result.save("epa.json")
            >>> cdp.SweepResult.load("epa.json") == result
            True
        """
        file = access.as_path("path", path)
        if access.suffix(file, SUFFIXES) == ".json":
            text = json.dumps(self._document, allow_nan=False) + "\n"
        else:
            head = {key: value for key, value in self._document.items() if key != "points"}
            # Escaped, no part of a name can start a cell when a spreadsheet splits this line.
            line = json.dumps(head, separators=(", ", ": "))
            line = re.sub("[=@;]|,(?! )", lambda sign: f"\\u{ord(sign[0]):04x}", line)
            out = io.StringIO()
            writer = csv.writer(out, lineterminator="\n")
            out.write(f"# {line}\n")
            points = self._document["points"]
            held = points[0] if points else self._layout.held(self._document["settings"])
            keys = [key for key in held if key != "capacity_percentiles"]
            writer.writerow(keys)
            for cells in ([point[key] for key in keys] for point in points):
                writer.writerow([_as_text(x) if isinstance(x, str) else x for x in cells])
            text = out.getvalue()
        access.write_atomically(file, text.encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> SweepResult:
        """Read a result that was saved as JSON, or the finished points of a checkpoint.

        A checkpoint can be read while its sweep runs, and after that was stopped. Its other points
        are NaN.

        Args:
            path: A JSON file of this release or an earlier one, or a checkpoint.

        Returns:
            The result.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> result.save("epa.json")
            >>> cdp.SweepResult.load("epa.json") == result
            True
        """
        file = access.as_path("path", path)
        with access.errors_name_file(file):
            if store.is_checkpoint(file):
                layouts = {layout.checkpoint: layout for layout in columns.LAYOUTS}
                found, settings, rows = store.read_finished(file, list(layouts))
                with access.errors_mean_damage("a checkpoint"):
                    document = layouts[found].document(settings, rows)
            else:
                document = access.parse_json(access.read_limited(file, _MAX_BYTES))
            layout = columns.layout_of(document)
            require_format(document, layout.format, layout.version)
            with access.errors_mean_damage("a sweep result"):
                current = upgrades.upgraded_result(document)
            layout.require_valid(current)
        return cls(document)

    def __repr__(self) -> str:
        kind = self._layout.curve
        return f"<SweepResult: {len(self.names)} {kind}(s) × {self.snr_db.size} SNR(s)>"

    def __str__(self) -> str:
        return table.as_table(self._layout, self._current)


def saved_settings(result: SweepResult) -> Mapping[str, Any]:
    """The settings as plain data, with no cost for a large ensemble. They must not be changed."""
    return result._document["settings"]


def rates_of(result: SweepResult) -> dict[str, columns.Rate]:
    return result._layout.rates


def doubtful(result: SweepResult, name: str) -> Array:
    """[curves, SNRs]: where the rate of that name may be far too low."""
    rate, rows = result._layout.rates[name], result._layout.grid(result._current)
    return result._by_curve([rate.is_doubtful(row) for row in rows]).astype(bool)
