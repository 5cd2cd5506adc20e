"""Exact maximum-likelihood detection."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._backends import Ops, Tensor, adapter_for
from .._model.constellations import Alphabet
from .._tensors import arguments, columns
from . import tensor_path, tree_path, whitening
from .points import Points, points_of
from .tensor_path import MAX_CANDIDATES, Task

OUTPUTS = ("symbol", "bit", "llr")
METHODS = ("app", "maxlog")
SEARCHES = ("auto", "tree", "tensor")
MAX_STREAMS = 16
MAX_NODES = 2**24

_LEAST_TREE = 64  # Fewer candidates are as quickly enumerated, with nothing to compile or load.
_MAX_PRIOR = 1e6  # Certainty, yet small enough to leave the metrics their digits.
_ENDLESS = 2**52


@dataclass(frozen=True, kw_only=True)
class Detector:
    """What to give and how to find it. `output` is as in `Task`; the rest as in `ml_detect`."""

    output: str
    maxlog: bool = True
    llr_clip: float | None = None
    search: str = "auto"
    max_nodes: int | None = None

    def _why_no_tree(self, alphabet: Alphabet, streams: int) -> str | None:
        if not alphabet.real_dimensions:
            return "it needs the fixed points of a square QAM or PAM"
        if not self.maxlog or self.output == "logit":
            return "it gives max-log decisions and LLRs only, so pass 'maxlog' and ask for bits"
        return f"it takes at most {MAX_STREAMS} streams" if streams > MAX_STREAMS else None

    def takes_tree(self, alphabet: Alphabet, streams: int, obstacle: str | None = None) -> bool:
        """Whether the tree search runs, given what may keep it from the host. Or else refuse."""
        why = self._why_no_tree(alphabet, streams) or obstacle
        if self.search == "tree" and why:
            raise ValueError(f"search='tree' cannot run: {why}.")
        why = "search is 'tensor'" if self.search == "tensor" else why
        if why and not _enumerable(alphabet, streams):
            raise ValueError(
                f"The tensor path takes at most {MAX_CANDIDATES:,} candidates, got {alphabet.size} "
                f"points on each of {streams} streams. The tree search cannot run: {why}. "
                "Otherwise use Sionna's KBestDetector."
            )
        large = streams * math.log2(alphabet.size) >= math.log2(_LEAST_TREE)
        return not why and (large or self.search == "tree")

    def budget(self, alphabet: Alphabet, streams: int) -> int:
        """By default, a tree that the tensor path could enumerate is searched to its end."""
        return self.max_nodes or (_ENDLESS if _enumerable(alphabet, streams) else MAX_NODES)

    def __call__(
        self,
        xp: Ops,
        real_dtype: str,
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
        clip = self.llr_clip or math.inf
        task = Task(
            xp=xp,
            real_dtype=real_dtype,
            points=points,
            output=self.output,
            maxlog=self.maxlog,
            clip=clip,
        )
        named = _named(y=y, h=h, no=no, s=s, prior=prior)
        _check_shapes(task, named)
        arguments.common_batch(xp, **named)
        obstacle = xp.host_obstacle(h, self.search == "tree")
        tree = self.takes_tree(points.alphabet, xp.shape(h)[-1], obstacle)
        if tree or points.tensor is not None:
            return self._detect(task, tree, y=y, h=h, no=no, s=s, prior=prior)
        return xp.call_as_graph(Detector._detect, self, task, tree, **named)

    def _detect(
        self,
        task: Task,
        tree: bool,
        *,
        y: Tensor,
        h: Tensor,
        no: Tensor = None,
        s: Tensor = None,
        prior: Tensor = None,
    ) -> Tensor:
        xp, alphabet = task.xp, task.points.alphabet
        batch = arguments.common_batch(xp, **_named(y=y, h=h, no=no, s=s, prior=prior))
        streams, first = (
            xp.shape(h)[-1],
            s is not None and whitening.should_prewhiten(xp, s, batch, tree),
        )
        if prior is not None:
            prior = xp.clip(xp.asarray(prior, "float64"), -_MAX_PRIOR, _MAX_PRIOR)
        if task.is_hard(prior):  # Then only NaN in the noise matters.
            no = None if no is None else 1 + columns.nan_unless_finite(no)
            s = whitening.white_if_zero(xp, s) if first else s
        if first:
            (y, h), s = whitening.whitened(xp, y, h, s, batch), None
        named = _named(y=y, h=h, no=no, s=s, prior=prior)
        rows = {
            name: arguments.flatten_batch(xp, x, batch, own) for name, (x, own) in named.items()
        }

        def by_tensors() -> Tensor:
            return tensor_path.detect(task, rows)

        def by_tree() -> Tensor:
            return tree_path.detect(task, rows, self.budget(alphabet, streams))

        portable = self.search == "auto" and _enumerable(alphabet, streams)
        out = (
            xp.unless_exported(by_tree, by_tensors if portable else None) if tree else by_tensors()
        )
        return xp.reshape(out, [*batch, *xp.shape(out)[1:]])


def _enumerable(alphabet: Alphabet, streams: int) -> bool:
    return streams * math.log2(alphabet.size) <= math.log2(MAX_CANDIDATES)


def _named(**given: Tensor) -> dict[str, tuple[Tensor, int]]:
    """The tensors that there are, each with the number of its own last axes."""
    own = {"y": 1, "h": 2, "no": 0, "s": 2, "prior": 2}
    return {name: (tensor, own[name]) for name, tensor in given.items() if tensor is not None}


def _check_shapes(task: Task, named: dict[str, tuple[Tensor, int]]) -> None:
    xp, alphabet = task.xp, task.points.alphabet
    rows, streams = xp.shape(named["h"][0])[-2:]
    wanted = {"y": [rows], "s": [rows, rows]}
    if "prior" in named:
        wanted["prior"] = [streams, alphabet.num_bits if task.per_bit else alphabet.size]
    for name, last in wanted.items():
        shape = xp.shape(named[name][0]) if name in named else last
        if len(shape) < len(last) or any(map(arguments.differ, shape[-len(last) :], last)):
            raise ValueError(
                f"{name} must have the shape [..., {', '.join(map(str, last))}] to fit h of "
                f"shape {arguments.format_shape(xp.shape(named['h'][0]))}, got {arguments.format_shape(shape)}."
            )


def checked_options(llr_clip: Any, search: Any, max_nodes: Any) -> dict[str, Any]:
    """The arguments that every detector takes, as plain values."""
    unclipped = llr_clip is None or (isinstance(llr_clip, float) and llr_clip == math.inf)
    return {
        "llr_clip": None if unclipped else _checks.positive("llr_clip", llr_clip),
        "search": _checks.choice("search", search, SEARCHES),
        "max_nodes": None
        if max_nodes is None
        else _checks.whole_number("max_nodes", max_nodes, 1, _ENDLESS),
    }


def plain_detector(output: str, method: str, **options: Any) -> Detector:
    """The detector for the arguments of `ml_detect`."""
    output = _checks.choice("output", output, OUTPUTS)
    maxlog = _checks.choice("method", method, METHODS) == "maxlog"
    return Detector(output=output, maxlog=maxlog or output != "llr", **checked_options(**options))


def ml_detect(
    y: Any,
    h: Any,
    modulation: Any,
    no: Any = None,
    *,
    output: str = "symbol",
    method: str = "app",
    llr_clip: float | None = None,
    search: str = "auto",
    max_nodes: int | None = None,
) -> Any:
    """The vector `x` of constellation points with the least `‖y - H x‖`, or its bits' LLRs.

    There may be more streams than receive antennas. Where an input is
    NaN or infinite, the indices are -1 and the bits and LLRs are NaN.

    Args:
        y: [..., N_r], from NumPy, TensorFlow or PyTorch.
        h: [..., N_r, N_t]. The batch axes of all arguments broadcast.
        modulation: "bpsk", "qpsk", "qam16", "qam64", "qam256", "qam1024", or a list of points.
            Points that are a tensor get their gradient.
        no: The noise variance per receive antenna, [...]. Only LLRs depend on it.
        output: "symbol" gives point indices [..., N_t]. "bit" gives their bits and "llr" gives
            differentiable `log P(1) / P(0)`, both [..., N_t, bits].
        method: For LLRs, "app" (exact) or "maxlog".
        llr_clip: LLRs are exact up to this size, and cut there. A clip speeds up the tree search.
        search: "tree" is a compiled search for max-log results on QAM and PAM, with up to 16
            streams. "tensor" takes 2**24 candidates. "auto" is the faster of those that can run.
        max_nodes: The tree search's budget for each vector. Those that exceed it are counted in
            a warning. By default 2**24, or no limit if there are at most 2**24 candidates.

    >>> ml_detect([0.6 - 0.8j, -0.7 + 0.6j], [[1, 0], [0, 1]], "qpsk")
    array([1, 2], dtype=int32)
    """
    xp = adapter_for(y, h, no, modulation)
    detector = plain_detector(output, method, llr_clip=llr_clip, search=search, max_nodes=max_nodes)
    soft = detector.output == "llr"

    def detect(y: Any, h: Any, no: Any, modulation: Any) -> Tensor:
        points = points_of(xp, modulation)
        real_dtype, (y, h) = arguments.complex_tensors(xp, y=y, h=h)
        if no is None and soft:
            raise ValueError("no, the noise variance, is needed for output='llr', got None.")
        if no is not None and not xp.is_tensor(no):
            least = no if isinstance(no, int | float) else _checks.finite("no", no).min()
            if soft or least != 0:
                _checks.positive("no", least)
        no = None if no is None else arguments.real_tensor(xp, "no", no, real_dtype, h)
        return detector(
            xp, real_dtype, points, y, arguments.channel_matrices(xp, h, "matrix"), no=no
        )

    return xp.run(detect, y, h, no, modulation)
