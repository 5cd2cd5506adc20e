"""The metric of every candidate vector, for soft output and for any constellation.

`‖y - H x‖²` is a quadratic form in `(-1, x)`. Its matrix, `gram`, is the real form of the Gram
matrix of `[y H]`. With the streams split in halves, it is a term for each half and a cross term,
which is one real matrix product. That form cancels at high SNR, so it is taken in double precision.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from einops import rearrange

from .._backends import Ops, Tensor
from .._model.constellations import Alphabet
from .._model.lattice import Lattice
from .._tensors.arguments import power
from .._tensors.blocks import block_size
from .points import Points

BLOCK_CANDIDATES = 2**19
_Y_WEIGHT = [-1.0, 0.0]  # The parts of the symbol that goes with the column y.
_MIN_SLICED_POINTS = 8
_MIN_EXPONENT = -80.0  # Keeps exponentials out of the slow denormal range.


class Reducer:
    """The maximum, or the log of the sum of exponentials, which are taken in `real_dtype`."""

    def __init__(self, xp: Ops, maxlog: bool, real_dtype: str) -> None:
        # As a frozen dataclass, it would lose `xp` in the compiler of PyTorch 2.11.
        self.xp, self.maxlog, self.real_dtype = xp, maxlog, real_dtype

    def __call__(self, x: Tensor, axes: Any) -> Tensor:
        xp = self.xp
        if self.maxlog:
            return xp.max(x, axes)
        top = xp.detach(xp.max(x, axes, keepdims=True))
        terms = xp.exp(xp.clip(xp.asarray(x - top, self.real_dtype), _MIN_EXPONENT, 1.0))
        return xp.asarray(xp.log(xp.sum(terms, axes)), xp.dtype(x)) + xp.sum(top, axes)


def quadratic_form(xp: Ops, gram: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`vᵀ G v` [batch, C₁, C₂] for each `v` of a half `a` [n₁, C₁] above a half `b` [n₂, C₂].

    That is `[aᵀG₁₂, aᵀG₁₁a] · [2 b, 1] + bᵀG₂₂b`, and the first term is one product.
    """
    batch, size, _ = xp.shape(gram)
    split = xp.shape(first)[0]

    def product(x: Tensor, matrix: Tensor, height: Any) -> Tensor:
        flat = xp.reshape(x, [batch * height, xp.shape(matrix)[0]]) @ matrix
        return xp.reshape(flat, [batch, height, xp.shape(matrix)[1]])

    above = product(gram[..., :split], first, size)
    below = product(gram[:, split:, split:], second, size - split)
    own = xp.sum(above[:, :split] * first, 1)[:, None]
    left = rearrange(xp.concat([above[:, split:], own], 1), "batch term first -> batch first term")
    right = xp.concat([2 * second, xp.ones_like(second[:1])], 0)
    return product(left, right, xp.shape(first)[1]) + xp.sum(below * second, 1)[:, None]


