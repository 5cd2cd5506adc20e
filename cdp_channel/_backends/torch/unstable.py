"""What the adapter needs of PyTorch's private names.

Each has a default for when a release moves it. The default may be slower, or may keep a function
from compiling as one graph, and it gives no wrong result.
"""

from __future__ import annotations

from ..._frameworks import callers, private_name
from .. import Tensor

# The compiler must see this function itself, and cannot follow a search for it.
_transforms_are_active = private_name("torch._C:_are_functorch_transforms_active")


def in_torch_func() -> bool:
    """Whether a transform such as `vmap` or `grad` is running. By default it is taken to."""
    return _transforms_are_active is None or bool(_transforms_are_active())


def is_compiling_one_graph() -> bool:
    """Whether `torch.compile` was given `fullgraph=True`. By default it was not."""
    current = private_name("torch._dynamo.symbolic_convert:InstructionTranslator.current_tx")
    try:
        return current is not None and bool(current().one_graph)
    except AttributeError:  # Nothing is being compiled.
        return False


def runs_in_a_checkpoint() -> bool:
    """Whether a caller's module is named for checkpoints, in PyTorch or in another library."""
    return any("checkpoint" in caller.partition(":")[0] for caller in callers())


def as_own_base(x: Tensor) -> Tensor:
    """A contiguous `x` that PyTorch does not take for a view of real numbers. By default a copy."""
    base, unsafe_view = (
        private_name("torch:Tensor._base"),
        private_name("torch:ops.aten._unsafe_view"),
    )
    if base is not None and (x._base is None or x._base.is_complex()):
        return x
    if unsafe_view is None or x.requires_grad or x.storage_offset() % 2:
        return x.clone()
    return unsafe_view(x, x.shape)
