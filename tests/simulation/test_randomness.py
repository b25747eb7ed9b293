"""Frozen draws, reused keys and ignored keys are refused, and sound experiments are not."""

import random
import threading
import time
from functools import partial
from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import lax
from jax.random import clone, fold_in, normal, split, uniform
from numpy.random import default_rng

import jaxgmm as jg
from jaxgmm.simulation.experiment.study import Streams, Study
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.randomness import check_randomness

DESIGN = jg.designs.LinearIV(20, [0.5, 0.2], errors="t")
GAUSSIAN = jg.designs.LinearIV(20, [0.5, 0.2])
RNG = default_rng(0)
SETTINGS = ModuleType("settings")
SETTINGS.streams = {"noise": [default_rng(1)]}


def check(function):
    """Check an experiment whose outputs are a function's. Nothing is compiled."""

    def experiment(key):
        return {f"x{j}": leaf for j, leaf in enumerate(jax.tree.leaves(function(key)))}

    job = Job(Study(experiment, Streams.checked(0, False, "float64")), None, 9, [{}])
    check_randomness(job)
    return job


def is_accepted(function):
    return bool(check(function).output_names())


def cases(**functions):
    return pytest.mark.parametrize("function", functions.values(), ids=list(functions))


def holding(generator, draw):
    return lambda: draw(generator)


class Noise:
    shared = np.random.RandomState(0)

    def __call__(self):
        return self.shared.rand()


@cases(
    numpy_global=lambda: np.random.normal(size=3),
    numpy_bound_method=partial(np.random.rand, 2),
    numpy_reseeded_by_chance=lambda: np.random.seed() or np.random.rand(),
    scipy_global=lambda: scipy.stats.norm.rvs(),
    python_global=lambda: random.gauss(0, 1),
    one_coin=lambda: random.choice([0, 1]),
    global_generator=lambda: RNG.normal(),
    spawned=lambda: RNG.spawn(1)[0].normal(),
    enclosed=holding(default_rng(0), lambda rng: rng.integers(2)),
    random_state=holding(np.random.RandomState(0), lambda rng: rng.normal()),
    python_instance=holding(random.Random(0), lambda rng: rng.random()),
    attribute=holding(SimpleNamespace(rng=default_rng(0)), lambda own: own.rng.normal()),
    class_attribute=Noise(),
    in_a_module=lambda: SETTINGS.streams["noise"][0].normal(),
    under_jit=jax.jit(lambda: RNG.normal()),
    unseeded=lambda: default_rng().normal(),
    shuffled_in_place=holding(np.arange(50.0), lambda z: np.random.shuffle(z) or jnp.sin(z)),
    clock=lambda: default_rng(time.perf_counter_ns()).normal(),
    unseeded_random_state=lambda: np.random.RandomState().normal(),
    unseeded_bits=jax.jit(lambda: np.random.Generator(np.random.Philox()).normal()),
    unseeded_python=lambda: random.Random().random(),
    system=lambda: random.SystemRandom().random(),
)
def test_host_draws_are_frozen(function):
    with pytest.raises(jg.InputError, match=r"frozen.*jax\.random"):
        check(lambda key: normal(key) + function())


@cases(
    generator=lambda: default_rng(0).normal(),
    random_state=lambda: np.random.RandomState(0).normal(),
    python=lambda: random.Random(0).random(),
    numpy_global=lambda: np.random.seed(3) or np.random.normal(),
    python_global=lambda: random.seed(3) or random.random(),
    scipy=lambda: scipy.stats.norm.rvs(random_state=1),
    drawn_before=holding(RNG.normal(size=3), np.sum),
    unused_generator=lambda: float(RNG is None),
)
def test_a_fixed_design_is_deliberate(function):
    assert is_accepted(lambda key: normal(key) + function())


