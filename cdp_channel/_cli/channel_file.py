"""The channel in the file that `cdp-channel fit` reads, and the repairs that cut or scale it."""

from __future__ import annotations

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._array import Array
from .._files.arrays.loading import ArrayFile, axis_names
from .._fitting.data import axes, repairs
from .._fitting.data.shapes import ShapeError
from .._fitting.result import named_shape

_USUAL_AXES = ["snapshot", "rx", "tx", "subcarrier"]


class ChannelFile:
    """The channel in a file, on four named axes or on Sionna's seven."""

    def __init__(self, options: Namespace, last: str) -> None:
        self._file = file = ArrayFile(Path(options.file))
        name = file.choose(options.variable)
        self.name = next((n for n, entry in file.entries.items() if name in entry.parts), name)
        self.values = file.read(self.name)
        parts = file.entries[self.name].parts
        self.source = f"Read {self.name!r} of shape {self.values.shape}"
        self.source += " from {!r} and {!r}".format(*parts) if parts else ""
        if self.values.ndim == 7 and options.axes is None:
            own = ["tap", "step"] if last == "tap" else ["symbol", last]
            self._axes, names = None, ["batch", "receiver", "rx", "transmitter", "tx", *own]
        else:
            self._axes = _USUAL_AXES if options.axes is None else axis_names(options.axes)
            self.values = file.arranged(self.name, self.values, self._axes)
            names = [*_USUAL_AXES[:3], last]
        self.shape = dict(zip(names, self.values.shape, strict=True))
        if (
            options.link is None
            and self.shape.get("receiver", 1) * self.shape.get("transmitter", 1) > 1
        ):
            raise ValueError(f"--link must choose one of the links in {named_shape(self.shape)}.")
        self.size, self._last = self.shape[last], last

    def vector(self, name: str) -> Array:
        values = self._file.read(self._file.choose(name))
        if values.size != self.size or np.squeeze(values).ndim > 1:
            advice = axes.advice(self.values, self._last, values.size) or ""
            raise ShapeError(
                f"{name!r} must have a value for each of the {self.size} {self._last}s, got the "
                f"shape {values.shape}. {advice}".strip()
            )
        return values.ravel()

    def delays(self, name: str) -> Array:
        """One for each tap, or for each snapshot too, or for each antenna pair too."""
        values = self._file.read(self._file.choose(name))
        if np.squeeze(values).ndim <= 1 and (values.size == self.size or self.size > 1):
            return self.vector(name)
        if self._axes is None:
            return values
        names = [axis for axis in self._axes if axis != "part"]
        if (
            np.squeeze(values).ndim == np.squeeze(self.values).ndim
            and values.size == self.values.size
        ):
            return self._file.arranged(name, values, names)
        names = [axis for axis in names if axis not in ("rx", "tx")]
        delays = self._file.arranged(name, values, names)[:, 0, 0]
        return delays.T if delays.shape[1] != self.size == len(delays) else delays

    def has_variable(self, name: str) -> bool:
        return name in self._file.entries

    def with_stored_axes(self, message: str) -> str:
        """A message whose advice on `--axes` is for `values`, with that advice for the file."""

        def for_the_file(match: re.Match[str]) -> str:
            advised = dict(zip(_USUAL_AXES, match[1].split(","), strict=True))
            return f"--axes {','.join(advised.get(axis, axis) for axis in self._axes or ())}"

        return re.sub(r"--axes (\w+,\w+,\w+,\w+)", for_the_file, message)

    def choose_antennas(self, values: Array, options: Namespace) -> Array:
        """`values` have the channel's axes, and keep the antennas that the options name."""
        for side in ("rx", "tx"):
            if (chosen := getattr(options, f"{side}_antennas")) is not None:
                if chosen[-1] >= self.shape[side]:
                    raise ValueError(
                        f"--{side}-antennas must be from 0 to {self.shape[side] - 1}, "
                        f"got {chosen[-1]}."
                    )
                values = values.take(chosen, list(self.shape).index(side))
        return values

    def repaired(self, options: Namespace) -> tuple[Array, list[str]]:
        """The values after the repairs that the options ask for, and a note on each."""
        values, notes, names = self.choose_antennas(self.values, options), [], list(self.shape)
        links = (names.index("receiver"), names.index("transmitter")) if self._axes is None else ()
        if options.remove_offset:
            values = repairs.without_offset(values)
            notes.append("Subtracted the mean of all values")
        if options.min_power is not None:
            values = repairs.without_weak_snapshots(values, options.min_power, links)
        if options.equalize_antennas:
            values = repairs.equalized(values, (names.index("rx"), names.index("tx")), links)
            notes.append("Scaled all antennas to the same mean power")
        return values, notes
