"""The space of a model's absorbed effects, for the methods that need more than its rank."""

import numpy as np

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import namespace
from jaxgmm.errors import InputError
from jaxgmm.kernels.core.leverage import Effects
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.padding import padded


def effects_of(inputs: LinearInputs, what: str, by_row: bool = False) -> Effects | None:
    """The effects for a job that reads the rows often. None if `what` need not know of any.

    With clusters, all that cross them are in `rest`. `by_row` takes each row as a cluster.
    """
    if not inputs.absorbed:
        return None
    if inputs.effects is None:
        if inputs.cov.kind == "cluster" and inputs.cov.nested >= inputs.absorbed - 1:
            return None  # as in a bootstrap's draw, they all lie within the clusters
        raise InputError("This model was pickled without its absorbed effects: make it again.")
    clusters: PyTree = np.arange(inputs.data.y.shape[-1]) if by_row else inputs.cov.clusters
    found = inputs.effects.effects.space(clusters, what)
    parts: PyTree = [padded(part, inputs.job_rows, *part.shape[1:]) for part in found]
    return Effects(*parts)


def absorbed_part(inputs: LinearInputs) -> PyTree:
    """What absorbing took from the weighted [x, y], with the batch's axes. None without effects."""
    absorbed, data = inputs.effects, inputs.data
    if absorbed is None:
        return None
    xp, rows = namespace(data, absorbed.x, absorbed.y), absorbed.effects.rows
    parts = [absorbed.x - data.x, (absorbed.y - data.y)[..., None]]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    found = xp.concatenate([xp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1)
    root = 1 if data.weights is None else np.sqrt(data.weights)[..., None]
    spare = [(0, 0)] * (found.ndim - 2) + [(0, inputs.job_rows - rows.size), (0, 0)]
    return xp.pad(xp.where(rows[:, None], found, 0) * root, spare)
