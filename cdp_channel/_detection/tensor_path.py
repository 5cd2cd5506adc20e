"""Detection in tensor operations alone, for any points, compiler and device."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from einops import rearrange

from .._backends import Ops, Tensor
from .._tensors import columns, gram
from . import enumeration
from .points import Points
from .qam_search import detect_qam

MAX_CANDIDATES = 2**24


@dataclass(frozen=True, kw_only=True)
class Task:
    """What to give: "symbol" or "bit" decisions, or "logit" or "llr". `real_dtype` is its precision."""

    xp: Ops
    real_dtype: str
    points: Points
    output: str
    maxlog: bool
    clip: float

    @property
    def per_bit(self) -> bool:
        return self.output in ("bit", "llr")

    def is_hard(self, prior: Tensor) -> bool:
        """Whether the result is the nearest candidate, which no noise level changes."""
        return self.output in ("symbol", "bit") and self.maxlog and prior is None

    def decided(self, index: Tensor) -> Tensor:
        """Point indices as the output that was asked for."""
        if self.output == "symbol":
            return index
        return self.xp.take(
            self.xp.asarray(self.points.alphabet.labels(), self.real_dtype, index), index
        )

    def marked(self, good: Tensor, result: Tensor) -> Tensor:
        """-1 or NaN for the vectors that are not `good`."""
        xp = self.xp
        if self.output == "symbol":
            return xp.where(good[:, None], result, -1)
        return xp.where(good[:, None, None], xp.asarray(result, self.real_dtype), math.nan)


def _joined(xp: Ops, left: Tensor, right: Tensor, s: Tensor, hard: bool) -> columns.SplitMatrices:
    """Two matrices side by side, whitened by any covariance. If `hard`, that may be zero."""
    parts = zip(columns.split_matrices(xp, left), columns.split_matrices(xp, right), strict=True)
    re, im = (xp.concat(pair, 0) for pair in parts)
    if s is None:
        return re, im
    a, b = columns.split_matrices(xp, s)
    if hard:
        index = xp.arange(xp.shape(a)[0], "int32", a)
        a = xp.where(
            (index[:, None] == index)[..., None] & (xp.sum(xp.abs(a), (0, 1)) == 0), 1.0, a
        )
    return columns.whiten(xp, (re, im), (a, b))


def _white_system(
    xp: Ops, y: Tensor, h: Tensor, no: Tensor = None, s: Tensor = None
) -> tuple[columns.SplitMatrices, Tensor]:
    """`[H y]` for white noise of any variance, and which are finite. Others are zero."""
    re, im = (xp.detach(part) for part in _joined(xp, h, y[..., None], s, hard=True))
    good = columns.all_finite(xp, (re, im))
    good = good if no is None else good & (no > 0)
    return (xp.where(good, re, 0.0), xp.where(good, im, 0.0)), good


def white_gram(
    xp: Ops, y: Tensor, h: Tensor, no: Tensor = None, s: Tensor = None, hard: bool = False
) -> tuple[Tensor, Tensor]:
    """The real form of the Gram matrix of `[y H]` for white noise of unit variance, likewise."""
    if s is None:
        pairs = xp.concat([gram.as_pairs(xp, y[..., None]), gram.as_pairs(xp, h)], -1)
    else:
        pairs = xp.stack(_joined(xp, y[..., None], h, s, hard), 1)
        pairs = rearrange(pairs, "column part row batch -> batch row (column part)")
    re, im, good = gram.gram(xp, pairs)
    form = gram.real_form(xp, re, im)
    if no is None:
        return form, good
    good = good & (no > 0)
    return form / xp.asarray(xp.where(good, no, 1.0), "float64")[:, None, None], good


def in_blocks(xp: Ops, fn: Any, dtype: str, extra: int, rows: dict[str, Tensor]) -> Tensor:
    """`fn(**rows)` over blocks. Each row takes `extra` numbers beside its inputs."""
    total, antennas, streams = xp.shape(rows["h"])
    entries = antennas * (streams + 1 + antennas * ("s" in rows)) + extra

    def block(_: Any, *tensors: Tensor) -> Tensor:
        return fn(**dict(zip(rows, tensors, strict=True)))

    return xp.map_blocks(block, total, columns.block_size(xp, entries), dtype, *rows.values())


def detect(task: Task, rows: dict[str, Tensor]) -> Tensor:
    """The output for rows of `y` and `h`, and of `no`, `s` and `prior` if there are any."""
    xp, points = task.xp, task.points

    def block(prior: Tensor = None, **given: Tensor) -> Tensor:
        if task.is_hard(prior) and points.alphabet.real_dimensions == 2:
            system, good = _white_system(xp, **given)
            result = task.decided(detect_qam(xp, system, points.alphabet))
        else:
            form, good = white_gram(xp, **given, hard=task.is_hard(prior))
            result = _enumerated(task, form, prior)
        if points.tensor is not None:
            good = good & xp.isfinite(xp.sum(xp.concat(points.real_and_imag(xp, good), 0), 0))
        if prior is not None:
            good = good & xp.isfinite(xp.sum(prior, (1, 2)))
        return task.marked(good, result)

    return in_blocks(xp, block, "int32" if task.output == "symbol" else task.real_dtype, 0, rows)


def _enumerated(task: Task, form: Tensor, prior: Tensor) -> Tensor:
    xp, points, alphabet, output = task.xp, task.points, task.points.alphabet, task.output
    if task.is_hard(prior):
        return task.decided(enumeration.nearest(xp, xp.detach(form), points))
    if prior is not None and task.per_bit:
        prior = enumeration.logits_from_llrs(xp, prior, alphabet)
    reduce, streams = (
        enumeration.reducer(xp, task.maxlog, task.real_dtype),
        xp.shape(form)[1] // 2 - 1,
    )
    if task.maxlog and prior is None and enumeration.can_slice(points, streams):
        logits = enumeration.sliced_logits(xp, form, points)
    else:
        logits = enumeration.symbol_logits(xp, form, points, prior, reduce)
    if output in ("symbol", "logit"):
        return logits if output == "logit" else xp.asarray(xp.argmin(-logits, 2), "int32")
    llrs = enumeration.bit_llrs(xp, logits, alphabet, reduce)
    return xp.clip(llrs, -task.clip, task.clip) if output == "llr" else llrs > 0
