"""Detection by the compiled tree search, as a step in a tensor program.

The search also returns its "winners": the best vector, and for each bit the best rival that has
the other value of that bit. An LLR is the difference of their metrics, which gives its gradient.
"""

from __future__ import annotations

from einops import rearrange

from .._backends import Ops, Tensor
from .._model.constellations import Alphabet
from . import outputs
from .detector import Detector
from .points import Points
from .tensor_path import in_blocks, white_gram
from .tree.host import search_vectors


def detect(xp: Ops, detector: Detector, points: Points, inputs: dict[str, Tensor]) -> Tensor:
    """The detector's output for each vector, from the inputs that `tensor_path.detect` takes."""
    y, h, alphabet = inputs["y"], inputs["h"], points.alphabet
    num_vectors, num_rx_ant, num_streams = xp.shape(h)
    dtype, is_soft = outputs.output_dtype(xp, detector, h), detector.output == "llr"
    noise = inputs.get("s", inputs.get("no"))
    if noise is None:
        noise = xp.ones_like(xp.real_and_imag(y[:, 0])[0])
    tensors = [y, h, noise, inputs["prior"]] if "prior" in inputs else [y, h, noise]
    numbers = [
        alphabet.num_bits,
        alphabet.real_dimensions,
        is_soft,
        detector.is_per_bit,
        detector.node_budget(alphabet, num_streams),
        detector.llr_limit,
    ]
    num_llrs = num_streams * alphabet.num_bits if is_soft else 0
    shapes = [num_vectors, max(num_llrs, 1)], [num_vectors, 1 + num_llrs, num_streams]
    llrs, winners = xp.on_host(search_vectors, numbers, [xp.detach(x) for x in tensors], shapes)
    if detector.output == "symbol":
        return winners[:, 0]
    if detector.output == "bit":
        is_valid = winners[:, 0, 0] >= 0
        bits = outputs.decisions(xp, alphabet, xp.where(is_valid[:, None], winners[:, 0], 0), dtype)
        return outputs.marked(xp, bits, is_valid, dtype)

    def differentiable_llrs(re: Tensor, im: Tensor, *tensors: Tensor) -> Tensor:
        def on_block(
            llrs: Tensor, winners: Tensor, prior: Tensor = None, **system: Tensor
        ) -> Tensor:
            form, _ = white_gram(xp, **system)
            winners = xp.where(winners < 0, 0, winners)
            again = _llrs_of_winners(xp, alphabet, (re, im), form, prior, winners)
            return xp.where(xp.abs(llrs) < detector.llr_limit, again, llrs)

        named = {**dict(zip(inputs, tensors, strict=True)), "llrs": llrs, "winners": winners}
        return in_blocks(xp, on_block, "float64", num_llrs * num_rx_ant, named)

    parts = points.real_and_imag(xp, y)
    llrs = xp.with_gradient(llrs, differentiable_llrs, *parts, *inputs.values())
    return xp.reshape(xp.asarray(llrs, dtype), [num_vectors, num_streams, alphabet.num_bits])


def _llrs_of_winners(
    xp: Ops,
    alphabet: Alphabet,
    parts: tuple[Tensor, Tensor],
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
