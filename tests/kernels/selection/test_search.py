import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgmm import kernels as k
from tests import reference

pytestmark = pytest.mark.usefixtures("float64")
PLAIN, ROBUST = k.Covariance(), k.Covariance("robust")
CLUSTER, HAC = k.Covariance("cluster", np.arange(70) % 23, 23), k.Covariance("hac", bandwidth=3.0)


def every(q):
    return np.array(list(itertools.product([False, True], repeat=q)))


def check(data, criterion, plain, candidates, masks):
    found = jax.jit(lambda d: k.search(criterion(k.prepare(d)), candidates, 3))(k.Data(*data))
    y, x, z = reference.partialled(*data)
    masks = masks[masks.sum(1) >= x.shape[1]]
    values = np.array([plain(y, x, z[:, mask]) for mask in masks])
    best = np.argsort(values)[:3]
    assert_allclose(found.top_values, values[best], atol=1e-9)
    assert_array_equal(found.top_masks, masks[best])


@pytest.mark.parametrize(
    ("p", "q", "cov", "penalty", "efficient"),
    [
        (1, 13, PLAIN, "bic", False),  # loops over prefixes of the tree
        (2, 5, PLAIN, "hq", False),
        (1, 9, ROBUST, "aic", True),  # loops over blocks of masks
        (2, 5, CLUSTER, "bic", False),
        (2, 5, CLUSTER, "bic", True),
        (1, 5, HAC, "bic", False),
        (2, 5, HAC, "hq", True),
    ],
)
def test_rmsc_equals_brute_force(p, q, cov, penalty, efficient):
    check(
        reference.draw(q=q, p=p),
        lambda sample: k.robust_rmsc(sample, cov, penalty, efficient),
        lambda *data: reference.rmsc(*data, cov, penalty, efficient),
        k.all_subsets(q),
        every(q),
    )


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(
    ("candidates", "masks"),
    [
        (k.all_subsets(5, keep=[3]), every(5)[every(5)[:, 3]]),
        (k.nested_subsets(5, keep=[4]), np.tri(5, k=-1, dtype=bool) | (np.arange(5) == 4)),
        (k.block_unions(5, [[4, 0], [1], [2, 3]]), every(3)[:, [0, 1, 2, 2, 0]]),
        (k.listed_subsets(every(5)[::3]), every(5)[::3]),
    ],
)
def test_ccic_equals_brute_force_in_each_family(p, candidates, masks):
    criterion, plain = lambda s: k.ccic(s.gram, "hq"), lambda *data: reference.ccic(*data, "hq")
    check(reference.draw(p=p), criterion, plain, candidates, masks)


def test_a_tie_goes_to_the_smaller_set_and_no_candidate_is_a_status():
    def tied(mask):
        return jnp.where(mask[9] | (mask[0] & mask[1]), 0.0, jnp.nan)

    assert_array_equal(k.search(tied, k.all_subsets(10)).chosen, np.arange(10) == 9)
    nothing = k.search(tied, k.block_unions(10, [[0], [2]]))
    assert nothing.status != 0 and not nothing.chosen.any()


@pytest.mark.parametrize(("p", "cov"), [(1, PLAIN), (2, ROBUST)])
def test_relevance(p, cov):
    data = reference.draw(p=p)
    found = jax.jit(lambda d: k.relevance(k.prepare(d), cov))(k.Data(*data))
    y, x, z = reference.partialled(*data)
    variance = reference.variance(y, x, z, cov, efficient=True)
    entropy = np.linalg.slogdet(2 * np.pi * np.e * variance)[1] / 2
    assert_allclose([found.entropy, k.entropy(jnp.asarray(variance))], entropy)
    assert_allclose(found.canonical_correlations, reference.canonical_correlations(x, z))
    u = y - x @ np.linalg.lstsq(x - reference.residual(x, z), y, rcond=None)[0]
    s, g = np.cov((z if cov is PLAIN else z * u[:, None]).T), z.T @ x

    def log_dets(c):
        left = reference.residual(x, z[:, c])
        return np.linalg.slogdet([g[c].T @ np.linalg.solve(s[np.ix_(c, c)], g[c]), left.T @ left])[
            1
        ]

    gaps = log_dets(np.ones(5, bool)) - [log_dets(c) for c in ~np.eye(5, dtype=bool)]
    assert_allclose(found.contribution, gaps[:, 0] / 2)
    assert_allclose(found.partial_r2, 1 - np.exp(gaps[:, 1]))
