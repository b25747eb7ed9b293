"""Checks of a model: the instruments' strength, its critical values, and specification tests.

It may import `numerics`, `core` and `estimators`.
"""
