"""Exact maximum-likelihood detection: from a user's tensors to either path, and back.

The system is `y = H x + n`. Its noise is given as a variance `no` or as a covariance matrix `s`,
and `prior` is what a decoder already knows of `x`. `detect` takes these steps:

1. It checks the shapes, and chooses between the compiled tree search and the tensor path.
2. It whitens a covariance that many vectors share, once for all of them.
3. It flattens the batch axes, and brings systems of an extreme scale to an ordinary one.
4. It hands the flat systems to `tree_path.py` or `tensor_path.py`, and restores the batch axes.
"""

from __future__ import annotations

from typing import Any

from .. import _checks
from .._array import Numbers, Reals
from .._backends import Ops, Tensor, adapter_for
from .._model.constellations import Modulation
from .._tensors import arguments
from . import scaling, tensor_path, tree_path, whitening
from .detector import Detector, Method, Output, Search, checked_detector
from .points import Points, points_of

_MAX_PRIOR = 1e6  # Certainty, yet small enough to leave the metrics their digits.
_INNER_RANKS = {"y": 1, "h": 2, "no": 0, "s": 2, "prior": 2}  # The axes that are no batch axes.


def ml_detect(
    y: Numbers,
    h: Numbers,
    modulation: Modulation,
    no: Reals | None = None,
    *,
    output: Output = "symbol",
    method: Method = "app",
    llr_clip: float | None = None,
    search: Search = "auto",
    max_nodes: int | None = None,
) -> Tensor:
    """Maximum-likelihood detection of the symbols `x` in `y = H x + n`.

    The decision is the vector of constellation points with the least `‖y - H x‖`. It is exact for
    any channel, also with more streams than receive antennas. Where an input is NaN or infinite,
    the indices are -1 and the bits and LLRs are NaN.

    Args:
        y: The received vectors [..., N_r], from NumPy, TensorFlow or PyTorch.
        h: The channel matrices, [..., N_r, N_t]. The batch axes of all arguments broadcast.
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points. Points that are a tensor get their gradient.
        no: The noise variance on each receive antenna, [...]. Only LLRs need it.
        output: "symbol" for point indices, "bit" for their bits, or "llr" for the bits' `log
            P(1) / P(0)`, which is differentiable.
        method: For LLRs, "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        llr_clip: LLRs are exact up to this size, and are cut there. A clip makes the tree
            search faster. Sionna's K-best detector and LDPC decoder both use 20.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: A budget for the tree search of each vector. Those that exceed it get the best
            result found, and a warning counts them. By default every result is exact, and a
            vector that takes more than 2**30 nodes is an error.

    Returns:
        Indices [..., N_t], or bits or LLRs [..., N_t, bits], in the library of the inputs.

    Notes:
        These hold for `MLDetector` and the layers too.

        - Points: the tree takes any square QAM or PAM, with any scale, rotation, offset and labels.
          LLRs are quickest with Gray labels. In a compiled function, trained points take the tensor
          path. Under `torch.compile` so do other custom points, unless `search="tree"` or there are
          more than 2**24 candidates. If they then leave their grid, the call raises.
        - Compiling: Numba caches the search beside the package, in the user's cache folder or in
          `NUMBA_CACHE_DIR`, and rebuilds a damaged cache. If it cannot load the search, or
          `NUMBA_DISABLE_JIT` is set, "auto" takes the tensor path.
        - Threads: the tree uses every core, or the lowest of `OMP_NUM_THREADS`, `NUMBA_NUM_THREADS`
          and `numba.set_num_threads`. A TensorFlow graph keeps the last as it was when traced.
          Ctrl-C stops the search, but in a graph only when that returns. 2**30 nodes take some
          twenty seconds.
        - Gradients: those of LLRs work in reverse and forward mode, to any order, and under
          `torch.vmap`, `torch.func` and `tf.vectorized_map`.
        - Graphs: with "auto", a TensorFlow graph holds both searches. It takes the tensor path
          under XLA, with one warning from 2**15 candidates for all streams but one if it is traced
          there. It also does so when it is saved and loaded elsewhere, inside `tf.vectorized_map`,
          and in forward mode. Pass "tensor" for a server without Python, for the gradient of a
          `tf.vectorized_map` over a function that was traced before, and for a checkpoint of a
          `tf.data` iterator that detects.
        - Blocks: the tensor path works in blocks, so its memory is bounded. A gradient computes the
          candidates again, but keeps each vector's small matrices. More than one block breaks the
          graph of `torch.compile`. With `fullgraph=True` the batch is one block, if it fits.
        - Eager TensorFlow: the tensor path and `capacity` run as kept graphs. The first call for
          each set of options and antennas takes about a second.
          `tf.config.run_functions_eagerly(True)` turns that off.

    Examples:
        >>> import cdp_channel as cdp
        >>> cdp.ml_detect([0.6 - 0.8j, -0.7 + 0.6j], [[1, 0], [0, 1]], "qpsk")
        array([1, 2], dtype=int32)
    """
    xp = adapter_for(y, h, no, modulation)
    options = {"llr_clip": llr_clip, "search": search, "max_nodes": max_nodes}
    detector = checked_detector(output, method, **options)

    def check_and_detect(y: Any, h: Any, no: Any, modulation: Any) -> Tensor:
        points = points_of(xp, modulation)
        real_dtype, (y, h) = arguments.complex_tensors(xp, y=y, h=h)
        _check_noise(xp, no, is_needed=detector.output == "llr")
        if no is not None:
            no = arguments.real_tensor(xp, "no", no, real_dtype, h)
        return detect(xp, detector, points, y, arguments.channel_matrices(xp, h, "matrix"), no=no)

    return xp.run(check_and_detect, y, h, no, modulation)


