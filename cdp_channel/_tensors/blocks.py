"""How much of a batch to work on at a time.

A CPU is fastest on blocks that stay in its cache. An accelerator pays for each operation that it is
asked to start, so it takes as much at once as its memory holds.
"""

from __future__ import annotations

from .._backends import Ops, Tensor


def block_size(xp: Ops, like: Tensor, *, bytes_each: int, for_cache: int) -> int:
    """The items in a block on the device of `like`.

    An item takes `bytes_each` in the block's largest tensor. `for_cache` is the answer on a CPU.
    """
    limit = xp.block_bytes(like)
    return max(for_cache if limit is None else limit // bytes_each, 1)
