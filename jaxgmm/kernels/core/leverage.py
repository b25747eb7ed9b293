"""Each row's leverage, and the sample without the rows whose leverage is one."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxgmm.kernels.core.gram import Gram, projection_of
from jaxgmm.kernels.core.sample import Sample, Span
from jaxgmm.kernels.numerics.groups import group_sums
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, diagonal, inverse_sqrt, tolerance
from jaxgmm.kernels.numerics.products import mm

_MAX_STEPS = 500
_LOST_POWER = 0.6  # a column of length 1 is lost if its square shrinks to eps to this power


class Effects(NamedTuple):
    """The space of a sample's absorbed effects, for the methods that need more than its rank.

    The projection on it is that on the levels of one effect, plus rest @ rest'. Methods for
    clusters need no effect that lies within them, and read only `rest`.
    """

    levels: Array  # (n,) codes from 0
    entries: Array  # (n,) of the levels' dummies, once those are weighted and scaled to length 1
    rest: Array  # (n, m), orthogonal to those dummies

    def without_levels(self, columns: Array) -> Array:
        """(n, m) columns less their projection on the levels."""
        entries = self.entries[:, None]
        sums = group_sums(columns * entries, self.levels, len(columns))
        return columns - entries * sums[self.levels]


def leverage(basis: Array) -> Array:
    """(n,) the diagonal of basis @ basis'."""
    return jnp.sum(basis**2, axis=1)


def effects_leverage(effects: Effects | None) -> Array | float:
    """The leverage of the absorbed effects alone."""
    return 0.0 if effects is None else effects.entries**2 + leverage(effects.rest)


def controls_leverage(sample: Sample, effects: Effects | None) -> Array:
    """(n,) the leverage of the controls and the absorbed effects."""
    return leverage(sample.controls.basis) + effects_leverage(effects)


def controls_basis(sample: Sample, effects: Effects | None) -> Array:
    """The basis of the controls, followed by `effects.rest`."""
    basis = sample.controls.basis
    return basis if effects is None else jnp.concatenate([basis, effects.rest], axis=1)


def is_free(share: Array) -> Array:
    """Whether a row keeps a residual, given its leverage."""
    return share < 1 - jnp.finfo(share.dtype).eps ** 0.5


def over_free_share(values: Array, share: Array) -> Array:
    """values / (1 - share), or 0 where the leverage `share` is one."""
    return jnp.where(is_free(share), values / jnp.where(is_free(share), 1 - share, 1), 0)


def unbiasing_diagonal(own: Array, basis: Array, effects: Effects | None) -> Array:
    """The d for which M (P - diag(d)) M has a zero diagonal, where `own` is the diagonal of P.

    M removes the columns of `basis` and the effects' levels, and P is net of those. Then, for
    v = M u, the mean of v'Pv - sum d_i v_i^2 is zero whatever the variances of independent u are
    (Chao, Swanson and Woutersen 2023). Conjugate gradients solve diag(M diag(d) M) = own.
    """
    share = leverage(basis) + (0 if effects is None else effects.entries**2)

    def diagonal_of(d: Array) -> Array:
        weighted = basis * d[:, None]
        fitted = mm(basis, basis.T @ weighted)
        if effects is None:
            return (1 - 2 * share) * d + jnp.sum(fitted * basis, axis=1)
        fitted += 2 * (weighted - effects.without_levels(weighted))
        levels = group_sums(effects.entries**2 * d, effects.levels, len(d))
        within = effects.entries**2 * levels[effects.levels]
        return (1 - 2 * share) * d + jnp.sum(fitted * basis, axis=1) + within

    return cg(diagonal_of, own, tol=tolerance(own), maxiter=_MAX_STEPS)[0]


def without_fitted_rows(sample: Sample, effects: Effects | None) -> tuple[Sample, Effects | None]:
    """The sample without the rows that the instruments, controls and effects fit exactly.

    Dropping such a row leaves the leverage of every other as it was. So one pass finds all that
    repeated dropping would, including a row that is alone only once another has gone.
    """
    c, z, dtype = sample.controls, sample.instruments, sample.w.dtype
    keep = is_free(controls_leverage(sample, effects) + leverage(z.basis))
    keep = keep if sample.present is None else keep & sample.present
    rest = c.basis[:, :0] if effects is None else effects.rest
    columns = jnp.concatenate([rest, c.basis, z.basis], axis=1) * keep[:, None]
    w, absorbed = sample.w * keep[:, None], None
    if effects is not None:
        squares = group_sums((effects.entries * keep) ** 2, effects.levels, len(keep))
        scales = inverse_sqrt(squares, squares > 0)[effects.levels]
        effects = effects._replace(entries=effects.entries * keep * scales)
        columns, w = effects.without_levels(columns), effects.without_levels(w)

    floors = jnp.full(columns.shape[1], jnp.finfo(dtype).eps ** _LOST_POWER, dtype)
    factor = cholesky(columns.T @ columns, floors)
    basis = columns @ factor.whitener.T
    coordinates = basis.T @ w
    start, end = rest.shape[1], rest.shape[1] + c.basis.shape[1]
    of_c, of_z = slice(start, end), slice(end, None)
    if effects is not None:
        effects = effects._replace(rest=basis[:, :start])
        absorbed = (squares > 0).sum() + factor.kept[:start].sum()

    def span(old: Span, part: slice, coordinates: Array) -> Span:
        root = factor.root[part, part] @ old.factor.root
        whitener = factor.whitener[part, part] @ old.factor.whitener
        return Span(basis[:, part], Cholesky(root, whitener, diagonal(root) ** 2), coordinates)

    controls = span(c, of_c, coordinates[of_c] + factor.root[of_c, of_c] @ c.coordinates)
    instruments = span(z, of_z, coordinates[of_z])
    w = w - basis[:, :end] @ coordinates[:end]
    root, n = instruments.factor.root, keep.sum(dtype=dtype) - (0 if absorbed is None else absorbed)
    k, q = (factor.kept[part].sum(dtype=dtype) for part in (of_c, of_z))
    gram = Gram(root.T @ root, root.T @ coordinates[of_z], w.T @ w, n, k, sample.projection.status)
    on_controls = factor.root[of_c, of_c] @ sample.z_on_controls
    smaller = replace(
        sample,
        gram=gram,
        projection=projection_of(gram, coordinates[of_z].T @ coordinates[of_z], q),
        z=instruments.basis @ root,
        w=w,
        instruments=instruments,
        controls=controls,
        z_on_controls=on_controls + factor.root[of_c, of_z] @ z.factor.root,
        present=keep,
        absorbed=absorbed,
    )
    return smaller, effects
