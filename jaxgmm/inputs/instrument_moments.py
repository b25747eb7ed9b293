"""Moments that are instruments times residuals."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.moment_function import MomentFunction
from jaxgmm.kernels.core.covariance import moment_rows


@dataclass(frozen=True)
class InstrumentMoments:
    """The moment function that `instrument_moments` returns."""

    residuals: MomentFunction
    instruments: Callable[[PyTree], Array] | tuple[Hashable, ...]

    def _z(self, data: PyTree) -> Array:
        if callable(self.instruments):
            return jnp.column_stack([self.instruments(data)])
        for key in self.instruments:
            if isinstance(data, Mapping) and isinstance(key, str):
                check_option("column", key, map(str, data))
        return jnp.column_stack([data[key] for key in self.instruments])

    def __call__(self, theta: Array, data: PyTree) -> Array:
        z, u = self._z(data), jnp.column_stack([self.residuals(theta, data)])
        if len(u) != len(z):
            raise InputError(f"There are {len(u)} rows of residuals, but {len(z)} of instruments.")
        return moment_rows(z, u)

    def first_variance(self, q: int, data: PyTree) -> Array:
        """The inverse of the weight of nonlinear 2SLS."""
        z = self._z(data).astype(float)
        return jnp.kron(jnp.eye(q // z.shape[1]), z.T @ z / len(z))

    def first_rows(self, q: int, data: PyTree) -> Array:
        """(n, equations, q), the roots of the terms whose mean is `first_variance`."""
        z = self._z(data).astype(float)
        return jnp.kron(jnp.eye(q // z.shape[1])[None], z[:, None])


def instrument_moments(
    residuals: MomentFunction, instruments: Callable[[PyTree], Array] | Hashable | list[Hashable]
) -> InstrumentMoments:
    """A moment function for `GMM`: each instrument times each residual, residual by residual.

    With these moments, the first step of GMM is nonlinear 2SLS, whose weight is inv(z'z / n).

    Args:
        residuals: from `(theta, data)` to shape (n,) or (n, equations).
        instruments: the key of an (n, q) array in `data`, a list of keys, or a function of `data`.
            No constant is added.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
        >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
        >>> moments = jg.instrument_moments(lambda b, data: data["y"] - b[0] * data["x"], "z")
        >>> jg.GMM(moments, {"y": 2 * x + u, "x": x, "z": np.transpose(z)}, [0.0])
        GMM(parameters=['theta1'], moments=3, n=200, cov='robust', batch=())
    """
    if not callable(instruments):
        instruments = (
            tuple(instruments) if isinstance(instruments, list | tuple) else (instruments,)
        )
    return InstrumentMoments(residuals, instruments)
