"""The figures of a channel, and the comparison of a profile with its data."""
