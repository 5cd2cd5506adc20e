"""A detector's options, and the choice between the tree search and the tensor path."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

from .. import _checks
from .._backends import Tensor
from .._model.constellations import Alphabet

Output = Literal["symbol", "bit", "llr"]
Method = Literal["app", "maxlog"]
Search = Literal["auto", "tree", "tensor"]
OUTPUTS, METHODS, SEARCHES = get_args(Output), get_args(Method), get_args(Search)

MAX_CANDIDATES = 2**24  # Of the tensor path.
MAX_STREAMS = 16  # Of the tree search.
MAX_EXACT_NODES = 2**30  # For one vector, without `max_nodes`. They take some twenty seconds.

_MIN_TREE_CANDIDATES = 64  # Fewer are as quickly enumerated, with nothing to compile or load.
_MIN_TREE_CANDIDATES_ON_ACCELERATOR = 2**16 + 1  # Fewer are not worth a trip to the host.
_NO_LIMIT = 2**52


class TooManyCandidates(ValueError):
    """Neither path can run. A caller that knows a better way on gives it after the `reason`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} Otherwise use Sionna's KBestDetector."


@dataclass(frozen=True, kw_only=True)
class Detector:
    """What a detection gives, and how it is found.

    `output` is "symbol" or "bit" for decisions, "llr" for the LLRs of bits, and "logit" for the
    logits of points. The other fields are the checked arguments of `ml_detect`.
    """

    output: str
    maxlog: bool = True
    llr_clip: float | None = None
    search: str = "auto"
    max_nodes: int | None = None

    @property
    def is_per_bit(self) -> bool:
        """Whether the output, and so any prior, is for bits and not for points."""
        return self.output in ("bit", "llr")

    @property
    def llr_limit(self) -> float:
        return self.llr_clip or math.inf

    def is_nearest_vector(self, prior: Tensor) -> bool:
        """Whether the result is the nearest candidate vector, which no noise level changes."""
        return self.output in ("symbol", "bit") and self.maxlog and prior is None

    def takes_tree(
        self,
        alphabet: Alphabet,
        num_streams: int,
        obstacle: str | None = None,
        on_accelerator: bool = False,
    ) -> bool:
        """Whether the tree search runs. It raises if the path that is needed cannot.

        `obstacle` says what keeps the program from calling compiled code on the host, if anything.
        """
        why_not = self._why_no_tree(alphabet, num_streams) or obstacle
        if self.search == "tree" and why_not:
            raise ValueError(f"search='tree' cannot run: {why_not}.")
        if self.search == "tensor":
            why_not = "search is 'tensor'"
        if why_not and not is_enumerable(alphabet, num_streams):
            raise TooManyCandidates(
                f"The tensor path takes at most {MAX_CANDIDATES:,} candidates, got {alphabet.size} "
                f"points on each of {num_streams} streams. The tree search cannot run: {why_not}."
            )
        return not why_not and self.wants_tree(alphabet.size, num_streams, on_accelerator)

    def wants_tree(self, num_points: int, num_streams: int, on_accelerator: bool) -> bool:
        """Whether the tree search is asked for, or would be the faster if the points allow it."""
        if self.search != "auto":
            return self.search == "tree"
        least = _MIN_TREE_CANDIDATES_ON_ACCELERATOR if on_accelerator else _MIN_TREE_CANDIDATES
        return self.maxlog and num_streams * math.log2(num_points) >= math.log2(least)

    def needs_tree(self, alphabet: Alphabet, num_streams: int) -> bool:
        """Whether the tensor path cannot or may not serve."""
        if self.search != "auto":
            return self.search == "tree"
        return not is_enumerable(alphabet, num_streams)

    def _why_no_tree(self, alphabet: Alphabet, num_streams: int) -> str | None:
        if alphabet.lattice is None:
            return (
                "it needs the points of a square QAM or PAM, which in a compiled function are fixed"
            )
        if not self.maxlog or self.output == "logit":
            return "it gives max-log decisions and LLRs only, so pass 'maxlog' and ask for bits"
        if num_streams > MAX_STREAMS:
            return f"it takes at most {MAX_STREAMS} streams"
        return None

    def has_fallback(self, alphabet: Alphabet, num_streams: int) -> bool:
        """Whether the tensor path may stand in for the tree search."""
        return self.search == "auto" and is_enumerable(alphabet, num_streams)


def is_enumerable(alphabet: Alphabet, num_streams: int) -> bool:
    """Whether the tensor path takes this many candidate vectors."""
    return num_streams * math.log2(alphabet.size) <= math.log2(MAX_CANDIDATES)


def checked_options(llr_clip: Any, search: Any, max_nodes: Any) -> dict[str, Any]:
    """The arguments that every detector takes, as plain values."""
    if isinstance(llr_clip, float) and llr_clip == math.inf:
        llr_clip = None
    if llr_clip is not None:
        llr_clip = _checks.positive("llr_clip", llr_clip)
    search = _checks.choice("search", search, SEARCHES)
    if max_nodes is not None:
        max_nodes = _checks.whole_number("max_nodes", max_nodes, 1, _NO_LIMIT)
    return {"llr_clip": llr_clip, "search": search, "max_nodes": max_nodes}


def checked_detector(output: str, method: str, **options: Any) -> Detector:
    """The detector for the arguments of `ml_detect`. Its decisions are always joint ones."""
    output = _checks.choice("output", output, OUTPUTS)
    maxlog = _checks.choice("method", method, METHODS) == "maxlog"
    return Detector(output=output, maxlog=maxlog or output != "llr", **checked_options(**options))
