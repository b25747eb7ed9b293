"""What jaxgmm is timed against."""
