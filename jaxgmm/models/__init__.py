"""NumPy-facing models: they check input, call kernels and return results."""
