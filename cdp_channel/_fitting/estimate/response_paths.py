"""Frequency responses as a source of paths."""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..data.path_loss import at_unit_power
from ..data.responses import Responses
from ..data.shapes import evenly_spaced, in_blocks, unevenly_spaced
from ..diagnose import band_observations as band_checks
from ..diagnose.findings import Findings
from ..validate.figures import FrequencyPairs
from ..validate.path_verdict import Probe
from .coefficients import FitTarget
from .members import Paths, scaled
from .pursuit import Pursuit
from .split import MAX_MEMBERS, MAX_PATHS, useful_steps

_COMPARED = 2**19  # Complex numbers.
_LEAST_MISFIT, _CLEAR = 0.005, 4  # Of a jump: its power, and its ratio to the usual misfit.
_BLOCK = 2**20  # Complex numbers in the largest array of a block.


class ResponseSnapshots:
    """See `Snapshots`. It adds its notes and checks to `findings`."""

    def __init__(
        self, data: Responses, target: FitTarget, findings: Findings, origin: float
    ) -> None:
        band, num_pairs = data.band, data.antennas[0] * data.antennas[1]
        self._data, self._origin, self._pursuit = data, origin, Pursuit(band, num_pairs)
        self.most_paths, self.resolution = MAX_PATHS, 1 / band.bandwidth
        self.block_size = max(_BLOCK // max(num_pairs * band.size, MAX_PATHS * data.used.size), 1)
        # Few snapshots, which may all be of one place, are compared on more of their subcarriers.
        compared = int(np.clip(_COMPARED // (data.count * num_pairs), 16, 128))
        spread = unevenly_spaced(data.used.size, compared)
        frequency_pairs, paired = FrequencyPairs.in_band(band, compared // 2)
        self.probe = Probe(
            band.frequencies[spread] * band.bandwidth, frequency_pairs, data.antennas
        )
        self._columns = np.r_[spread, paired]

        steps = useful_steps(data.count // data.num_symbols, data.num_symbols)
        candidates = np.arange(data.count).reshape(-1, data.num_symbols)[:, steps].ravel()
        self.num_snapshots = candidates.size
        self.usable = self._with_signal(
            candidates[evenly_spaced(candidates.size, 2 * MAX_MEMBERS)], findings
        )
        sample = self._read(self.usable[evenly_spaced(self.usable.size, 4 * self.block_size)])
        findings.known_fault = findings.known_fault or band_checks.phases_alone(sample)
        findings.checks += [
            lambda _: self._jump_in_band(sample),
            lambda _: data.unshared_delays(sample, target),
        ]

    def _read(self, which: Array) -> Array:
        return at_unit_power(self._data.as_measured(which))

    def _with_signal(self, candidates: Array, findings: Findings) -> Array:
        blocks = in_blocks(candidates, self.block_size)
        has_signal = np.concatenate([self._pursuit.has_signal(self._read(x)) for x in blocks])
        if has_signal.mean() < 0.5:  # These are no lost packets. The noise floor will be flagged.
            return candidates
        if lost := np.count_nonzero(~has_signal):
            findings.notes.append(f"Left out {lost:,} snapshots that hold only noise")
        return candidates[has_signal]

    def _jump_in_band(self, sample: Array) -> str | None:
        """A fade of one place can look like a jump. But paths can follow that, and not a jump."""
        misfit = self._pursuit.misfit(sample[evenly_spaced(len(sample), self.block_size)])
        edge = max(misfit.size // 8, 2)  # Paths fit the edges of any band less well.
        inner = misfit[edge:-edge]
        if inner.size < 4 or inner.max() < max(_LEAST_MISFIT, _CLEAR * np.median(misfit)):
            return None
        index = edge - 1 + int(np.argmax(misfit[edge - 1 : -edge] + misfit[edge : 1 - edge]))
        return band_checks.describe_jump(sample, self._data.used, self._data.num_stored, index)

    def paths(self, which: Array) -> Paths:
        block = self._data.as_measured(which)
        levels = np.mean(np.abs(block).astype(float) ** 2, (1, 2)) * self._data.unit**2
        gains, delays, noise = self._pursuit(at_unit_power(block))
        return scaled(gains, self._origin + delays * self.resolution, noise.astype(float), levels)

    def responses(self, which: Array) -> Array:
        return self._read(which)[..., self._columns]
