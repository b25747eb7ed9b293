"""Tests that hold under weak identification, each beside its confidence set, and resampling.

It may import `numerics`, `core`, `estimators` and `diagnostics`.
"""
