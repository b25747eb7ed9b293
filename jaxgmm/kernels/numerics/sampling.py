"""Random keys, and normal, chi-squared and Wishart draws, in code that vectorises.

Keys, uniforms and normals are those of `jax.random`, the normals to rounding. On the CPU its
generator is a loop that stores each round, and its normal quantile calls the C library, so a batch
has both written out here. One key goes through `jax.random` itself, and a sweep's checks of an
experiment's random numbers read that trace.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxgmm.kernels.numerics.lanes import across, on_lanes, stored
from jaxgmm.kernels.numerics.logarithm import log
from jaxgmm.kernels.numerics.loops import short_loop

# Threefry-2x32 with 20 rounds, from Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_ROUNDS = 20
_BITS_OF_ONE = 0x3FF0000000000000

# sqrt(2) erfinv(x) / x as a ratio of polynomials in w = -ln(1 - x^2), from the constant term up.
# They were fitted by least squares in 50 digits, and are within 1e-16 for w from 0 to 37.
_NUMERATOR = (
    1.2533141373155003, 0.5319326067037127, 0.1540919918673068, 0.032422833933405976,
    5.234331606236807e-3, 6.745254061774861e-4, 7.017808495006282e-05, 5.9368098030693844e-06,
    4.1365170165062097e-07, 2.411602143863141e-08, 1.164058067627444e-09, 4.0231493502864836e-11,
    1.5837545791795625e-12, 2.0291061603584454e-14, 4.5130128473341354e-17,
)  # fmt: skip
_DENOMINATOR = (
    1.0, 0.16262142647737282, 0.06734139440969783, 8.755334390801462e-3,
    1.5796249841216173e-3, 1.5888560963466758e-4, 1.5778493198254515e-05, 1.1926423243937494e-06,
    7.294792208062197e-08, 4.16737167908281e-09, 1.519400046229293e-10, 6.216765744004988e-12,
    1.539074732540202e-13, 8.821904974730938e-16, 5.189378012607697e-19,
)  # fmt: skip

_MAX_REJECTIONS = 100  # each has a probability below 0.05
_ATTEMPTS_AT_A_TIME = 2


@jax.jit
def _threefry(key: Array, counter: Array) -> Array:
    """The generator's 64 bits for a key of 64 bits, at a position below 2^32."""
    high, low = (key >> 32).astype(jnp.uint32), key.astype(jnp.uint32)
    words = high, low, high ^ low ^ np.uint32(_PARITY)
    a, b = high, counter + low
    for step in range(_ROUNDS):
        turn = _ROTATIONS[step % len(_ROTATIONS)]
        a = a + b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
        if step % 4 == 3:
            j = step // 4 + 1
            a, b = a + words[j % 3], b + (words[(j + 1) % 3] + j)
    return _joined(a, b)


def _joined(high: Array, low: Array) -> Array:
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


def _is_usual(keys: Array) -> bool:
    """Whether the draws are float64, from JAX's default generator in its default form."""
    partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
    is_threefry = jax.random.key_impl(keys) == "threefry2x32"
    return is_threefry and partitionable and jax.config.values["jax_enable_x64"]


def _bits(keys: Array) -> Array:
    words = jax.random.key_data(keys)
    return _joined(words[..., 0], words[..., 1])


def _typed(key: Array) -> Array:
    """A key of `jax.random.key`'s kind, which the older `PRNGKey` is not."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else jax.random.wrap_key_data(key)


def _on_each(function: Callable[..., Array], keys: Array, *rest: Array) -> Array:
    """A function of `jax.random`, on each lane."""
    for _ in keys.shape:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(keys, *rest)


def _keys(words: Array, like: Array) -> Array:
    """Keys from their words, which lie along the first axis."""
    return jax.random.wrap_key_data(jnp.moveaxis(words, 0, -1), impl=jax.random.key_impl(like))


def _words(keys: Array) -> Array:
    return jnp.moveaxis(jax.random.key_data(keys), -1, 0)


def _folded(keys: Array, numbers: Array) -> Array:
    """The words of `jax.random.fold_in` in each lane."""
    if not (keys.shape and _is_usual(keys)):
        return _words(_on_each(jax.random.fold_in, keys, numbers))
    # Without the barrier, each step on a key that never changes would become a loop of its own.
    bits = stored(_threefry(*jax.lax.optimization_barrier((_bits(keys), numbers))))
    return jnp.stack([bits >> 32, bits]).astype(jnp.uint32)


# JAX's checker of key reuse takes a key that enters a kernel on lanes to be used up, and so is any
# that leaves one. New keys therefore leave as their words.
_fold_in = on_lanes(_folded)


def fold_in(key: Array, number: ArrayLike) -> Array:
    """`jax.random.fold_in(key, number)`."""
    key = _typed(key)
    return _keys(_fold_in(_keys(_words(key), key), jnp.asarray(number, jnp.uint32)), key)


@on_lanes
def _split(keys: Array) -> tuple[Array, Array]:
    if not (keys.shape and _is_usual(keys)):
        first, second = _on_each(jax.random.split, keys)
        return _words(first), _words(second)
    words = _folded(keys[None], across(np.arange(2, dtype=np.uint32), keys.shape))
    return words[:, 0], words[:, 1]


def split(key: Array) -> tuple[Array, Array]:
    """`jax.random.split(key)`."""
    first, second = _split(key := _typed(key))
    return _keys(first, key), _keys(second, key)


def _own_uniforms(keys: Array, positions: Array) -> Array:
    """The draws from [0, 1) at some positions in each lane's stream, for keys of the usual kind."""
    bits = _threefry(_bits(keys), across(positions, keys.shape))
    from_one = jax.lax.bitcast_convert_type((bits >> 12) | np.uint64(_BITS_OF_ONE), jnp.float64)
    return stored(from_one - 1)


