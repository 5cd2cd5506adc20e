"""The channel model that draws a share of its examples from rare fades."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

from sionna.phy import config as sionna_config

from .. import _checks
from .._backends import Random, Size
from .._fading.link_parameters import LABELS, WEIGHT
from .._fading.projections import ResponseAxis, Subcarriers
from .._fading.realization import Realization
from .._fading.start import realize
from .._fading.white import Extent, WatchedRealization
from .._files.format_versions import without_version
from .._frameworks import channel_class
from .._pools.rare import LEAST_DOWN_TO, RareSampler, fill_rare_pool
from .._tensors.arguments import are_static
from .channel_base import ChannelBase, interface_of
from .grid import Grid
from .versions import installed_sionna

_CONFIG_VERSION = 1
_SAME_RATE = 1e-6  # Relative. A rate may have passed through single precision.


def _is_same(given: Any, wanted: float) -> bool:
    return are_static(given) and math.isclose(given, wanted, rel_tol=_SAME_RATE)


class RareFades(ChannelBase):
    """A channel model that draws a share of its examples from rare fades, on one resource grid.

    `CDPChannel.with_rare_fades` makes one, and describes the arguments. It is called like a
    channel, and its labels add "weight", [batch]. It has its channel's properties, covariances and
    `frequency_response`, but no `continuous` and no `reversed`.
    """

    _LABELS = (*LABELS, WEIGHT)

    def __init__(
        self,
        channel: Any,
        grid: Grid,
        down_to: float,
        rare_share: float,
        seed: int | None,
        pool_seed: int | None = None,
    ) -> None:
        links = interface_of(channel).current_links()
        super().__init__(links, seed, **{"device": None, **installed_sionna.options_of(channel)})
        self._down_to = _checks.fraction("down_to", down_to)
        self._rare_share = _checks.real_number("rare_share", rare_share)
        if self._down_to < LEAST_DOWN_TO:
            raise ValueError(f"down_to must be at least {LEAST_DOWN_TO:g}, got {down_to}.")
        if not 0 <= self._rare_share <= 1:
            raise ValueError(f"rare_share must be from 0 to 1, got {rare_share}.")
        links.unit_check.subcarrier_spacing(grid.subcarrier_spacing)
        if pool_seed is None:
            pool_seed = sionna_config.np_rng.integers(_checks.MAX_SEED) if seed is None else seed
        # The copy keeps the delay spread of now. In a list, PyTorch takes it for no submodule.
        self._plain, self._only_grid = [copy.deepcopy(channel)], grid
        self._pool_seed = _checks.whole_number("pool_seed", pool_seed, 0)
        used = grid.fft_size - grid.num_guards
        extent = Extent(0, grid.num_symbols, grid.symbol_rate, used * grid.subcarrier_spacing, used)
        links = self._fading_generator().links
        self._pool = fill_rare_pool(links, extent, self._down_to, self._pool_seed)
        self._sampler: RareSampler | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sampler": None}

    def __repr__(self) -> str:
        options = f"down_to={self._down_to:g}, rare_share={self._rare_share:g}"
        return f"{self._plain[0]!r}.with_rare_fades(..., {options})"

    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> Realization:
        grid, generator = self._only_grid, self._fading_generator()
        assert grid is not None
        has_rate = grid.num_symbols == 1 or _is_same(sampling_frequency, grid.symbol_rate)
        if not (_is_same(steps, grid.num_symbols) and has_rate):
            raise self._other_window(
                f"{grid.num_symbols} time steps at {grid.symbol_rate:g} Hz",
                steps,
                sampling_frequency,
            )
        generator.require_memory(batch_size, 1, 1)
        if (sampler := self._sampler) is None or sampler.generator is not generator:
            sampler = self._sampler = RareSampler(generator, self._pool)
        chosen, weights = sampler.draw(random, batch_size, self._rare_share)
        realization = realize(generator, chosen, batch_size, grid.symbol_rate)
        weighted = dataclasses.replace(realization, weights=weights)
        return WatchedRealization.of(weighted, self._require_band)

    def _require_band(self, steps: Size, axis: ResponseAxis | None, normalize: bool | None) -> None:
        grid = self._only_grid
        if grid is None or not isinstance(axis, Subcarriers):
            return
        has_spacing = grid.fft_size == 1 or _is_same(axis.spacing, grid.subcarrier_spacing)
        if not (_is_same(axis.size, grid.fft_size) and has_spacing):
            wanted = f"{grid.fft_size} subcarriers at {grid.subcarrier_spacing:g} Hz"
            raise self._other_window(wanted, axis.size, axis.spacing)

    @staticmethod
    def _other_window(wanted: str, count: Any, hertz: Any) -> ValueError:
        given = (
            f"{count} at {hertz:g} Hz" if are_static(count, hertz) else "numbers that are traced"
        )
        return ValueError(
            f"A channel with rare fades must be called on the window of its grid, which has "
            f"{wanted}, got {given}. For another grid, call with_rare_fades again."
        )

    def get_config(self) -> dict[str, Any]:
        """The recipe as JSON data, from which `from_config` finds the same fades again.

        Returns:
            A dict that loads on either stack. It holds no fade. If the channel has a seed, the copy
            goes on after the draws that this one has made.
        """
        (plain,), stream, grid = self._plain, self._random_stream, self._only_grid
        assert grid is not None
        if type(plain) is not channel_class(name := type(plain).__name__):
            raise ValueError(f"Rare fades are saved for a CDPChannel, TDL or CDL, got a {name}.")
        return {
            "channel": {"class": name, **plain.get_config()},
            "grid": dict(zip(Grid.__annotations__, grid, strict=True)),
            "down_to": self._down_to,
            "rare_share": self._rare_share,
            "seed": stream.seed,
            "calls": 0 if stream.seed is None else stream.num_calls(),
            "pool_seed": self._pool_seed,
            "format_version": _CONFIG_VERSION,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> RareFades:
        """Make the channel from its recipe. That takes as long as `with_rare_fades` did.

        Args:
            config: What `get_config` returned, in this release or an earlier one.

        Returns:
            The channel.
        """
        saved = without_version("This channel with rare fades", config, _CONFIG_VERSION)
        num_calls = _checks.whole_number("calls", saved.pop("calls", 0), 0, 2**54)
        plain = dict(saved.pop("channel"))
        name = _checks.choice("class", plain.pop("class"), ("CDPChannel", "TDL", "CDL"))
        channel = cls(channel_class(name).from_config(plain), Grid(**saved.pop("grid")), **saved)
        if num_calls:
            channel._random_stream.go_on_after(num_calls)
        return channel
