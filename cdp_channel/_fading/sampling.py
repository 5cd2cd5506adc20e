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
from .._model.train import HighSpeedTrain
from .._tensors.context import Context
from .generator import FadingGenerator
from .link_parameters import as_labels
from .start import realize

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
    doppler_tolerance: float | None = None,
    doppler_shift: Reals | HighSpeedTrain = 0.0,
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
    """Draw channel impulse responses as NumPy arrays, with no need for Sionna or a framework.

    They are the channels that a `CDPChannel` with the same arguments draws.
    An argument that is "per link" takes one value for all links, or a table `[num_rx][num_tx]`,
    or a list if there is only one receiver or one transmitter.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`, per link.
        batch_size: The number of independent examples.
        num_time_steps: The number of instants at which each example is sampled.
        sampling_frequency: The time steps per second. It is needed if the channel moves and
            there is more than one step.
        num_rx_ant: N_r, the antennas of each receiver, at most 1024. By default those of
            `rx_array` or of a profile that carries matrices, and otherwise 1.
        num_tx_ant: N_t, the same for each transmitter.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. By default it is
            one row of antennas with one polarisation.
        tx_array: The same for the transmitter.
        num_rx: The number of receivers.
        num_tx: The number of transmitters. Each pair is a link, and links fade independently.
        carrier_frequency: In hertz. It is needed to turn a speed into a Doppler frequency.
        min_speed: The least speed in m/s, per link.
        max_speed: The greatest speed in m/s, per link. Each example and link draws a speed
            between the two. Without it, the speed is `min_speed`.
        max_doppler_frequency: In hertz, per link, in place of a speed.
        doppler: The Doppler spectrum: "jakes", "flat", "gaussian" or "bell".
        doppler_tolerance: The most that the fading's autocorrelation may be off, from 1e-16 to
            1e-2. By default 1e-9, and 1e-12 in double precision.
        doppler_shift: In hertz, per link. Every tap is multiplied by `exp(2πj doppler_shift
            t)`. Or a `high_speed_train`, whose shift changes.
        los_angle_of_arrival: Radians between the direction of travel and the plane waves of
            Rician taps: one angle, or one for each tap. By default π/4.
        min_delay_spread: The least delay spread in seconds, per link. Without it, the range
            starts at 0.
        max_delay_spread: The greatest delay spread in seconds, per link. Each example and link
            draws a spread between the two, and its delays are scaled to that. Without it, the
            spread is `min_delay_spread`. Without both, the delays are the profile's.
        gain_db: The power gain in decibels, per link.
        rx_corr_mat: A matrix in place of the profile's `r_rx`: [N_r, N_r], or one for each tap.
            It may be singular.
        tx_corr_mat: A matrix in place of the profile's `r_tx`: [N_t, N_t], or one for each tap.
        spatial_corr_mat: In place of both, the covariance of a tap's matrix flattened row by
            row: [N_r N_t, N_r N_t], or one for each tap.
        los_matrix: The plane wave of Rician taps: [N_r, N_t], or one for each tap. It is scaled
            to keep their power and K-factor.
        precision: "single" or "double".
        seed: A whole number, a NumPy `Generator` or a `SeedSequence`. By default each call
            differs.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx].

    Returns:
        `a`, the complex gain of each tap, [batch, num_rx, N_r, num_tx, N_t, taps, steps], and
        `tau`, its delay in seconds, [batch, num_rx, num_tx, taps]. Any labels come third.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
        >>> a, tau = cdp.sample_cir(profile, batch_size=8, num_rx_ant=4, seed=0)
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
