"""The Doppler shift of a high-speed train, as in 3GPP TS 36.101, annex B.3."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._array import Array
from .._backends import Ops, Tensor, numpy_ops

_FASTEST_TRAIN = 170.0  # m/s
_LARGEST = 1e7  # Beyond it, the phase would be lost to rounding.
_NUM_PLACES = 2**14  # Along the line, for a mean over them.


@dataclass(frozen=True)
class HighSpeedTrain:
    """What `high_speed_train` returns. Users' configurations hold these fields by name."""

    site_distance: float
    track_distance: float
    speed: float
    max_doppler_frequency: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number = _checks.positive(name, value)
            if not 1 / _LARGEST <= number <= _LARGEST:
                raise ValueError(
                    f"{name} must lie from {1 / _LARGEST:g} to {_LARGEST:g} in SI units, got "
                    f"{number:g}."
                )
            object.__setattr__(self, name, number)

    def __repr__(self) -> str:
        return f"high_speed_train({', '.join(f'{x:g}' for x in vars(self).values())})"

    @property
    def period(self) -> float:
        """Seconds."""
        return 2 * self.site_distance / self.speed

    @property
    def band_edge(self) -> float:
        """Hertz. The quick turn beside a site spreads a little power past the largest shift."""
        turns_per_second = self.speed / self.track_distance
        spread = math.sqrt(self.max_doppler_frequency * turns_per_second) + 2 * turns_per_second
        return self.max_doppler_frequency + 2 * spread

    def cycles(self, xp: Ops, seconds: Tensor) -> Tensor:
        """The phase in cycles, which is the integral of the shift: the change in distance."""
        half = self.site_distance / 2
        place = (seconds / self.period - xp.floor(seconds / self.period)) * (4 * half)
        is_first = place < 2 * half
        ahead = xp.where(is_first, half - place, place - 3 * half)
        nearer = math.hypot(self.track_distance, half) - xp.sqrt(self.track_distance**2 + ahead**2)
        return xp.where(is_first, nearer, -nearer) * (self.max_doppler_frequency / self.speed)

    def autocorrelation(self, lags: Array) -> Array:
        """Of its phasor, as a mean over the places where the train may start."""
        starts = (np.arange(_NUM_PLACES) + 0.5) * self.period / _NUM_PLACES
        before = self.cycles(numpy_ops, starts)
        turns = (self.cycles(numpy_ops, starts + lag) - before for lag in lags)
        return np.array([np.mean(np.exp(2j * np.pi * each)) for each in turns])


def high_speed_train(
    site_distance: float, track_distance: float, speed: float, max_doppler_frequency: float
) -> HighSpeedTrain:
    """The Doppler shift of 3GPP's high-speed train, to pass to a channel as `doppler_shift`.

    The train passes a row of sites, and the shift is `max_doppler_frequency cos θ`, where θ is the
    angle between the track and the nearest site. It starts half way between two sites, at its
    largest, and changes its sign as the train passes one. As in TS 36.101, annex B.3, it then stays
    negative until the next site, so it repeats after two.

    A track from `continuous` follows the train from that start. Each independent draw starts at a
    random place along the line. The standard's channel is one tap that does not fade.

    Args:
        site_distance: Metres from one site to the next, such as 300.
        track_distance: Metres from the sites to the track, such as 2.
        speed: In m/s. For 300 km/h, pass `300 / 3.6`.
        max_doppler_frequency: In hertz, such as 750.

    Returns:
        An object for `doppler_shift`.

    Notes:
        The standards' scenarios have these arguments. The formula was not read from the standard
        itself; its period agrees with that of srsRAN.

        - TS 36.101, terminal: `(300, 2, 300 / 3.6, 750)`
        - TS 36.141, scenario 1: `(1000, 50, 350 / 3.6, 1340)`
        - TS 36.141, scenario 3: `(300, 2, 300 / 3.6, 1150)`

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> ray = cdp.CorrelationDelayProfile([0], [1], k_factor=np.inf)
        >>> train = cdp.high_speed_train(300, 2, 300 / 3.6, 750)
        >>> a, _ = cdp.sample_cir(ray, 100, 2, 10e3, doppler_shift=train, seed=0)
        >>> shifts = np.angle(a[..., 1] / a[..., 0]) / (2 * np.pi) * 10e3
        >>> round(float(np.median(abs(shifts))))
        750
    """
    train = HighSpeedTrain(site_distance, track_distance, speed, max_doppler_frequency)
    if train.speed > _FASTEST_TRAIN:
        _checks.warn(f"speed is in m/s, got {speed:g}. For {speed:g} km/h, pass {speed:g} / 3.6.")
    return train
