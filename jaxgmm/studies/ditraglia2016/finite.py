"""Tables 6 to 9, G.1 and G.2: the intervals of section 4.4 in samples of 100."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.kernels.estimators.k_class import error_variance
from jaxgmm.studies.comparison import VALUES, compare
from jaxgmm.studies.ditraglia2016 import designs
from jaxgmm.studies.ditraglia2016.limit import ALPHAS, EXAMPLES, STRENGTHS, ends
from jaxgmm.studies.request import Request

_TABLES = {
    "6": (EXAMPLES[0], "naive"),
    "7": (EXAMPLES[1], "naive"),
    "8": (EXAMPLES[0], "one-step"),
    "9": (EXAMPLES[1], "one-step"),
    "G.1": (EXAMPLES[0], "two-step"),
    "G.2": (EXAMPLES[1], "two-step"),
}
TABLES = tuple(_TABLES)
_REPLICATIONS = 1000
_N = 100


def _plug_in(
    key: Array, example: str, strength: Array, rho: Array
) -> tuple[k.SelectionLimit, Array, Array]:
    """The estimated limit distribution, tau-hat, and the valid and the other estimate."""
    if example == "ols_vs_tsls":
        gram = k.with_regressors(designs.ols_vs_tsls(_N, jnp.sqrt(strength), rho).gram(key))
    else:
        gram = designs.choose_ivs(_N, jnp.sqrt(strength), rho).gram(key)
    focus = k.linear_focus(gram, [3])
    estimates = focus.fitted.estimates[:, 0]
    if example == "ols_vs_tsls":
        return k.SelectionLimit.after(k.fmsc(focus)), focus.tau[0], estimates

    # As in the paper, w is made orthogonal to z, and its true coefficient enters the constants.
    trusted, gamma = jnp.arange(4) < 3, jnp.sqrt(strength)
    valid = k.project(gram, trusted)
    residual = gram.zw @ jnp.array([-estimates[0], 1])
    without = k.project(gram._replace(zw=jnp.column_stack([gram.zz[:, 3], residual])), trusted)
    spread = (gram.zz[3, 3] - without.explained[0, 0]) / _N
    tau = focus.tau[0] - without.explained[0, 1] / jnp.sqrt(_N)
    variance, first = error_variance(valid, estimates[:1]), valid.explained[0, 0] / _N
    both = first + gamma**2 * spread
    sigma = jnp.sqrt(variance * spread * both / first)
    return (
        k.SelectionLimit.canonical(gamma / both, jnp.sqrt(variance / both), sigma),
        tau,
        estimates,
    )


def _experiment(
    key: Array, *, table: str, alpha: Array, strength: Array, rho: Array
) -> dict[str, Array]:
    example, kind = _TABLES[table]
    limit, tau, estimates = _plug_in(key, example, strength, rho)
    estimate = jnp.where(jnp.abs(tau) < limit.cut * limit.sigma, estimates[1], estimates[0])
    kinds = (kind, "local") if kind == "two-step" else (kind,)
    low, high = jnp.stack([ends(limit, name, alpha, tau) for name in kinds], axis=1)
    error = jnp.sqrt(_N) * (estimate - designs.BETA)
    valid = -2 * jax.scipy.special.ndtri(alpha / 2) * jnp.hypot(limit.slope[1], limit.spread[1])
    covered = jnp.where(jnp.isnan(low), jnp.nan, (low <= error) & (error <= high))
    return {"covered": covered, "width": high - low, "valid": valid}


def tables(request: Request) -> Iterator[tuple[str, pd.DataFrame]]:
    """The wanted tables. A relative width is a ratio of means, with its delta-method error."""
    for table in (table for table in TABLES if table in request.wanted):
        grid = {"table": [table], "alpha": ALPHAS, "strength": STRENGTHS, "rho": np.arange(6) / 10}
        result, cells = request.sweep(_experiment, grid, _REPLICATIONS), []
        outputs = (result.draws(name) for name in ("covered", "width", "valid"))
        for point, covered, width, valid in zip(result.points, *outputs, strict=True):
            keys = {"example": _TABLES[table][0]} | {key: point[key] for key in list(grid)[1:]}
            ratio = width.mean(axis=0) / valid.mean()
            linearised = ratio + (width - ratio * valid[:, None]) / valid.mean()
            for statistic, draws in {"coverage": covered, "relative_width": linearised}.items():
                both = np.column_stack(
                    [draws.mean(axis=0), draws.std(axis=0) / np.sqrt(len(draws))]
                )
                cells.append(
                    keys
                    | {"statistic": statistic}
                    | dict(zip(VALUES, 100 * both.ravel(), strict=False))
                )
        name = f"ditraglia2016_table{table.replace('.', '')}"
        yield table, compare(name, cells, result.replications, _REPLICATIONS, whole=100)
