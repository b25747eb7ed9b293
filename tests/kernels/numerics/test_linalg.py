import jax
import numpy as np
import pytest

from jaxgmm.kernels.numerics.linalg import eliminate_by_rows


@pytest.mark.parametrize("q", [1, 5, 17])
def test_elimination_by_rows_solves_each_subset(q, float64):
    rng = np.random.default_rng(q)
    rows, border = rng.normal(size=(6, 40, q)), rng.normal(size=(6, q, 2))
    a, masks = rows.mT @ rows, rng.random((6, q)) < 0.7
    last = (np.moveaxis(part, 0, -1) for part in (a, border, np.where(masks, 1e-12, np.inf)))
    corner, pivots = jax.jit(eliminate_by_rows)(*last)
    np.testing.assert_array_equal(pivots.T > 0, masks)
    for s, mask in enumerate(masks):
        expected = border[s, mask].T @ np.linalg.solve(a[s][mask][:, mask], border[s, mask])
        np.testing.assert_allclose(-corner[..., s], expected, rtol=1e-10)
