"""RMSC on the same tree of subsets as jaxgmm's, as a compiled loop with a thread for each core."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _centred_products(y, x, z):
    """The upper triangle of the cross-products of [z, x, y]."""
    n, q = z.shape
    rows, products = np.empty((q + 2, n)), np.zeros((q + 2, q + 2))
    for i in range(n):
        for j in range(q):
            rows[j, i] = z[i, j]
        rows[q, i], rows[q + 1, i] = x[i], y[i]
    sums = np.array([rows[j].sum() for j in range(q + 2)])
    for a in range(q + 2):
        for b in range(a, q + 2):
            total = 0.0
            for i in range(n):
                total += rows[a, i] * rows[b, i]
            products[a, b] = total - sums[a] * sums[b] / n
    return products


@numba.njit(fastmath=True, error_model="numpy")
def _best_subset(products, n, tree, sizes):
    """The first instruments are fixed by an outer loop, and the rest double `tree` in place."""
    q, price = len(products) - 2, np.log(n**0.5) / n**0.5
    fixed, best, least = q + 2 - len(tree), 0, 1e300
    for prefix in range(1 << fixed):
        root, size = products.copy(), 0
        root[q:, q:] = 0
        for j in range(fixed):
            if prefix >> j & 1:
                size += 1
                for a in range(j + 1, q + 2):
                    for b in range(a, q + 2):
                        root[a, b] -= root[j, a] * root[j, b] / root[j, j]
        tree[:, :, 0] = root[fixed:, fixed:]
        for j in range(q - fixed):
            half = 1 << j
            scale = 1 / tree[j, j, :half]
            for a in range(j + 1, len(tree)):
                for b in range(a, len(tree)):
                    old, new, left, right = tree[a, b], tree[a, b, half:], tree[j, a], tree[j, b]
                    for s in range(half):
                        new[s] = old[s] - left[s] * scale[s] * right[s]
        for s in range(prefix == 0, len(sizes)):
            strength = -tree[-2, -2, s]
            slope = -tree[-2, -1, s] / strength
            squares = products[-1, -1] + slope * (slope * products[q, q] - 2 * products[q, -1])
            value = np.log(squares / strength) + (size + sizes[s]) * price
            if value < least:
                best, least = s << fixed | prefix, value
    return best


@numba.njit(parallel=True)
def _best_subsets(y, x, z, levels, sizes, threads):
    best = np.empty(len(y), np.int64)
    for thread in numba.prange(threads):
        tree = np.empty((levels + 2, levels + 2, len(sizes) + 8))  # padded against cache conflicts
        for r in range(thread, len(y), threads):
            best[r] = _best_subset(_centred_products(y[r], x[r], z[r]), y.shape[1], tree, sizes)
    return best


def numba_select(y, x, z):
    levels = min(z.shape[2], 12)
    sizes = np.bitwise_count(np.arange(1 << levels))
    best = _best_subsets(y, x, z, levels, sizes, numba.get_num_threads())
    return best[:, None] >> np.arange(z.shape[2]) & 1 == 1
