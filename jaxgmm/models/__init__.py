"""`IV` and `GMM`: a verb checks its arguments, runs a kernel on the data, and wraps the result.

Modules that begin with `linear_` serve `IV`, and those with `gmm_` or `moment_` serve `GMM`. It may
import `errors`, `kernels`, `engine`, `inputs` and `results`.
"""
