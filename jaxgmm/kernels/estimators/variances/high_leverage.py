"""Sandwiches whose residuals are enlarged by the leverage of the projected regressors.

Let H project on those regressors, the controls and any absorbed effects. HC2 and HC3 multiply each
residual by (1 - H_ii) to the power -1/2 or -1 (MacKinnon and White 1985). CR2 and CR3 do so with
I - H_gg for each cluster g (Bell and McCaffrey 2002). A residual that must be zero stays zero,
which is Pustejovsky and Tipton's (2018) rule for effects within clusters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxgmm.kernels.core.covariance import Covariance, cluster_products, cluster_sums
from jaxgmm.kernels.core.leverage import (
    Effects,
    controls_basis,
    controls_leverage,
    leverage,
    over_free_share,
)
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.estimators.sandwich import Solution, solution_residuals
from jaxgmm.kernels.numerics.linalg import cholesky, tolerance
from jaxgmm.kernels.numerics.products import inner_products, mm, row_products

_MAX_STEPS = 40  # enough for an eigenvalue as small as `tolerance`


def row_variance(sample: Sample, solution: Solution, effects: Effects | None, power: int) -> Array:
    """The variance for `Solution`, with each squared residual over (1 - H_ii) ** power."""
    basis = mm(solution.rows, cholesky(row_products(solution.rows.T)).whitener.T)
    share = leverage(basis) + controls_leverage(sample, effects)
    squares = solution_residuals(sample, solution) ** 2
    for _ in range(power):
        squares = over_free_share(squares, share)
    rows = jnp.concatenate([solution.rows, sample.controls.basis], axis=1)
    return (rows.T * squares) @ rows


def _times(a: Array, b: Array) -> Array:
    """a @ b for each cluster. The clusters are on the last axis."""
    return inner_products(a.swapaxes(0, 1), b)


class _Roots(NamedTuple):
    """The state of the Newton-Schulz iteration."""

    root: Array
    inverse_root: Array
    product: Array  # of the two, which tends to the projection on the matrix's range
    steps: Array


def _inverse_roots(a: Array, differentiable: bool) -> Array:
    """Each (m, m) matrix to the power -1/2 on its range. Its eigenvalues are from 0 to 1."""
    identity = jnp.broadcast_to(jnp.eye(len(a), dtype=a.dtype)[..., None], a.shape)

    def advance(state: _Roots) -> _Roots:
        step = (3 * identity - state.product) / 2
        root, inverse_root = _times(state.root, step), _times(step, state.inverse_root)
        return _Roots(root, inverse_root, _times(inverse_root, root), state.steps + 1)

    def unfinished(state: _Roots) -> Array:
        error = jnp.abs(a - _times(a, state.product)).max()
        return (error > tolerance(a)) & (state.steps < _MAX_STEPS)

    def maybe(_: Array, state: _Roots) -> _Roots:
        return jax.lax.cond(unfinished(state), advance, lambda same: same, state)

    first = _Roots(a, identity, a, jnp.int32(0))
    if differentiable:
        last = jax.lax.fori_loop(0, _MAX_STEPS, maybe, first)
    else:
        last = jax.lax.while_loop(unfinished, advance, first)
    return _times(last.inverse_root, _times(last.product, last.product))


def cluster_variance(
    sample: Sample,
    solution: Solution,
    cov: Covariance,
    effects: Effects | None,
    power: int,
    coefficients: Array,
    differentiable: bool,
) -> tuple[Array, Array]:
    """CR2's variance for `Solution` if `power` is 1, and CR3's if 2; and degrees of freedom.

    Those are Satterthwaite's for CR2 under independent errors of one variance. There is one for
    each row of `coefficients`, which combines beta and the controls' coordinates. Like
    any degrees of freedom, they count as constants in a derivative.
    """
    factor = cholesky(row_products(solution.rows.T))
    controls = controls_basis(sample, effects)
    basis = jnp.concatenate([mm(solution.rows, factor.whitener.T), controls], axis=1)
    identity = jnp.eye(controls.shape[1], sample.controls.basis.shape[1], dtype=basis.dtype)
    back = block_diag(factor.root, identity)  # basis @ back are the rows of the sandwich

    # With U the basis, a function of U_g U_g' passes through U_g' to become that of U_g' U_g.
    own = jnp.moveaxis(cluster_products(basis, basis, cov), 0, -1)
    roots = _inverse_roots(jnp.eye(len(own), dtype=own.dtype)[..., None] - own, differentiable)
    sums = cluster_sums(basis * solution_residuals(sample, solution)[:, None], cov).T[:, None]
    for _ in range(power):
        sums = _times(roots, sums)
    scores = mm(back.T, sums[:, 0])

    # A coefficient's variance is the sum over g of (t_g' (I - H) u)^2, with t_g within cluster g.
    directions = jnp.einsum("ijg,jc->icg", roots, mm(back, coefficients.T))
    fitted = _times(own, directions)  # U' t_g
    whole, explained = jnp.sum(directions * fitted, axis=0), jnp.sum(fitted**2, axis=0)
    across = jnp.sum(jnp.einsum("icg,jcg->cij", fitted, fitted) ** 2, axis=(1, 2))
    squares = jnp.sum(whole * (whole - 2 * explained), axis=1) + across
    df = jnp.sum(whole - explained, axis=1) ** 2 / squares
    return scores @ scores.T, jax.lax.stop_gradient(df)
