"""The Sionna channel model. Users' Keras configurations name this module, so it must stay."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._array import Numbers, Reals
from .._backends import Precision, Random, Size
from .._fading.realization import Realization
from .._fading.start import realize
from .._files import upgrades
from .._files.format_versions import without_version
from .._files.keywords import (
    loaded_keywords,
    loaded_profiles,
    saved_keywords,
    saved_profiles,
)
from .._frameworks import register_channels
from .._model import by_name, standards
from .._model.doppler import DopplerName
from .._model.ensemble import LinkProfiles
from .._model.keywords import Keywords
from .._model.links import MIN_CARRIER_FREQUENCY, describe_links, reversed_arguments
from .._model.panel import AntennaLayout
from .._model.profile import CorrelationDelayProfile
from .._model.train import HighSpeedTrain
from .channel_base import ChannelBase
from .grid import grid_numbers
from .rare import RareFades
from .track import ContinuousChannel
from .versions import DEFAULT_LOS_ANGLE, installed_sionna

register_channels()

CONFIG_VERSION = 3


class CDPChannel(ChannelBase):
    """A tapped-delay-line MIMO channel in which each tap has its own spatial correlation.

    It is a Sionna `ChannelModel`. Calling it with `(batch_size, num_time_steps,
    sampling_frequency)` draws impulse responses: the gains `a` [batch, num_rx, N_r, num_tx, N_t,
    taps, steps] and the delays `tau` [batch, num_rx, num_tx, taps]. Calls are independent of each
    other, and `sionna.phy.config.seed` repeats them.

    An argument that is "per link" takes one value for all links, or a table `[num_rx][num_tx]`,
    or a list if there is only one receiver or one transmitter.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`, per link.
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
            Rician taps: one angle, or one for each tap. By default that of the installed
            Sionna's `TDL`.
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
        seed: Gives the channel its own random generator. Sionna's seed then does not affect it,
            and drawing from it changes no other random numbers. Only inside
            `torch.utils.checkpoint` does a call take one number from PyTorch's generator.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.

    Notes:
        As in Sionna's `TDL`, the diagonal of a correlation matrix scales the antennas' powers. The
        ray of a Rician tap takes its direction from the matrix's mean phase step between
        neighbouring antennas. `channel.profile` does not hold matrices that were passed to the
        channel, so sweep the channel itself. Shorter profiles are padded with taps of no power at
        delay 0.

        A drawn delay spread is uniform. Delays are multiplied by it, over the profile's own: the
        nominal one of a standard profile, and otherwise the rms one. A profile with no spread stays
        as it is. The properties `delays` and `delay_spread` describe the profile before that.

        A frequency that seems to be in another unit than hertz gets one warning. A carrier below 1
        kHz together with a speed is an error. A speed is turned into a Doppler frequency with the
        speed of light, so for sound give `max_doppler_frequency`.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("TDL-A", 100e-9, r_rx=0.7)
        >>> channel = cdp.CDPChannel(profile, num_rx_ant=4, num_tx_ant=2, max_doppler_frequency=50)
        >>> a, tau = channel(batch_size=8, num_time_steps=14, sampling_frequency=28e3)
        >>> tuple(a.shape), tuple(tau.shape)
        ((8, 1, 4, 1, 2, 23, 14), (8, 1, 1, 23))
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
    ) -> Realization:
        return realize(self._fading_generator(), random, batch_size, sampling_frequency)

    def continuous(self, batch_size: int, *, num_sinusoids: int | None = None) -> ContinuousChannel:
        """A track: a channel model whose calls follow on in time, for traces of many slots.

        Make it outside any compiled function. It has this channel's properties and covariances,
        and `reset()` starts it anew.

        Args:
            batch_size: The number of independent channels that it follows. Every call must ask for
                that many.
            num_sinusoids: The waves that make up each fading coefficient, an even number from 8 to
                4096. By default from 64 to 2048: enough to keep the mean power of a link over one
                endless track within 0.2 dB rms. The fewer its taps and antennas, the more it takes.
                A `CDL` has its own rays, and takes none.

        Returns:
            A Sionna `ChannelModel`.

        Notes:
            Each gain is a sum of waves with Gaussian weights. The track stores only those, so its
            memory does not grow, and it keeps its phases in double precision. Over the batch, the
            taps are exactly Gaussian and the autocorrelation is exact at every lag. The power of
            one gain over an endless track is off by 1 to 1.4 times `1 / sqrt(num_sinusoids)`. Raise
            the number if that matters, or for a predictor that could learn the waves from a long
            history.

            A track keeps its members, delay spreads and speeds until its `reset`. Another batch
            size raises an error and leaves it as it was; under XLA that gives NaN. Under
            `torch.vmap` it cannot be mapped with `randomness="different"`, and takes no batch of 0.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> track = cdp.CDPChannel(profile, max_doppler_frequency=50).continuous(batch_size=8)
            >>> first_slot, _ = track(8, 14, 28e3)
            >>> second_slot, _ = track(8, 14, 28e3)  # Steps 14 to 27.
            >>> tuple(second_slot.shape)
            (8, 1, 1, 1, 1, 7, 14)
        """
        seed, options = self._random_stream.child_seed(), installed_sionna.options_of(self)
        track = ContinuousChannel(self._current_links(), batch_size, num_sinusoids, seed, **options)
        self._random_stream.note_track(track)
        return track

    def with_rare_fades(
        self, grid: ResourceGrid, down_to: float = 1e-5, rare_share: float = 0.5
    ) -> RareFades:
        """A channel to train on, which draws a share of its examples from this one's rare fades.

        Fades are ranked by their capacity over the grid, at a mean SNR of 20 dB. The rare ones are
        spread evenly over the decades of probability, from 1 to `down_to`. Its labels add "weight",
        [batch]. The mean of `weight` times any quantity is that quantity's mean on this channel.

        Finding the fades takes some seconds, so do it once, outside any compiled function.

        Args:
            grid: The Sionna `ResourceGrid` on which it will be drawn. A call with other symbols or
                subcarriers is an error.
            down_to: The probability of the rarest fades, at least 1e-9.
            rare_share: The share of the examples that are drawn so, from 0 to 1. The rest are drawn
                as usual.

        Returns:
            A Sionna `ChannelModel`, for `CDPFading` and the OFDM blocks. If this channel has a
            seed, it has another that follows from it.

        Notes:
            A link that fails for another reason than capacity, such as a header on one subcarrier,
            gains less. Its weighted means have no bias, but are noisy. A mean at `down_to` is
            expected to be good to about 3 % on a small channel, and 10 % on a 4×4 slot.

            It keeps from 1,000 to 131,072 fades in at most 100 MB, which a framework may copy once,
            and varies each a little as it is drawn. So a fade may take at most 25,000 random
            numbers; a moving 4×4 slot on TDL-C takes 3,072. A saved model holds the recipe, and
            finds the fades again as it loads.

        Examples:
            The power of one Rayleigh tap is below 1e-4 with a probability of 1e-4:

            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=1, fft_size=1, subcarrier_spacing=30e3)
            >>> channel = cdp.CDPChannel(cdp.CorrelationDelayProfile([0], [1]), seed=1)
            >>> rare = channel.with_rare_fades(grid, down_to=1e-4)
            >>> h, labels = rare.frequency_response(20_000, grid, return_labels=True)
            >>> is_deep = abs(h[:, 0, 0, 0, 0, 0, 0]) ** 2 < 1e-4
            >>> round(float(sum(labels["weight"][is_deep])) / 20_000, 4)
            0.0001
        """
        seed = self._random_stream.related_seed(purpose=1)
        return RareFades(self, grid_numbers(grid, "grid"), down_to, rare_share, seed)

    @staticmethod
    def standard(
        name: str,
        *,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        direction: Literal["downlink", "uplink"] | None = None,
        **options: Any,
    ) -> CDPChannel:
        """The channel of a conformance test, by its name as 3GPP's standards print it.

        The name gives the profile, the maximum Doppler frequency in hertz, and the correlation
        level. A ray has the standard's static matrix, and 0.7 of the Doppler frequency. A TGn
        channel has the exact matrices and the Doppler spectrum of its standard. The channel's
        `profile` carries these matrices.

        Args:
            name: Such as "TDLC300-100 Medium", "EVA70 Low" or "TDLA30-10 XP High", in any case and
                spacing. The levels are Low, Medium, Medium A and High, and XP stands for
                cross-polarised antennas. The frequency and the level may each be left out.
            num_rx_ant: N_r, the antennas of each receiver.
            num_tx_ant: N_t, the antennas of each transmitter.
            direction: "downlink" if the base station transmits, or "uplink". Any level but Low
                needs it.
            **options: Other keywords of `CDPChannel`, such as `seed`. A ray needs `los_matrix`,
                except at 1×1 and 2×2.

        Returns:
            A `CDPChannel`.

        Notes:
            The static matrix of a ray is that of TS 38.521-4, annex B.1, which at 2×2 is `[[1, 1j],
            [1, -1j]]`. TGn's antennas are half a wavelength apart. For another spacing or a ray,
            pass `tgn_corr_mats` to a `CDPChannel`.

        Examples:
            >>> import cdp_channel as cdp
            >>> link = {"num_rx_ant": 4, "num_tx_ant": 2, "direction": "uplink"}
            >>> cdp.CDPChannel.standard("TDLC300-100 Medium", **link).max_doppler_frequency
            100
        """
        parts = standards.conformance_name(name)
        if parts is None or standards.is_scalable(parts.profile):
            fixed = (each for each in standards.names() if not standards.is_scalable(each))
            raise ValueError(
                "name must be a profile with fixed delays, with any Doppler frequency and level, "
                f"such as 'TDLC300-100 Medium', got {_checks.brief(name)}. The profiles are "
                f"{', '.join(fixed)}."
            )
        of_space = {"rx_array", "tx_array", "rx_corr_mat", "tx_corr_mat", "spatial_corr_mat"}
        taken = {"max_doppler_frequency"} if parts.doppler_frequency is not None else set()
        for key in (taken | (of_space if parts.level else set())) & options.keys():
            raise ValueError(f"{key} conflicts with the name {_checks.brief(name)}, which sets it.")
        antennas = (
            _checks.whole_number("num_rx_ant", num_rx_ant),
            _checks.whole_number("num_tx_ant", num_tx_ant),
        )
        profile = CorrelationDelayProfile.standard(parts.profile)
        if standards.has_ray(parts.profile) and options.get("los_matrix") is None:
            options["los_matrix"] = by_name.static_matrix(name, antennas, "Pass los_matrix.")
        if not of_space & options.keys():
            ray = options.pop("los_matrix", None) if standards.has_ray(parts.profile) else None
            profile = by_name.correlated(profile, parts, antennas, direction, ray)
        options = {
            "max_doppler_frequency": parts.doppler_frequency,
            **by_name.motion(parts),
            **options,
        }
        return CDPChannel(profile, num_rx_ant=num_rx_ant, num_tx_ant=num_tx_ant, **options)

    def reversed(self) -> CDPChannel:
        """The channel in the other direction, whose matrices are distributed as the transposes.

        Its draws are its own. For the same fading both ways, reverse a track from `continuous`.

        Returns:
            A `CDPChannel` whose receivers are these transmitters. If this one has a seed, it has
            another that follows from it.

        Examples:
            >>> import cdp_channel as cdp
            >>> downlink = cdp.TDL("A", 1e-7, 3.5e9, num_rx_ant=2, num_tx_ant=8)
            >>> downlink.reversed().num_rx_ant
            8
        """
        profiles, keywords = reversed_arguments(self._current_links())
        options = {"seed": self._random_stream.related_seed(), **installed_sionna.options_of(self)}
        return CDPChannel(profiles, **keywords.changed(), **options)

    def _saved_arguments(self) -> dict[str, Any]:
        """The part of `get_config` that the constructor takes, but for `seed` and `precision`."""
        is_shared = all(profile is self._links.profiles[0] for profile in self._links.profiles)
        saved = saved_profiles(self.profile if is_shared else self.profiles)
        return {"profile": saved, **saved_keywords(self._links.keywords.changed())}

    @classmethod
    def _loaded_arguments(cls, saved: dict[str, Any], is_older: bool) -> dict[str, Any]:
        if is_older:
            saved = upgrades.with_old_tolerance(saved, saved.get("precision") == "double")
        arguments = loaded_keywords(saved)
        if "profile" not in arguments:
            return arguments
        arguments["profile"] = loaded_profiles(arguments["profile"])
        return upgrades.with_rows_of_antennas(arguments) if is_older else arguments

    def get_config(self) -> dict[str, Any]:
        """The channel's arguments as JSON data, from which `from_config` makes it again.

        Returns:
            A dict that loads on either stack. If the channel has a seed, the copy goes on after
            the draws that this one has made.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> cdp.CDPChannel(profile, num_rx_ant=4).get_config()["num_rx_ant"]
            4
        """
        register_channels()
        config = self._saved_arguments()
        if self._random_stream.seed is not None:
            config.update(seed=self._random_stream.seed, calls=self._random_stream.num_calls())
        return {**config, "precision": self.precision, "format_version": CONFIG_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> CDPChannel:
        """Make a channel from saved arguments.

        Args:
            config: What `get_config` returned, in this release or an earlier one.

        Returns:
            The channel.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> config = cdp.CDPChannel(profile, num_rx_ant=4).get_config()
            >>> cdp.CDPChannel.from_config(config).num_rx_ant
            4
        """
        saved = without_version("This channel", config, CONFIG_VERSION)
        num_calls = _checks.whole_number("calls", saved.pop("calls", 0), 0, 2**54)
        is_older = config.get("format_version", 1) < CONFIG_VERSION
        channel = cls(**cls._loaded_arguments(saved, is_older))
        if num_calls:
            channel._random_stream.go_on_after(num_calls)
        return channel
