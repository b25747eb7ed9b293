"""From a model's options on how its errors depend on each other to a `Covariance`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, get_args

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import Columns, cluster_codes, cluster_ways
from jaxgmm.inputs.containers import Container
from jaxgmm.inputs.options import check_number
from jaxgmm.inputs.timeline import Timeline, timeline_of
from jaxgmm.kernels.core.covariance import (
    Covariance,
    CovarianceKind,
    SecondWay,
    layout_of,
    with_overlap,
    with_second_way,
    with_time_grid,
)
from jaxgmm.kernels.core.hac import HacKernel, TimeGrid

if TYPE_CHECKING:
    from jaxgmm.inputs.fixed_effects import FixedEffects


def check_known_labels(**labels: Container) -> None:
    """Refuse traced values for options that lay out the rows."""
    for name, value in labels.items():
        if is_traced(value):
            raise InputError(
                f"`{name}` must be the same in every replication here, and not traced. Make it "
                "with NumPy, and not with jax.numpy or in `draw`."
                + (" It is `absorb` that needs this." if name in ("weights", "clusters") else "")
            )


def _cells(first: PyTree, second: PyTree, y: Columns) -> PyTree:
    """Codes from 0 for the pairs of two clusterings' codes, within each data set."""
    if is_traced(first, second):

        def pairs(*ways: PyTree) -> PyTree:
            both = jnp.column_stack(ways)
            return jnp.unique(both, return_inverse=True, axis=0, size=len(both))[1].ravel()

        return jnp.vectorize(pairs, signature="(n),(n)->(n)")(first, second)
    both = first.astype(np.int64) * (int(second.max()) + 1) + second
    return cluster_codes(both, y)[0]


@dataclass(frozen=True)
class CovarianceOptions:
    """The arguments of `IV` and `GMM` with these names. They are checked to go together."""

    cov: CovarianceKind
    clusters: Container
    lags: float | None
    kernel: HacKernel
    bandwidth: float | None
    centered: bool
    time: Container
    entity: Container

    def __post_init__(self) -> None:
        check_option("cov", self.cov, get_args(CovarianceKind))
        if (self.cov == "cluster") != (self.clusters is not None):
            raise InputError('`clusters` and cov="cluster" go together: pass both or neither.')
        given = [value for value in (self.lags, self.bandwidth) if value is not None]
        if self.cov != "hac" and (given or self.kernel != "bartlett"):
            raise InputError('`lags`, `bandwidth` and `kernel` apply only with cov="hac".')
        if len(given) > 1:
            raise InputError("Pass `lags` or `bandwidth`, which is lags + 1, but not both.")
        if self.lags is not None:
            check_number("lags", self.lags, 0)
        known = self.bandwidth is not None and not is_traced(self.bandwidth)
        if known and check_number("bandwidth", self.bandwidth, 0) == 0:
            raise InputError("`bandwidth` must be positive.")
        check_known_labels(time=self.time, entity=self.entity)

    @classmethod
    def like(cls, cov: Covariance, changes: Mapping[str, PyTree]) -> "CovarianceOptions":
        """The options of one data set's covariance, but for some. Another kind starts afresh."""
        options: dict[str, PyTree] = dict.fromkeys(part.name for part in fields(cls))
        for name in changes:
            check_option("setting", name, [*options, "small_sample"])
        options |= {"cov": cov.kind, "kernel": "bartlett", "centered": cov.centered}
        if changes.get("cov", cov.kind) == cov.kind:
            options |= {"clusters": cov.clusters, "kernel": cov.kernel}
            if cov.bandwidth is not None and "lags" not in changes:
                options["bandwidth"] = float(cov.bandwidth)
            if (grid := layout_of(cov).grid) is not None:
                options["time"] = Timeline(*np.divmod(grid.slots, grid.shape[1]), dated=True)
        return cls(**options | dict(changes))

    def covariance(
        self,
        y: Columns,
        index: pd.Index | None,
        weights: np.ndarray | None = None,
        effects: "FixedEffects | None" = None,
    ) -> Covariance:
        """The covariance for rows like those of y, with the batch's axes in front of its arrays."""
        rank, n = y.values.ndim - 2, y.values.shape[-2]
        cov = Covariance(centered=bool(self.centered))

        def shared(value: PyTree) -> PyTree:
            return (
                None if value is None else namespace(value).asarray(value)[(None,) * rank + (...,)]
            )

        codes: PyTree = None
        if self.cov == "cluster":
            coded = [cluster_codes(way, y) for way in cluster_ways(self.clusters, y)]
            ways, counts = zip(*coded, strict=True)
            cov = replace(cov, kind="cluster", clusters=ways[0], groups=max(counts))
            if len(ways) == 2:
                cov = with_second_way(cov, SecondWay(ways[1], _cells(ways[0], ways[1], y)))
            if effects is not None:
                codes = np.stack(np.broadcast_arrays(*ways), axis=-2)
                cov = replace(cov, nested=effects.nested_rank(codes))
        elif self.cov == "hac":
            bandwidth = self.bandwidth if self.lags is None else self.lags + 1
            width = None if bandwidth is None else shared(check_number("bandwidth", bandwidth))
            cov = replace(cov, kind="hac", kernel=self.kernel, bandwidth=width)
            slots, shape, in_order = self._places(index, n, weights)
            cov = with_time_grid(cov, None if in_order else TimeGrid(shared(slots), shape))
        else:
            cov = replace(cov, kind=self.cov)
        if effects is None or self.cov == "homoskedastic":
            return cov
        from jaxgmm.inputs import effects_overlap  # SciPy's sparse is slow to import

        if self.cov == "hac":
            return with_overlap(cov, shared(effects_overlap.hac_overlap(effects, slots, shape[1])))
        overlap: PyTree = effects_overlap.row_overlap(effects, codes, cov.nested)
        return with_overlap(cov, shared(overlap) if codes is None else overlap)

    def _places(
        self, index: pd.Index | None, n: int, weights: np.ndarray | None
    ) -> tuple[np.ndarray, tuple[int, int], bool]:
        """Each row's slot in the grid of time, its shape, and whether rows just follow in order."""
        timeline = timeline_of(self.time, self.entity, index, n)
        slots, shape = timeline.on_grid()
        if is_traced(weights):  # any row may have none
            return slots, shape, timeline.in_order and not timeline.dated
        present = np.ones(n, bool) if weights is None else (weights != 0).reshape(-1, n).all(axis=0)
        if not timeline.in_order or (timeline.dated and not present.all()):
            return slots, shape, False
        timeline.warn_of_closed_gaps(present)
        return np.cumsum(present) - 1, shape, True
