"""What every method starts from or returns: the reduced data, covariances, statuses and sets.

It may import `numerics`.
"""
