"""A stand-in for a GPU on PyTorch: the device "sim:0", which computes on the CPU and counts.

It holds real values and is as strict as CUDA. Mixing its tensors with CPU tensors that have axes
raises, and so do `.numpy()` without `force` and a generator of the wrong device. It takes the one
slot that PyTorch has for a device of one's own, so import it in a process of its own.
"""

import collections
import contextlib
import dataclasses
import sys
import types
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

torch.utils.backend_registration._setup_privateuseone_for_python_backend("sim")
SIM, CPU, aten = torch.device("sim:0"), torch.device("cpu"), torch.ops.aten
PROPERTIES = types.SimpleNamespace(total_memory=16 * 2**30)
torch.get_device_module(SIM).get_device_properties = lambda device: PROPERTIES

_COPIES = {aten.copy_.default, aten._to_copy.default}
_INDEXING = {
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
}
# On CUDA these wait for the device, to size a result or to check an error code.
_WAITING = {
    aten._local_scalar_dense.default,
    aten.nonzero.default,
    aten.equal.default,
    aten.masked_select.default,
    aten._linalg_check_errors.default,
    aten._linalg_eigh.default,
}
_FREE = {
    aten._unsafe_view.default,
    aten.empty.memory_format,
    aten.new_empty.default,
    aten.empty_like.default,
}
_TorchGenerator = torch.Generator
_sim_generators = {}


@dataclasses.dataclass
class Counts:
    """What ran on the device. Reads by the host and uploads are listed by the line behind them."""

    operations: int = 0  # Those that are no views.
    largest: int = 0  # Bytes in the largest result.
    large_doubles: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    reads: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    uploads: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    def clear(self):
        self.__init__()


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=SIM, **layout)
        made.held = held
        return made

    def __repr__(self):
        return f"SimTensor({self.dtype}, {tuple(self.shape)})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(Counts(), operation, args, dict(kwargs or {}))


def _caller():
    frame = sys._getframe()
    while frame:
        name = frame.f_code.co_filename
        if ("/cdp_channel/" in name or "/sionna/" in name) and "/_backends/" not in name:
            return f"{name.rsplit('/', 1)[1]}:{frame.f_lineno}"
        frame = frame.f_back
    return "the caller"


def _is_sim(device):
    return device is not None and torch.device(device).type == "sim"


def _tensors(values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


def _check_and_count_transfers(counts, operation, args, tensors, result_is_sim):
    on_host = [x for x in tensors if not isinstance(x, SimTensor)]
    if operation in _COPIES:
        source = args[1] if operation is aten.copy_.default else args[0]
        if isinstance(source, SimTensor) != result_is_sim:
            (counts.uploads if result_is_sim else counts.reads)[_caller()] += 1
    elif operation in _INDEXING and isinstance(args[0], SimTensor):
        counts.uploads.update([_caller()] if on_host else [])
    elif len(on_host) < len(tensors):
        writes_to_host = operation._schema.is_mutable and not isinstance(args[0], SimTensor)
        if writes_to_host or any(x.ndim for x in on_host):
            raise RuntimeError(f"{operation}: expected all tensors on one device, at {_caller()}")
    if operation in _WAITING:
        counts.reads[_caller()] += 1


def _run(counts, operation, args, kwargs):
    if operation.namespace == "cdp_channel":  # Step into the package's own operators.
        with _Operations(counts), _Functions():
            return torch._library.custom_ops._maybe_get_opdef(operation)._init_fn(*args, **kwargs)
    if operation.overloadpacket in (aten.to, aten.item, aten.is_nonzero):  # Whole within those.
        with _Operations(counts):
            return operation.decompose(*args, **kwargs)
    tensors, device = _tensors((args, kwargs)), kwargs.get("device")
    has_sim_input = any(isinstance(x, SimTensor) for x in tensors)
    result_is_sim = has_sim_input if device is None else _is_sim(device)
    if operation is aten.copy_.default:
        result_is_sim = isinstance(args[0], SimTensor)
    generator = kwargs.get("generator")
    if generator is not None and (generator._cdata in _sim_generators) != result_is_sim:
        raise RuntimeError(f"{operation}: the generator is on the wrong device")
    if not (has_sim_input or result_is_sim):
        return operation(*args, **kwargs)
    _check_and_count_transfers(counts, operation, args, tensors, result_is_sim)

    given = {id(getattr(x, "held", x)): x for x in tensors}
    args, kwargs = tree_map(lambda x: x.held if isinstance(x, SimTensor) else x, (args, kwargs))
    result = operation(*args, **(kwargs if device is None else {**kwargs, "device": CPU}))
    if not operation.is_view and operation not in _FREE:
        counts.operations += 1
        for x in _tensors(result):
            counts.largest = max(counts.largest, x.nbytes)
            if x.dtype in (torch.float64, torch.complex128) and x.nbytes > 2**22:
                counts.large_doubles[_caller()] += 1

    def wrapped(x):
        if not isinstance(x, torch.Tensor) or not result_is_sim:
            return x
        if operation._schema.is_mutable and id(x) in given:
            return given[id(x)]
        return SimTensor(x.resolve_conj().resolve_neg())

    return tree_map(wrapped, result)


class _Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(self.counts, operation, args, dict(kwargs or {}))


class _Functions(TorchFunctionMode):
    """Constructors from data and exits to Python, which go round the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, first = dict(kwargs or {}), args[0] if args else None
        if not isinstance(first, SimTensor):
            if function in (torch.as_tensor, torch.tensor) and _is_sim(kwargs.get("device")):
                return function(*args, **{**kwargs, "device": CPU}).to(SIM)
        elif function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", first.dtype)).to(SIM)
        elif function is torch.Tensor.tolist:
            return first.detach().to(CPU).tolist()
        elif function in (torch.Tensor.numpy, torch.Tensor.__array__):
            if not kwargs.get("force"):
                raise TypeError("can't convert sim:0 device type tensor to numpy.")
            return first.detach().to(CPU).numpy()
        return function(*args, **kwargs)


class _AnyGenerator(type):
    """Makes CPU generators, and notes which of them stand for the device's."""

    def __instancecheck__(cls, value):
        return isinstance(value, _TorchGenerator)

    def __call__(cls, device="cpu"):
        made = _TorchGenerator()
        if _is_sim(device):
            _sim_generators[made._cdata] = made
        return made


@contextlib.contextmanager
def counting():
    """Make "sim:0" Sionna's default device, as "cuda:0" is where there is one. Gives `Counts`."""
    from sionna.phy import config

    counts = Counts()
    with (
        mock.patch.object(torch, "Generator", _AnyGenerator("Generator", (), {})),
        mock.patch.object(type(config), "available_devices", ["cpu", "sim:0"]),
        torch.autograd.set_multithreading_enabled(False),
        _Operations(counts),
        _Functions(),
    ):
        config.device, config.seed = "sim:0", 1
        try:
            yield counts
        finally:
            config.device = "cpu"
