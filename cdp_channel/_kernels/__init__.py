"""The tensor mathematics, written once against the adapters."""
