"""The linear model of a design's draw."""

from dataclasses import replace
from typing import Any, get_args

import jax
import numpy as np

from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import check_option
from jaxgmm.inputs.arrays import Columns
from jaxgmm.inputs.covariance import CovarianceOptions
from jaxgmm.kernels.core.sample import Data
from jaxgmm.models.iv import IV


def model_of(data: Data, intercept: bool, n: int | None, settings: dict[str, Any]) -> IV:
    """The model of some data. If n is given, they are a few rows that stand for so many."""
    controls = None if data.controls is None else data.controls[:, intercept:]
    model = IV(data.y, data.x, data.z, controls, intercept, **settings)
    if n is None:
        return model
    whole = model._inputs.data._replace(controls=data.controls)
    return model._with(_inputs=replace(model._inputs, data=whole, n=n))


def model_like(real: IV, data: Data, settings: dict[str, Any]) -> IV:
    """A real model with other x and y in the same rows, and perhaps another covariance."""
    small_sample = bool(settings.pop("small_sample", real._small_sample))
    rows: PyTree = data if is_traced(data) else jax.tree.map(np.asarray, data)
    dtype = settings.pop("dtype", real._inputs.dtype)
    check_option("dtype", dtype, get_args(Precision))
    inputs = real._inputs
    cov, absorbed = inputs.cov, inputs.effects
    if settings and settings != {"cov": cov.kind}:
        options, y = CovarianceOptions.like(cov, settings), Columns(rows.y[:, None], ())
        cov = options.covariance(y, inputs.index, rows.weights, absorbed and absorbed.effects)
    model = real._with_data(rows, cov, effects=absorbed and absorbed._replace(y=rows.y, x=rows.x))
    return model._with(_small_sample=small_sample, _inputs=replace(model._inputs, dtype=dtype))
