"""The Sionna channel model. Users' Keras configurations name this module, so it must stay."""

from __future__ import annotations

import dataclasses
from typing import Any

from .. import _checks
from .._array import Numbers, Reals
from .._backends import Precision, Random, Size
from .._fading.realization import IndependentRealization, realize
from .._files.format_versions import without_version
from .._files.keywords import loaded_keywords, loaded_profiles, saved_keywords, saved_profiles
from .._frameworks import register_channels
from .._model.doppler import DopplerName
from .._model.ensemble import LinkProfiles
from .._model.keywords import Keywords
from .._model.links import MIN_CARRIER_FREQUENCY, describe_links
from .._model.panel import AntennaLayout
from .channel_base import ChannelBase
from .track import ContinuousChannel
from .versions import DEFAULT_LOS_ANGLE, installed_sionna

register_channels()

CONFIG_VERSION = 1


class CDPChannel(ChannelBase):
    """A tapped-delay-line MIMO channel in which each tap has its own spatial correlation.

    A Sionna `ChannelModel`: calling it with `(batch_size, num_time_steps, sampling_frequency)`
    gives `a` [batch, num_rx, N_r, num_tx, N_t, taps, steps] and `tau` [batch, num_rx, num_tx,
    taps]. Calls are independent, and `sionna.phy.config.seed` repeats them. "Per link" means one
    value, or a table `[num_rx][num_tx]`, or a list if one of the two is 1.

    With `return_labels=True` a call also gives a dict of what each example and link drew: "member",
    "delay_spread" and "doppler_frequency", each [batch, num_rx, num_tx].

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`, per link.
        num_rx_ant, num_tx_ant: Antennas of each receiver and transmitter, at most 1024. By default
            those of the arrays or of a profile that carries matrices, and otherwise 1.
        rx_array, tx_array: A `Panel` or a Sionna `AntennaArray`. By default one row of one slant.
        num_rx, num_tx: Receivers and transmitters. Their links are independent.
        carrier_frequency: Hertz. Needed with a speed.
        min_speed, max_speed: Metres per second, per link. Each example and link draws a speed
            between the two. Without `max_speed`, the speed is `min_speed`.
        max_doppler_frequency: Hertz, per link, in place of a speed.
        doppler: "jakes", "flat", "gaussian" or "bell".
        doppler_shift: Hertz, per link. Every tap is multiplied by `exp(2πj doppler_shift t)`.
        los_angle_of_arrival: Radians between the direction of travel and the plane waves, one for
            all taps or one for each. By default as in the installed `TDL`.
        min_delay_spread, max_delay_spread: Seconds, per link. Each example and link draws a delay
            spread between the two, to which its profile's delays are scaled. Without the first
            the range starts at 0, and without the second the spread is the first.
        gain_db: Power gain, per link.
        rx_corr_mat, tx_corr_mat: In place of the profile's coefficients at that end. One matrix,
            or one per tap. They may be singular.
        spatial_corr_mat: In place of both: the covariance of `H` flattened row by row.
        los_matrix: The plane wave of Rician taps, [N_r, N_t] or one per tap. It is scaled to keep
            their power and K-factor.
        seed: Gives the channel a stream of its own, which Sionna's seed and draws do not touch.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Sionna 2 only.
    """

    _MIN_CARRIER_FREQUENCY = MIN_CARRIER_FREQUENCY

    def __init__(
        self,
        profile: LinkProfiles,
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
        seed: int | None = None,
        precision: Precision | None = None,
        device: str | None = None,
    ) -> None:
        keywords = Keywords.among(locals())
        if los_angle_of_arrival is None:
            keywords = dataclasses.replace(keywords, los_angle_of_arrival=DEFAULT_LOS_ANGLE)
        links = describe_links(profile, keywords, self._MIN_CARRIER_FREQUENCY)
        super().__init__(links, seed, precision, device)

    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> IndependentRealization:
        return realize(self._fading_generator(), random, batch_size, sampling_frequency)

    def continuous(self, batch_size: int, *, num_sinusoids: int = 64) -> ContinuousChannel:
        """A `ChannelModel` with `batch_size` tracks, whose calls follow on in time.

        Each coefficient is a sum of `num_sinusoids` waves with Gaussian weights. The mean power
        of one coefficient over one endless track is off by about `1 / sqrt(num_sinusoids)`.
        """
        seed, options = self._child_seed(), installed_sionna.options_of(self)
        return ContinuousChannel(self._current_links(), batch_size, num_sinusoids, seed, **options)

    def _saved_arguments(self) -> dict[str, Any]:
        """The part of `get_config` that stands for the arguments other than `Keywords`."""
        is_shared = all(profile is self._links.profiles[0] for profile in self._links.profiles)
        saved = {"profile": saved_profiles(self.profile if is_shared else self.profiles)}
        if self._seed is not None:
            saved.update(seed=self._seed, calls=self._num_calls())
        return saved

    def get_config(self) -> dict[str, Any]:
        """JSON data from which `from_config` makes this channel again, on either stack.

        With a seed, the copy goes on after the draws that this one has made.
        """
        register_channels()
        keywords = saved_keywords(self._links.keywords.changed())
        config = {**self._saved_arguments(), **keywords, "precision": self.precision}
        return {**config, "format_version": CONFIG_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> CDPChannel:
        """The channel that `get_config` describes."""
        arguments = loaded_keywords(without_version("This channel", config, CONFIG_VERSION))
        num_calls = _checks.whole_number("calls", arguments.pop("calls", 0), 0, 2**54)
        if "profile" in arguments:
            arguments["profile"] = loaded_profiles(arguments["profile"])
        channel = cls(**arguments)
        if num_calls:
            channel._set_num_calls(num_calls)
        return channel
