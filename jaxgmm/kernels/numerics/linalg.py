"""Linear algebra for small matrices, from array operations alone.

LAPACK treats a batch as a loop over matrices, takes no rank tolerance, and can deadlock
when two host threads call it. These routines fuse under `vmap` instead. A column whose
pivot is too small is skipped and reported, so a zero column acts as an absent one.

Those that a program calls many times are under `jit`, so that JAX traces, transforms and lowers
them once for each shape.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.numerics.lanes import across, on_lanes, stored
from jaxgmm.kernels.numerics.platforms import by_platform
from jaxgmm.kernels.numerics.products import inner_products, mm, total
from jaxgmm.kernels.numerics.unrolling import is_written_out

State = TypeVar("State")
# A matrix as a function of its rows and columns, so that no more of it is made than is read.
Entries = Callable[[Array | int | slice, int | slice], Array]
ALL = slice(None)

# Unrolled code runs faster and compiles slower. These sizes are where the two balance.
_UNROLLED = 4
_UNROLLED_ELIMINATION = 16


def tolerance(like: Array) -> float:
    """The relative size below which a pivot counts as zero: 1.8e-12 in float64."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def reciprocal(value: Array, keep: Array) -> Array:
    """1 / value where `keep`, else 0, with a finite derivative in both cases."""
    return jnp.where(keep, 1 / jnp.where(keep, value, 1), 0)


def inverse_sqrt(value: Array, keep: Array) -> Array:
    """1 / sqrt(value) where `keep`, else 0, with a finite derivative in both cases."""
    return jnp.where(keep, 1 / jnp.sqrt(jnp.where(keep, value, 1)), 0)


def diagonal(a: Array) -> Array:
    """The diagonal of a square matrix, as a strided slice: `jnp.diagonal` is a slow gather."""
    return a.reshape(len(a) ** 2, *a.shape[2:])[:: len(a) + 1]


def _repeat(count: int, step: Callable[[Array | int, State], State], state: State) -> State:
    if not is_written_out(count, _UNROLLED):
        return jax.lax.fori_loop(0, count, step, state)
    for j in range(count):
        state = step(j, state)
    return state


@jax.jit
def sweep_first(a: Array, floor: Array) -> tuple[Array, Array]:
    """The Schur complement of `a[0, 0]`, and whether that pivot exceeded `floor`.

    `a` is a symmetric matrix, or its first rows. Axes after the first two are carried along.
    """
    kept = a[0, 0] > floor
    row = a[0, 1:]
    return a[1:, 1:] - (row[: len(a) - 1] * reciprocal(a[0, 0], kept))[:, None] * row, kept


def eliminate(a: Array, floors: Array) -> tuple[Array, Array]:
    """Sweep out the first `len(floors)` columns of a symmetric matrix.

    Returns the Schur complement and the pivots. A pivot at or below its floor is skipped
    and returned as 0; an infinite floor leaves the column out. Later axes are carried along.
    """
    count = floors.shape[0]
    if not is_written_out(count, _UNROLLED_ELIMINATION):

        def step(a: Array, j: Array) -> tuple[Array, Array]:
            kept = a[j, j] > floors[j]
            return a - (a[j] * reciprocal(a[j, j], kept))[:, None] * a[j], a[j, j] * kept

        a, found = jax.lax.scan(step, a, jnp.arange(count))
        return a[count:, count:], found
    if not count:
        return a, floors
    return by_platform(a, floors, cpu=_eliminate_by_matrices, accelerator=_eliminate_by_entries)


