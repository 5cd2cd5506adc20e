"""The Sionna channel model."""

from __future__ import annotations

import inspect
from typing import Any

from sionna.phy.channel.tr38901 import TDL

from .._backends import Random, Size, Tensor
from .._fading.generator import Fresh, call_rate, call_size
from .._model.keywords import keywords_for, takes_keywords
from .._model.links import LEAST_CARRIER, describe_links
from . import host
from .statistics import DescribedModel
from .track import ContinuousChannel

xp = host.xp

_TDL_ANGLE = float(inspect.signature(TDL.__init__).parameters["los_angle_of_arrival"].default)


class CDPChannel(DescribedModel):
    """A tapped-delay-line MIMO channel in which each tap has its own spatial correlation.

    A Sionna `ChannelModel`: calling it with `(batch_size, num_time_steps, sampling_frequency)`
    gives `a` [batch, num_rx, N_r, num_tx, N_t, taps, steps] and `tau` [batch, num_rx, num_tx,
    taps]. Calls are independent, and `sionna.phy.config.seed` repeats them. "Per link" means one
    value, or a table `[num_rx][num_tx]`, or a list if one of the two is 1.

    Args:
        profile: A `CorrelationDelayProfile`, per link.
        num_rx_ant, num_tx_ant: Antennas of each receiver and transmitter, at most 1024. By default
            those of the arrays or of a profile that carries matrices, and otherwise 1.
        rx_array, tx_array: A `Panel` or a Sionna `AntennaArray`. By default one row of one slant.
        num_rx, num_tx: Receivers and transmitters. Their links are independent.
        carrier_frequency: Hertz. Needed with a speed.
        min_speed, max_speed: Metres per second, per link. Each example and link draws a speed
            between the two. Without `max_speed`, the speed is `min_speed`.
        max_doppler_frequency: Hertz, per link, in place of a speed.
        doppler: "jakes", "flat", "gaussian" or "bell".
        los_angle_of_arrival: Radians between the direction of travel and the plane waves. By
            default as in the installed `TDL`.
        gain_db: Power gain, per link.
        rx_corr_mat, tx_corr_mat: In place of the profile's coefficients at that end. One matrix,
            or one per tap. They may be singular.
        spatial_corr_mat: In place of both: the covariance of `H` flattened row by row.
        los_matrix: The plane wave of Rician taps, [N_r, N_t] or one per tap. It is scaled to keep
            their power and K-factor.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Sionna 2 only.
    """

    _LEAST_CARRIER = LEAST_CARRIER

    @takes_keywords
    def __init__(
        self,
        profile: Any,
        *,
        precision: str | None = None,
        device: str | None = None,
        **keywords: Any,
    ) -> None:
        if keywords.get("los_angle_of_arrival") is None:
            keywords["los_angle_of_arrival"] = _TDL_ANGLE
        links = describe_links(profile, keywords_for("CDPChannel", keywords), self._LEAST_CARRIER)
        super().__init__(links, precision, device)

    def _course(
        self, random: Random, batch: Any, rate: Any, advance: Size, *varying: Tensor
    ) -> Fresh:
        batch, rate = call_size(xp, "batch_size", batch), call_rate(xp, rate)
        return Fresh(fading=self._fading(), random=random, batch=batch, rate=rate)

    def continuous(self, batch_size: int, *, num_sinusoids: int = 64) -> ContinuousChannel:
        """A `ChannelModel` with `batch_size` tracks, whose calls follow on in time.

        Each coefficient is a sum of `num_sinusoids` waves with Gaussian weights. The mean power
        of one coefficient over one endless track is off by about `1 / sqrt(num_sinusoids)`.
        """
        device = getattr(self, "device", None)
        return ContinuousChannel(self._now(), batch_size, num_sinusoids, self.precision, device)
