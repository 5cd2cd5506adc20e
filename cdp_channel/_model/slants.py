"""Sionna's names for the slants of an array. The command line reads them without NumPy."""

from math import pi

NAMED_SLANTS: dict[str, tuple[float, ...]] = {
    "V": (0.0,),
    "H": (pi / 2,),
    "VH": (0.0, pi / 2),
    "cross": (-pi / 4, pi / 4),
}
