"""Arithmetic that knows no econometrics: small matrices, distributions, quantiles and searches.

It is written by hand because it must fuse under `vmap`, which LAPACK and `jax.scipy` do not.
This is the lowest folder of the kernels, and it imports no other.
"""
