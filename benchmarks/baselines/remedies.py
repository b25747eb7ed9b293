"""HFUL and the wild AR test in NumPy, for a batch with one regressor and an intercept."""

import numpy as np

from baselines.linear import in_chunks


def _basis(z):
    """An orthonormal basis of the centred instruments, by Cholesky's factor, which beats QR."""
    z = z - np.full((1, z.shape[1]), 1 / z.shape[1]) @ z
    return z @ np.linalg.inv(np.linalg.cholesky(z.mT @ z)).mT


def numpy_hful(y, x, z):
    """The estimate, its standard error and the jackknife J. No n-by-n matrix is formed."""
    _, n, q = z.shape

    def chunk(y, x, z):
        basis, w = _basis(z), np.stack([x, y], axis=1)
        w -= w.mean(axis=2, keepdims=True)
        own, coordinates = np.einsum("rnq,rnq->rn", basis, basis), w @ basis
        explained, total = coordinates @ coordinates.mT, w @ w.mT
        jackknifed = explained - (w * own[:, None]) @ w.mT
        ratio = np.linalg.solve(total, jackknifed)
        middle = (ratio[:, 0, 0] + ratio[:, 1, 1]) / 2
        least = middle - np.sqrt(middle**2 - np.linalg.det(ratio))
        a = (least - (1 - least) / n) / (1 - (1 - least) / n)
        h, right = (jackknifed[:, 0] - a[:, None] * total[:, 0]).T
        beta = right / h
        e = w[:, 1] - beta[:, None] * w[:, 0]
        apart = w[:, 0] - e * (np.vecdot(e, w[:, 0]) / np.vecdot(e, e))[:, None]
        fitted = ((apart[:, None] @ basis) @ basis.mT)[:, 0] - own * apart

        def over_pairs(values):
            square = (basis * values[..., None]).mT @ basis
            return np.einsum("rij,rij->r", square, square) - np.vecdot(*[own * values] * 2)

        variance = np.vecdot(*[fitted * e] * 2) + over_pairs(apart * e)
        squares, moments = e**2 * n / (n - 1), coordinates[:, 1] - beta[:, None] * coordinates[:, 0]
        removed = (own - q / n / (n - 1)) * n / (n - 2)  # the diagonal, allowing for the intercept
        excess = np.vecdot(moments, moments) - np.vecdot(removed, e**2)
        scale = (q - np.vecdot(removed, own)) / (q - np.vecdot(own, own))
        j = q + excess / np.sqrt(scale * over_pairs(squares) / q)
        return np.column_stack([beta, np.sqrt(variance) / abs(h), j])

    return in_chunks(chunk, 64, y, x, z)


def numpy_wild_ar(y, x, z, clusters, signs):
    """The statistic and p-value at beta = 1, from sums by cluster. `signs` is (clusters, draws)."""
    (_, n, q), groups = z.shape, len(signs)
    left, right = np.triu_indices(q)
    member = np.equal.outer(range(groups), clusters) * 1.0
    signs = np.column_stack([np.ones(groups), signs])  # the first gives the data's own statistic

    def chunk(y, x, z):
        basis, u = _basis(z), y - x
        u -= u.mean(axis=1, keepdims=True)
        both = np.dstack([basis, np.full(y.shape, n**-0.5)])
        own = member @ (both * u[..., None])
        overlap = member @ (basis[..., None] * both[:, :, None]).reshape(len(y), n, -1)
        overlap = overlap.reshape(len(y), groups, q, q + 1)
        # With b = own' s for signs s, entry (i, j) of the variance is a constant plus b' L s. So
        # one product with the signs gives all that the draws need.
        first, second = overlap[:, :, left], overlap[:, :, right]
        crossed = own[:, :, left, None] * second + own[:, :, right, None] * first
        squares = first.transpose(0, 2, 3, 1) @ second.transpose(0, 2, 1, 3)
        maps = squares @ own.mT[:, None] - crossed.transpose(0, 2, 3, 1)
        maps = np.concatenate([own.mT[:, None], maps], axis=1)
        signed = (maps.reshape(-1, groups) @ signs).reshape(*maps.shape[:3], -1)
        entries = np.einsum("rld,rpld->prd", signed[:, 0], signed[:, 1:])
        entries += np.einsum("rgp,rgp->pr", own[..., left], own[..., right])[..., None]
        variance = dict(zip(zip(left, right, strict=True), entries, strict=True))
        sums = list(signed[:, 0, :q].swapaxes(0, 1))
        statistic = 0
        for i in range(q):  # an elimination along the draws beats `linalg.solve`
            statistic += sums[i] ** 2 / variance[i, i]
            for j in range(i + 1, q):
                factor = variance[i, j] / variance[i, i]
                sums[j] = sums[j] - factor * sums[i]
                for k in range(j, q):
                    variance[j, k] -= factor * variance[i, k]
        above = statistic[:, 1:] > statistic[:, :1] * (1 + 1e-10)
        return np.column_stack([statistic[:, 0], above.mean(axis=1)])

    return in_chunks(chunk, 64, y, x, z)
