"""Estimators: the k-class, JIVE, linear and nonlinear GMM, CUE and GEL, with their solvers.

It may import `numerics` and `core`.
"""
