"""The jackknife Anderson-Rubin test of a model, and its pretest."""

import math

import jax
import numpy as np
import pandas as pd

from jaxgmm import kernels as k
from jaxgmm.engine.computation import shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import warn
from jaxgmm.kernels.core.leverage import Effects
from jaxgmm.kernels.diagnostics.strength import Measure
from jaxgmm.kernels.estimators.linear_fit import check_independent_rows
from jaxgmm.kernels.inference import jackknife_ar
from jaxgmm.kernels.inference.jackknife_ar import Cells, Jackknifed
from jaxgmm.models.linear.effects import effects_of
from jaxgmm.models.linear.forms import Form
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.padding import Sizes, padded
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.runner import Job, Reads

_FEW_ROWS = 256  # pooling so few saves nothing
_SLOW_PRODUCTS = 1e12  # multiplications, which take about a minute
_HARMLESS_SHIFT = 0.25  # of the statistic, which takes a 5% test to 8%


def cells_of(inputs: LinearInputs) -> Cells | None:
    """The sets of equal rows, if the whole batch shares them and they halve the count."""
    data, n = inputs.data, inputs.data.y.shape[-1]
    weights = None if data.weights is None else data.weights[..., None]
    parts: list[PyTree] = [part for part in (data.z, data.controls, weights) if part is not None]
    if n <= _FEW_ROWS or is_traced(parts) or any(math.prod(a.shape[:-2]) > 1 for a in parts):
        return None
    parts = [np.asarray(part).reshape(n, -1) for part in parts if part.size]
    if inputs.effects is not None:
        effects = inputs.effects.effects
        parts.append(np.full((n, len(effects.codes)), -1))
        parts[-1][effects.rows] = np.transpose(effects.codes)

    def hashes(columns: PyTree) -> np.ndarray:
        return pd.util.hash_pandas_object(pd.DataFrame(columns, copy=False), False).to_numpy()

    keys = hashes(np.column_stack([hashes(part) for part in parts]))
    _, examples, codes = np.unique(keys, return_index=True, return_inverse=True)
    if 2 * examples.size > n:
        return None
    count = Sizes.of(examples.size, 0, tight=True).rows
    found: PyTree = padded(codes, inputs.job_rows), padded(examples, count)
    return Cells(*found)


def distinct_rows(inputs: LinearInputs, cells: Cells | None) -> int:
    """About how many rows the test must pair with each other."""
    return inputs.data.y.shape[-1] if cells is None else cells.examples.size


def has_many_controls(inputs: LinearInputs) -> bool:
    """Partialling them out mixes the rows' errors, which the statistic takes for evidence."""
    share = len(inputs.control_names) / inputs.data.y.shape[-1]
    return share * (len(inputs.z_names) / 2) ** 0.5 > _HARMLESS_SHIFT


class JackknifeForm(Form):
    """The test. Build it with `checked`."""

    effects: Effects | None = shared()
    cells: Cells | None = shared()

    reads = Reads(rows_often=True)

    @classmethod
    def checked(cls, inputs: LinearInputs, cells: Cells | None, what: str) -> "JackknifeForm":
        """The form for a model, and its `cells_of`. Messages call it `what`."""
        check_independent_rows(what, inputs.cov)
        inputs.need_rows(what)
        if (rows := distinct_rows(inputs, cells)) ** 2 * len(inputs.z_names) > _SLOW_PRODUCTS:
            warn(f"{what} visits every pair of {rows:,} distinct rows, which takes minutes.")
        if has_many_controls(inputs):
            warn(
                f"With {len(inputs.control_names)} controls, the jackknife AR statistic and its "
                "pretest are too large. Move dummies to `absorb`, which they allow for, or use "
                'fit("ujive", errors="misspecified").'
            )
        return cls(effects_of(inputs, what), cells)

    @property
    def name(self) -> str:
        return "Jackknife Anderson-Rubin"

    def evidence(self, subject: Linear) -> Jackknifed:
        given = jax.tree.map(jax.numpy.asarray, (self.effects, self.cells))
        return jackknife_ar.jackknifed(subject.sample, *given)

    def test(self, evidence: Jackknifed, value: jax.Array, targets: PyTree) -> k.RobustTest:
        return jackknife_ar.jackknife_ar_test(evidence, self.in_order(value, targets))

    def invert(self, evidence: Jackknifed, level: float, target: int, joint: int) -> k.Intervals:
        return jackknife_ar.jackknife_ar_set(evidence, level)


class PretestJob(Job[Linear, Measure]):
    """The jackknife F of one regressor."""

    form: JackknifeForm = shared()

    @property
    def reads(self) -> Reads:
        return self.form.reads

    def __call__(self, subject: Linear) -> Measure:
        return jackknife_ar.jackknife_f(self.form.evidence(subject))
