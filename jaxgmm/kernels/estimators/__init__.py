"""Estimators: the k-class, jackknives, GMM, CUE and GEL, with their solvers and variances.

It may import `numerics` and `core`.
"""
