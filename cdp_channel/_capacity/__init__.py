"""The capacity of channel matrices."""
