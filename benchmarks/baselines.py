"""What a careful user would write without jaxgmm: one regressor, an intercept, a batch."""

import itertools

import numpy as np
from linearmodels.iv import IV2SLS


def cross_products(y, x, z):
    """Centred z'z, z'w and w'w for w = [x, y], without centring the rows."""
    n = y.shape[1]
    w = np.stack([x, y, np.ones_like(y)], axis=1)
    wz, ww, zz = w @ z, w @ w.mT, z.mT @ z
    means = ww[:, 2, :2] / n
    zz -= wz[:, 2, :, None] * (wz[:, 2, None] / n)
    zw = wz[:, :2].mT - wz[:, 2, :, None] * means[:, None]
    return zz, zw, ww[:, :2, :2] - ww[:, 2, :2, None] * means[:, None]


def tsls(zz, zw, ww):
    """The slope and n times its variance."""
    explained = np.einsum("ri,rij->rj", np.linalg.solve(zz, zw[..., :1])[..., 0], zw)
    b = explained[:, 1] / explained[:, 0]
    return b, (ww[:, 1, 1] - 2 * b * ww[:, 0, 1] + b * b * ww[:, 0, 0]) / explained[:, 0]


def in_chunks(function, size, *arrays):
    starts = range(0, len(arrays[0]), size)
    return np.concatenate([function(*(a[i : i + size] for a in arrays)) for i in starts])


def numpy_fit(y, x, z):
    """The slope and its standard error."""

    def chunk(y, x, z):
        b, variance = tsls(*cross_products(y, x, z))
        return np.column_stack([b, np.sqrt(variance / y.shape[1])])

    return in_chunks(chunk, 256, y, x, z)


def numpy_select(y, x, z):
    """The RMSC choice, with one batched solve for each subset."""
    _, n, q = z.shape
    masks = np.array(list(itertools.product([False, True], repeat=q))[1:])
    price = np.log(n**0.5) / n**0.5

    def chunk(y, x, z):
        zz, zw, ww = cross_products(y, x, z)
        values = [
            np.log(tsls(zz[:, c[:, None], c], zw[:, c], ww)[1]) + c.size * price
            for c in map(np.flatnonzero, masks)
        ]
        return masks[np.argmin(values, axis=0)]

    return in_chunks(chunk, 2048, y, x, z)


def linearmodels_fit(y, x, z):
    ones = np.ones(y.shape[1])
    fits = (
        IV2SLS(a, ones, b, c).fit(cov_type="unadjusted") for a, b, c in zip(y, x, z, strict=True)
    )
    return np.array([(fit.params.iloc[1], fit.std_errors.iloc[1]) for fit in fits])
