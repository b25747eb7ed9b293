"""Tests for nonlinear GMM that hold under weak identification, and their confidence sets.

S is that of Stock and Wright (2000), and K and CLR are Kleibergen's (2005). Parameters outside the
hypothesis are concentrated out of S, which is valid for K and CLR if those are well identified.
"""

from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import check_option
from jaxgmm.kernels.core.confidence_sets import NODES, crossings, from_ends, log_margin
from jaxgmm.kernels.core.covariance import Covariance, independent_units, moment_covariance
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Intervals, Statistic
from jaxgmm.kernels.estimators import objectives, solver
from jaxgmm.kernels.estimators.bilinear_objective import Bilinear, decompose, minimise, whiten
from jaxgmm.kernels.estimators.objectives import ROBUST, Moments
from jaxgmm.kernels.estimators.solver import Box, unbounded
from jaxgmm.kernels.inference.likelihood_ratio import quasi_ratio
from jaxgmm.kernels.inference.null_hypothesis import RobustTest, Target, positions
from jaxgmm.kernels.numerics.distributions import chi2_quantile, chi2_tail, clr_tail
from jaxgmm.kernels.numerics.linalg import cholesky, inverse_sqrt

GmmMethod = Literal["s", "k", "clr"]
_REACH = 30.0
_NEGLIGIBLE = 1e-6


def _linearise(
    moments: Moments, theta: Array, cov: Covariance, with_moments: bool = True
) -> Bilinear:
    """The moments' derivatives and then the moments, each scaled to a size of about 1."""
    f, slopes = solver.derivatives(moments, theta)
    (n, q), squares = f.shape, jnp.sum(f * f, axis=0)
    columns = jnp.einsum("ab,bnq->anq", cholesky(solver.metric(moments, theta)).whitener, slopes)
    columns = jnp.concatenate([columns, f[None]]) if with_moments else columns
    columns, r = columns * inverse_sqrt(n * squares, squares > 0), len(columns)
    variance = n * moment_covariance(columns.transpose(1, 0, 2).reshape(n, r * q), cov)
    count = jnp.asarray(n, f.dtype)
    blocks = variance.reshape(r, q, r, q).transpose(0, 2, 1, 3)
    return Bilinear(
        columns.sum(axis=1).T, blocks, jnp.ones(q, bool), count, independent_units(cov, count)
    )


def _evaluate(
    moments: Moments,
    value: ArrayLike,
    centre: Array,
    method: GmmMethod,
    fixed: list[int],
    cov: Covariance,
    box: Box,
    max_steps: int,
    joint: int,
) -> tuple[RobustTest, Array]:
    """The test, whose numbers stand even if it failed, and S."""
    (q, p), index = (jax.eval_shape(moments, centre).shape[1], centre.size), np.array(fixed)
    theta, status = centre.at[index].set(value), jnp.int32(Status.OK)
    objective = objectives.continuously_updated(moments, cov, jnp.ones(q, bool))
    if len(fixed) < p:
        low, high = (end.at[index].set(value) for end in box)
        found = solver.descend_from_several(objective, theta, (low, high), max_steps)
        # S has its least value even where the other parameters are unidentified or infinite.
        theta, status = (
            found.theta,
            require(found.status != Status.NOT_CONVERGED, Status.NOT_CONVERGED),
        )
    f = moments(theta)
    s = objective.dual(f).value
    status = first_failure(
        require(jnp.isfinite(f).all(), Status.NON_FINITE),
        require(s < jnp.inf, Status.SINGULAR_COVARIANCE),
        status,
    )
    statistic, df = s, q - p + joint if method == "s" else len(fixed)
    if method != "s":
        parts = decompose(_linearise(moments, theta, cov), jnp.eye(p + 1, dtype=f.dtype)[-1])
        statistic = parts.score if method == "k" else quasi_ratio(s, parts.score, parts.strength)
    if method == "clr":
        p_value = clr_tail(df, jnp.asarray(q - p, f.dtype), statistic, parts.strength)
    else:
        p_value = chi2_tail(df, statistic)
    return RobustTest(statistic, jnp.asarray(df, f.dtype), p_value, status), s


def gmm_test(
    moments: Moments,
    value: ArrayLike,
    centre: Array,
    method: GmmMethod = "s",
    target: Target = None,
    cov: Covariance = ROBUST,
    *,
    bounds: Box | None = None,
    max_steps: int = 100,
) -> RobustTest:
    """Test that the parameters, or those at the positions in `target`, equal `value`.

    The search for the other parameters starts from `centre`, (p,), and from points around it.
    """
    check_option("method", method, get_args(GmmMethod))
    fixed, box = positions(centre.size, target), unbounded(centre) if bounds is None else bounds
    test, _ = _evaluate(moments, value, centre, method, fixed, cov, box, max_steps, len(fixed))
    statistic, p_value = blank(test.status, (test.statistic, test.p_value))
    return test._replace(statistic=statistic, p_value=p_value)


