"""Checks that an experiment's random numbers are new in each draw and in each replication.

`checks` runs them and words the warnings. `host_draws` watches NumPy and `random` while the
experiment is traced. `key_reuse` and `key_dependence` read the traced program.
"""
