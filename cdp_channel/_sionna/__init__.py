"""Sionna classes: thin shells that add arguments, precision and seeding to the kernels."""

from .._frameworks import sionna_framework

sionna_framework()  # Before any module here imports Sionna, so that a missing one is explained.
