"""Monte Carlo experiments: designs, `sweep` with its summaries and checkpoints, and the bootstrap.

It may import every folder but `studies` and `cli`.
"""
