"""Variances of GMM that allow for the estimation of its weight matrix, and for false moments.

There are q moments and p parameters. Here g and G are the sums of the moments and of their
derivatives, S is the variance of g, and the multipliers are W g for a weight W.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.covariance import (
    Covariance,
    centred,
    effective_rows,
    moment_covariance,
)
from jaxgmm.kernels.estimators import solver
from jaxgmm.kernels.estimators.objectives import Moments
from jaxgmm.kernels.numerics.linalg import cholesky, inverse
from jaxgmm.kernels.numerics.products import mm

# From a (q, p) matrix A and multipliers l to the rows A' S_i l, (n, p), where the S_i are the rows'
# parts of the inverse of an estimated weight.
WeightRows = Callable[[Array, Array], Array]


class Near(NamedTuple):
    """The moments f_i near one value of the parameters, with F_i their (q, p) derivatives."""

    rows: Array  # (n, q)
    slope_sum: Callable[[Array], Array]  # from (n,) factors a to the sum of a_i F_i
    slope_rows: Callable[[Array], Array]  # from multipliers l to the rows l' F_i, (n, p)
    curvature: Callable[[Array, Array], Array | float]  # from a and l to the Hessian of a' f l

    @classmethod
    def of(cls, moments: Moments, theta: Array) -> "Near":
        """For any function."""
        rows, slopes = solver.derivatives(moments, theta)

        def curvature(factors: Array, multipliers: Array) -> Array:
            return jax.jacfwd(jax.jacfwd(lambda at: factors @ moments(at) @ multipliers))(theta)

        return cls(rows, lambda a: (a @ slopes).T, lambda at: mm(slopes, at).T, curvature)

    @classmethod
    def linear(cls, z: Array, x: Array, u: Array) -> "Near":
        """For the moments z u, whose residuals u fall with x."""
        return cls(
            z * u[:, None],
            lambda factors: -z.T @ (x * factors[:, None]),
            lambda multipliers: -x * mm(z, multipliers)[:, None],
            lambda *_: 0.0,
        )


class Dependence(NamedTuple):
    """How the rows depend on each other. It stands for the matrix K in S = f' K f."""

    cov: Covariance
    mask: Array  # (q,) the moments in use
    present: Array | None = None

    def variance(self, rows: Array) -> Array:
        """rows' K rows."""
        n = effective_rows(rows, self.cov, self.present)
        return n * moment_covariance(rows, self.cov, self.present)

    def times(self, column: Array) -> Array:
        """K column, which is the gradient of half its variance."""
        return jax.grad(lambda v: self.variance(v[:, None])[0, 0] / 2)(column)

    def weight(self, rows: Array) -> Array:
        """inv(S) for the moments in use."""
        return cholesky(self.variance(rows) * self.mask * self.mask[:, None]).inverse

    def as_summed(self, rows: Array) -> Array:
        """The rows, centred if S is."""
        return centred(rows, self.present) if self.cov.centered else rows

    def uncentred(self) -> "Dependence":
        """The same without centring."""
        return self._replace(cov=replace(self.cov, centered=False))

    def weight_rows(self, rows: Array) -> WeightRows:
        """Those of inv(S) at these moments."""
        f, plain = self.as_summed(rows), self.uncentred()
        return lambda a, multipliers: mm(f, a) * plain.times(mm(f, multipliers))[:, None]

    def change(self, at: Near, multipliers: Array) -> Array:
        """The (q, p) derivative of S @ multipliers in the parameters."""
        each = jax.vmap(self.times, 1, 1)(at.slope_rows(multipliers))
        return at.slope_sum(self.times(mm(at.rows, multipliers))) + at.rows.T @ each


def _inverse_hessian(hessian: Array, information: Array) -> Array:
    """NaN unless it is positive definite in the parameters that the moments depend on."""
    factor = cholesky(hessian)
    return jnp.where(jnp.all(factor.kept == cholesky(information).kept), factor.inverse, jnp.nan)