def _eliminate_by_entries(a: Array, floors: Array) -> tuple[Array, Array]:
    """Each entry of the upper triangle is a value of its own, which can stay in a register."""
    m, count, pivots = len(a), len(floors), []
    entries = {(i, j): a[i, j] for i in range(m) for j in range(i, m)}
    for k in range(count):
        kept = entries[k, k] > floors[k]
        pivots.append(jnp.where(kept, entries[k, k], 0))
        scale = reciprocal(entries[k, k], kept)
        for i in range(k + 1, m):
            factor = entries[k, i] * scale
            entries |= {(i, j): entries[i, j] - factor * entries[k, j] for j in range(i, m)}
    rest = range(count, m)
    found = jnp.stack([*pivots, *(entries[min(i, j), max(i, j)] for i in rest for j in rest)])
    return found[count:].reshape(len(rest), len(rest), *found.shape[1:]), found[:count]


def _eliminate_by_matrices(a: Array, floors: Array) -> tuple[Array, Array]:
    pivots = []
    for j in range(len(floors)):
        pivot = a[0, 0]
        a, kept = sweep_first(a, floors[j])
        pivots.append(jnp.where(kept, pivot, 0))
    return a, jnp.stack(pivots)


def with_border(a: Array, border: Array) -> Array:
    """[[a, border], [border', 0]]. Axes after the first two are carried along."""
    corner = jnp.zeros((border.shape[1], *border.shape[1:]), border.dtype)
    halves = [a, border], [border.swapaxes(0, 1), corner]
    return jnp.concatenate([jnp.concatenate(half, axis=1) for half in halves])


def eliminate_by_rows(a: Entries, border: Array, floors: list[Array]) -> tuple[Array, Array]:
    """`eliminate` on `with_border(a, border)`, for many lanes, with the rank for the pivots.

    Each row of the upper triangle is computed once, from those above it. That takes half the
    arithmetic and far less memory traffic, but more operations to compile.
    """
    count = len(border)
    if not is_written_out(count, _UNROLLED_ELIMINATION):
        corner, pivots = eliminate(with_border(a(ALL, ALL), border), jnp.stack(floors))
        return corner, jnp.sum(pivots > 0, axis=0, dtype=border.dtype)
    rows: list[tuple[Array, Array]] = []  # each one's part in `a` and in the border
    scales: list[Array] = []
    for j in range(count):
        own, edge = a(j, slice(j, None)), border[j]
        for i, (above, its_edge) in enumerate(rows):
            factor = above[j - i] * scales[i]
            own, edge = own - factor * above[j - i :], edge - factor * its_edge
        rows.append((stored(own), stored(edge)))
        scales.append(stored(reciprocal(rows[j][0][0], rows[j][0][0] > floors[j])))
    terms = [-edge[:, None] * scale * edge for (_, edge), scale in zip(rows, scales, strict=True)]
    rank = sum((scale != 0).astype(border.dtype) for scale in scales)
    return stored(sum(terms[1:], terms[0])), jnp.asarray(rank)


def sandwiched(a: Entries, b: Array) -> Array:
    """b' a b for a symmetric `a`, which is read a row at a time. Later axes are carried along."""

    def add_row(j: Array, product: Array) -> Array:
        return product + a(j, ALL)[:, None] * b[j]

    # Written out, the rows would make one loop that is too large to vectorise.
    return inner_products(b, jax.lax.fori_loop(0, len(b), add_row, jnp.zeros_like(b)))


