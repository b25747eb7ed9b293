"""Refuse an experiment whose random numbers are not new in each draw and in each replication."""

import pickle
import random
from functools import cache
from types import FunctionType

import numpy as np
from jax.stages import Traced

from jaxgmm.engine.jaxprs import KeyUses, Outlines, unless_unreadable
from jaxgmm.engine.tracing import Snapshot
from jaxgmm.errors import InputError, warn
from jaxgmm.simulation.experiment.reachable import is_users_code, reachable
from jaxgmm.simulation.fingerprint import Fingerprint
from jaxgmm.simulation.grid import Point, one_of_each
from jaxgmm.simulation.job import HIDDEN, Job

_Generator = np.random.BitGenerator | np.random.RandomState | random.Random
_MOST_RUNS = 20  # of an experiment's Python code. A fair coin then shows both sides.
_FROM_THE_KEY = (
    "every replication repeats the first. Draw from the key that the experiment is given, and not "
    "from one that it makes or captures."
)
_IN_DRAW = "every replication repeats the first. Make them in `draw`, from its generator."


def _at(point: Point) -> str:
    return f" at {point}" if point else ""


def _states(generators: list[object]) -> list[bytes]:
    return [pickle.dumps(generator) for generator in generators]


def _are_same(first: Traced, second: Traced, outlines: Outlines) -> bool:
    """Equal outlines are quick to see. They can differ in a function that is made in each run."""
    with unless_unreadable("its checks are slower"):
        if outlines.of(first, exact=True) == outlines.of(second, exact=True):
            return True
    return Fingerprint.of(first).matches(Fingerprint.of(second))


def _check_host_draws(job: Job, points: list[Point]) -> None:
    """Run the experiment's Python code again, and see whether the same program comes out.

    While a generator within its reach keeps moving, it runs more often.
    """
    experiment = job.study.experiment
    near = reachable((experiment, np.random.normal, random.random))
    generators = [
        item
        for item in near
        if type(item) is not random.SystemRandom and issubclass(type(item), _Generator)
    ]
    # JAX keeps the traces of functions that outlive a run, such as a helper under `jit`.
    has_helpers = any(
        type(f) is FunctionType and f is not experiment and is_users_code(f) for f in near
    )
    # The points share each run's snapshot, so that the kernels are traced once for all of them.
    snapshot_of = cache(lambda run: Snapshot(whole=True) if has_helpers else None)
    outlines = Outlines()  # which reads only once what the points share
    for point in points:
        first = job.traced(point)
        for run in range(_MOST_RUNS):
            before = _states(generators)
            try:
                again = job.traced_again(point, snapshot_of(run))
            except Exception:  # its first run may have used something up
                break
            with job.tracing():
                is_same = _are_same(first, again, outlines)
            if not is_same:
                raise InputError(
                    f"The experiment gave two different programs in two runs{_at(point)}, as when "
                    "it draws from NumPy or `random`. Such draws would be frozen: every "
                    "replication would get the same numbers. Draw from the key with `jax.random`. "
                    "For a design that is meant to be fixed, draw it before the sweep, or seed a "
                    "generator inside the experiment. To draw each replication's data in NumPy, "
                    "pass `draw=`."
                )
            if _states(generators) == before:
                break


def _check_keys(job: Job, point: Point) -> list[str]:
    """Refuse a key that is used twice or not at all. Returns the outputs that a fixed key draws."""
    traced, uses = job.traced(point), None
    with job.tracing(), unless_unreadable("it cannot check the experiment's use of its key"):
        uses = KeyUses(traced)
    if uses is None:
        return []
    if uses.reuse is not None:
        places = " and ".join(place for place in dict.fromkeys(uses.reuse) if place)
        raise InputError(
            f"The experiment uses one random key twice{_at(point)}{places and f' ({places})'}, and "
            "so can get the same numbers twice. Give each draw, and each call of a design, a key "
            "of its own, as in `first, second = jax.random.split(key)`; a loop needs one for each "
            "round. Where the same numbers are meant, pass `jax.random.clone(key)`."
        )
    if job.count == 1:
        return []
    named = zip(sorted(traced.out_info), uses.outputs, strict=True)
    outputs = {name: value for name, value in named if not name.startswith(HIDDEN)}
    if job.study.draw is None and not any(value.keyed for value in outputs.values()):
        raise InputError(
            f"No output of the experiment depends on its key{_at(point)}, so {_FROM_THE_KEY}"
        )
    return [name for name, value in outputs.items() if value.drawn and not value.keyed]


def check_randomness(job: Job) -> None:
    """Trace each variant, and raise an `InputError` for a fault that would give a wrong table."""
    points = one_of_each(job.points)
    _check_host_draws(job, points)
    if (draws := job.study.numpy_draws(points[0])) is not None:
        draws.check()
    if fixed := dict.fromkeys(name for point in points for name in _check_keys(job, point)):
        # Unlike the others, this can be meant: an output may describe a fixed design.
        names = ", ".join(map(repr, fixed))
        given, cause = ("key", _FROM_THE_KEY) if draws is None else ("data", _IN_DRAW)
        warn(f"The draws behind {names} do not depend on the {given}, so {cause}")
