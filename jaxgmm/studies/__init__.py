"""Published simulation studies, recomputed with `sweep` and the public kernels.

A study's module has `TABLES` and `FIGURES`, which name what it can make, and `reproduce`. It may
import every folder but `cli`.
"""
