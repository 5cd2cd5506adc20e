"""The adapter for TensorFlow. `ops` is what the kernels get as `xp`."""
