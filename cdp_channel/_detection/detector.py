"""Exact maximum-likelihood detection."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._backends import Ops, Tensor, adapter_for
from .._model.constellations import Alphabet
from .._tensors import arguments, columns
from . import enumeration
from .points import Points, points_of
from .qam_search import detect_qam

MAX_CANDIDATES = 2**24
OUTPUTS = ("symbol", "bit", "llr")
METHODS = ("app", "maxlog")

_MAX_PRIOR = 1e6  # Certainty, yet small enough to leave the metrics their digits.


def require_few_candidates(points: Alphabet, streams: int) -> None:
    if streams * math.log2(points.size) > math.log2(MAX_CANDIDATES):
        raise ValueError(
            f"Exact detection takes at most {MAX_CANDIDATES:,} candidates, got {points.size} "
            f"points on each of {streams} streams. Use Sionna's KBestDetector."
        )


@dataclass(frozen=True)
class Detector:
    """What to detect and what to give: "symbol" or "bit" decisions, or "logit" or "llr"."""

    output: str
    maxlog: bool = True

    @property
    def per_bit(self) -> bool:
        return self.output in ("bit", "llr")

    def __call__(
        self,
        xp: Ops,
        real: str,
        points: Points,
        y: Tensor,
        h: Tensor,
        *,
        no: Tensor = None,
        s: Tensor = None,
        prior: Tensor = None,
    ) -> Tensor:
        """Detect on checked tensors, with the noise variance `no`, its covariance `s`, or neither.

        `prior` holds LLRs for the outputs that are per bit, and otherwise logits.
        """
        given = {"y": (y, 1), "h": (h, 2), "no": (no, 0), "s": (s, 2), "prior": (prior, 2)}
        named = {name: pair for name, pair in given.items() if pair[0] is not None}
        rows, streams = xp.shape(h)[-2:]
        self._check_shapes(xp, named, points.alphabet)
        require_few_candidates(points.alphabet, streams)
        batch = arguments.common_batch(xp, **named)
        inputs = [arguments.as_rows(xp, value, batch, own) for value, own in named.values()]

        def block(_: Any, *tensors: Tensor) -> Tensor:
            return self._block(xp, real, points, **dict(zip(named, tensors, strict=True)))

        entries = rows * (streams + 1 + (rows if "s" in named else 0))
        dtype = "int32" if self.output == "symbol" else real
        out = xp.map_blocks(
            block, math.prod(batch), columns.block_rows(xp, entries), dtype, *inputs
        )
        return xp.reshape(out, [*batch, *xp.shape(out)[1:]])

    def _check_shapes(self, xp: Ops, named: dict[str, Any], alphabet: Alphabet) -> None:
        rows, streams = xp.shape(named["h"][0])[-2:]
        wanted = {"y": [rows], "s": [rows, rows]}
        if "prior" in named:
            wanted["prior"] = [streams, alphabet.num_bits if self.per_bit else alphabet.size]
        for name, last in wanted.items():
            shape = xp.shape(named[name][0]) if name in named else last
            if len(shape) < len(last) or any(map(arguments.differ, shape[-len(last) :], last)):
                raise ValueError(
                    f"{name} must have the shape [..., {', '.join(map(str, last))}] to fit h of "
                    f"shape {arguments.show(xp.shape(named['h'][0]))}, got {arguments.show(shape)}."
                )

    def _is_hard(self, prior: Tensor) -> bool:
        """Whether the result is the nearest candidate, which no noise level changes."""
        return self.output in ("symbol", "bit") and self.maxlog and prior is None

    def _block(
        self,
        xp: Ops,
        real: str,
        points: Points,
        y: Tensor,
        h: Tensor,
        no: Tensor = None,
        s: Tensor = None,
        prior: Tensor = None,
    ) -> Tensor:
        parts = zip(columns.to_columns(xp, h), columns.to_columns(xp, y[..., None]), strict=True)
        re, im = (xp.concat(pair, 0) for pair in parts)
        hard = self._is_hard(prior)
        if s is not None:
            covariance = columns.to_columns(xp, s)
            re, im = columns.whiten(
                xp, (re, im), _white_if_zero(xp, covariance) if hard else covariance
            )
        if no is not None and not hard:
            re, im = re / xp.sqrt(no), im / xp.sqrt(no)
        good = columns.all_finite(xp, (re, im))
        system = xp.where(good, re, 0.0), xp.where(good, im, 0.0)
        if no is not None:
            good = good & xp.isfinite(no)
        if points.tensor is not None:
            good = good & xp.isfinite(xp.sum(xp.concat(points.parts(xp, re), 0), 0))
        if prior is not None:
            prior = xp.clip(xp.asarray(prior, "float64"), -_MAX_PRIOR, _MAX_PRIOR)
            good = good & xp.isfinite(xp.sum(prior, (1, 2)))
        result = self._detect(xp, real, points, system, prior)
        if self.output == "symbol":
            return xp.where(good[:, None], result, -1)
        return xp.where(good[:, None, None], xp.asarray(result, real), math.nan)

    def _detect(
        self, xp: Ops, real: str, points: Points, system: columns.Columns, prior: Tensor
    ) -> Tensor:
        alphabet, output = points.alphabet, self.output
        if self._is_hard(prior):
            system = xp.detach(system[0]), xp.detach(system[1])
            if alphabet.grid:
                index = detect_qam(xp, system, alphabet)
            else:
                index = enumeration.nearest(xp, columns.real_system(xp, system), points)
            if output == "symbol":
                return index
            return xp.take(xp.asarray(alphabet.labels(), real, index), index)
        if prior is not None and self.per_bit:
            prior = enumeration.logits_from_llrs(xp, prior, alphabet)
        reduce = enumeration.reducer(xp, self.maxlog, real)
        logits = enumeration.symbol_logits(
            xp, columns.real_system(xp, system), points, prior, reduce
        )
        if output in ("symbol", "logit"):
            return logits if output == "logit" else xp.asarray(xp.argmin(-logits, 2), "int32")
        llrs = enumeration.bit_llrs(xp, logits, alphabet, reduce)
        return llrs if output == "llr" else llrs > 0


def _white_if_zero(xp: Ops, covariance: columns.Columns) -> columns.Columns:
    re, im = covariance
    index = xp.arange(xp.shape(re)[0], "int32", re)
    silent = xp.sum(xp.abs(re), (0, 1)) == 0
    return xp.where(silent & (index[:, None] == index)[..., None], 1.0, re), im


def plain_detector(output: str, method: str) -> Detector:
    """The detector for the arguments of `ml_detect`."""
    output = _checks.choice("output", output, OUTPUTS)
    maxlog = _checks.choice("method", method, METHODS) == "maxlog"
    return Detector(output, maxlog or output != "llr")


def ml_detect(
    y: Any, h: Any, modulation: Any, no: Any = None, *, output: str = "symbol", method: str = "app"
) -> Any:
    """The vector `x` of constellation points with the least `‖y - H x‖`, or its bits' LLRs.

    There may be more streams than receive antennas, and at most 2**24 candidate vectors. Where an
    input is NaN or infinite, the indices are -1 and the bits and LLRs are NaN.

    Args:
        y: [..., N_r], from NumPy, TensorFlow or PyTorch.
        h: [..., N_r, N_t]. The batch axes of all arguments broadcast.
        modulation: "bpsk", "qpsk", "qam16", "qam64", "qam256", "qam1024", or a list of points.
            Points that are a tensor get their gradient.
        no: The noise variance per receive antenna, [...]. Only LLRs depend on it.
        output: "symbol" gives point indices [..., N_t]. "bit" gives their bits and "llr" gives
            differentiable `log P(1) / P(0)`, both [..., N_t, bits].
        method: For LLRs, "app" (exact) or "maxlog".

    >>> ml_detect([0.6 - 0.8j, -0.7 + 0.6j], [[1, 0], [0, 1]], "qpsk")
    array([1, 2], dtype=int32)
    """
    xp, detector = adapter_for(y, h, no, modulation), plain_detector(output, method)
    soft = detector.output == "llr"

    def detect(y: Any, h: Any, no: Any, modulation: Any) -> Tensor:
        points = points_of(xp, modulation)
        real, (y, h) = arguments.complex_tensors(xp, y=y, h=h)
        if no is None and soft:
            raise ValueError("no, the noise variance, is needed for output='llr', got None.")
        if no is not None and not xp.is_tensor(no):
            least = no if isinstance(no, int | float) else _checks.finite("no", no).min()
            if soft or least != 0:
                _checks.positive("no", least)
        no = None if no is None else arguments.real_tensor(xp, "no", no, real, h)
        return detector(xp, real, points, y, arguments.channel_matrices(xp, h, "matrix"), no=no)

    return xp.run(detect, y, h, no, modulation)
