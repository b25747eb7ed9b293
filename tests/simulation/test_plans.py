"""Which points of a grid share an executable, and how the others are compiled."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm import kernels as k
from jaxgmm.engine import compilation, jaxprs
from jaxgmm.engine.lowered import Reading
from jaxgmm.kernels.numerics.lanes import stored
from jaxgmm.simulation import sweep as sweep_module
from jaxgmm.simulation.experiment.study import Streams, Study
from jaxgmm.simulation.ties import may_tie


def wishart(key, *, n):
    gram = jg.designs.LinearIV(n, [0.5, 0.1], rho=0.3).gram(key)
    return {"x": k.search(k.rmsc(gram), k.all_subsets(2)).value}


def nested(key, *, n):
    """`n` is written inside each kind of operation that holds a program."""
    x = jax.random.normal(key, (3,))
    twice = jax.custom_jvp(lambda a: a * n)
    twice.defjvp(lambda primals, changes: (twice(*primals), changes[0]))
    scanned = jax.lax.scan(lambda a, b: (a / n + b, a * n), 1.0, x, reverse=True)
    found = [
        jax.jit(lambda a: a + np.full(3, n))(x).sum(),
        scanned[0] + scanned[1] @ x,
        jax.lax.while_loop(lambda a: a < n, lambda a: a + abs(x[0]) + n / 7, 0.0),
        jax.lax.cond(x[0] > 0, lambda: x[1] * n, lambda: x[2] - n),
        twice(x[1]),
        jax.lax.platform_dependent(cpu=lambda: x[2] * n, default=lambda: x[2] / n),
        k.moment_covariance(jnp.outer(x, jnp.array([1, n])), k.Covariance("robust"))[0, 1],
    ]
    return {"x": jnp.stack(found), "n": n}


def assert_is_each_point_alone(experiment, result):
    streams = Streams.checked(0, False, "float64")
    for j, point in enumerate(result.points):
        for name, alone in Study(experiment, streams).replay(2, point).items():
            np.testing.assert_allclose(result.draws(name)[j, 2], alone, rtol=1e-12)


@pytest.mark.parametrize("experiment", [wishart, nested])
def test_points_that_differ_in_constants_compile_once(experiment, cold):
    result = jg.sweep(experiment, {"n": [20, 50, 21]}, 3)
    assert len(cold) == 1
    jg.sweep(experiment, {"n": [20, 33]}, 3)
    assert len(cold) == 1
    assert_is_each_point_alone(experiment, result)


@pytest.mark.parametrize("size", [4, 5000])
def test_each_point_has_the_array_that_its_own_run_wrote(size):
    pi = np.zeros(size)

    def experiment(key, *, q):
        pi[:], pi[:q] = 0, 1
        return {"x": jax.random.normal(key), "sum": jnp.sum(pi)}

    assert jg.sweep(experiment, {"q": [1, 4]}, 2).draws("sum")[:, 0].tolist() == [1, 4]


def test_points_may_differ_in_a_fixed_key():
    keys = {j: jax.random.key(j) for j in (1, 2)}

    def experiment(key, *, j):
        return {"x": jax.random.normal(key) + jax.random.normal(keys[j])}

    assert_is_each_point_alone(experiment, jg.sweep(experiment, {"j": [1, 2]}, 3))


def shaped(key, *, size, name, shift):
    return {"x": getattr(jnp, name)(jax.random.normal(key, (size,))) + shift}


GRID = {"size": [2, 3], "name": ["min", "max"], "shift": [5, 6]}


def test_other_shapes_and_operations_compile_side_by_side(cold, monkeypatch):
    meeting, compiled = threading.Barrier(2, timeout=60), compilation._compiled

    def when_two_are_under_way(*arguments):
        meeting.wait()
        return compiled(*arguments)

    monkeypatch.setattr(compilation, "_compiled", when_two_are_under_way)
    monkeypatch.setitem(vars(sweep_module), "threads", lambda: 2)
    result = jg.sweep(shaped, GRID, 3)
    assert len(cold) == 4
    assert_is_each_point_alone(shaped, result)


def test_an_operation_that_cannot_be_rebuilt_is_told_and_costs_only_time(cold, monkeypatch):
    monkeypatch.setattr(jaxprs, "_rebuilt", lambda equation, *_: equation.params["gone"])
    with pytest.warns(jg.JaxgmmWarning, match="cannot read.*compiles each point apart"):
        result = jg.sweep(nested, {"n": [20, 50]}, 3)
    assert len(cold) == 2
    assert_is_each_point_alone(nested, result)


def test_the_bar_says_when_the_sweep_compiles(cold, capsys):
    jg.sweep(shaped, GRID | {"name": ["min"]}, 3, progress=True)
    states = capsys.readouterr().err.strip().split("\r")
    assert states[0].startswith("compiling") and states[-1].startswith("100%")


def share(key, *, m):
    count = jax.random.randint(key, (), 0, 10)
    scanned = jax.lax.scan(lambda total, one: (total + one / m, None), 0.0, jnp.stack([count]))[0]
    return {"at_most": count / m <= 0.3, "rest": 1 - count / m <= 0.1, "floor": jnp.floor(scanned)}


@pytest.mark.simulates
def test_a_draw_on_a_boundary_depends_on_neither_the_grid_nor_the_length(cold):
    alone, among = (
        jg.sweep(share, {"m": m}, count) for m, count in [([10], 300), ([10, 20], 10**6)]
    )
    for name in ("at_most", "rest", "floor"):
        np.testing.assert_array_equal(among.draws(name)[0, :300], alone.draws(name)[0])
    assert len(cold) == 3


@pytest.mark.parametrize(
    ("ties", "output"),
    [
        (True, lambda count, x: count / 10 <= 0.3),
        (True, lambda count, x: (jnp.mean(x > 0) * 10).astype(int)),
        (True, lambda count, x: jax.lax.fori_loop(0, 3, lambda _, a: a + count / 10, 0.0) > 1),
        (True, lambda count, x: jax.lax.cond(x[0] > 0, lambda: 0.0, lambda: count * 0.1) > 0.3),
        (True, lambda count, x: jax.lax.while_loop(lambda a: a < 1, lambda a: a + count / 9, 0.0)),
        (False, lambda count, x: count / 10),
        (False, lambda count, x: count + 1.0 <= 3),
        (False, lambda count, x: stored(count + 1.0) <= 3),
        (False, lambda count, x: count / 10 + x[0] <= 0.3),
        (False, lambda count, x: jnp.log(count / 10) <= 0.3),
    ],
)
def test_what_may_tie(ties, output):
    def experiment(key):
        return output(jax.random.randint(key, (), 0, 10), jax.random.normal(key, (10,)))

    assert may_tie(Reading(jax.jit(experiment).trace(jax.random.PRNGKey(0)))) == ties
