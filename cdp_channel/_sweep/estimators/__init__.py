"""The ways to estimate a rate: counting, steering towards bad fades, and tilting towards errors."""
