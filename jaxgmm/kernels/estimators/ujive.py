"""UJIVE, the jackknife IV estimator that stays unbiased with many controls.

It is the form in Kolesar's package ManyIV. With H the projection on the instruments net of the
controls, and M the residual maker of both, its instrument is G x for G = H - diag(H_ii / M_ii) M.
G has a zero diagonal and annihilates the controls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.gram import contrast, first_stage
from jaxgmm.kernels.core.leverage import (
    Effects,
    controls_basis,
    controls_leverage,
    leverage,
    over_free_share,
    without_fitted_rows,
)
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.estimators.sandwich import Solution
from jaxgmm.kernels.numerics.linalg import inverse
from jaxgmm.kernels.numerics.products import mm


class Ujive(NamedTuple):
    """The result of `ujive`."""

    sample: Sample  # without the rows of leverage one
    effects: Effects | None  # likewise
    solution: Solution
    drift: Array  # the variance that the controls' fit of x and y adds, as a share of the sandwich


def ujive(sample: Sample, effects: Effects | None, absorbed_part: Array | None) -> Ujive:
    """The estimate inv(z'x) z'y with z = G x.

    The instrument is not exactly orthogonal to the controls, and x and y are taken as given, not
    net of those. So `absorbed_part`, (n, p + 1), is what absorbing took from the weighted w.
    """
    given = sample.w + mm(sample.controls.basis, sample.controls.coordinates)
    given = given if absorbed_part is None else given + absorbed_part
    sample, effects = without_fitted_rows(sample, effects)
    span, w = sample.instruments, sample.w
    own = leverage(span.basis)
    ratio = over_free_share(own, own + controls_leverage(sample, effects))
    fitted = mm(span.basis, span.coordinates)
    noise = (w - fitted)[:, :-1]
    instrument = fitted[:, :-1] - ratio[:, None] * noise
    bread = inverse(instrument.T @ given[:, :-1]).T
    rows = mm(instrument, bread)
    beta = rows.T @ given[:, -1]

    def residuals(column: Array) -> Array:
        if effects is not None:
            column = effects.without_levels(column[:, None])[:, 0]
        bases = controls_basis(sample, effects), span.basis
        return column - sum(basis @ (column @ basis) for basis in bases)

    transposed = mm(fitted, contrast(beta)) - residuals(ratio * mm(given, contrast(beta)))  # G'u
    misfit = mm(noise * transposed[:, None], bread)
    status = first_failure(
        first_stage(sample.projection)[1], require(jnp.isfinite(beta).all(), Status.UNIDENTIFIED)
    )
    # The estimate from columns that are net of the controls has no such noise.
    net = contrast(mm(inverse(instrument.T @ w[:, :-1]), instrument.T @ w[:, -1]))
    added = mm(noise * residuals(ratio * mm(given - w, net))[:, None], bread)
    drift = jnp.max(jnp.sum(added**2, axis=0) / jnp.sum((rows * mm(w, net)[:, None]) ** 2, axis=0))
    return Ujive(sample, effects, Solution(beta, rows, status, misfit=misfit), drift)
