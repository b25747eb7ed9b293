"""From what a user passes to `IV` to checked columns, net of any fixed effects."""

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError
from jaxgmm.inputs.arrays import (
    Columns,
    as_floats,
    batch_shape,
    check_finite,
    check_size,
    named_columns,
    outcome_column,
    per_row,
)
from jaxgmm.inputs.containers import Container, shared_index
from jaxgmm.inputs.covariance import CovarianceOptions, check_known_labels
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.sample import Data

if TYPE_CHECKING:
    from jaxgmm.inputs.fixed_effects import FixedEffects


class Absorbed(NamedTuple):
    """What a model keeps of its fixed effects."""

    effects: "FixedEffects"
    y: PyTree  # before they were removed
    x: PyTree  # likewise


class LinearData(NamedTuple):
    """A linear model's inputs. Every array has the batch's axes in front."""

    data: Data
    cov: Covariance
    batch: tuple[int, ...]
    names: dict[str, tuple[str, ...]]  # of the columns of y, x, z and any controls
    absorbed: Absorbed | None
    labels: pd.Index | None  # of the rows


def linear_data(
    y: Container,
    x: Container,
    z: Container,
    controls: Container,
    weights: Container,
    absorb: Container,
    options: CovarianceOptions,
) -> LinearData:
    """Check the arguments of `IV` that have these names."""
    given = {"x": x, "z": z} | ({} if controls is None else {"controls": controls})
    by_row = {"weights": weights, "absorb": absorb, "clusters": options.clusters}
    index = shared_index(
        {"y": y, **given, **by_row, "time": options.time, "entity": options.entity}
    )
    blocks = {"y": outcome_column(y)}
    blocks |= {role: named_columns(role, value, blocks["y"]) for role, value in given.items()}
    names = {role: block.names for role, block in blocks.items()}
    p, q = len(names["x"]), len(names["z"])
    if not 0 < p <= q:
        raise InputError(
            f"The model is not identified: it has {p} endogenous regressors and {q} instruments, "
            "and needs at least one regressor and as many instruments."
        )
    rank, n = blocks["y"].values.ndim - 2, blocks["y"].values.shape[-2]
    remedy = "Move the dummies of fixed effects to `absorb`."
    check_size(n, sum(map(len, names.values())), remedy, options.cov == "hac")
    if weights is not None:
        weights = per_row("weights", as_floats("weights", weights), blocks["y"])
    if not rank:
        for block in blocks.values():
            check_finite(block, index)
        if weights is not None:
            check_finite(Columns(weights[:, None], ("weights",)), index)

    arrays: dict[str, PyTree] = {role: block.values for role, block in blocks.items()}
    effects = None
    if absorb is not None:
        from jaxgmm.inputs.fixed_effects import FixedEffects  # SciPy's sparse is slow to import

        check_known_labels(**by_row)
        effects = FixedEffects(absorb, n, weights)
        arrays = {role: effects.remove(values) for role, values in arrays.items()}
    arrays |= {"y": arrays["y"][..., 0], "weights": weights}
    batch_shape(rank, **arrays)
    cov = options.covariance(blocks["y"], index, weights, effects)
    batch = batch_shape(rank, clusters=cov.clusters, **arrays)
    as_given = blocks["y"].values[..., 0], blocks["x"].values
    absorbed = None if effects is None else Absorbed(effects, *as_given)
    return LinearData(Data(**arrays), cov, batch, names, absorbed, index)
