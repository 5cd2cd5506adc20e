"""The union bound on the bit error rate, averaged over the fading in closed form.

With a precoder `W`, the difference `d` of two symbol vectors arrives as `H W d`. That is Gaussian,
with a covariance `Q` and, if a tap has a ray, a mean `m`. For any `x`,

    E exp(-x |H W d|²) = exp(-x mᴴ (I + x Q)⁻¹ m) / det(I + x Q),

and Craig's form in `pairwise.py` sums that over a few `x` to the probability of the error. The
exponent is `1 - det(I + x (Q + m mᴴ)) / det(I + x Q)`. So only eigenvalues are needed, whose
gradient stays finite where they coincide. These are equations (23) to (26) of van Zelst's paper,
for a whole profile.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array, Numbers, Reals
from .._backends import Ops, Tensor, adapter_for, working_precision
from .._detection.differences import difference_halves, differences_like, real_differences
from .._detection.points import Points, points_of
from .._memory import require_memory
from .._model import narrowband
from .._model.binding import as_one_link, joined_antennas, links_of, one_link
from .._model.constellations import Alphabet, Modulation
from .._model.keywords import Keywords
from .._model.links import Links
from .._model.narrowband import SubcarrierChannel
from .._model.panel import AntennaLayout
from .._tensors import arguments
from .._tensors.blocks import block_size
from .pairwise import CRAIG_GAINS, CRAIG_WEIGHTS

MAX_WORK = 2**22  # Members × differences × (N_r / 4)², where N_r counts as at least 4.

_MAX_DIFFERENCES = 2**20
_BYTES_AN_ENTRY = 64  # Of one block, with its intermediate results.
_BLOCK_ENTRIES = 2**19
_NOTHING = -1e30  # The log of a weight of 0.
_SMALLEST = 1e-15  # Of an eigenvalue beside the largest, for each antenna. Below it is rounding.


@dataclass(frozen=True, eq=False)
class ErrorEvents:
    """All differences between two symbol vectors, but for one of those that differ in a turn."""

    ends: Array  # [2, D, streams]: each entry is the first of these points less the second
    log_weights: Array  # [D], how often each occurs, times its share of wrong bits


@functools.lru_cache(maxsize=4)
def _error_events(alphabet: Alphabet, num_streams: int) -> ErrorEvents:
    first, second = difference_halves(alphabet, num_streams)
    if first.count * second.count > _MAX_DIFFERENCES:
        raise ValueError(
            f"A mean union bound takes at most {_MAX_DIFFERENCES:,} distinct differences, got "
            f"{first.count * second.count:,} for {alphabet.size} points on each of {num_streams} "
            "streams. Points that are a tensor have more of them than a named modulation."
        )
    weights = first.weights.T @ second.weights[::-1]
    rows, columns = np.nonzero(weights > 0)
    ends = np.concatenate([first.ends[..., rows], second.ends[..., columns]], 1)
    return ErrorEvents(ends.swapaxes(1, 2), np.log(weights[rows, columns]))


def checked_events(
    links: Links, points: Points, num_streams: int, most: int = MAX_WORK
) -> ErrorEvents:
    """The events of the bound. It is refused before anything large is made."""
    num_rays = int(np.count_nonzero(links.table.powers(np.flatnonzero(links.weights))[1], 1).max())
    if num_rays > 1:
        raise ValueError(
            f"A mean union bound takes a profile with at most one ray, got {num_rays} Rician taps. "
            "Use MLDUnionBound on drawn channels, or sweep."
        )
    events = _error_events(differences_like(points), num_streams)
    sizes = np.count_nonzero(links.weights), len(events.log_weights), max(links.num_rx_ant, 4)
    if (work := sizes[0] * sizes[1] * sizes[2] ** 2 // 16) > most:
        raise ValueError(
            f"A mean union bound takes at most {most:,} members × differences × (N_r / 4)², got "
            f"{sizes[0]:,} × {sizes[1]:,} × ({sizes[2]} / 4)² = {work:,}."
        )
    require_memory(64 * narrowband.subcarrier_entries(links), "The bound", "Use fewer antennas.")
    return events


def _log_sum(xp: Ops, logs: Tensor, axes: Any) -> Tensor:
    top = xp.detach(xp.max(logs, axes, keepdims=True))
    return xp.log(xp.sum(xp.exp(xp.clip(logs - top, -700.0, 1.0)), axes)) + xp.sum(top, axes)


def _log_determinants(xp: Ops, covariances: Tensor, gains: Tensor) -> Tensor:
    """`log det(I + gain Q)` [n, D, gains], for `Q` [n, D, N_r, N_r] and gains [n, gains]."""
    size = xp.shape(covariances)[-1]
    values = xp.eigvalsh(covariances) if size > 1 else xp.real_and_imag(covariances[..., 0])[0]
    values = xp.where(values > _SMALLEST * size * xp.detach(values[..., -1:]), values, 0.0)
    return xp.sum(xp.log1p(values[..., None] * gains[:, None, None]), 2)


def log_mean_bound(
    xp: Ops,
    channel: SubcarrierChannel,
    events: ErrorEvents,
    points: Points,
    precoders: Tensor,
    snr: Tensor,
) -> Tensor:
    """[B, Z] in double precision, for precoders [B, N_t, streams] and linear SNRs [B, Z]."""
    (num_rows, _, num_streams), num_snrs = xp.shape(precoders), xp.shape(snr)[1]
    num_members, size, num_nodes = len(channel.weights), channel.num_rx_ant, len(CRAIG_GAINS)
    entries = size * max(num_nodes * num_snrs, 4 * size) * (1 + channel.num_rays)
    num_events = len(events.log_weights)
    num_chunks = min(math.ceil(num_events * entries / _BLOCK_ENTRIES), num_events)
    require_memory(
        _BYTES_AN_ENTRY * entries + 24 * num_members * num_chunks * num_snrs,
        f"The bound at {num_snrs:,} values of snr_db",
        "Pass fewer at once.",
    )
    length = math.ceil(num_events / num_chunks)
    padding = 0, num_chunks * length - num_events

    def constant(values: Array, dtype: str) -> Tensor:
        return xp.constant(values, dtype, precoders)

    ends = np.pad(events.ends, [(0, 0), padding, (0, 0)], "edge").reshape(2, num_chunks, length, -1)
    ends = constant(ends.swapaxes(0, 1), "int32")
    log_weights = np.pad(events.log_weights, padding, constant_values=_NOTHING)
    log_weights = constant(log_weights.reshape(num_chunks, length, 1, 1), "float64")
    log_nodes, nodes = constant(np.log(CRAIG_WEIGHTS), "float64"), constant(CRAIG_GAINS, "float64")
    # [members, N_t, N_r (rank + rays)]. The last column of each receive antenna is the ray.
    columns = np.concatenate([channel.factors, np.moveaxis(channel.rays, 1, -1)], -1)
    width = columns.shape[-1]
    columns = constant(columns.swapaxes(1, 2).reshape(num_members, -1, size * width), "complex128")

    def block(count: Any, jobs: Tensor, precoders: Tensor, snr: Tensor, *parts: Tensor) -> Tensor:
        """A job is one precoder, one member and one chunk of the differences."""
        rows, chunks = jobs // (num_members * num_chunks), jobs % num_chunks
        transposed = xp.transpose(xp.from_pairs(xp.take(precoders, rows)), [0, 2, 1])
        by_stream = transposed @ xp.take(columns, jobs // num_chunks % num_members)
        by_stream = xp.reshape(by_stream, [count, num_streams * size, width])
        chunk_ends = xp.transpose(xp.take(ends, chunks), [1, 0, 2, 3])
        d = xp.from_pairs(real_differences(xp, (parts[0], parts[1]), chunk_ends))
        products = xp.reshape(d[..., None] * xp.conj(d)[..., None, :], [count, length, -1])
        gains = xp.take(snr, rows)[..., None] * nodes / (4 * num_streams)
        gains = xp.reshape(gains, [count, num_snrs * num_nodes])

        def log_determinants(factors: Tensor) -> Tensor:
            moments = factors @ xp.conj(xp.transpose(factors, [0, 2, 1]))
            moments = xp.reshape(moments, [count, num_streams, size, num_streams, size])
            moments = xp.reshape(xp.transpose(moments, [0, 1, 3, 2, 4]), [count, -1, size * size])
            covariances = xp.reshape(products @ moments, [count, length, size, size])
            return _log_determinants(xp, covariances, gains)

        whole = log_determinants(by_stream)
        logs = -whole
        if channel.num_rays:
            of_scatter = log_determinants(by_stream[..., :-1]) if channel.rank else 0 * whole
            logs = 1 - xp.exp(xp.clip(whole - of_scatter, 0.0, 60.0)) - of_scatter
        logs = xp.reshape(logs, [count, length, num_snrs, num_nodes])
        return _log_sum(xp, logs + log_nodes + xp.take(log_weights, chunks), (1, 3))

    num_jobs, work = (
        num_rows * num_members * num_chunks,
        length * entries + math.prod(columns.shape[1:]),
    )
    count = block_size(xp, precoders, bytes_each=8 * work, for_cache=_BLOCK_ENTRIES // work)
    pairs = xp.to_pairs(xp.asarray(precoders, "complex128"))
    shared = pairs, xp.asarray(snr, "float64"), *points.real_and_imag(xp, precoders)
    jobs = xp.arange(num_jobs, "int32", precoders)
    logs = xp.map_blocks(block, num_jobs, count, "float64", jobs, shared=shared)
    logs = xp.reshape(logs, [num_rows, num_members, num_chunks, num_snrs])
    return _log_sum(xp, logs + constant(np.log(channel.weights)[:, None, None], "float64"), (1, 2))


def require_precoder_shape(xp: Ops, name: str, precoder: Tensor) -> None:
    shape = xp.shape(precoder)
    if len(shape) < 2 or not all(xp.is_static(size) and size > 0 for size in shape[-2:]):
        raise ValueError(
            f"{name} must have the shape [..., N_t, streams], got {arguments.format_shape(shape)}."
        )


def mean_union_bound(
    profile: Any,
    modulation: Modulation,
    snr_db: Reals,
    num_rx_ant: int | None = None,
    num_tx_ant: int | None = None,
    *,
    precoder: Numbers | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
) -> Tensor:
    """Union bound on the bit error rate of maximum-likelihood detection, averaged over the fading.

    It sums `E Q(‖H W d‖ / sqrt(2 no))` over the differences `d` between symbol vectors, each
    weighted by how often it occurs and by its share of wrong bits. `H` is the channel on one
    subcarrier, `W` the precoder, and `no = streams / ρ`. The mean is taken in closed form, so the
    bound and its gradient are as accurate at 1e-12 as at 1e-2. It is tight at a high SNR.

    It takes six streams of QPSK, three of 16-QAM or two of 256-QAM. Points that are a tensor have
    more distinct differences: then it is five streams of 4 points, two of 32 or one of 1024. Large
    ensembles and many receive antennas lower that, and a size beyond the limit is refused at once.

    Args:
        profile: A `CorrelationDelayProfile` with at most one Rician tap, an `Ensemble` of such, or
            a `CDPChannel` or `TDL` of one link, which brings its antennas, matrices and gain.
        modulation: A name such as "qpsk" or "qam16", or a list of complex points. Points that are a
            tensor get their gradient.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. One number or an array, which
            broadcasts against the first axes of `precoder`.
        num_rx_ant: N_r, the number of receive antennas.
        num_tx_ant: N_t, the number of transmit antennas. A precoder gives it too.
        precoder: `W`, complex [..., N_t, streams], from NumPy, TensorFlow or PyTorch. It is used as
            it is, so columns of unit norm keep the power. By default each antenna sends a stream.
        rx_array: The receiver's layout, as a `Panel`. `num_rx_ant` may then be left out.
        tx_array: The same for the transmitter.

    Returns:
        The bound, in the library of the inputs. It can exceed 1 at a low SNR.

    Notes:
        The cost is the number of members, times that of distinct differences, times `(N_r / 4)²`
        from four antennas on. Its limit is 2**22, and that of the differences 2**20. The exact
        pairwise error probability is that of Craig.

    Examples:
        One stream from two correlated antennas, with and against their correlation:

        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_tx=0.9)
        >>> beams = np.array([[[1], [1]], [[1], [-1]]]) / 2**0.5
        >>> bounds = cdp.mean_union_bound(profile, "qpsk", 30.0, num_rx_ant=2, precoder=beams)
        >>> [f"{bound:.1e}" for bound in bounds]
        ['2.6e-07', '9.1e-05']
    """
    xp = adapter_for(snr_db, precoder, modulation)
    keywords = Keywords(
        num_rx_ant=num_rx_ant, num_tx_ant=num_tx_ant, rx_array=rx_array, tx_array=tx_array
    )
    if (given := links_of(profile)) is not None:
        profile, antennas = as_one_link("profile", given)
        keywords = joined_antennas(keywords, antennas)

    def bound(snr_db: Any, precoder: Any, modulation: Any) -> Tensor:
        tensors = [x for x in (precoder, modulation, snr_db) if xp.is_tensor(x)]
        like = tensors[0] if tensors else None
        real_dtype = working_precision(*map(xp.dtype, tensors)) if tensors else "float64"
        if precoder is not None:
            if not xp.is_tensor(precoder):
                precoder = _checks.finite("precoder", precoder, allow_complex=True)
            precoder = xp.asarray(precoder, "complex128", like)
            require_precoder_shape(xp, "precoder", precoder)
        links = one_link(profile, keywords, None if precoder is None else xp.shape(precoder)[-2])
        if precoder is None:
            precoder = xp.asarray(np.eye(links.num_tx_ant), "complex128", like)
        points, matrix_shape = points_of(xp, modulation), xp.shape(precoder)[-2:]
        events = checked_events(links, points, matrix_shape[1])
        snr = arguments.linear_snr(xp, snr_db, "float64", precoder)
        shape = arguments.common_batch(xp, precoder=(precoder, 2), snr_db=(snr, 0))
        if 0 in [size for size in shape if xp.is_static(size)]:
            return xp.asarray(np.zeros(shape), real_dtype, like)
        if len(xp.shape(precoder)) == 2 and xp.is_static(math.prod(shape)):
            precoders, snr = precoder[None], xp.reshape(snr, [1, math.prod(shape)])
        else:
            precoders = arguments.flatten_batch(xp, precoder, shape, 2)
            snr = arguments.flatten_batch(xp, snr, shape, 0)[:, None]
        channel = narrowband.on_one_subcarrier(links)
        logs = log_mean_bound(xp, channel, events, points, precoders, snr)
        return xp.asarray(xp.reshape(xp.exp(logs), shape), real_dtype)

    result = xp.run(getattr(xp, "untraced", lambda f: f)(bound), snr_db, precoder, modulation)
    return result if xp.is_tensor(result) or result.ndim else float(result)
