"""Systems in double precision whose squares would overflow or vanish.

Dividing `y` and `h` by a number, and the noise by its square, changes no decision and no LLR. So
each such system is brought to a size of 1. Single precision needs none of this, as its metrics are
computed in double.
"""

from __future__ import annotations

from .._backends import Ops, Tensor

_ORDINARY_SCALE = 1e10  # Systems within this factor of 1 are left as they are.
_LEAST_SCALE = 1e-300  # A smaller one has no inverse.


def _amplitude(xp: Ops, name: str, x: Tensor) -> Tensor:
    """The largest part in each system's `x`, [vectors]. Of a noise power it is the root."""
    x = xp.detach(x)
    parts = xp.abs(x[:, None] if name == "no" else xp.to_pairs(x))
    largest = xp.max(parts, tuple(range(1, len(xp.shape(parts)))))
    return xp.sqrt(largest) if name in ("no", "s") else largest


def _factor(xp: Ops, flat: dict[str, Tensor], names: tuple[str, ...]) -> Tensor:
    """What brings the largest of these inputs to 1, or 1 where that is of an ordinary size."""
    amplitudes = [_amplitude(xp, name, flat[name]) for name in names if name in flat]
    size = xp.max(xp.stack(amplitudes, 0), 0)
    is_extreme = (size < 1 / _ORDINARY_SCALE) | (size > _ORDINARY_SCALE)
    return 1 / xp.where(is_extreme & (size > _LEAST_SCALE) & xp.isfinite(size), size, 1.0)


def at_ordinary_scale(
    xp: Ops, flat: dict[str, Tensor], ignores_noise_level: bool
) -> dict[str, Tensor]:
    """`flat` holds "y" [vectors, N_r], "h" [vectors, N_r, N_t], and perhaps "no", "s" and "prior".

    The nearest vector does not depend on the level of the noise, which is then scaled by itself.
    """
    if ignores_noise_level:
        signal = _factor(xp, flat, ("y", "h"))
        noise = _factor(xp, flat, ("s",)) if "s" in flat else signal
    else:
        signal = noise = _factor(xp, flat, ("y", "h", "no", "s"))
    if (known := xp.value_at_hand((signal == 1) & (noise == 1))) is not None and known.all():
        return flat
    scaled, signal = dict(flat), xp.asarray(signal, "complex128")
    scaled["y"], scaled["h"] = flat["y"] * signal[:, None], flat["h"] * signal[:, None, None]
    if "no" in flat and not ignores_noise_level:
        scaled["no"] = flat["no"] * noise * noise
    if "s" in flat:
        noise = xp.asarray(noise, "complex128")[:, None, None]
        scaled["s"] = flat["s"] * noise * noise
    return scaled