def _check_noise(xp: Ops, no: Any, is_needed: bool) -> None:
    """A decision may have no noise at all. A tensor's values are not looked at."""
    if no is None and is_needed:
        raise ValueError("no, the noise variance, is needed for output='llr', got None.")
    if no is not None and not xp.is_tensor(no):
        least = no if isinstance(no, int | float) else _checks.finite("no", no).min()
        if is_needed or least != 0:
            _checks.positive("no", least)


def detect(
    xp: Ops,
    detector: Detector,
    points: Points,
    y: Tensor,
    h: Tensor,
    *,
    no: Tensor = None,
    s: Tensor = None,
    prior: Tensor = None,
) -> Tensor:
    """Detect on complex tensors, with the noise variance `no`, its covariance `s`, or neither.

    `prior` holds LLRs for the outputs that are per bit, and otherwise logits.
    """
    inputs = _with_inner_ranks(y=y, h=h, no=no, s=s, prior=prior)
    _check_shapes(xp, detector, points, inputs)
    num_streams, on_accelerator = xp.shape(h)[-1], xp.is_accelerator(h)
    if on_accelerator and detector.wants_tree(points.alphabet.size, num_streams, on_accelerator):
        points = points.read(xp)  # The tree needs their values, which are worth the wait.
    tensors = [x for x in (y, h, no, s, prior, points.tensor) if x is not None]
    takes_tree = tree_path.is_taken(
        xp, detector, points.alphabet, num_streams, on_accelerator, tensors
    )
    settings = xp, detector, points, takes_tree
    if takes_tree or points.tensor is not None:
        return _detect_checked(*settings, y=y, h=h, no=no, s=s, prior=prior)
    # Eager TensorFlow runs the tensor path's many small operations faster as one graph, which can
    # be kept only if the points are constants.
    return xp.call_as_graph(_detect_checked, *settings, **inputs)


def _detect_checked(
    xp: Ops,
    detector: Detector,
    points: Points,
    takes_tree: bool,
    *,
    y: Tensor,
    h: Tensor,
    no: Tensor = None,
    s: Tensor = None,
    prior: Tensor = None,
) -> Tensor:
    """Steps 2 to 4."""
    batch = arguments.common_batch(xp, **_with_inner_ranks(y=y, h=h, no=no, s=s, prior=prior))
    ignores_noise_level = detector.is_nearest_vector(prior)
    if prior is not None:
        prior = xp.clip(xp.asarray(prior, "float64"), -_MAX_PRIOR, _MAX_PRIOR)
    if s is not None and whitening.should_prewhiten(xp, s, batch, takes_tree):
        if ignores_noise_level:
            s = whitening.white_if_zero(xp, s)
        y, h = whitening.whitened(xp, y, h, s, batch)
        s = None
    inputs = _with_inner_ranks(y=y, h=h, no=no, s=s, prior=prior)
    flat = {name: arguments.flatten_batch(xp, x, batch, rank) for name, (x, rank) in inputs.items()}

    if xp.dtype(h) == "complex128":
        flat = scaling.at_ordinary_scale(xp, flat, ignores_noise_level)

    if takes_tree:
        result = tree_path.detect(xp, detector, points, flat)
    else:
        result = tensor_path.detect(xp, detector, points, flat)
    return xp.reshape(result, [*batch, *xp.shape(result)[1:]])


def _with_inner_ranks(**tensors: Tensor) -> dict[str, tuple[Tensor, int]]:
    """The tensors that are not None, each with the number of its axes that are no batch axes."""
    return {name: (x, _INNER_RANKS[name]) for name, x in tensors.items() if x is not None}


def _check_shapes(
    xp: Ops, detector: Detector, points: Points, inputs: dict[str, tuple[Tensor, int]]
) -> None:
    shapes = {name: xp.shape(tensor) for name, (tensor, _) in inputs.items()}
    num_rx_ant, num_streams = shapes["h"][-2:]
    wanted = {"y": [num_rx_ant], "s": [num_rx_ant, num_rx_ant]}
    if "prior" in inputs:
        alphabet = points.alphabet
        wanted["prior"] = [num_streams, alphabet.num_bits if detector.is_per_bit else alphabet.size]
    for name, inner in wanted.items():
        shape = shapes.get(name, inner)
        if len(shape) < len(inner) or any(map(arguments.differ, shape[-len(inner) :], inner)):
            raise ValueError(
                f"{name} must have the shape [..., {', '.join(map(str, inner))}] to fit h of shape "
                f"{arguments.format_shape(shapes['h'])}, got {arguments.format_shape(shape)}."
            )
    arguments.common_batch(xp, **inputs)
