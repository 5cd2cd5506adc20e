"""The adapter for PyTorch. `ops` is what the kernels get as `xp`."""
