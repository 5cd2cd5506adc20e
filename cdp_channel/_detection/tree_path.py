"""Detection by the compiled tree search, as a step in a tensor program.

The search also returns its "winners": the best vector, and for each bit the best rival that has
the other value of that bit. An LLR is the difference of their metrics, which gives its gradient.
"""

from __future__ import annotations

from einops import rearrange

from .. import _checks
from .._backends import Ops, Tensor, host_for
from .._model.constellations import Alphabet
from . import outputs, tensor_path
from .detector import Detector
from .points import Points
from .tree.host import load_failure, search_vectors

# The tensor path finds one stream by rounding. With this many candidates for the others, it takes
# ten times as long as the tree search or more.
_COSTLY = 2**15
_warned: set[tuple[int, int, str]] = set()


def _warn_of_fallback(num_points: int, num_streams: int, obstacle: str) -> None:
    if (num_points, num_streams, obstacle) not in _warned:
        _warned.add((num_points, num_streams, obstacle))
        _checks.warn(
            f"Detection of {num_streams} streams of {num_points} points takes the tensor path, "
            f"which is tens of times slower than the tree search. That cannot run: {obstacle}. "
            "Pass search='tensor' to accept this."
        )


def is_taken(
    xp: Ops,
    detector: Detector,
    alphabet: Alphabet,
    num_streams: int,
    on_accelerator: bool,
    tensors: list[Tensor],
) -> bool:
    """Whether the tree search serves a call on these tensors. It raises if no path can."""
    if not detector.takes_tree(alphabet, num_streams, None, on_accelerator):
        return False
    host = host_for(xp)
    if obstacle := host.obstacle() or host.ask(load_failure):
        detector.takes_tree(alphabet, num_streams, obstacle, on_accelerator)
        if alphabet.size ** (num_streams - 1) >= _COSTLY:
            host.ask(_warn_of_fallback, alphabet.size, num_streams, obstacle)
        return False
    return not (detector.has_fallback(alphabet, num_streams) and host.prefers_no_host(*tensors))


def detect(xp: Ops, detector: Detector, points: Points, inputs: dict[str, Tensor]) -> Tensor:
    """The detector's output for each vector, from the inputs that `tensor_path.detect` takes.

    Where it can, the tensor path stands in if the program is later saved or compiled by XLA.
    """
    alphabet, parts = points.alphabet, points.real_and_imag(xp, inputs["y"])
    num_vectors, _, num_streams = xp.shape(inputs["h"])
    num_llrs = num_streams * alphabet.num_bits if detector.output == "llr" else 0
    has_fallback = detector.has_fallback(alphabet, num_streams)

    def by_tensors(re: Tensor, im: Tensor, *tensors: Tensor) -> Tensor:
        moved = points if points.tensor is None else Points(alphabet, xp.complex(re, im))
        return tensor_path.detect(xp, detector, moved, dict(zip(inputs, tensors, strict=True)))

    constants = [xp.detach(x) for x in (*parts, *inputs.values())]

    def on_host() -> list[Tensor]:
        named = dict(zip(inputs, constants[2:], strict=True))
        return _search(xp, detector, alphabet, constants[:2], named)

    def portable() -> list[Tensor]:
        result = by_tensors(*constants)
        if not num_llrs:
            return [result]
        no_winners = xp.zeros([num_vectors, 1 + num_llrs, num_streams], result)
        return [result, xp.asarray(no_winners, "int32")]

    host = host_for(xp)
    result, *winners = map(
        xp.detach, host.host_or_portable(on_host, portable if has_fallback else None)
    )
    if not num_llrs:
        return result

    def by_winners(re: Tensor, im: Tensor, *tensors: Tensor) -> Tensor:
        def on_block(
            *points: Tensor, llrs: Tensor, winners: Tensor, prior: Tensor = None, **system: Tensor
        ) -> Tensor:
            form, _ = tensor_path.white_gram(xp, **system)
            winners = xp.where(winners < 0, 0, winners)
            again = _llrs_of_winners(xp, alphabet, points, form, prior, winners)
            again = xp.asarray(xp.reshape(again, xp.shape(llrs)), xp.dtype(llrs))
            return xp.where(xp.abs(llrs) < detector.llr_limit, again, llrs)

        named = {**dict(zip(inputs, tensors, strict=True)), "llrs": result, "winners": winners[0]}
        return tensor_path.in_blocks(xp, on_block, xp.dtype(result), num_llrs, named, (re, im))

    fallback = by_tensors if has_fallback else None
    return host.with_gradient(result, by_winners, fallback, *parts, *inputs.values())


def _search(
    xp: Ops, detector: Detector, alphabet: Alphabet, parts: list[Tensor], inputs: dict[str, Tensor]
) -> list[Tensor]:
    """The detector's output, and after LLRs their winners."""
    y, h = inputs["y"], inputs["h"]
    num_vectors, _, num_streams = xp.shape(h)
    dtype, is_soft = outputs.output_dtype(xp, detector, h), detector.output == "llr"
    noise = inputs.get("s", inputs.get("no"))
    knows_noise = noise is not None or not detector.is_nearest_vector(inputs.get("prior"))
    if noise is None:  # It was whitened before, or no noise level was given.
        noise = xp.ones_like(xp.real_and_imag(y[:, 0])[0])
    batched = [y, h, noise]
    if "prior" in inputs:
        batched.append(inputs["prior"])
    budget = detector.max_nodes or 0
    numbers = [is_soft, detector.is_per_bit, knows_noise, budget, detector.llr_limit]
    num_llrs = num_streams * alphabet.num_bits if is_soft else 0
    widths = [max(num_llrs, 1)], [1 + num_llrs, num_streams]
    llrs, winners = host_for(xp).call(search_vectors, numbers, parts, batched, widths)
    if is_soft:
        shape = [num_vectors, num_streams, alphabet.num_bits]
        return [xp.reshape(xp.asarray(llrs, dtype), shape), winners]
    if detector.output == "symbol":
        return [winners[:, 0]]
    is_valid = winners[:, 0, 0] >= 0
    bits = outputs.decisions(xp, alphabet, xp.where(is_valid[:, None], winners[:, 0], 0), dtype)
    return [outputs.marked(xp, bits, is_valid, dtype)]


def _llrs_of_winners(
    xp: Ops,
    alphabet: Alphabet,
    parts: tuple[Tensor, ...],
    form: Tensor,
    prior: Tensor,
    winners: Tensor,
) -> Tensor:
    """The LLRs once more, from the points' real and imaginary `parts` and from `white_gram`."""
    x = xp.stack([xp.take(part, winners) for part in parts], -1)
    x = rearrange(x, "n winner stream part -> n (stream part) winner")
    metrics = xp.sum(x * (form[:, 2:, 2:] @ x - 2 * form[:, 2:, :1]), 1)  # Less ‖y‖².
    labels = xp.take(xp.asarray(alphabet.labels(), "float64", form), winners)
    if prior is not None:
        metrics = metrics - xp.sum(labels * prior[:, None], (2, 3))
    signs = 2 * rearrange(labels[:, 0], "n stream bit -> n (stream bit)") - 1
    return signs * (metrics[:, 1:] - metrics[:, :1])
