"""After any edit, a user's function is run as it now is."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.engine import compilation, tracing
from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.chunks import aligned
from jaxgmm.engine.computation import Computation, shared
from jaxgmm.engine.tracing import UserFunction

HEADER = "import jax, jax.numpy as jnp, numpy as np\n"
RULE = "@jax.custom_jvp\ndef g(a): return a\ng.defjvp(lambda p, t: (p[0], C * t[0]))\nC = 1"
SLOPE = """
def slope(at):
    kind = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(lambda _: np.float32(C), kind, at, vmap_method="sequential")
"""
# The code before, the body of f(a), and the edit. Each edit doubles the value or the slope of f.
EDITS = {
    "a global": ("C = 1", "C * a", "C = 2"),
    "an array, in place": ("C = np.ones(2)", "C[:1] * a + 0 * (C @ C)", "C *= 2"),
    "a large array in a jitted helper": (
        "C = np.ones(999)\ng = jax.jit(lambda a: (C * a)[-1:])",
        "g(a)",
        "C[-1] = 2",
    ),
    "a slice": ("S = slice(0, 1)", "jnp.array([1.0, 2.0])[S] * a", "S = slice(1, 2)"),
    "a jitted helper": ("g = jax.jit(lambda a: a)", "g(a)", "g = jax.jit(lambda a: 2 * a)"),
    "a global of a jitted helper": ("C = 1\ng = jax.jit(lambda a: C * a)", "g(a)", "C = 2"),
    "a global of a loop's body": (
        "C = 1\ndef step(a, _): return C * a, None",
        "jax.lax.scan(step, a, length=1)[0]",
        "C = 2",
    ),
    "a set": ("S = {1}", "max(S) * a", "S.add(2)"),
    "a random key": (
        "K = jax.random.key(1)",
        "jax.random.key_data(K)[1] * a",
        "K = jax.random.key(2)",
    ),
    "a rule for the derivative": (RULE, "g(a)", "C = 2"),
    "a stop to the derivative, beside LAPACK": (
        "g = jax.lax.stop_gradient",
        "a + g(jnp.linalg.cholesky(jnp.eye(1) + 0 * a)[0] * a)",
        "g = lambda a: a",
    ),
    "a rule that has no derivative itself": (
        RULE.replace("C * t[0]", "slope(p[0]) * t[0]") + SLOPE,
        "g(a)",
        "C = 2",
    ),
    "a callback": (
        "C = 1\nKIND = jax.ShapeDtypeStruct((), np.float32)",
        "a * jax.pure_callback(lambda: np.float32(C), KIND)",
        "C = 2",
    ),
}


class Slope(Computation):
    function: UserFunction = shared()

    def __call__(self, a):
        return jax.jvp(self.function, (a,), (jnp.ones(1),))[1][0]


@pytest.fixture(autouse=True)
def slope_is_the_packages_own(monkeypatch):
    monkeypatch.setattr(Slope, "__module__", "jaxgmm.tests")  # so that it is found by its name


@pytest.mark.parametrize("way", ["in a computation", "in a batch", "in a sweep"])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_seen(edit, way):
    before, body, after = EDITS[edit]
    scope = {"__name__": "__main__"}
    exec(f"{HEADER}{before}\ndef f(a): return {body}", scope)
    named = Slope(UserFunction.of(scope["f"], np.ones(1)))

    def slope(a):
        return jax.jvp(scope["f"], (a,), (jnp.ones(1),))[1][0]

    def experiment(key):
        return {"slope": slope(jax.random.normal(key, (1,))), "x": jax.random.key_data(key)[0]}

    run = {
        "in a computation": lambda: run_batch(named, (np.ones(1),)),
        "in a batch": lambda: run_batch(slope, (np.ones((2, 1)),), (2,))[0],
        "in a sweep": lambda: jg.sweep(experiment, replications=1).draws("slope").item(),
    }[way]
    first = run()
    exec(after, scope)
    assert (first, run()) == (1, 2)


@pytest.mark.parametrize("way", ["in a computation", "in a sweep"])
def test_a_kept_program_does_not_follow_the_array_that_it_was_made_from(way):
    def total(array):
        helper = jax.jit(lambda a: (a * array).sum(keepdims=True))
        if way == "in a computation":
            return run_batch(Slope(UserFunction.of(helper, np.ones(1))), (np.ones(1),))
        result = jg.sweep(lambda key: {"a": helper(1 + 0 * jax.random.normal(key))}, None, 2)
        return result.draws("a")[0, 0, 0]

    first = aligned(np.ones, 200, np.dtype(float))  # which XLA reads where it lies
    assert total(first) == 200
    first *= 2
    assert total(np.ones(200)) == 200


def test_an_edit_to_a_rule_for_vmap_is_seen():
    scale, same = {}, jax.custom_batching.custom_vmap(lambda a: a)
    same.def_vmap(lambda size, batched, a: (scale["by"] * a, True))
    assert [run_batch(lambda a: same(a), (np.ones(2),), (2,))[0] for scale["by"] in (1, 2)] == [
        1,
        2,
    ]


def test_a_model_sees_an_edit_and_compiles_only_for_new_operations(compilations):
    values, settings = np.arange(1.0, 9.0)[:, None], {"shift": np.zeros(1), "power": 1}

    @jax.jit
    def helper(data):
        return data ** settings["power"]

    def moments(theta, data):
        return helper(data) + settings["shift"] - theta

    model = jg.GMM(moments, values, [0.0])
    assert model.fit("one-step").params == pytest.approx([4.5])
    count = len(compilations)
    settings["shift"] += 1
    assert model.fit("one-step").params == pytest.approx([5.5])
    again = jg.GMM(lambda theta, data: moments(theta, data), values + 1, [0.0])
    assert again.fit("one-step").params == pytest.approx([6.5]) and len(compilations) == count
    settings["power"] = 2
    assert model.fit("one-step").params == pytest.approx([26.5])
    settings["shift"] = np.zeros(2)
    with pytest.raises(jg.InputError, match=r"now have shape \(8, 2\)"):
        model.fit("one-step")


def test_functions_of_results_see_an_edit(draw):
    scale, model = {"by": 1.0}, jg.IV(*draw())
    scaled = jax.jit(lambda params: scale["by"] * params[0])
    weigh = jax.jit(lambda values: jnp.array([scale["by"], 1]) / (scale["by"] + 1) + 0 * values)
    fit, found = model.fit(), []
    for scale["by"] in (1.0, 3.0):
        focused = model.fmsc([3], scaled)
        found.append([fit.transform(scaled).params[0], focused.estimates[1]])
        assert focused.average(weigh).weights[1] == pytest.approx(1 / (scale["by"] + 1))
    np.testing.assert_allclose(found, np.outer([1, 3], [fit.params[0]] * 2))


def test_an_unchanged_function_is_not_lowered_again(monkeypatch):
    fit, scale = jg.IV(*np.random.default_rng(0).normal(size=(3, 30))).fit(), 2
    first = fit.transform(lambda b: scale * b[0]).params
    monkeypatch.setattr(tracing, "Reading", None)
    assert fit.transform(lambda b: scale * b[0]).params == first


def test_snapshots_do_not_pile_up_in_jax(monkeypatch):
    class Marker:
        """Stands for a trace: JAX keeps it for as long as that."""

    monkeypatch.setattr(compilation, "_MOST_BYTES", 5 * tracing._FUNCTION_BYTES)
    helper, alive = jax.jit(lambda a, marker: a, static_argnums=1), weakref.WeakSet()
    for _ in range(20):
        alive.add(marker := Marker())
        with tracing.Snapshot().active():
            helper.trace(np.ones(2), marker)
    gc.collect()
    assert 1 <= len(alive) <= 6
