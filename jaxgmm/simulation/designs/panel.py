"""A dynamic panel with the units' effects and, if wanted, a regressor."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.engine.traced import checked, is_traced
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.options import check_count, check_number
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm
from jaxgmm.kernels.numerics.sampling import normal
from jaxgmm.models.dynamic_panel import DynamicPanel
from jaxgmm.simulation.designs.random_draws import precision_for

Initial = Literal["stationary", "zero"]
_DOUBLINGS = 40  # so that a stationary covariance sums 2^40 periods
_OF_REGRESSOR = ("regressor_effect", "endogeneity", "feedback")


def _check_stable(name: str, value: Any) -> None:
    rule = f'A stationary panel needs `{name}` between -1 and 1. Use initial="zero"'
    if is_traced(value):
        checked(value, abs(value) < 1, rule)
    elif abs(check_number(name, value)) >= 1:
        raise InputError(f"{rule}.")


@dataclass(frozen=True, eq=False)
class Panel:
    """The design y[t] = persistence y[t - 1] + beta x[t] + effect + e[t], for each unit.

    The regressor is x[t] = regressor_persistence x[t - 1] + regressor_effect effect +
    endogeneity e[t] + feedback e[t - 1] + v[t]. The effect, e and v are independent and normal, and
    the last two have variance 1. Real numbers may be traced.

    Attributes:
        units, periods: the size of the panel.
        persistence: the autoregressive coefficient.
        effect_variance: the variance of the units' effects.
        beta: the regressor's coefficient, or None for no regressor.
        regressor_persistence: the regressor's own autoregressive coefficient.
        regressor_effect, endogeneity, feedback: as in the formula, with None for 0. If any is
            given, the model instruments x by its lags: from 2 on with `endogeneity`, else from 1.
        initial: "stationary" draws the first period from the unit's long-run distribution, which
            needs both persistences to lie between -1 and 1. With "zero", all is 0 in the period
            before, and the moments in levels hold only if there are no effects.
        initial_shift: this multiple of the effect is added to the first y. Unless it is 0, the
            moments in levels are false.
        moving_average: y's error is e[t] + moving_average e[t - 1]. Unless it is 0, y's second lag
            is no valid instrument.

    Example:
        >>> import jax, jaxgmm as jg
        >>> jg.designs.Panel(100, 4, persistence=0.9, beta=1.0).model(jax.random.key(0))
        DynamicPanel(y on ['lag(y)', 'x'], blocks=['y lag 2', 'y lag 3'], units=100, periods=4,
        batch=())
    """

    units: int
    periods: int
    persistence: ArrayLike = 0.5
    effect_variance: ArrayLike = 1.0
    beta: ArrayLike | None = None
    _: KW_ONLY
    regressor_persistence: ArrayLike = 0.5
    regressor_effect: ArrayLike | None = None
    endogeneity: ArrayLike | None = None
    feedback: ArrayLike | None = None
    initial: Initial = "stationary"
    initial_shift: ArrayLike = 0.0
    moving_average: ArrayLike = 0.0

    def __post_init__(self) -> None:
        check_count("units", self.units, 2)
        check_count("periods", self.periods, 2)
        check_option("initial", self.initial, get_args(Initial))
        check_number("effect_variance", self.effect_variance, 0)
        if self.beta is None and (given := [n for n in _OF_REGRESSOR if self._has(n)]):
            raise InputError(f"`{given[0]}` describes the regressor, which needs a `beta`.")
        if self.initial == "stationary":
            _check_stable("persistence", self.persistence)
            _check_stable("regressor_persistence", self.regressor_persistence)

    def _has(self, name: str) -> bool:
        return getattr(self, name) is not None

    def _dynamics(self) -> tuple[Array, Array]:
        """How the state (y, x, e) moves with its own past, and with (effect, e, v)."""
        beta, effect, now, before = (
            getattr(self, name) if self._has(name) else 0.0 for name in ("beta", *_OF_REGRESSOR)
        )
        x = jnp.array([0.0, self.regressor_persistence, before, effect, now, 1])
        y = jnp.array([self.persistence, 0.0, self.moving_average, 1, 1, 0]) + beta * x
        both = jnp.stack([y, x, jnp.array([0.0, 0, 0, 0, 1, 0])])
        return both[:, :3], both[:, 3:]

    def rows(self, key: Array) -> dict[str, Array]:
        """The arrays `y`, and with a regressor `x`, each of shape (units, periods)."""
        past, loadings = self._dynamics()
        kinds = 2 if self._has("beta") else 1  # of shock in each period
        draws = normal(key, (4 + kinds * (self.periods - 1), self.units))
        effect = jnp.sqrt(self.effect_variance) * draws[0]
        mean, variance = loadings[:, 0], loadings[:, 1:] @ loadings[:, 1:].T
        if self.initial == "stationary":

            def double(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                power, mean, variance = state
                added = mm(power, variance, power.T)
                return mm(power, power), mean + mm(power, mean), variance + added

            _, mean, variance = jax.lax.fori_loop(0, _DOUBLINGS, double, (past, mean, variance))

        def combined(matrix: Array, columns: list[Array]) -> list[Array]:
            return [sum(a * b for a, b in zip(row, columns, strict=False)) for row in matrix]  # type: ignore[misc]

        mean += self.initial_shift * np.array([1, 0, 0])
        start = jnp.column_stack([mean, cholesky(variance).root.T])
        first = combined(start, [effect, *draws[1:4]])

        def advance(state: list[Array], shocks: Array) -> tuple[list[Array], list[Array]]:
            state = combined(jnp.hstack([past, loadings]), [*state, effect, *shocks])
            return state, state[:2]

        _, later = jax.lax.scan(advance, first, draws[4:].reshape(-1, kinds, self.units))
        series = (jnp.vstack(parts).T for parts in zip(first, later, strict=False))
        return dict(zip("yx"[:kinds], series, strict=False))

    def model(self, key: Array, **settings: Any) -> DynamicPanel:
        """The model of one draw. `settings` are the other arguments of `DynamicPanel`."""
        gmm = {}
        if any(map(self._has, _OF_REGRESSOR)):
            gmm["x"] = (2 if self._has("endogeneity") else 1, None)
        settings["gmm"] = gmm | dict(settings.get("gmm") or {})
        with precision_for(key, vars(self)):
            rows = self.rows(key)
            return DynamicPanel(rows["y"], rows.get("x"), **settings)
