"""The ingredients of focused selection among 2SLS estimators (DiTraglia 2016, section 3.3)."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.covariance import HOMOSKEDASTIC, Covariance, covariance_at
from jaxgmm.kernels.core.gram import Gram, contrast, project
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.estimators.k_class import error_variance, tsls
from jaxgmm.kernels.focused.focus import Fitted, Focus, assemble_focus
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal
from jaxgmm.kernels.numerics.products import mm, quadratic
from jaxgmm.kernels.selection.candidates import block_unions, candidate_masks
from jaxgmm.kernels.selection.j_criteria import subset_sargan
from jaxgmm.kernels.selection.robust_subsets import subset_hansen, subset_moments, subset_tsls
from jaxgmm.kernels.selection.search import Masks

# Positions among the endogenous coefficients and then the controls', or a function of them all.
Target = int | Sequence[int] | Callable[[Array], Array]


def with_regressors(gram: Gram) -> Gram:
    """The cross-products with x as further instruments. 2SLS with them is OLS (section 3.2)."""
    zx, xw = gram.zw[:, :-1], gram.ww[:-1]
    zz = jnp.block([[gram.zz, zx], [zx.T, xw[:, :-1]]])
    return gram._replace(zz=zz, zw=jnp.concatenate([gram.zw, xw]))


def moment_scales(gram: Gram) -> Array:
    """(q,) the tau of an instrument that is perfectly correlated with the error of 2SLS."""
    on = project(gram)
    return jnp.sqrt(diagonal(gram.zz) * error_variance(on, tsls(on).params))


def linear_focus(
    data: Sample | Gram,
    suspect: Sequence[int],
    target: Target = 0,
    cov: Covariance = HOMOSKEDASTIC,
    *,
    masks: Array | None = None,
    weight: Array | None = None,
    reference: Array | None = None,
    updated_j: bool = False,
) -> Focus:
    """Fit each candidate set of instruments by 2SLS.

    Under homoskedasticity every variance uses the valid estimator's residuals. Otherwise each
    candidate's variance uses its own, and omega uses those of all the instruments.

    Args:
        data: a `Gram` serves under homoskedasticity, if the target is an endogenous coefficient.
        suspect: the positions of the suspect instruments.
        masks: (m, q) the candidates. By default, the others with each subset of the suspect ones.
        weight: (t, t) positive semi-definite, for several targets.
        reference: (q,) the instruments of the valid estimator, if not all the unsuspected ones.
        updated_j: see `subset_hansen`.
    """
    gram = data if isinstance(data, Gram) else data.gram
    (q, r), n = gram.zw.shape, gram.n
    trusted = [j for j in range(q) if j not in suspect]
    if masks is None:
        masks = candidate_masks(block_unions(q, [[j] for j in suspect], trusted))
    usable = diagonal(gram.zz) > 0
    valid = jnp.asarray(np.isin(np.arange(q), trusted)) if reference is None else reference

    # The controls' moments matter only to a target that may involve their coefficients.
    if callable(target) or np.max(target) >= r - 1:
        if isinstance(data, Gram):
            raise InputError("A `Gram` has no controls: pass a `Sample` for this target.")
        back, coordinates = data.controls.factor.whitener.T, data.controls.coordinates
        extra = jnp.sqrt(n) * data.controls.basis
    else:
        back, coordinates, extra = jnp.zeros((0, 0), n.dtype), jnp.zeros((0, r), n.dtype), None
    k = len(back)

    def aim(params: Array) -> Array:
        return jnp.ravel(target(params) if callable(target) else params[np.array(target)])

    def fit(mask: Array) -> tuple[Array, Array, Array]:
        beta, influence, _, status = (
            part[..., 0] for part in subset_tsls(gram, Masks(mask[:, None]))
        )
        return jnp.append(beta, mm(back, coordinates, contrast(beta))), n * influence, status

    def widen(influence: Array) -> Array:
        """From the influence on beta to that on all the parameters, with the controls' moments."""
        spill = -mm(back, coordinates[:, :-1], influence)
        return block_diag(influence, jnp.sqrt(n) * back).at[r - 1 :, :q].set(spill)

    params, influence, status = fit(valid)
    residual, gradient = contrast(params[: r - 1]), jax.jacfwd(aim)(params)
    if cov.kind == "homoskedastic":
        shape = block_diag(gram.zz / n, jnp.eye(k, dtype=n.dtype))

        def omega_at(weights: Array) -> Array:
            return quadratic(gram.ww, weights) / n * shape

        omega = omega_at(residual)
    else:
        moments = subset_moments(data, cov, extra)
        own = moments._replace(fourth=moments.fourth[..., :q, :q])

        def omega_at(weights: Array) -> Array:
            return covariance_at(moments.fourth, weights)

        omega = omega_at(contrast(fit(usable)[0][: r - 1]))
        status = first_failure(
            status, require(moments.units > usable.sum(), Status.SINGULAR_COVARIANCE)
        )

    def candidate(mask: Array) -> Fitted:
        params, influence, status = fit(mask)
        row = jnp.where(status == 0, mm(gradient, widen(influence)), 0)
        covariance = textbook = mm(row, omega_at(contrast(params[: r - 1])), row.T)
        if cov.kind == "homoskedastic":
            covariance, j = mm(row, omega, row.T), subset_sargan(project(gram, mask))
        else:
            j = subset_hansen(own, Masks(mask[:, None]), updated_j)[0]
        estimate = aim(params)
        good = (status == 0) & jnp.isfinite(estimate).all()
        estimate, covariance = (jnp.where(good, part, jnp.nan) for part in (estimate, covariance))
        return Fitted(jnp.pad(mask, (0, k)), estimate, row, covariance, diagonal(textbook), j)

    fitted = jax.lax.map(candidate, masks & usable, batch_size=256)
    status = first_failure(
        status,
        require(jnp.isfinite(gradient).all(), Status.NON_FINITE),
        require(jnp.any(fitted.covariance > 0), Status.UNIDENTIFIED),
    )
    return assemble_focus(
        fitted,
        jnp.pad(mm(gram.zw, residual), (0, k)) / jnp.sqrt(n),
        jnp.pad(-gram.zw[:, :-1] / n, ((0, k), (0, 0))),
        jnp.pad(influence, ((0, 0), (0, k))),
        omega,
        suspect,
        n,
        status,
        None if weight is None else cholesky(weight).root,
    )