def _uniforms(keys: Array, count: int) -> Array:
    if keys.shape and _is_usual(keys):
        return _own_uniforms(keys, jnp.arange(count, dtype=jnp.uint32))
    return _on_each(partial(jax.random.uniform, shape=(count,)), keys)


@jax.jit
def _normal_quantile(x: Array) -> Array:
    """The value below which a standard normal has probability (1 + x) / 2, for |x| < 1."""
    if x.dtype != jnp.float64:
        return math.sqrt(2) * jax.lax.erf_inv(x)
    w = -log(1 - x * x)
    above, below = _NUMERATOR[-1], _DENOMINATOR[-1]
    for first, second in zip(_NUMERATOR[-2::-1], _DENOMINATOR[-2::-1], strict=True):
        above, below = above * w + first, below * w + second
    return x * above / below


def _as_normals(uniforms: Array) -> Array:
    return _normal_quantile(2 * uniforms - (1 - jnp.finfo(uniforms.dtype).epsneg))


@partial(jax.jit, static_argnums=1)
def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.normal(key, shape)`. These are many, so they vectorise without lanes."""
    key, count = _typed(key), math.prod(shape)
    draw = custom_vmap(lambda key: jax.random.normal(key, shape))

    @draw.def_vmap
    def for_batch(size: int, batched: list[bool], keys: Array) -> tuple[Array, bool]:
        is_tall = len(shape) == 2 and shape[0] > shape[1]
        positions = jnp.arange(count, dtype=jnp.uint32)
        if is_tall:  # a column at a time, because a short innermost loop does not vectorise
            row, column = (jnp.arange(length, dtype=jnp.uint32) for length in shape)
            positions = column[:, None] + shape[1] * row
        numbers = jax.vmap(lambda key: _as_normals(_own_uniforms(key, positions)))(keys)
        return (numbers.mT if is_tall else numbers.reshape(size, *shape)), True

    return draw(key) if _is_usual(key) else draw.fun(key)


@on_lanes
def _chi_squared(key: Array, df: Array, *, any_small: bool) -> Array:
    m, small = len(df), df < 2  # those are drawn with two more degrees of freedom, then shrunk
    d = df / 2 + small - 1 / 3
    spread = 1 / jnp.sqrt(9 * d)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, draws = state
        own = _keys(_folded(key, jnp.full(key.shape, count)), key)
        u = _uniforms(own, (3 if any_small else 2) * m)
        x = _normal_quantile(2 * u[:m] - 1)
        v = (1 + x * spread) ** 3
        accept = (v > 0) & (log(u[m : 2 * m]) < x**2 / 2 + d - d * v + d * log(v))
        new = 2 * d * v * (jnp.where(small, u[-m:] ** (2 / df), 1) if any_small else 1)
        return count + 1, jnp.where(jnp.isnan(draws) & accept, new, draws)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[1]).any() & (state[0] < _MAX_REJECTIONS)

    first = jnp.uint32(0), jnp.full_like(d, jnp.nan)
    return short_loop(unfinished, attempt, first, _ATTEMPTS_AT_A_TIME)[1]


def chi_squared(key: Array, df: np.ndarray) -> Array:
    """A draw for each of the (m,) degrees of freedom, by Marsaglia and Tsang's (2000) method."""
    return _chi_squared(key, jnp.asarray(df), any_small=bool((df < 2).any()))


@on_lanes
def _triangle(key: Array, squares: Array) -> Array:
    """An upper triangle with standard normals above the roots of the (m,) `squares`."""
    m = len(squares)
    above = _as_normals(_uniforms(key, m * (m - 1) // 2))
    place = np.diag(1 + np.arange(m))
    place[np.triu_indices(m, 1)] = 1 + m + np.arange(len(above))
    entries = jnp.concatenate([jnp.zeros_like(squares[:1]), jnp.sqrt(squares), above])
    return stored(entries).at[place].get(mode="promise_in_bounds")


def wishart_root(key: Array, df: int, m: int) -> Array:
    """Bartlett's (m, m) upper triangle, with the cross-products of df standard normal rows."""
    first, second = split(key)
    return _triangle(first, chi_squared(second, df - np.arange(m, dtype=float)))
