"""Each kernel on lanes against a plain version: alone, in batches of any form, and under `grad`."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

from jaxgmm import kernels as k
from jaxgmm.designs import LinearIV
from jaxgmm.kernels.focused.selection_limit import SelectionLimit
from jaxgmm.kernels.numerics.lanes import on_lanes
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import inner_products, tall_product

pytestmark = pytest.mark.usefixtures("float64")
Q, N = 5, 30.0
MASK = np.array([True, False, True, True, False])


def gram_of(first, second):
    s = first.T @ first + second.T @ second
    return k.Gram(s[:Q, :Q], s[:Q, Q:], s[Q:, Q:], jnp.asarray(N), jnp.zeros(()), jnp.int32(0))


def explained(gram, mask):
    return gram.zw[mask].T @ jnp.linalg.solve(gram.zz[mask][:, mask], gram.zw[mask])


def least_rmsc(gram, masks):
    def value(mask):
        (xx, xy), _ = explained(gram, mask)
        residual = jnp.array([-xy / xx, 1])
        variance = residual @ gram.ww @ residual / xx
        return jnp.log(variance) + (mask.sum() - 1) * np.log(N**0.5) / N**0.5

    return jnp.stack([value(mask) for mask in masks]).min()


def least(criterion):
    return k.search(criterion, k.block_unions(Q, BLOCKS)).value


def k_class(first, second, kappa):
    """With two regressors and four instruments."""
    rows = jnp.concatenate([first, second])
    z, x, y = rows[:, :4], rows[:, 4:6], rows[:, 6]
    instrument = (1 - kappa) * x + kappa * z @ jnp.linalg.solve(z.T @ z, z.T @ x)
    return jnp.linalg.solve(instrument.T @ x, instrument.T @ y)


def sample_of(first, second, q=Q):
    rows = jnp.concatenate([first, second])
    return k.prepare(k.Data(rows[:, -1], rows[:, q:-1], rows[:, :q]))


def least_robust(first, second, criterion):
    rows = jnp.concatenate([first, second])
    x, y, n = rows[:, Q], rows[:, -1], len(rows)

    def value(z):
        fitted = z @ jnp.linalg.solve(z.T @ z, z.T @ x)
        moments = z * (y - x * (fitted @ y) / (fitted @ x))[:, None]
        s, zx, zy, extra = moments.T @ moments, z.T @ x, z.T @ y, z.shape[1] - 1
        if criterion == "rmsc":
            slopes = jnp.linalg.solve(z.T @ z, zx)
            variance = n * slopes @ s @ slopes / (fitted @ x) ** 2
            return jnp.log(variance) + extra * np.log(n**0.5) / n**0.5
        weighted = jnp.linalg.solve(s, zx)
        g = zy - zx * (weighted @ zy) / (weighted @ zx)
        return g @ jnp.linalg.solve(s, g) - extra * np.log(n)

    return jnp.stack([value(rows[:, :Q][:, mask]) for mask in UNIONS]).min()


def limit_of(a, b):
    """c, eta, sigma and tau."""
    return a[0, 0], 1 + b[0, 0] ** 2, 1 + a[0, 1] ** 2, b[0, 1]


def limit_cdf(x, c, eta, sigma, tau):
    """DiTraglia (2016, eq. 17), by quadrature over the window in which estimator 0 is chosen."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    z = 2**0.5 * nodes - tau / sigma
    gain = norm.cdf((x - c * tau) / eta) - norm.cdf((x + c * sigma * z) / eta)
    return norm.cdf(x / jnp.hypot(eta, c * sigma)) + 2**0.5 * weights @ (norm.pdf(z) * gain)


def on_limit(method, at):
    def found(*rows):
        *parameters, tau = limit_of(*rows)
        return method(SelectionLimit.canonical(*parameters), at, tau)

    return found


