"""Detection by the compiled tree search, as a step in a tensor program."""

from __future__ import annotations

from einops import rearrange

from .._backends import Tensor
from .._tensors import columns
from .tensor_path import Task, in_blocks, white_gram
from .tree import search_vectors


def detect(task: Task, rows: dict[str, Tensor], budget: int) -> Tensor:
    """As `on_tensors.detect`, with at most `budget` nodes for each vector."""
    xp, alphabet, soft = task.xp, task.points.alphabet, task.output == "llr"
    y, h = rows["y"], rows["h"]
    total, _, streams = xp.shape(h)
    noise = rows.get("s", rows.get("no"))
    noise = xp.ones_like(xp.real_and_imag(y[:, 0])[0]) if noise is None else noise
    inputs = [y, h, noise, *([rows["prior"]] if "prior" in rows else [])]
    numbers = [alphabet.num_bits, alphabet.real_dimensions, soft, task.per_bit, budget, task.clip]
    bits = streams * alphabet.num_bits * soft
    shapes = [total, max(bits, 1)], [total, 1 + bits, streams]
    llrs, winners = xp.on_host(search_vectors, numbers, [xp.detach(x) for x in inputs], shapes)
    good = winners[:, 0, 0] >= 0
    if task.output == "symbol":
        return winners[:, 0]
    if not soft:
        return task.marked(good, task.decided(xp.where(good[:, None], winners[:, 0], 0)))

    def again(re: Tensor, im: Tensor, *tensors: Tensor) -> Tensor:
        def block(llrs: Tensor, winners: Tensor, prior: Tensor = None, **given: Tensor) -> Tensor:
            form = white_gram(xp, **given)[0]
            return _llrs_of(task, (re, im), form, prior, llrs, xp.where(winners < 0, 0, winners))

        named = {**dict(zip(rows, tensors, strict=True)), "llrs": llrs, "winners": winners}
        return in_blocks(xp, block, "float64", bits * xp.shape(h)[1], named)

    llrs = xp.with_gradient(llrs, again, *task.points.real_and_imag(xp, y), *rows.values())
    return xp.reshape(xp.asarray(llrs, task.real_dtype), [total, streams, alphabet.num_bits])


def _llrs_of(
    task: Task,
    points: columns.SplitMatrices,
    form: Tensor,
    prior: Tensor,
    llrs: Tensor,
    winners: Tensor,
) -> Tensor:
    """The LLRs once more, as differences in the metrics of the winners, which have a gradient."""
    xp, alphabet = task.xp, task.points.alphabet
    x = xp.stack([xp.take(part, winners) for part in points], -1)
    x = rearrange(x, "n winner stream part -> n (stream part) winner")
    metrics = xp.sum(x * (form[:, 2:, 2:] @ x - 2 * form[:, 2:, :1]), 1)  # Less ‖y‖².
    labels = xp.take(xp.asarray(alphabet.labels(), "float64", form), winners)
    if prior is not None:
        metrics = metrics - xp.sum(labels * prior[:, None], (2, 3))
    signs = 2 * rearrange(labels[:, 0], "n stream bit -> n (stream bit)") - 1
    return xp.where(xp.abs(llrs) < task.clip, signs * (metrics[:, 1:] - metrics[:, :1]), llrs)