def solve_each(
    a: Array, b: Array, floors: Array, periods: Sequence[int]
) -> tuple[Array, list[Array]]:
    """Solve a x = b, (q, q) and (q, r), once for each column of the (q, s) `floors`.

    They act as in `eliminate`. Returns x, (q, r, s), zero where skipped, and for each row
    whether it was kept, as 1 or 0.
    Row j of `floors` repeats after `periods[j]` columns, so that early steps are shared.
    Later axes are carried along.
    """
    (q, count), lanes = floors.shape[:2], floors.shape[2:]
    index = across(jnp.arange(q)[:, None, None, None], lanes)
    rest = jnp.concatenate([a, b], axis=1)[:, :, None]

    def step(rest: Array, j: Array | int, period: int) -> tuple[Array, Array]:
        """Gauss and Jordan's. Each system so far becomes as many as the longer period has."""
        kept = rest[j, 0] > floors[j, :period].reshape(-1, *rest.shape[2:])
        rest = rest[:, :, None]
        row = stored(rest[j, 1:] * stored(reciprocal(rest[j, 0], kept)))
        rest = jnp.where(index == j, row, rest[:, 1:] - rest[:, :1] * row)
        return rest.reshape(q, -1, period, *lanes), kept.reshape(period, *lanes).astype(a.dtype)

    if not is_written_out(q, _UNROLLED_ELIMINATION):

        def padded(rest: Array, j: Array) -> tuple[Array, Array]:
            rest, kept = step(rest, j, count)
            return jnp.concatenate([rest, jnp.zeros_like(rest[:, :1])], axis=1), kept

        whole = jnp.broadcast_to(rest, (*rest.shape[:2], count, *lanes))
        rest, kept = jax.lax.scan(padded, whole, jnp.arange(q))
        return rest[:, : b.shape[1]], list(kept)
    found = []
    for j, period in enumerate(periods):
        rest, kept = step(rest, j, period)
        rest = stored(rest)
        found.append(jnp.tile(stored(kept), (count // period, *[1] * len(lanes))))
    return rest, found


@on_lanes
def solve(a: Array, b: Array, floors: Array) -> tuple[Array, Array]:
    """`solve_each` for one set of (q,) floors: x, (q, r), and which rows were kept, (q,) bool."""
    x, kept = solve_each(a, b, floors[:, None], [1] * len(a))
    return x[:, :, 0], jnp.concatenate(kept) > 0


class Cholesky(NamedTuple):
    """A factorisation a = root' root of the kept rows and columns of an (m, m) matrix a.

    A column is skipped, not kept, if it was masked out or depends linearly on earlier ones.

    Attributes:
        root: (m, m), the upper triangular factor. A skipped column has a zero row.
        whitener: (m, m), the lower triangular inverse of root', which is zero where skipped.
            So whitener a whitener' is the identity in the kept columns.
        pivots: (m,), the squared diagonal of `root`, which is zero where skipped.
    """

    root: Array
    whitener: Array
    pivots: Array

    @property
    def kept(self) -> Array:
        """Which columns were independent of those before them."""
        return self.pivots > 0

    @property
    def inverse(self) -> Array:
        """The inverse of the kept block of a, zero elsewhere."""
        if len(self.pivots) == 1:
            return reciprocal(self.pivots, self.kept)[None]
        return inner_products(self.whitener, self.whitener)


@jax.jit
def cholesky(a: Array, floors: Array | None = None) -> Cholesky:
    """Factorise a positive semi-definite matrix, skipping pivots at or below `floors`.

    The default floors are `tolerance` times the diagonal, so rank does not depend on units.
    Axes after the first two are carried along.
    """
    m = a.shape[0]
    if m == 0:
        return Cholesky(a, a, jnp.zeros(0, a.dtype))
    floor = tolerance(a) * diagonal(a) if floors is None else floors

    if m == 1:  # the pivot then needs no square root, which matters at every leaf of a search
        scale = inverse_sqrt(a, a > floor)
        return Cholesky(a * scale, scale, jnp.where(a > floor, a, 0)[0])

    return _factorise(a, jnp.asarray(floor))


def _beside_identity(a: Array) -> Array:
    identity = across(np.eye(len(a), dtype=a.dtype), a.shape[2:])
    return jnp.concatenate([a, jnp.broadcast_to(identity, a.shape)], axis=1)


@on_lanes
def _factorise(a: Array, floors: Array) -> Cholesky:
    """Row operations on [a, I] give the factor and its inverse together."""
    m, lanes = len(a), a.shape[2:]

    def step(rest: Array, j: Array | int) -> tuple[Array, Array]:
        row = stored(rest[j] * stored(inverse_sqrt(rest[j, j], rest[j, j] > floors[j])))
        return rest - row[:m, None] * row, row

    rest = _beside_identity(a)
    if not is_written_out(m, _UNROLLED):
        rows = jax.lax.scan(step, rest, jnp.arange(m))[1]
    else:
        found = []
        for j in range(m):
            rest, row = step(rest, j)
            found.append(row)
        rows = jnp.stack(found)
    root = jnp.where(across(np.tri(m, dtype=bool).T, lanes), rows[:, :m], 0)
    return Cholesky(root, rows[:, m:], diagonal(root) ** 2)


def inverse(a: Array) -> Array:
    """The inverse of a general matrix by Gauss-Jordan elimination; not finite if singular.

    Axes after the first two are carried along.
    """
    m, lanes = len(a), a.shape[2:]
    if m == 1:
        return 1 / a
    index = across(jnp.arange(m), lanes)

    def step(j: Array | int, both: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= j, jnp.abs(both[:, j]), -1), axis=0)
        is_best = (index == best)[:, None]
        row = total(jnp.where(is_best, both, 0))
        row = row / row[j]
        both = jnp.where(is_best, both[j], both)
        return jnp.where((index == j)[:, None], row, both - both[:, j, None] * row)

    return _repeat(m, step, _beside_identity(a))[:, m:]


def complement(unit: Array) -> Array:
    """An orthonormal basis, (m, m - 1), of the directions orthogonal to a unit vector."""
    identity = jnp.eye(unit.size, dtype=unit.dtype)
    mirror = unit + jnp.copysign(1, unit[0]) * identity[0]
    return (identity - jnp.outer(mirror, mirror) / (1 + jnp.abs(unit[0])))[:, 1:]


class _GramSchmidt(NamedTuple):
    """The state of `orthonormalize`. What belongs to later columns is still zero."""

    basis: Array  # (m, n), one vector in each row
    root: Array
    whitener: Array


def orthonormalize(columns: Array) -> tuple[Array, Cholesky]:
    """An orthonormal basis of the columns, (n, m), and the factor of their cross-products.

    Gram-Schmidt run twice loses digits in proportion to the condition number, not its square.
    A column is skipped, and has a zero basis vector, when its residual is no larger than
    the rounding error of the combination that produced it.
    """
    m = columns.shape[1]
    if m == 0:
        return columns, cholesky(columns.T @ columns)
    norms = jax.lax.stop_gradient(jnp.linalg.norm(columns, axis=0))
    noise = tolerance(columns) / 10
    identity = jnp.eye(m, dtype=columns.dtype)

    def step(j: Array, state: _GramSchmidt) -> _GramSchmidt:
        basis, root, whitener = state
        first = basis @ columns[:, j]
        rest = columns[:, j] - first @ basis
        second = basis @ rest
        rest -= second @ basis
        combination = identity[j] - (first + second) @ whitener
        square = rest @ rest
        scale = inverse_sqrt(square, square > (noise * jnp.abs(combination) @ norms) ** 2)
        return _GramSchmidt(
            basis.at[j].set(rest * scale),
            root.at[:, j].set(first + second + identity[j] * square * scale),
            whitener.at[j].set(combination * scale),
        )

    start = _GramSchmidt(
        jnp.zeros_like(columns.T), jnp.zeros_like(identity), jnp.zeros_like(identity)
    )
    basis, root, whitener = jax.lax.fori_loop(0, m, step, start)
    return basis.T, Cholesky(root, whitener, diagonal(root) ** 2)


def as_root(function: Callable[[Array], Array], found: Array) -> Array:
    """A root that has been found, with its derivative in all that `function` closes over."""

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return mm(inverse(jax.jacfwd(linear)(jnp.zeros_like(right))), right)

    return jax.lax.custom_root(
        function, jax.lax.stop_gradient(found), lambda _, at: at, solve_linear
    )