def test_a_frozen_draw_at_one_point_stops_a_sweep_before_anything_is_saved(tmp_path):
    def experiment(key, *, errors):
        return {"x": normal(key) + (RNG.standard_t(3) if errors == "t" else 0.0)}

    with pytest.raises(jg.InputError, match=r"at \{'errors': 't'\}"):
        jg.sweep(experiment, {"errors": ["normal", "t"]}, 3, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_another_thread_that_draws_is_no_fault_of_the_experiment():
    def experiment(key):
        other = threading.Thread(target=random.random)
        other.start()
        other.join()
        return normal(key)

    assert is_accepted(experiment)


def test_a_function_that_is_made_in_each_run_is_no_difference():
    def experiment(key):
        return jax.pure_callback(lambda x: x, jax.ShapeDtypeStruct((), float), normal(key))

    assert is_accepted(experiment)


def test_an_experiment_that_can_be_traced_only_once_still_runs():
    seeds = [0]
    assert is_accepted(lambda key: normal(key) + np.random.RandomState(seeds.pop()).normal())


def looped(body, start, xs=None, length=None):
    return lax.scan(body, start, xs, length)[1]


def advancing(key, _):
    key, own = split(key)
    return key, normal(own)


def until_large(key, next_key):
    def body(state):
        key, own = next_key(state[0])
        return key, normal(own)

    return lax.while_loop(lambda state: state[1] < 1, body, (key, 0.0))[1]


def either(key):
    choice, own = split(key)
    return lax.cond(uniform(choice) < 0.5, normal, uniform, own)


def folded(key, numbers):
    return jax.vmap(lambda i: normal(fold_in(key, i)))(numbers)


def simulated_moments(for_data, for_moments):
    def moments(theta, data):
        return data - theta - normal(for_moments, data.shape)

    return jg.GMM(moments, normal(for_data, (20, 1)), [0.0]).fit().params


def with_keys(count, function):
    return lambda key: function(split(key, count))


@cases(
    twice=lambda key: (normal(key, (5,)), normal(key, (5,))),
    two_laws=lambda key: normal(key) + jax.random.gamma(key, 2.0),
    binomials=lambda key: [jax.random.binomial(key, 9, 0.5) for _ in range(2)],
    split_twice=lambda key: normal(split(key)[0]) + normal(split(key)[1]),
    drawn_and_split=lambda key: normal(key) + normal(split(key)[1]),
    one_child=with_keys(3, lambda keys: normal(keys[2]) + normal(keys[-1])),
    same_fold=lambda key: normal(fold_in(key, 7)) + normal(fold_in(key, 7)),
    fold_that_is_a_child=lambda key: normal(split(key)[0]) + normal(fold_in(key, 0)),
    rows=lambda key: (DESIGN.rows(key), normal(key)),
    grams=lambda key: (GAUSSIAN.gram(key).zz, GAUSSIAN.gram(key).zz),
    rows_and_gram=lambda key: (GAUSSIAN.rows(key), GAUSSIAN.gram(key).zz),
    jit=lambda key: jax.jit(lambda own: normal(own))(key) + normal(key),
    returned_by_jit=lambda key: normal(jax.jit(lambda k: split(k)[0])(key)) + normal(key),
    remat=lambda key: jax.checkpoint(normal)(key) + normal(key),
    raw_words=lambda key: normal(jax.random.key_data(key)) + normal(key),
    scan_enclosing=lambda key: looped(lambda c, _: (c, normal(key)), 0, length=50),
    scan_carrying=lambda key: looped(lambda own, _: (own, normal(own)), key, length=2),
    scan_then_last=with_keys(50, lambda keys: lax.map(normal, keys) + normal(keys[-1])),
    scan_then_first_key=lambda key: looped(advancing, key, length=50) + normal(key),
    scan_same_fold=lambda key: lax.fori_loop(0, 9, lambda i, s: s + normal(fold_in(key, 1)), 0.0),
    two_scans=lambda key: [lax.map(lambda i: normal(fold_in(key, i)), jnp.arange(9)) for _ in "ab"],
    while_loop=lambda key: until_large(key, lambda own: (own, own)),
    two_copies=lambda key: [normal(own) for own in jnp.stack([key, key])],
    units_and_periods=lambda key: [folded(key, jnp.arange(count)) for count in (5, 8)],
    folds_and_a_child=lambda key: (folded(key, jnp.arange(5)), normal(split(key)[0])),
    fold_and_loop=lambda key: lax.fori_loop(
        0, 2, lambda i, _: normal(fold_in(key, i)), normal(fold_in(key, 1))
    ),
    child_of_a_clone=lambda key: [normal(own) for own in [split(clone(key))[0]] * 2],
    data_and_moments=lambda key: simulated_moments(key, key),
    vmap_twice=with_keys(4, lambda keys: jax.vmap(normal)(keys) + jax.vmap(uniform)(keys)),
    vmap_overlap=with_keys(4, lambda k: jax.vmap(normal)(k[:2]) + jax.vmap(normal)(k[1:3])),
    same_index=with_keys(
        4, lambda k: lax.fori_loop(0, 4, lambda i, s: s + normal(k[i]) + uniform(k[i]), 0.0)
    ),
    design_and_its_child=lambda key: (GAUSSIAN.gram(key).zz, normal(fold_in(key, 0))),
    branch_and_after=with_keys(
        2, lambda k: lax.cond(normal(k[0]) > 0, normal, uniform, k[1]) + normal(k[1])
    ),
)
def test_a_key_is_used_twice(function):
    with pytest.raises(jg.InputError, match=r"key twice.*jax\.random\.split"):
        check(function)


def samplers(key):
    own, r = iter(split(key, 12)), jax.random
    return [
        r.poisson(next(own), 20.0),
        r.binomial(next(own), 30, 0.4),
        r.beta(next(own), 2.0, 3.0),
        r.t(next(own), 5.0),
        r.permutation(next(own), 2000),
        r.choice(next(own), 5, (2,), replace=False, p=jnp.full(5, 0.2)),
        r.categorical(next(own), jnp.zeros(3)),
        r.multinomial(next(own), 5.0, jnp.full(2, 0.5)),
        r.ball(next(own), 2),
        r.orthogonal(next(own), 2),
    ]


@cases(
    children=lambda key: [normal(own) for own in split(key, 3)],
    table_of_children=lambda key: [normal(own) for row in split(key, (2, 2)).T for own in row],
    folds=lambda key: [normal(key), *(normal(fold_in(key, j)) for j in range(3))],
    folded_designs=lambda key: [GAUSSIAN.gram(fold_in(key, j)).zz for j in range(2)],
    drawn_fold=lambda key: normal(fold_in(key, jax.random.bits(key, dtype="uint32"))),
    cloned=lambda key: (DESIGN.rows(key), DESIGN.rows(clone(key))),
    simulated_moments=lambda key: simulated_moments(*split(key)),
    folds_apart=lambda key: [folded(key, first + jnp.arange(5)) for first in (0, 5)],
    rejection_in_a_vmap=lambda key: jax.vmap(partial(jax.random.t, key))(jnp.array([3.0, 5.0])),
    shared_in_a_vmap=lambda key: jax.vmap(lambda m: m + normal(key))(jnp.arange(3.0)),
    cloned_in_a_vmap=lambda key: jax.vmap(lambda m: m + normal(clone(key)))(jnp.arange(3.0)),
    raw_words=lambda key: [normal(own) for own in split(jax.random.key_data(key))],
    euler=jg.designs.Euler(20).rows,
    samplers=samplers,
    binomials=with_keys(2, jax.vmap(jax.jit(lambda key: jax.random.binomial(key, 9, 0.5)))),
    scan_carrying=lambda key: looped(advancing, key, length=50),
    scan_then_carry=lambda key: normal(lax.scan(advancing, key, length=50)[0]),
    scan_once=lambda key: looped(lambda c, _: (c, normal(key)), 0, length=1),
    scan_over_keys=with_keys(9, lambda keys: lax.map(normal, keys[1:]) + normal(keys[0])),
    scan_folding=lambda key: lax.fori_loop(0, 9, lambda i, s: s + normal(fold_in(key, i)), 0.0),
    scan_indexing=with_keys(9, lambda k: lax.fori_loop(0, 9, lambda i, s: s + normal(k[i]), 0.0)),
    scan_first_round=lambda key: lax.map(
        lambda i: lax.cond(i == 0, normal, lambda _: 0.0, key), jnp.arange(9)
    ),
    batched_map=with_keys(9, lambda keys: lax.map(normal, keys, batch_size=2)),
    while_loop=lambda key: until_large(key, split),
    vmap=with_keys(
        3, jax.vmap(lambda key: (GAUSSIAN.gram(key).zz, until_large(fold_in(key, 5), split)))
    ),
    vmap_folding=lambda key: jax.vmap(lambda i: normal(fold_in(key, i)))(jnp.arange(3)),
    vmap_indexing=with_keys(3, lambda keys: jax.vmap(lambda i: normal(keys[i]))(jnp.arange(3))),
    branches=either,
    branches_in_a_vmap=with_keys(3, jax.vmap(either)),
    known_branches_in_a_vmap=with_keys(
        2,
        lambda k: jax.vmap(lambda j, own: lax.switch(j, [normal, uniform], own))(jnp.arange(2), k),
    ),
    jacobian=lambda key: jax.jacfwd(jax.jit(lambda m: m * normal(key)))(jnp.ones(2)),
    gradient=lambda key: jax.grad(jax.checkpoint(lambda m: jnp.sin(m * normal(key))))(1.0),
    gradient_of_a_scan=lambda key: jax.grad(
        lambda m: jnp.sin(m * looped(advancing, key, length=5)).sum()
    )(1.0),
    fixed_design=lambda key: normal(key) + normal(jax.random.key(0)) + normal(jax.random.key(0)),
    constant_beside=lambda key: (normal(key), 1.0, jnp.arange(3)),
)
def test_sound_use_of_keys_is_accepted(function):
    assert is_accepted(function)


def test_reuse_is_told_with_its_point_and_its_lines():
    def experiment(key, *, n):
        u = normal(key, (n,))
        v = normal(key, (n,))
        return {"gap": abs(u - v).max()}

    line = experiment.__code__.co_firstlineno
    places = f"(test_randomness.py:{line + 1} and test_randomness.py:{line + 2})"
    with pytest.raises(jg.InputError) as caught:
        jg.sweep(experiment, {"n": [2, 3]}, 10)
    assert f"at {{'n': 2}} {places}" in str(caught.value)


DESIGNS = {
    "cross-products": jg.designs.LinearIV(20, [0.5, 0.2], controls=2, intercept=True),
    "rows": jg.designs.LinearIV(20, [0.5, 0.2], errors="t", controls=1, clusters=4),
    "nonlinear": jg.designs.Euler(20),
    "panel": jg.designs.Panel(20, 4, 0.5),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_jax_s_own_checker_accepts_a_design_and_sees_that_it_uses_its_key(name, float64):
    def trace(calls):
        def draws(key):
            for _ in range(calls):
                DESIGNS[name].model(key)

        with jax.debug_key_reuse(True):
            jax.jit(draws).trace(jax.eval_shape(jax.random.key, 0))

    trace(1)
    with pytest.raises(jax.errors.KeyReuseError):
        trace(2)


@cases(
    constant=lambda key: 1.0,
    own_seed=lambda key: normal(jax.random.key(0)),
    old_style_seed=lambda key: DESIGN.rows(jax.random.PRNGKey(0)),
    captured=lambda key, other=jax.random.key(1): normal(other),  # noqa: B008
    draw_thrown_away=lambda key: (normal(key), 2.0)[1],
    dropped_by_jit=jax.jit(lambda key: normal(jax.random.key(0))),
)
def test_the_key_is_ignored(function):
    with pytest.raises(jg.InputError, match="every replication repeats"):
        check(function)


def test_one_output_from_a_fixed_key_is_named():
    with pytest.warns(jg.JaxgmmWarning, match="behind 'x1' do not depend on the key"):
        check(jax.jit(lambda key: (normal(key), GAUSSIAN.gram(jax.random.key(0)).zz)))


def test_a_fixed_key_beside_data_from_numpy_is_named():
    def experiment(data):
        return {"first": data[0], "second": data[1], "fixed": normal(jax.random.key(0))}

    study = Study(experiment, Streams.checked(0, False, "float64"), lambda rng: (*rng.random(2),))
    with pytest.warns(jg.JaxgmmWarning, match="behind 'fixed' do not depend on the data"):
        check_randomness(Job(study, None, 9, [{}]))


def test_an_ignored_key_is_told_with_its_point_unless_there_is_one_replication():
    def experiment(key, *, how):
        return {"x": normal(key if how == "own" else jax.random.key(0))}

    with pytest.raises(jg.InputError, match=r"\{'how': 'fixed'\}"):
        jg.sweep(experiment, {"how": ["own", "fixed", "also fixed"]}, 5)
    assert jg.sweep(experiment, {"how": ["fixed"]}, 1).draws("x").shape == (1, 1)
