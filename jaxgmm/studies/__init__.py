"""Published simulation studies, recomputed with `sweep` and the public kernels."""
