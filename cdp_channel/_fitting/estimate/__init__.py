"""From the data to a profile: its delays, coefficients, lines of sight or paths."""
