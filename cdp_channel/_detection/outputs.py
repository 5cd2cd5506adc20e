"""The last step of both paths: from point indices to the output, with bad vectors marked."""

from __future__ import annotations

import math

from .._backends import Ops, Tensor, working_precision
from .._model.constellations import Alphabet
from .detector import Detector


def output_dtype(xp: Ops, detector: Detector, h: Tensor) -> str:
    """Indices are int32. All else is real, in the precision of `h`."""
    return "int32" if detector.output == "symbol" else working_precision(xp.dtype(h))


def decisions(xp: Ops, alphabet: Alphabet, indices: Tensor, dtype: str) -> Tensor:
    """Point indices [batch, N_t] as they are for int32, and otherwise as bits [batch, N_t, .]."""
    if dtype == "int32":
        return indices
    return xp.take(xp.asarray(alphabet.labels(), dtype, indices), indices)


def marked(xp: Ops, result: Tensor, is_valid: Tensor, dtype: str) -> Tensor:
    """The result, with -1 or NaN for the vectors that are not valid."""
    if dtype == "int32":
        return xp.where(is_valid[:, None], result, -1)
    return xp.where(is_valid[:, None, None], xp.asarray(result, dtype), math.nan)