def _digits(xp: Ops, index: Tensor, base: int, count: int) -> list[Tensor]:
    """The `count` digits of `index` in this base, the most significant first."""
    return [index // power(base, place) % base for place in range(count - 1, -1, -1)]


def _candidates(
    xp: Ops, points: Points, num_streams: int, like: Tensor, lead: list[float]
) -> Tensor:
    """[len(lead) + 2 streams, M ** streams]: the values of `lead` above every choice of points."""
    size, parts = points.alphabet.size, points.real_and_imag(xp, like)
    index = xp.arange(power(size, num_streams), "int32", like)
    fixed = [xp.zeros(xp.shape(index), parts[0]) + value for value in lead]
    digits = _digits(xp, index, size, num_streams)
    return xp.stack([*fixed, *(xp.take(part, digit) for digit in digits for part in parts)], 0)


def _outer_sum(xp: Ops, terms: Tensor) -> Tensor:
    """[batch, n, M] as the sums [batch, Mⁿ] over every choice of one term per row."""
    batch, count, size = xp.shape(terms)
    total = xp.zeros([batch, 1], terms)
    for row in range(count):
        total = xp.reshape(total[..., None] + terms[:, row, None], [batch, power(size, row + 1)])
    return total


def _marginals(xp: Ops, joint: Tensor, base: int, count: int, reduce: Reducer) -> list[Tensor]:
    """For each digit of the index of `joint` [batch, baseᶜᵒᵘⁿᵗ], its logits [batch, base]."""
    batch = xp.shape(joint)[0]
    shapes = ([batch, power(base, i), base, power(base, count - 1 - i)] for i in range(count))
    return [reduce(xp.reshape(joint, shape), (1, 3)) for shape in shapes]


def _logits(xp: Ops, metrics: Tensor, size: int, num_streams: int, reduce: Reducer) -> Tensor:
    """Each stream's logits [batch, streams, M] from the joint ones of two halves."""
    if reduce.real_dtype == "float32" and xp.is_accelerator(metrics):
        # Only the large part that all metrics of a vector share needs double precision.
        top = xp.detach(xp.max(metrics, (1, 2), keepdims=True))
        logits = _stream_logits(xp, xp.asarray(metrics - top, "float32"), size, num_streams, reduce)
        return xp.asarray(logits, "float64") + top
    return _stream_logits(xp, metrics, size, num_streams, reduce)


def _stream_logits(
    xp: Ops, metrics: Tensor, size: int, num_streams: int, reduce: Reducer
) -> Tensor:
    split = num_streams // 2
    first_half = _marginals(xp, reduce(metrics, 2), size, split, reduce) if split else []
    return xp.stack(
        first_half + _marginals(xp, reduce(metrics, 1), size, num_streams - split, reduce), 1
    )


def _over_candidates(
    xp: Ops, points: Points, dtype: str, reduce_metrics: Callable[..., Tensor], *tensors: Tensor
) -> Tensor:
    """`reduce_metrics(metrics, halves, *others)` in blocks. The first of `tensors` is `gram`."""
    num_vectors, size, _ = xp.shape(tensors[0])
    num_streams = size // 2 - 1
    first = _candidates(xp, points, num_streams // 2, tensors[0], _Y_WEIGHT)
    second = _candidates(xp, points, num_streams - num_streams // 2, tensors[0], [])

    def block(_: Any, gram: Tensor, *rest: Tensor) -> Tensor:
        others, halves = rest[:-2], rest[-2:]
        return reduce_metrics(quadratic_form(xp, gram, *halves), halves, *others)

    work = power(points.alphabet.size, num_streams) + size * xp.shape(second)[1]
    count = block_size(xp, tensors[0], bytes_each=8 * work, for_cache=BLOCK_CANDIDATES // work)
    if dtype == "int32":  # Decisions have no gradient.
        return xp.map_blocks(
            lambda *x: block(*x, first, second), num_vectors, count, dtype, *tensors
        )
    return xp.map_blocks(block, num_vectors, count, dtype, *tensors, shared=(first, second))


def nearest(xp: Ops, gram: Tensor, points: Points) -> Tensor:
    """Point indices [batch, N_t] of the best candidate."""
    num_streams, alphabet = xp.shape(gram)[2] // 2 - 1, points.alphabet

    def best(metrics: Tensor, _: Any) -> Tensor:
        flat = xp.reshape(metrics, [xp.shape(metrics)[0], power(alphabet.size, num_streams)])
        return xp.asarray(xp.argmin(flat, 1), "int32")

    index = _over_candidates(xp, points, "int32", best, gram)
    return xp.stack(_digits(xp, index, alphabet.size, num_streams), 1)


def symbol_logits(
    xp: Ops, gram: Tensor, points: Points, prior: Tensor | None, reduce: Reducer
) -> Tensor:
    """Unnormalised logits [batch, N_t, M] for unit noise, given prior logits of that shape."""
    num_streams, size = xp.shape(gram)[2] // 2 - 1, points.alphabet.size
    split = num_streams // 2

    def logits(metrics: Tensor, _: Any, prior: Tensor = None) -> Tensor:
        metrics = -metrics
        if prior is not None:
            first, second = _outer_sum(xp, prior[:, :split]), _outer_sum(xp, prior[:, split:])
            metrics = metrics + first[..., None] + second[:, None]
        return _logits(xp, metrics, size, num_streams, reduce)

    return _over_candidates(
        xp, points, "float64", logits, gram, *([] if prior is None else [prior])
    )


def bit_llrs(xp: Ops, logits: Tensor, alphabet: Alphabet, reduce: Reducer) -> Tensor:
    """`log P(1) / P(0)` [batch, N_t, bits] from symbol logits."""
    batch, num_streams, size = xp.shape(logits)
    pairs = _marginals(
        xp, xp.reshape(logits, [batch * num_streams, size]), 2, alphabet.num_bits, reduce
    )
    llrs = xp.stack([pair[:, 1] - pair[:, 0] for pair in pairs], 1)
    return xp.reshape(llrs, [batch, num_streams, alphabet.num_bits])


def logits_from_llrs(xp: Ops, llrs: Tensor, alphabet: Alphabet) -> Tensor:
    """The log-probabilities [..., M] of the points, for independent bits with LLRs [..., bits]."""
    signs = 2 * xp.asarray(alphabet.labels(), "float64", llrs) - 1
    x = llrs[..., None, :] * signs
    return xp.sum((x - xp.abs(x)) / 2 - xp.log1p(xp.exp(-xp.abs(x))), -1)


def lattice_to_round_to(points: Points, num_streams: int) -> Lattice | None:
    """Points that carry a gradient are not rounded to, and a few are as quickly enumerated."""
    is_worth_rounding = num_streams > 1 and points.alphabet.size >= _MIN_SLICED_POINTS
    return points.alphabet.standard_lattice if is_worth_rounding and points.tensor is None else None


def _logits_with_rounded_stream(
    xp: Ops, gram: Tensor, points: Points, lattice: Lattice, stream: int, reduce: Reducer
) -> Tensor:
    """Max-log logits [batch, N_t - 1, M] of the other streams, with `stream` found by rounding.

    Let `e` be the residual of the others, and `a` the real column of one part of this stream. The
    part's value `v` adds `v (v ‖a‖² - 2 aᵀe)` to `‖e‖²`, which is least nearest to `aᵀe / ‖a‖²`.
    """
    alphabet, num_others, first_column = points.alphabet, xp.shape(gram)[2] // 2 - 2, 2 + 2 * stream
    norm = gram[:, first_column : first_column + 1, first_column : first_column + 1]
    rest = xp.concat([gram[..., :first_column], gram[..., first_column + 2 :]], 2)
    cross_terms = -rest[:, first_column : first_column + lattice.real_dimensions]
    rest = xp.concat([rest[:, :first_column], rest[:, first_column + 2 :]], 1)
    middle, spacing = (lattice.num_amplitudes - 1) / 2, lattice.step.real

    def logits(
        metrics: Tensor, halves: tuple[Tensor, Tensor], cross_terms: Tensor, norm: Tensor
    ) -> Tensor:
        split = xp.shape(halves[0])[0]
        for part in range(lattice.real_dimensions):
            row = cross_terms[:, part]
            cross_term = (row[:, :split] @ halves[0])[..., None] + (row[:, split:] @ halves[1])[
                :, None
            ]
            amplitude = xp.round(
                xp.detach(cross_term / xp.where(norm > 0, norm * spacing, 1.0)) + middle
            )
            value = (xp.clip(amplitude, 0.0, 2 * middle) - middle) * spacing
            metrics = metrics + value * (value * norm - 2 * cross_term)
        return _logits(xp, -metrics, alphabet.size, num_others, reduce)

    return _over_candidates(xp, points, "float64", logits, rest, cross_terms, norm)


def sliced_logits(
    xp: Ops, gram: Tensor, points: Points, lattice: Lattice, reduce: Reducer
) -> Tensor:
    """`symbol_logits` for max-log, from two orders of the streams, each `M` times quicker."""
    last = xp.shape(gram)[2] // 2 - 2
    first, later = (
        _logits_with_rounded_stream(xp, gram, points, lattice, stream, reduce)
        for stream in (last, 0)
    )
    return xp.concat([first[:, :1], later], 1)