def search_range(moments: Moments, centre: Array, target: int, box: Box) -> tuple[Array, Array]:
    """One parameter's scale, in the solver's metric, and 30 times that to either side."""
    scale = jnp.sqrt(cholesky(solver.metric(moments, centre)).inverse[target, target])
    ends = centre[target] + _REACH * scale * jnp.array([-1, 1])
    bounds = jnp.stack([box[0][target], box[1][target]])
    return scale, jnp.where(jnp.isfinite(bounds), bounds, ends)


def gmm_set(
    moments: Moments,
    centre: Array,
    method: GmmMethod = "s",
    level: ArrayLike = 0.95,
    target: int = 0,
    cov: Covariance = ROBUST,
    *,
    bounds: Box | None = None,
    within: Array | None = None,
    max_steps: int = 100,
    joint: int = 1,
) -> Intervals:
    """The values of one parameter that `gmm_test` accepts, searched for `within` two ends.

    The default range is `search_range`. A piece that reaches its edge runs on to the parameter's
    bound, or to infinity. Values at which the moments are not finite are outside the set. With
    "s" and `joint` above 1, this is the projection of the region for that many parameters.
    """
    check_option("method", method, get_args(GmmMethod))
    box, fixed = unbounded(centre) if bounds is None else bounds, positions(centre.size, target)
    scale, ends = search_range(moments, centre, target, box)
    ends = ends if within is None else jnp.clip(within, box[0][target], box[1][target])
    middle = jnp.clip(centre[target], ends[0], ends[1])

    def place(angle: Array) -> Array:
        return jnp.clip(middle + scale * jnp.tan(angle), box[0][target], box[1][target])

    def judge(angle: Array) -> tuple[Array, Array]:
        test, s = _evaluate(
            moments, place(angle), centre, method, fixed, cov, box, max_steps, joint
        )
        undefined = (test.status == Status.NON_FINITE) | (test.status == Status.SINGULAR_COVARIANCE)
        # An unfinished descent overstates S, which matters only if the verdict is close.
        doubtful = (test.status != 0) & (test.p_value > _NEGLIGIBLE) & (test.p_value < 1 - level)
        return log_margin(
            jnp.where(undefined, 0, jnp.where(doubtful, jnp.nan, test.p_value)), level
        ), s

    low, high = jnp.arctan((ends - middle) / scale)
    roots, inside, status = crossings(judge, jnp.linspace(low, high, NODES), Status.NOT_CONVERGED)
    defined = jnp.isfinite(objectives.cu_objective(moments(centre), cov))
    status = first_failure(
        require(defined, Status.SINGULAR_COVARIANCE),
        require(scale > 0, Status.UNIDENTIFIED),
        status,
    )
    found = from_ends(jnp.where(roots < jnp.inf, place(roots), jnp.inf), inside, status)
    return found._replace(intervals=jnp.clip(found.intervals, box[0][target], box[1][target]))


def wright_test(
    moments: Moments, centre: Array, cov: Covariance = ROBUST, *, bounds: Box | None = None
) -> Statistic:
    """Wright's (2003) test that the Jacobian lacks full rank, so that theta is not identified.

    At each theta it is the least S of a combination of the Jacobian's columns. The true theta is
    unknown, so this takes the least over `centre` and those points around it that the S test does
    not reject at 0.1%. That is conservative, with q - p + 1 degrees of freedom.
    """
    box, identity = (
        unbounded(centre) if bounds is None else bounds,
        jnp.eye(centre.size, dtype=centre.dtype),
    )
    q = jnp.asarray(jax.eval_shape(moments, centre).shape[1], centre.dtype)

    def rank_statistic(theta: Array) -> tuple[Array, Array]:
        form = _linearise(moments, theta, cov, with_moments=False)
        at = whiten(form, minimise(form, identity)[0])
        return jnp.where(at.full, jnp.sum(at.moments**2), jnp.inf), objectives.cu_objective(
            moments(theta), cov
        )

    points = jnp.concatenate([centre[None], solver.scatter(moments, centre, box)])
    values, s = jax.lax.map(rank_statistic, points)
    plausible = (s <= chi2_quantile(0.999, q)) | (jnp.arange(len(points)) == 0)
    statistic = jnp.where(plausible, values, jnp.inf).min()
    status = require(statistic < jnp.inf, Status.SINGULAR_COVARIANCE)
    return Statistic(blank(status, statistic), q - centre.size + 1, status)
