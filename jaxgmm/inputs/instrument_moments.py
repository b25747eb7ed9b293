"""Moments that are instruments times residuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.covariance import moment_rows


@dataclass(frozen=True)
class InstrumentMoments:
    """The moment function that `instrument_moments` returns."""

    residuals: Callable[[Array, Any], Array]
    instruments: Any

    def _z(self, data: Any) -> Array:
        if callable(self.instruments):
            return jnp.column_stack([self.instruments(data)])
        for key in self.instruments if isinstance(data, Mapping) else ():
            if isinstance(key, str):
                check_option("column", key, map(str, data))
        return jnp.column_stack([data[key] for key in self.instruments])

    def __call__(self, theta: Array, data: Any) -> Array:
        z, u = self._z(data), jnp.column_stack([self.residuals(theta, data)])
        if len(u) != len(z):
            raise InputError(f"There are {len(u)} rows of residuals, but {len(z)} of instruments.")
        return moment_rows(z, u)

    def first_variance(self, q: int, data: Any) -> Array:
        """The inverse of the weight of nonlinear 2SLS."""
        z = self._z(data).astype(float)
        return jnp.kron(jnp.eye(q // z.shape[1]), z.T @ z / len(z))


def instrument_moments(
    residuals: Callable[[Array, Any], Array], instruments: Any
) -> InstrumentMoments:
    """A moment function for `GMM`: each instrument times each residual, residual by residual.

    Args:
        residuals: from `(theta, data)` to shape (n,) or (n, equations).
        instruments: the key of an (n, q) array in `data`, a list of keys, or a function of `data`.
            No constant is added.

    With these moments, the first step of GMM is nonlinear 2SLS.
    """
    if not callable(instruments):
        instruments = (
            tuple(instruments) if isinstance(instruments, list | tuple) else (instruments,)
        )
    return InstrumentMoments(residuals, instruments)