ROBUST = k.Covariance("robust", centered=False)
BLOCKS = [[0, 1], [2], [3, 4]]
UNIONS = np.array(list(itertools.product([False, True], repeat=3)))[1:, [0, 0, 1, 2, 2]]
KERNELS = {
    "products": (inner_products, lambda a, b: a.T @ b),
    "tall product": (lambda a, b: tall_product(a.T, b), lambda a, b: a.T @ b),
    "cholesky": (
        lambda *rows: cholesky(gram_of(*rows).zz).root,
        lambda *rows: jnp.linalg.cholesky(gram_of(*rows).zz).T,
    ),
    "k-class": (
        lambda *rows: k.k_class(sample_of(*rows, q=4).projection, 0.7).params,
        lambda *rows: k_class(*rows, 0.7),
    ),
    "project": (
        lambda *rows: k.project(gram_of(*rows), MASK).explained,
        lambda *rows: explained(gram_of(*rows), MASK),
    ),
    "tree": (
        lambda *rows: least(k.rmsc(gram_of(*rows))),
        lambda *rows: least_rmsc(gram_of(*rows), UNIONS),
    ),
    "chain": (
        lambda *rows: k.search(k.rmsc(gram_of(*rows)), k.nested_subsets(Q)).value,
        lambda *rows: least_rmsc(gram_of(*rows), np.tri(Q, dtype=bool)),
    ),
    "sandwich": (
        lambda *rows: least(k.robust_rmsc(sample_of(*rows), cov=ROBUST)),
        lambda *rows: least_robust(*rows, "rmsc"),
    ),
    "hansen": (
        lambda *rows: least(k.msc(sample_of(*rows), cov=ROBUST)),
        lambda *rows: least_robust(*rows, "msc"),
    ),
    "limit": (on_limit(SelectionLimit.cdf, 0.4), lambda *rows: limit_cdf(0.4, *limit_of(*rows))),
}


def gradient(function):
    return jax.grad(lambda a, b: jnp.sin(function(a, b)).sum(), argnums=1)


# Each takes a function of two matrices, and a batch of three of each.
FORMS = {
    "alone": lambda f, a, b: f(a[0], b[0]),
    "batched": lambda f, a, b: jax.vmap(f)(a, b),
    "one batched": lambda f, a, b: jax.vmap(f, (None, 2))(a[0], jnp.moveaxis(b, 0, 2)),
    "nested": lambda f, a, b: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(a[:2], b),
    "vmap of grad": lambda f, a, b: jax.vmap(gradient(f))(a, b),
    "grad of vmap": lambda f, a, b: gradient(jax.vmap(f))(a, b),
}
# The same by Python's loops, so that all forms share the plain version's two compilations.
LOOPS = dict.fromkeys(FORMS, lambda f, a, b: list(map(f, a, b))) | {
    "alone": lambda f, a, b: f(a[0], b[0]),
    "one batched": lambda f, a, b: [f(a[0], second) for second in b],
    "nested": lambda f, a, b: [[f(first, second) for first in a[:2]] for second in b],
}


@cache
def plain(name, is_gradient):
    return jax.jit(gradient(KERNELS[name][1]) if is_gradient else KERNELS[name][1])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_on_lanes_equals_the_plain_one(name, form):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 6, Q + 2))
    found = jax.jit(FORMS[form], static_argnums=0)(KERNELS[name][0], a, b)
    expected = LOOPS[form](plain(name, "grad" in form), a, b)
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("form", [name for name in FORMS if "grad" not in name])
def test_the_quantiles_on_lanes_invert_the_plain_distribution(form):
    def below_quantile(*rows):
        return limit_cdf(on_limit(SelectionLimit.quantile, 0.9)(*rows), *limit_of(*rows))

    a, b = np.random.default_rng(0).normal(size=(2, 3, 1, 2))
    assert_allclose(jax.jit(FORMS[form], static_argnums=0)(below_quantile, a, b), 0.9, rtol=1e-9)


def test_a_derivative_keeps_the_batch_apart_from_an_axis_of_the_same_length():
    doubled = jax.jit(jax.vmap(on_lanes(lambda column: 2 * column), in_axes=1))
    a = np.arange(9.0).reshape(3, 3)
    assert_allclose(jax.jvp(doubled, (a,), (a**2,)), [2 * a.T, 2 * a.T**2])


def test_a_derivative_reaches_a_design_through_its_draw():
    keys = jax.random.split(jax.random.key(0), 4)

    @jax.jit
    def mean_strength(pi):
        return jax.vmap(LinearIV(20, pi * jnp.ones(2), rho=0.5).gram)(keys).zw.mean()

    # The mean is linear in pi, so a difference is exact.
    assert_allclose(jax.grad(mean_strength)(0.3), mean_strength(1.3) - mean_strength(0.3))
