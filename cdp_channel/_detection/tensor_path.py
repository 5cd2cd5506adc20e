"""Detection in tensor operations alone, for any points, compiler and device.

The inputs have one batch axis: `y` and `h`, and `no`, `s` and `prior` if there are any.

Decisions on square QAM come from `qam_search.py`, and all else from `enumeration.py`. For max-log
LLRs on 8 or more fixed QAM or PAM points without priors, one stream is found by rounding. That is
done twice, with another stream each time, so that every bit gets its LLR.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from einops import rearrange

from .._backends import Ops, Tensor, working_precision
from .._tensors import columns, gram
from . import enumeration, outputs, whitening
from .detector import Detector
from .points import Points
from .qam_search import detect_qam

_ASSUMED_RX_ANT = 16  # For the size of a block, if a signature leaves their number open.


def detect(xp: Ops, detector: Detector, points: Points, inputs: dict[str, Tensor]) -> Tensor:
    """The detector's output for each vector."""
    alphabet, dtype = points.alphabet, outputs.output_dtype(xp, detector, inputs["h"])
    real_dtype, lattice = working_precision(xp.dtype(inputs["h"])), alphabet.standard_lattice

    if "no" in inputs and detector.is_nearest_vector(inputs.get("prior")):
        inputs = {**inputs, "no": 1 + columns.nan_unless_finite(inputs["no"])}

    knows_rows = xp.is_static(xp.shape(inputs["h"])[1])

    def detect_block(prior: Tensor = None, **system: Tensor) -> Tensor:
        if not detector.is_nearest_vector(prior):
            form, is_valid = white_gram(xp, **system)
            result = _from_logits(xp, detector, points, form, prior, real_dtype)
        elif lattice is not None and lattice.real_dimensions == 2 and knows_rows:
            white, is_valid = _white_system(xp, **system)
            result = outputs.decisions(xp, alphabet, detect_qam(xp, white, lattice), dtype)
        else:
            form, is_valid = white_gram(xp, **system, zero_is_white=True)
            indices = enumeration.nearest(xp, xp.detach(form), points)
            result = outputs.decisions(xp, alphabet, indices, dtype)
        if points.tensor is not None:
            parts = xp.concat(points.real_and_imag(xp, is_valid), 0)
            is_valid = is_valid & xp.isfinite(xp.sum(parts, 0))
        if prior is not None:
            is_valid = is_valid & xp.isfinite(xp.sum(prior, (1, 2)))
        return outputs.marked(xp, result, is_valid, dtype)

    return in_blocks(xp, detect_block, dtype, 0, inputs)


def in_blocks(
    xp: Ops,
    function: Callable[..., Tensor],
    dtype: str,
    scratch: int,
    inputs: dict[str, Tensor],
    shared: tuple[Tensor, ...] | None = None,
) -> Tensor:
    """`function(*shared, **inputs)` in blocks, with `shared` as `xp.map_blocks` takes it.

    Each receive antenna takes `scratch` further numbers.
    """
    num_vectors, num_rx_ant, num_streams = xp.shape(inputs["h"])
    if not xp.is_static(num_rx_ant):
        num_rx_ant = _ASSUMED_RX_ANT
    entries = num_rx_ant * (num_streams + 1 + scratch)
    if "s" in inputs:
        entries += num_rx_ant * num_rx_ant

    def on_block(_: Any, *tensors: Tensor) -> Tensor:
        return function(*tensors[len(inputs) :], **dict(zip(inputs, tensors, strict=False)))

    block_size = columns.block_size(xp, inputs["h"], entries)
    return xp.map_blocks(on_block, num_vectors, block_size, dtype, *inputs.values(), shared=shared)


def _side_by_side(
    xp: Ops, left: Tensor, right: Tensor, s: Tensor, zero_is_white: bool
) -> columns.SplitMatrices:
    """The matrices `[left right]`, whitened by the noise covariance `s` if there is one."""
    parts = zip(columns.split_matrices(xp, left), columns.split_matrices(xp, right), strict=True)
    re, im = (xp.concat(pair, 0) for pair in parts)
    if s is None:
        return re, im
    s_re, s_im = columns.split_matrices(xp, s)
    if zero_is_white:
        s_re = whitening.white_if_zero(xp, s_re, batch_last=True)
    return columns.whiten(xp, (re, im), (s_re, s_im))


def _white_system(
    xp: Ops, y: Tensor, h: Tensor, no: Tensor = None, s: Tensor = None
) -> tuple[columns.SplitMatrices, Tensor]:
    """`[H y]` for white noise of any variance, and which are valid. The others are zero."""
    re, im = map(xp.detach, _side_by_side(xp, h, y[..., None], s, zero_is_white=True))
    is_valid = columns.all_finite(xp, (re, im))
    if no is not None:
        is_valid = is_valid & (no > 0)
    return (xp.where(is_valid, re, 0.0), xp.where(is_valid, im, 0.0)), is_valid


def white_gram(
    xp: Ops, y: Tensor, h: Tensor, no: Tensor = None, s: Tensor = None, zero_is_white: bool = False
) -> tuple[Tensor, Tensor]:
    """The real form of the Gram matrix of `[y H]` for unit white noise, and which are valid."""
    if s is None:
        pairs = xp.concat([gram.as_pairs(xp, y[..., None]), gram.as_pairs(xp, h)], -1)
    else:
        pairs = xp.stack(_side_by_side(xp, y[..., None], h, s, zero_is_white), 1)
        pairs = rearrange(pairs, "column part row batch -> batch row (column part)")
    re, im, is_valid = gram.gram(xp, pairs)
    form = gram.real_form(xp, re, im)
    if no is None:
        return form, is_valid
    is_valid = is_valid & (no > 0)
    return form / xp.asarray(xp.where(is_valid, no, 1.0), "float64")[:, None, None], is_valid


def _from_logits(
    xp: Ops, detector: Detector, points: Points, form: Tensor, prior: Tensor, real_dtype: str
) -> Tensor:
    """The outputs that need the logits of every point on every stream."""
    num_streams = xp.shape(form)[1] // 2 - 1
    reduce = enumeration.Reducer(xp, detector.maxlog, real_dtype)
    if prior is not None and detector.is_per_bit:
        prior = enumeration.logits_from_llrs(xp, prior, points.alphabet)
    lattice = enumeration.lattice_to_round_to(points, num_streams)
    if detector.maxlog and prior is None and lattice is not None:
        logits = enumeration.sliced_logits(xp, form, points, lattice, reduce)
    else:
        logits = enumeration.symbol_logits(xp, form, points, prior, reduce)
    if detector.output == "logit":
        return logits
    if detector.output == "symbol":
        return xp.asarray(xp.argmin(-logits, 2), "int32")
    llrs = enumeration.bit_llrs(xp, logits, points.alphabet, reduce)
    if detector.output == "bit":
        return llrs > 0
    return xp.clip(llrs, -detector.llr_limit, detector.llr_limit)
