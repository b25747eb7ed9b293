"""From what a user passes to checked columns: arrays, frames, formulas, files and options.

A mistake in the input is named here, before anything is computed. It may import `errors`,
`kernels` and `engine`.
"""
