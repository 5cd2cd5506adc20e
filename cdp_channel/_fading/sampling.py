"""Channels as NumPy arrays, with no framework."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._array import Numbers, Reals
from .._backends import Precision, numpy_ops
from .._model.doppler import DopplerName
from .._model.ensemble import LinkProfiles
from .._model.keywords import Keywords
from .._model.links import describe_links
from .._model.panel import AntennaLayout
from .._tensors.context import Context
from .generator import FadingGenerator
from .link_parameters import as_labels
from .realization import realize

PRECISIONS = {"single": "float32", "double": "float64"}


def numpy_generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(_checks.whole_number("seed", seed, 0))


def sample_cir(
    profile: LinkProfiles,
    batch_size: int = 1,
    num_time_steps: int = 1,
    sampling_frequency: float | None = None,
    *,
    num_rx_ant: int | None = None,
    num_tx_ant: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    num_rx: int = 1,
    num_tx: int = 1,
    carrier_frequency: float | None = None,
    min_speed: Reals = 0.0,
    max_speed: Reals | None = None,
    max_doppler_frequency: Reals | None = None,
    doppler: DopplerName = "jakes",
    doppler_shift: Reals = 0.0,
    los_angle_of_arrival: Reals | None = None,
    min_delay_spread: Reals | None = None,
    max_delay_spread: Reals | None = None,
    gain_db: Reals = 0.0,
    rx_corr_mat: Numbers | None = None,
    tx_corr_mat: Numbers | None = None,
    spatial_corr_mat: Numbers | None = None,
    los_matrix: Numbers | None = None,
    precision: Precision = "single",
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    return_labels: bool = False,
) -> tuple[Any, ...]:
    """Draw impulse responses with NumPy. The arguments are those of `CDPChannel` and its call.

    `sampling_frequency` is needed if the channel moves over more than one step. Returns `a`
    [batch, num_rx, N_r, num_tx, N_t, taps, steps] and `tau` [batch, num_rx, num_tx, taps].

    >>> from cdp_channel import CorrelationDelayProfile
    >>> a, tau = sample_cir(CorrelationDelayProfile.standard("EPA"), 8, num_rx_ant=4, seed=0)
    >>> a.shape, tau.shape
    ((8, 1, 4, 1, 1, 7, 1), (8, 1, 1, 7))
    """
    links = describe_links(profile, Keywords.among(locals()))
    batch_size = _checks.whole_number("batch_size", batch_size)
    steps = _checks.whole_number("num_time_steps", num_time_steps)
    if sampling_frequency is None and steps > 1 and links.is_moving:
        raise ValueError(
            f"sampling_frequency is needed for a moving channel with num_time_steps={steps}, "
            "got None."
        )
    if sampling_frequency is None:
        sampling_frequency = 1.0
    sampling_frequency = _checks.positive("sampling_frequency", sampling_frequency)
    real_dtype = PRECISIONS[_checks.choice("precision", precision, PRECISIONS)]
    generator = FadingGenerator(Context(numpy_ops, real_dtype), links)
    random = numpy_ops.NumpyRandom(numpy_generator(seed))
    realization = realize(generator, random, batch_size, sampling_frequency)
    drawn = realization.taps(steps), realization.tau()
    return (*drawn, as_labels(numpy_ops, realization.labels())) if return_labels else drawn
