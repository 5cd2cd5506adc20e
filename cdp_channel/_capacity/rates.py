"""Capacity of MIMO channels, in bit/s/Hz.

For up to eight eigenmodes and 512 entries, the determinant is taken without forming the Gram matrix
`Hᴴ H`. That keeps single precision right from -30 to 60 dB, on rank-one channels too. Larger
matrices and water-filling use the smaller Gram matrix in double precision.
"""

from __future__ import annotations

import math
from typing import Any

from einops import rearrange

from .. import _checks
from .._array import Numbers, Reals
from .._backends import Ops, Tensor, adapter_for
from .._tensors import arguments, columns, gram
from .._tensors.arguments import Layout

# Beyond this many eigenmodes or entries, a library's product and Cholesky factorisation are faster.
_MAX_UNROLLED_MODES, _MAX_UNROLLED_ENTRIES = 8, 511
_SLACK = 1e-5  # In a rank, for rounding.


def _tall(xp: Ops, h: Tensor) -> Tensor:
    """Matrices [n, ., .] with no more columns than rows, so that `Hᴴ H` is the smaller Gram."""
    _, rows, count = xp.shape(h)
    return h if rows >= count else xp.transpose(h, [0, 2, 1])


def _gram(xp: Ops, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The parts of `Hᴴ H` in double precision, zeroed where not finite, and NaN or 0 for each."""
    re, im, is_finite = gram.gram(xp, gram.as_pairs(xp, h))
    return re, im, xp.where(is_finite, xp.zeros(xp.shape(is_finite), re), math.nan)


def _log_det_unrolled(xp: Ops, h: Tensor, gain: Tensor) -> Tensor:
    # det(I + CᴴC) = (1 + ‖c‖²) det(I + DᴴD), where D is the other columns times (I + c cᴴ)^(-1/2).
    # The Gram matrix is never formed, so single precision keeps the weak eigenmodes.
    re, im = (part * xp.sqrt(gain) for part in columns.split_matrices(xp, h))
    total = 0.0
    for remaining in range(xp.shape(re)[0] - 1, -1, -1):
        first, rest = (re[0], im[0]), (re[1:], im[1:])
        power = xp.sum(re[0] * re[0] + im[0] * im[0], 0)
        total = total + xp.log1p(power)
        if remaining:
            shrink = 1 / (1 + power + xp.sqrt(1 + power))
            a, b = columns.inner(xp, first, rest)
            re, im = columns.subtract_outer(rest, first, (a * shrink, b * shrink))
    return total


def _log_det_cholesky(xp: Ops, h: Tensor, gain: Tensor) -> Tensor:
    re, im, nan_marks = _gram(xp, h)
    size = xp.shape(re)[-1]
    index = xp.arange(size, "int32", re)
    identity = xp.asarray(index[:, None] == index, "float64")
    gain = xp.asarray(gain, "float64")
    scale = xp.where(xp.isfinite(gain), gain, 0.0)[:, None, None]
    # A trace of loading keeps a singular matrix definite at any SNR.
    floor = 1 + 1e-15 * scale * xp.sum(re * identity, (1, 2))[:, None, None]
    factor = xp.cholesky(xp.complex(re * scale + identity * floor, im * scale))
    diagonal = xp.sum(xp.real_and_imag(factor)[0] * identity, -1)
    return 2 * xp.sum(xp.log(diagonal), -1) + nan_marks + columns.nan_unless_finite(gain)


def _log2_det(xp: Ops, h: Tensor, snr: Tensor, real_dtype: str) -> Tensor:
    """The capacity of matrices [n, N_r, N_t], at one SNR or one for each."""
    _, num_rx_ant, num_tx_ant = xp.shape(h)
    is_small = (
        min(num_rx_ant, num_tx_ant) <= _MAX_UNROLLED_MODES
        and num_rx_ant * num_tx_ant <= _MAX_UNROLLED_ENTRIES
    )
    log_det = _log_det_unrolled if is_small else _log_det_cholesky
    return xp.asarray(log_det(xp, _tall(xp, h), snr / num_tx_ant) / math.log(2), real_dtype)


def _equal_power(xp: Ops, real_dtype: str, h: Tensor, snr: Tensor) -> Tensor:
    """`matrix_capacity` with the power split evenly over the transmit antennas."""
    batch = arguments.common_batch(xp, h=(h, 2), snr_db=(snr, 0))

    def block(_: Any, h: Tensor, snr: Tensor) -> Tensor:
        return _log2_det(xp, h, snr, real_dtype)

    inputs = arguments.flatten_batch(xp, h, batch, 2), arguments.flatten_batch(xp, snr, batch, 0)
    size = columns.block_size(xp, h, math.prod(xp.shape(h)[-2:]))
    return xp.reshape(xp.map_blocks(block, math.prod(batch), size, real_dtype, *inputs), batch)


def _eigenmodes(xp: Ops, h: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues [..., modes] of the smaller Gram matrix, and NaN or 0 for each matrix."""
    *batch, num_rx_ant, num_tx_ant = xp.shape(h)
    re, im, nan_marks = _gram(xp, _tall(xp, arguments.flatten_batch(xp, h, batch, 2)))
    values = xp.eigvalsh(xp.complex(re, im))
    return xp.reshape(values, [*batch, min(num_rx_ant, num_tx_ant)]), xp.reshape(nan_marks, batch)


def _water_filling(xp: Ops, modes: Tensor, power: Tensor) -> Tensor:
    """The capacity of parallel channels with gains [..., modes] and a total `power` [...]."""
    floors = xp.sort(1 / xp.clip(modes, 1e-100, 1e300), -1)
    used = xp.arange(xp.shape(modes)[-1], "float64", modes) + 1
    power = xp.asarray(power, "float64")
    # Filling the best k channels, and only those, gives a level that is never below the true one.
    level = xp.min((power[..., None] + xp.cumsum(floors, -1)) / used, -1)
    rates = xp.log(xp.clip(level[..., None] / floors, 1.0, 1e300))
    return xp.sum(rates, -1) / math.log(2) + columns.nan_unless_finite(power)


def _checked_inputs(xp: Ops, h: Any, snr_db: Any, layout: str | None) -> tuple[Tensor, Tensor, str]:
    real_dtype, (h,) = arguments.complex_tensors(xp, h=h)
    return (
        arguments.channel_matrices(xp, h, layout),
        arguments.linear_snr(xp, snr_db, real_dtype, h),
        real_dtype,
    )


def matrix_capacity(
    xp: Ops, h: Tensor, snr: Tensor, real_dtype: str, water_filling: bool
) -> Tensor:
    """`capacity` for checked tensors and a linear SNR."""
    arguments.common_batch(xp, h=(h, 2), snr_db=(snr, 0))
    if not water_filling:
        return xp.call_as_graph(_equal_power, xp, real_dtype, h=(h, 2), snr=(snr, 0))
    modes, nan_marks = _eigenmodes(xp, h)
    return xp.asarray(_water_filling(xp, modes, snr) + nan_marks, real_dtype)


def capacity(
    h: Numbers, snr_db: Reals, *, water_filling: bool = False, layout: Layout | None = None
) -> Tensor:
    """The capacity `log2 det(I + ρ / N_t H Hᴴ)` of each channel matrix. It is differentiable.

    Args:
        h: The channel matrices [..., N_r, N_t], from NumPy, TensorFlow or PyTorch. A NaN gives
            NaN for that matrix alone.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It broadcasts against the
            batch axes of `h`.
        water_filling: Share the power over the eigenmodes in the best way, as a transmitter
            that knows the channel can. Otherwise it is split evenly over the antennas.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.

    Returns:
        The capacities in bit/s/Hz, [...]. With Sionna's layout that is [batch, num_rx, symbols,
        subcarriers].

    Examples:
        >>> import cdp_channel as cdp
        >>> round(float(cdp.capacity([[1, 0], [0, 1]], snr_db=10.0)), 4)  # 2 log2(1 + 10 / 2)
        5.1699
    """
    xp = adapter_for(h, snr_db)

    def each(h: Any, snr_db: Any) -> Tensor:
        return matrix_capacity(xp, *_checked_inputs(xp, h, snr_db, layout), water_filling)

    return xp.run(each, h, snr_db)


def _wideband(xp: Ops, h: Any, snr_db: Any, water_filling: bool, layout: str | None) -> Tensor:
    """The mean capacity over the subcarriers of each draw: [*snr_db's shape, draws]."""
    h, snr, real_dtype = _checked_inputs(xp, h, snr_db, layout)
    shape = xp.shape(h)
    if len(shape) < 3 or any(isinstance(n, int) and n == 0 for n in shape):
        raise ValueError(
            f"h must have the shape [draws, ..., N_r, N_t] and not be empty, got "
            f"{arguments.format_shape(shape)}."
        )
    if str(layout).lower() == "sionna" and arguments.differ(shape[1], 1):
        raise ValueError(f"h must hold one receiver, got {shape[1]}. Choose one, as in h[:, :1].")
    num_draws, per_draw = shape[0], math.prod(shape[1:-2])
    h = xp.reshape(h, [num_draws, per_draw, *shape[-2:]])
    if water_filling:
        modes, nan_marks = _eigenmodes(xp, h)
        count = xp.asarray(per_draw, "float64", h)
        power = xp.asarray(snr, "float64")[..., None] * count
        total = _water_filling(xp, xp.reshape(modes, [num_draws, -1]), power)
        return xp.asarray(total / count + xp.sum(nan_marks, 1), real_dtype)

    num_snrs = math.prod(xp.shape(snr))

    def at_every_snr(count: Any, h: Tensor) -> Tensor:
        # Gathered, as XLA cannot differentiate a broadcast to an unknown size within a loop.
        index = xp.arange(count * num_snrs, "int32", h)
        each = xp.take(h, index // num_snrs), xp.take(xp.reshape(snr, [-1]), index % num_snrs)
        return xp.reshape(_log2_det(xp, *each, real_dtype), [count, num_snrs])

    size = columns.block_size(
        xp, h, math.prod(shape[-2:]) * (num_snrs if xp.is_static(num_snrs) else 1)
    )
    rates = xp.map_blocks(
        at_every_snr, num_draws * per_draw, size, real_dtype, xp.reshape(h, [-1, *shape[-2:]])
    )
    rates = xp.reshape(rates, [num_draws, per_draw, num_snrs])
    rates = xp.mean(xp.contiguous(rearrange(rates, "draw middle snr -> snr draw middle")), -1)
    return xp.reshape(rates, [*xp.shape(snr), num_draws])


def ergodic_capacity(
    h: Numbers, snr_db: Reals, *, water_filling: bool = False, layout: Layout | None = None
) -> Tensor:
    """The mean of `log2 det(I + ρ / N_t H Hᴴ)` over all draws and subcarriers of a channel.

    Args:
        h: The channel matrices [draws, ..., N_r, N_t], from NumPy, TensorFlow or PyTorch. The
            middle axes are subcarriers or symbols.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. One number or an array.
        water_filling: Share the power of a draw over all its subcarriers and eigenmodes in the
            best way. Otherwise it is split evenly.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.

    Returns:
        The capacity in bit/s/Hz at each SNR, in the shape of `snr_db`.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> cdp.ergodic_capacity(np.ones((5, 8, 1, 1)), snr_db=[0.0, 10 * np.log10(3)])
        array([1., 2.])
    """
    xp = adapter_for(h, snr_db)
    return xp.run(
        lambda h, snr: xp.mean(_wideband(xp, h, snr, water_filling, layout), -1), h, snr_db
    )


def _require_draws(num_draws: int, outage: float) -> None:
    """On average, a share of `k / (n + 1)` lies below the k-th lowest of n draws."""
    needed = math.ceil(1 / min(outage, 1 - outage) - 1 - _checks.ROUNDING)
    if num_draws < needed:
        raise ValueError(
            f"outage={outage:g} needs at least {needed:,} draws, and some {100 * (needed + 1):,} "
            f"to be accurate, got {num_draws:,}. For a rare outage, call sweep(..., outage=..., "
            "relative_error=0.1)."
        )


def outage_capacity(
    h: Numbers,
    snr_db: Reals,
    outage: float = 0.1,
    *,
    water_filling: bool = False,
    layout: Layout | None = None,
) -> Tensor:
    """The rate that a channel fails to carry in a given share of its draws.

    The capacity of a draw is the mean of `log2 det(I + ρ / N_t H Hᴴ)` over its subcarriers. The
    outage capacity is a quantile of that over the draws. Of `n` draws it takes that of the rank
    `outage (n + 1)`, below which that share lies on average. So it needs `1 / outage - 1` draws.

    Args:
        h: The channel matrices [draws, ..., N_r, N_t], from NumPy, TensorFlow or PyTorch. The
            middle axes are subcarriers or symbols.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. One number or an array.
        outage: The share of draws that fall below the result, between 0 and 1.
        water_filling: Share the power of a draw over all its subcarriers and eigenmodes in the
            best way. Otherwise it is split evenly.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.

    Returns:
        The rate in bit/s/Hz at each SNR, in the shape of `snr_db`.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> h = np.sqrt([1.0, 3.0, 7.0]).reshape(3, 1, 1)  # These carry 1, 2 and 3 bit/s/Hz.
        >>> round(float(cdp.outage_capacity(h, snr_db=0.0, outage=0.5)), 6)
        2.0
    """
    xp, outage = adapter_for(h, snr_db), _checks.fraction("outage", outage)

    def quantile(h: Any, snr_db: Any) -> Tensor:
        rates = _wideband(xp, h, snr_db, water_filling, layout)
        num_draws = xp.shape(rates)[-1]
        if isinstance(num_draws, int):
            _require_draws(num_draws, outage)
        last = xp.asarray(num_draws - 1, "float64", rates)
        position = outage * (last + 2) - 1
        # Where the number of draws is not known yet, too few give NaN.
        position = xp.where(xp.abs(position - last / 2) < last / 2 + _SLACK, position, math.nan)
        weights = xp.clip(1 - xp.abs(xp.arange(num_draws, "float64", rates) - position), 0.0, 1.0)
        chosen = xp.sort(rates, -1) * xp.asarray(weights, xp.dtype(rates))
        nan_marks = xp.sum(rates, -1) + xp.asarray(position, xp.dtype(rates))  # Sorting loses them.
        return xp.sum(chosen, -1) + columns.nan_unless_finite(nan_marks)

    return xp.run(quantile, h, snr_db)
