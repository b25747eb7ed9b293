"""A JAX function of one data set, run on a batch with jaxgmm's chunks and threads."""

from importlib.util import find_spec

import jax


def batched(function):
    """The function for a batch. It is traced once for each shape, as the package's own are."""
    if find_spec("jaxgmm.batching"):  # this process runs the earlier release
        from jaxgmm import batching

        return lambda *data: batching.run(function, data, data[0].shape[:1])
    from jaxgmm.engine.batches import chunking_for, run_plan
    from jaxgmm.engine.chunks import Member
    from jaxgmm.engine.plan import Plan

    plans = {}

    def run(*data):
        batch, shapes = data[0].shape[:1], tuple(a.shape for a in data)
        if shapes not in plans:
            member = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in data]
            with jax.enable_x64():
                one = Member(lambda own, _: function(*own), member, ())
            plans[shapes] = Plan(one, chunking_for(batch))
        return run_plan(plans[shapes], list(data), (), batch)

    return run