class _Step(NamedTuple):
    """One minimisation of g' W g, at its solution."""

    at: Near
    multipliers: Array
    bread: Array  # the inverse of half the objective's Hessian
    influence: Array  # (p, q) from a change in g to that in the estimate

    @classmethod
    def of(cls, at: Near, weight: Array) -> "_Step":
        ones = jnp.ones_like(at.rows[:, 0])
        jacobian, multipliers = at.slope_sum(ones), mm(weight, at.rows.sum(axis=0))
        information = mm(jacobian.T, weight, jacobian)
        bread = _inverse_hessian(information + at.curvature(ones, multipliers), information)
        return cls(at, multipliers, bread, -mm(bread, jacobian.T, weight))

    def scores(self, weight_rows: WeightRows | None) -> Array:
        """Each row's effect on the estimate: through g, through G, and through the weight."""
        found = mm(self.at.rows, self.influence.T)
        found -= mm(self.at.slope_rows(self.multipliers), self.bread)
        if weight_rows is None:
            return found
        return found - weight_rows(self.influence.T, self.multipliers)


class FirstStep(NamedTuple):
    """The one-step estimate, and the weight that gave it."""

    at: Near
    weight: Array
    weight_rows: WeightRows | None  # None if the weight does not depend on the data


def corrected_scores(
    first: FirstStep | None, last: Near | None, dependence: Dependence, misspecified: bool
) -> Array:
    """(n, p) rows whose sum has the estimate's variance.

    `first` is None for iterated GMM, and `last` for one step. The efficient weight moves with the
    estimate at which it was taken, and Windmeijer (2005) adds that effect. If the moments are
    `misspecified`, g does not tend to zero, so the noise in G and in the weights counts too
    (Hwang, Kang and Lee 2022; Hansen and Lee 2021).
    """
    if last is None:
        assert first is not None
        return _Step.of(first.at, first.weight).scores(first.weight_rows)
    source = last if first is None else first.at  # where the efficient weight was taken
    step = _Step.of(last, dependence.weight(source.rows))
    response = -mm(step.influence, dependence.change(source, step.multipliers))

    def own(step: _Step, weight_rows: WeightRows | None) -> Array:
        if misspecified:
            return step.scores(weight_rows)
        return mm(dependence.as_summed(source.rows), step.influence.T)

    scores = own(step, dependence.weight_rows(source.rows))
    if first is None:
        return mm(scores, inverse(jnp.eye(len(response), dtype=response.dtype) - response).T)
    return scores + mm(own(_Step.of(first.at, first.weight), first.weight_rows), response.T)


class Updated(NamedTuple):
    """The continuously updated objective g' inv(S) g at one point, and half its derivatives."""

    value: Array
    gradient: Array
    hessian: Array
    information: Array  # D' inv(S) D, where D is G less its regression on g

    @classmethod
    def of(cls, at: Near, dependence: Dependence) -> "Updated":
        """No array is larger than the moments' rows."""
        weight, ones = dependence.weight(at.rows), jnp.ones_like(at.rows[:, 0])
        sums = at.rows.sum(axis=0)
        multipliers = mm(weight, sums)
        factors = ones - dependence.times(mm(at.rows, multipliers))
        moved = at.slope_sum(ones) - dependence.change(at, multipliers)
        hessian = mm(moved.T, weight, moved) - dependence.variance(at.slope_rows(multipliers))
        hessian += at.curvature(factors, multipliers)
        jacobian = at.slope_sum(factors)
        information = mm(jacobian.T, weight, jacobian)
        return cls(sums @ multipliers, mm(multipliers, jacobian), hessian, information)


def many_moments_variance(at: Near, dependence: Dependence) -> Array:
    """Newey and Windmeijer's (2009) variance of the CUE: inv(H) D' inv(S) D inv(H).

    H is half the objective's Hessian. S is not centred, because centring would shrink the
    variance by about 2 q / n.
    """
    objective = Updated.of(at, dependence.uncentred())
    bread = _inverse_hessian(objective.hessian, objective.information)
    return mm(bread, objective.information, bread)
