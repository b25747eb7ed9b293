"""The search over subsets of moments, and the criteria of relevance and validity that it minimises.

It may import every other folder of the kernels but `focused`.
"""
