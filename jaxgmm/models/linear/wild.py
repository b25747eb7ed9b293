"""The wild bootstrap tests of a model."""

from dataclasses import replace
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.engine.computation import shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs.arrays import check_room
from jaxgmm.inputs.options import check_count
from jaxgmm.kernels.core.covariance import is_two_way
from jaxgmm.kernels.core.leverage import Effects
from jaxgmm.kernels.estimators.variances.choices import covariance_words
from jaxgmm.kernels.inference import wild_tests
from jaxgmm.kernels.inference.wild_signs import VALUES, SignKind
from jaxgmm.kernels.inference.wild_tests import ClusterSums
from jaxgmm.models.linear.effects import effects_of
from jaxgmm.models.linear.forms import Form
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.runner import Reads

_DRAWS, _MOST_LISTED = 999, 2**12
_LEAST_DRAWS = 19
_FEW_FOR_TWO_SIGNS = 7  # clusters, with which a 5% test can reject 8% of the time


class WildOptions(NamedTuple):
    """The arguments of `IV.test` with these names."""

    draws: int | None = None
    signs: SignKind = "rademacher"
    seed: int = 0

    def are_given(self) -> bool:
        """Whether any is not the default."""
        return is_traced(self) or self != WildOptions()


class WildForm(Form):
    """Wald's test or Anderson and Rubin's. Build it with `checked`."""

    wald: bool
    signs: SignKind
    draws: int
    seed: np.ndarray = shared()
    effects: Effects | None = shared()

    reads = Reads(controls=True, rows_often=True)
    is_bootstrap = True

    @classmethod
    def checked(cls, inputs: LinearInputs, method: str, options: WildOptions) -> "WildForm":
        """The form of the method "wild-wald" or "wild-ar"."""
        what, cov, (draws, signs, seed) = f'The test "{method}"', inputs.cov, options
        if cov.kind == "hac" or is_two_way(cov):
            raise InputError(
                f"{what} gives one sign to each cluster or row, and is not defined for "
                f"{covariance_words(cov)}."
            )
        if method == "wild-wald" and len(inputs.x_names) > 1:
            raise InputError(f'{what} needs one endogenous regressor. Use "wild-ar" for several.')
        inputs.need_rows(what)
        check_option("signs", signs, get_args(SignKind))
        check_count("seed", seed, 0)
        units = cov.groups or inputs.data.y.shape[-1]
        patterns = len(VALUES[signs]) ** min(units, 64)
        if draws is None:
            draws = patterns if patterns <= _MOST_LISTED else _DRAWS
        else:
            check_count("draws", draws, _LEAST_DRAWS)
        if signs == "rademacher" and units <= _FEW_FOR_TWO_SIGNS:
            warn(
                f"{units} clusters have only {patterns} patterns of signs, so the bootstrap "
                'rejects too often. Pass signs="webb".'
            )
        draws, effects = (
            min(int(draws), patterns),
            effects_of(inputs, what, by_row=cov.groups is None),
        )
        q = len(inputs.z_names)
        width = len(inputs.control_names) + (0 if effects is None else effects.rest.shape[1])
        check_room(
            4 * 8 * units * (draws + q * (width + q)),
            f"The sums and signs of {units:,} clusters or rows",
            "The wild bootstrap is meant for few clusters: use the plain tests, or fewer `draws`.",
        )
        return cls(method == "wild-wald", signs, draws, np.array(seed % 2**64, np.uint64), effects)

    @property
    def name(self) -> str:
        return f"Wild bootstrap {'Wald' if self.wald else 'Anderson-Rubin'}"

    def evidence(self, subject: Linear) -> ClusterSums:
        sample, cov = subject
        if cov.kind != "cluster":
            rows = len(sample.w)
            cov = replace(cov, kind="cluster", clusters=jnp.arange(rows), groups=rows)
        key = jax.random.key(jnp.asarray(self.seed), impl="threefry2x32")
        effects = jax.tree.map(jnp.asarray, self.effects)
        return wild_tests.by_cluster(sample, cov, effects, self.wald, key, self.signs, self.draws)

    def test(self, evidence: ClusterSums, value: jax.Array, targets: PyTree) -> k.RobustTest:
        return wild_tests.wild_test(evidence, self.in_order(value, targets))

    def invert(self, evidence: ClusterSums, level: float, target: int, joint: int) -> k.Intervals:
        return wild_tests.wild_set(evidence, level)
