"""Data-generating designs and Monte Carlo sweeps."""
