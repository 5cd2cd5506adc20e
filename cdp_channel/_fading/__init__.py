"""The one fading generator: coefficients in space, a basis in time, and a projection."""
