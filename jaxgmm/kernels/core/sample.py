"""From rows of data to everything that the linear kernels start from."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.gram import (
    Gram,
    Projection,
    bordered,
    pivot_floors,
    project,
    projection_of,
)
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.linalg import (
    Cholesky,
    cholesky,
    diagonal,
    eliminate,
    orthonormalize,
    tolerance,
)
from jaxgmm.kernels.numerics.products import FEW_COLUMNS, column_products, mm, row_products


class Data(NamedTuple):
    """One data set. An intercept is a column of ones among the controls, best placed first."""

    y: Array  # (n,)
    x: Array  # (n, p) endogenous regressors
    z: Array  # (n, q) excluded instruments
    controls: Array | None = None  # (n, k)
    weights: Array | None = None  # (n,) rows are scaled by their roots; zero drops a row


class Span(NamedTuple):
    """The space that some columns span, and the part of w = [x, y] that lies in it."""

    basis: Array  # (n, m) orthonormal, with a zero column for each column left out
    factor: Cholesky  # columns = basis @ factor.root, basis = columns @ factor.whitener.T
    coordinates: Array  # (m, p + 1) basis' w


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """A weighted data set with its controls partialled out. Build it with `prepare`.

    Under `jit`, fields that nothing reads cost nothing.
    """

    gram: Gram
    projection: Projection  # on the instruments in use
    z: Array  # (n, q) partialled
    w: Array  # (n, p + 1) partialled [x, y]
    instruments: Span  # of the partialled instruments in use
    controls: Span
    z_on_controls: Array  # (k, q) coordinates of the given z in the controls' basis
    present: Array | None  # (n,) bool: rows with positive weight; None for all
    conditioning: Array  # least share of a column's square that earlier columns leave; 1 if careful
    careful: bool = field(metadata={"static": True})


def prepare(data: Data, careful: bool = False, absorbed: int = 0) -> Sample:
    """Weight the rows, partial out the controls and project on the instruments.

    The default works from cross-products, in one pass, and loses about as many digits as
    `conditioning` has leading zeros; collinear columns give the status `ILL_CONDITIONED`.
    `careful=True` factorises the rows instead. It is several times slower, loses half as many
    digits, and drops each control or instrument that depends linearly on earlier ones.
    `absorbed` counts further controls, such as fixed effects, that the data are already net of.
    """
    rows = data.y.shape[0]
    dtype = jnp.result_type(float, *jax.tree.leaves(data))
    z = jnp.asarray(data.z, dtype).reshape(rows, -1)
    # Stacked as rows, so that the transposes cancel on the way to the cross-products.
    w = jnp.concatenate([data.x.reshape(rows, -1).T, data.y[None]]).astype(dtype).T
    c = jnp.zeros((rows, 0)) if data.controls is None else jnp.column_stack([data.controls])
    c = c.astype(dtype)
    n, present, status = jnp.asarray(rows, dtype), None, jnp.int32(Status.OK)
    if data.weights is not None:
        present = data.weights != 0
        root = jnp.sqrt(jnp.where(present, data.weights, 1)).astype(dtype)
        c, z, w = (jnp.where(present[:, None], a * root[:, None], 0) for a in (c, z, w))
        n = present.sum(dtype=dtype)
        status = require(~(data.weights < 0).any(), Status.NEGATIVE_WEIGHT)
    sample = (_from_rows if careful else _from_products)(c, z, w, n, present, status)
    if not absorbed:
        return sample
    gram, on = sample.gram._replace(k=sample.gram.k + absorbed), sample.projection
    on = projection_of(gram, on.explained, on.q)
    return replace(sample, gram=gram._replace(status=on.status), projection=on)


def cross_products(data: Data, careful: bool = False) -> Gram:
    """The `Gram` of a data set; see `prepare`."""
    return prepare(data, careful).gram


def restrict(sample: Sample, mask: Array) -> Sample:
    """The sample with only the instruments in `mask`, (q,) bool, in use. `gram` keeps them all."""
    if not sample.careful:
        span = _span_from_products(sample.z, sample.gram, mask)
        return replace(sample, instruments=span, projection=project(sample.gram, mask))
    basis, factor = orthonormalize(jnp.where(mask, sample.z, 0))
    span = Span(basis, factor, basis.T @ sample.w)
    return replace(sample, instruments=span, projection=_project_on(span, sample.gram))


def _span_from_products(z: Array, gram: Gram, mask: Array | None) -> Span:
    factor = cholesky(gram.zz, pivot_floors(gram, mask))
    return Span(z @ factor.whitener.T, factor, mm(factor.whitener, gram.zw))


def _project_on(span: Span, gram: Gram) -> Projection:
    explained = mm(span.coordinates.T, span.coordinates)
    return projection_of(gram, explained, span.factor.kept.sum(dtype=explained.dtype))


def _from_products(
    c: Array, z: Array, w: Array, n: Array, present: Array | None, status: Array
) -> Sample:
    k = c.shape[1]
    # A batched product is fastest with its left factor stored by rows, so that one is stacked.
    narrow = jnp.concatenate([c.T, w.T])
    if (m := len(narrow)) + z.shape[1] <= FEW_COLUMNS:
        whole = column_products(*narrow, *z.T)
        zz, nz, nn = whole[m:, m:], whole[:m, m:], whole[:m, :m]
    else:
        wide, nn = jnp.concatenate([narrow, z.T]) @ z, row_products(narrow)
        nz, zz = wide[:m], wide[m:]
    factor = cholesky(nn[:k, :k])
    cz, cw = mm(factor.whitener, nz[:k]), mm(factor.whitener, nn[:k, k:])
    gram = Gram(
        zz - mm(cz.T, cz),
        nz[k:].T - mm(cz.T, cw),
        nn[k:, k:] - mm(cw.T, cw),
        n,
        jnp.asarray(k, n.dtype),
        status,
    )
    corner, z_pivots = eliminate(bordered(gram), pivot_floors(gram))
    pivots = jnp.concatenate([factor.pivots, cholesky(gram.ww).pivots, z_pivots])
    squares = jnp.concatenate([diagonal(nn), diagonal(zz)])
    conditioning = jnp.min(jnp.where(pivots > 0, pivots / squares, 0))
    gram = gram._replace(
        status=first_failure(
            status,
            require(jnp.isfinite(squares.sum()), Status.NON_FINITE),
            require(n > z.shape[1] + k, Status.TOO_FEW_ROWS),
            require(conditioning > tolerance(zz), Status.ILL_CONDITIONED),
        )
    )
    controls = Span(mm(c, factor.whitener.T), factor, cw)
    z, w = z - mm(controls.basis, cz), w - mm(controls.basis, cw)
    projection = projection_of(gram, -corner, jnp.asarray(z.shape[1], n.dtype))
    instruments = _span_from_products(z, gram, None)
    return Sample(gram, projection, z, w, instruments, controls, cz, present, conditioning, False)


def _from_rows(
    c: Array, z: Array, w: Array, n: Array, present: Array | None, status: Array
) -> Sample:
    k = c.shape[1]
    finite = jnp.isfinite(jnp.sum(c * c) + jnp.sum(z * z) + jnp.sum(w * w))
    basis, factor = orthonormalize(jnp.concatenate([c, z], axis=1))

    def block(part: slice, coordinates: Array) -> Span:
        root, whitener, pivots = factor
        block = Cholesky(root[part, part], whitener[part, part], pivots[part])
        return Span(basis[:, part], block, coordinates)

    squares = jnp.sum(w * w, axis=0)
    first = basis[:, :k].T @ w
    w = w - basis[:, :k] @ first
    second = basis[:, :k].T @ w
    w = w - basis[:, :k] @ second
    # A column that the controls explain leaves only rounding error: make that exact.
    w = jnp.where(jnp.sum(w * w, axis=0) > tolerance(w) ** 2 * squares, w, 0)
    controls = block(slice(k), first + second)
    instruments = block(slice(k, None), basis[:, k:].T @ w)
    root = instruments.factor.root * instruments.factor.kept
    rank = controls.factor.kept.sum(dtype=n.dtype)
    ww = w.T @ w
    status = first_failure(
        status,
        require(finite, Status.NON_FINITE),
        require(n > factor.kept.sum(), Status.TOO_FEW_ROWS),
        require(cholesky(ww[:-1, :-1]).kept.all(), Status.RANK_DEFICIENT),
    )
    gram = Gram(root.T @ root, root.T @ instruments.coordinates, ww, n, rank, status)
    projection = _project_on(instruments, gram)
    z, cz = instruments.basis @ root, factor.root[:k, k:]
    one = jnp.ones_like(n)
    return Sample(gram, projection, z, w, instruments, controls, cz, present, one, True)
