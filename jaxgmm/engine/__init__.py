"""How a function of one data set runs on many: compilation, chunks, threads, devices and memory.

This is the one place that knows about `jit` and precision. It holds no statistics, and may import
`errors` and `kernels`.
"""
