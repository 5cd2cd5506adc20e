"""`sweep`: the capacity and the error rate of exact detection, on each profile at each SNR."""
