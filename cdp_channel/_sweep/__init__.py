"""Monte Carlo sweeps over profiles and SNRs, which resume and scale out."""
