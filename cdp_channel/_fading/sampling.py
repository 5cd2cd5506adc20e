"""Channels as NumPy arrays, with no framework."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._backends import numpy_ops
from .._checks import Array
from .._model.links import describe_links
from .._tensors.products import Context
from .generator import Fading

PRECISIONS = {"single": "float32", "double": "float64"}


def numpy_generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(_checks.count("seed", seed, 0))


def sample_cir(
    profile: Any,
    batch_size: int = 1,
    num_time_steps: int = 1,
    sampling_frequency: float | None = None,
    *,
    num_rx_ant: int = 1,
    num_tx_ant: int = 1,
    num_rx: int = 1,
    num_tx: int = 1,
    carrier_frequency: float | None = None,
    min_speed: ArrayLike = 0.0,
    max_speed: ArrayLike | None = None,
    max_doppler_frequency: ArrayLike | None = None,
    doppler: str = "jakes",
    los_angle_of_arrival: float = math.pi / 4,
    gain_db: ArrayLike = 0.0,
    rx_corr_mat: ArrayLike | None = None,
    tx_corr_mat: ArrayLike | None = None,
    spatial_corr_mat: ArrayLike | None = None,
    precision: str = "single",
    seed: int | np.random.Generator | None = None,
) -> tuple[Array, Array]:
    """Draw impulse responses with NumPy. The arguments are those of `CDPChannel` and its call.

    `sampling_frequency` is needed if the channel moves over more than one step. Returns `a`
    [batch, num_rx, N_r, num_tx, N_t, taps, steps] and `tau` [batch, num_rx, num_tx, taps].

    >>> from cdp_channel import CorrelationDelayProfile
    >>> a, tau = sample_cir(CorrelationDelayProfile.standard("EPA"), 8, num_rx_ant=4, seed=0)
    >>> a.shape, tau.shape
    ((8, 1, 4, 1, 1, 7, 1), (8, 1, 1, 7))
    """
    links = describe_links(
        profile,
        num_rx_ant=num_rx_ant,
        num_tx_ant=num_tx_ant,
        num_rx=num_rx,
        num_tx=num_tx,
        carrier_frequency=carrier_frequency,
        min_speed=min_speed,
        max_speed=max_speed,
        max_doppler_frequency=max_doppler_frequency,
        doppler=doppler,
        los_angle_of_arrival=los_angle_of_arrival,
        gain_db=gain_db,
        rx_corr_mat=rx_corr_mat,
        tx_corr_mat=tx_corr_mat,
        spatial_corr_mat=spatial_corr_mat,
    )
    batch = _checks.count("batch_size", batch_size)
    steps = _checks.count("num_time_steps", num_time_steps)
    if sampling_frequency is None and steps > 1 and links.max_doppler.any():
        raise ValueError(
            f"sampling_frequency is needed for a moving channel with num_time_steps={steps}, "
            "got None."
        )
    rate = 1.0 if sampling_frequency is None else sampling_frequency
    rate = _checks.positive("sampling_frequency", rate)
    real = PRECISIONS[_checks.choice("precision", precision, PRECISIONS)]
    fading = Fading(Context(numpy_ops, real), links)
    random = numpy_ops.Random(numpy_generator(seed))
    return fading.impulse_response(random, batch, steps, rate), fading.delays(batch)
