"""What `engine/jaxprs.py` takes for granted of JAX. A failure here means that JAX has changed."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from jaxgmm.engine import jaxprs
from jaxgmm.engine.jaxprs import Family, KeyUses, Outlines, captured_arrays, closure_converted

KEY = jax.ShapeDtypeStruct((), random.key(0).dtype)


def with_own_slope(a, n):
    times = jax.custom_jvp(lambda a: a * n)
    times.defjvp(lambda primals, changes: (times(*primals), changes[0]))
    return times(a)


def with_own_gradient(a, n):
    times = jax.custom_vjp(lambda a: a * n)
    times.defvjp(lambda a: (times(a), None), lambda _, change: (change,))
    return times(a)


# Each has n written in it, beside inputs of each role.
NESTINGS = {
    "top": lambda a, n: a * n + np.full(2, n),
    "jit": lambda a, n: jax.jit(lambda b: b + np.full(2, n))(a),
    "custom_jvp": with_own_slope,
    "custom_vjp": with_own_gradient,
    "cond": lambda a, n: lax.cond(a[0] > 0, lambda: a * n, lambda: a - n),
    "platform": lambda a, n: lax.platform_dependent(cpu=lambda: a * n, default=lambda: a - n),
    "while": lambda a, n: lax.while_loop(lambda b: b < n + a[0], lambda b: b + a[1] + n / 7, 0.0),
    "scan": lambda a, n: lax.scan(lambda b, x: (b / n + a, b * x), a, a, reverse=True)[1],
}


@pytest.mark.parametrize("nesting", NESTINGS)
def test_programs_that_differ_in_a_constant_become_one(nesting):
    function, a, outlines = NESTINGS[nesting], jnp.array([1.0, 2.0]), Outlines()
    traces = [jax.jit(lambda a, n=n: function(a, n)).trace(a) for n in (3.0, 20.0)]
    assert outlines.of(traces[0]) == outlines.of(traces[1])
    assert outlines.of(traces[0], exact=True) != outlines.of(traces[1], exact=True)
    family = Family(traces)
    found = jax.jit(lambda *given: family(*given))(family.constants[1], a)
    np.testing.assert_allclose(found[0], function(a, 20.0), rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, n: a**n,
        lambda a, n: a[:n].sum(),
        lambda a, n: lax.scan(lambda b, _: (b + 1, None), a, length=n)[0],
        lambda a, n: jax.checkpoint(lambda b: b * n)(a),
    ],
)
def test_any_other_difference_gives_another_outline(function):
    traces = [jax.jit(lambda a, n=n: function(a, n)).trace(np.ones(5)) for n in (3, 4)]
    assert len(set(map(Outlines().of, traces))) == 2


def test_captured_arrays_are_found_and_can_be_replaced():
    table, inner = np.arange(999.0), np.ones(998)
    converted, captured = closure_converted(lambda a: a * table, 1.0)
    np.testing.assert_array_equal(converted([-captured[0]], 2.0), -2 * table)
    traced = jax.jit(lambda a: (a * table, jax.jit(lambda b: b * inner)(a))).trace(1.0)
    assert sorted(map(len, captured_arrays(traced))) == [998, 999]


SAMPLERS = {
    "bits": random.bits,
    "normal": random.normal,
    "gamma": lambda key: random.gamma(key, 2.0),
    "chisquare": lambda key: random.chisquare(key, 2.0),
    "poisson": lambda key: random.poisson(key, 20.0),
    "binomial": lambda key: random.binomial(key, 30, 0.4),
    "randint": lambda key: random.randint(key, (), 0, 5),
    "permutation": lambda key: random.permutation(key, 9),
    "dirichlet": lambda key: random.dirichlet(key, jnp.ones(2)),
    "wald": lambda key: random.wald(key, 1.0),
    "geometric": lambda key: random.geometric(key, 0.3),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_uses_its_key_once(name):
    draw = SAMPLERS[name]
    once = KeyUses(jax.jit(lambda key: draw(key)).trace(KEY))
    assert once.reuse is None and once.outputs[0].drawn and once.outputs[0].keyed
    twice = KeyUses(jax.jit(lambda key: (draw(key), draw(key))).trace(KEY))
    assert twice.reuse[0].startswith("test_jaxprs.py:")


def test_no_other_module_reads_a_trace_or_imports_what_is_private():
    for path in Path(jaxprs.__file__).parents[1].rglob("*.py"):
        source = path.read_text("utf-8")
        assert not re.search(r"jax\._src|jax\.interpreters", source), path
        if path.name != "jaxprs.py":
            assert not re.search(r"\.eqns|\.primitive|\.consts|make_jaxpr", source), path
