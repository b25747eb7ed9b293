"""Verbs under `jit`, `vmap` and `grad`, and results as pytrees."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.models.linear.robust import RobustInference
from jaxgmm.results.fit import Fit


def central_difference(function, at, direction, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def test_results_leave_jit_and_vmap_as_those_of_one_data_set_and_of_a_batch(draw, float64):
    y, x, z = draw((3,))

    def verbs(*arrays):
        model = jg.IV(*arrays)
        return model.fit("liml"), model.confidence_set("ar"), model.select("ccic", top=2)

    one, mapped = jax.jit(verbs)(y[0], x[0], z[0]), jax.jit(jax.vmap(verbs))(y, x, z)
    assert type(one[0]) is Fit
    assert list(map(str, one)) == list(map(str, verbs(y[0], x[0], z[0])))
    assert list(map(str, mapped)) == list(map(str, verbs(y, x, z)))
    assert str(pickle.loads(pickle.dumps(one[0]))) == str(one[0])
    with pytest.raises(jg.InputError, match="`model` needs the model"):
        one[2].model  # noqa: B018


def test_a_batch_may_be_traced_and_share_some_arrays(draw, float64):
    y, x, z = draw((2, 3))
    fit = jax.jit(lambda y: jg.IV(y, x[:1], z[:, :1]).fit())(y)
    assert_allclose(fit.cov, jg.IV(y, x[:1], z[:, :1]).fit().cov, 1e-9)


def test_results_pass_into_jit_and_through_a_choice(draw, float64):
    y, x, z = draw()
    fits = jg.IV(y, x, z).fit(), jg.IV(-y, x, z).fit()
    chosen = jax.jit(lambda first, a, b: jax.lax.cond(first, lambda: a, lambda: b).against(0.0))
    assert_allclose(chosen(False, *fits)["error"], fits[1].params[0])


def smooth_parts(model):
    fit = model.fit("cue")
    parts = [fit.params[0], fit.std_errors[0], fit.j_test.p_value, fit.residuals[3]]
    parts += [model.fit("iterated").params[-1], model.confidence_set("ar").width]
    return jnp.array([*parts, model.test(1.0, "ar").p_value, model.confidence_set("clr").width])


@pytest.mark.parametrize(
    "settings",
    [
        {"cov": "robust", "small_sample": True},
        {"absorb": np.arange(80)[:, None] % [5, 7]},
    ],
)
@pytest.mark.slow
def test_gradients_are_those_of_the_concrete_verbs(settings, draw, float64):
    y, x, z = draw()
    direction = np.random.default_rng(1).normal(size=y.shape)

    def parts(y):
        return smooth_parts(jg.IV(y, x, z, **settings))

    slopes = jax.jit(jax.jacrev(parts))(y) @ direction
    assert_allclose(slopes, central_difference(parts, y, direction), 1e-5)


def test_the_gradient_of_2sls_in_y_is_its_linear_map(draw, float64):
    y, x, z = draw()
    fitted = (z := z - z.mean(axis=0)) @ np.linalg.lstsq(z, x[:, 0])[0]
    gradient = jax.jit(jax.grad(lambda y: jg.IV(y, x, z).fit().params[0]))(y)
    assert_allclose(gradient, fitted / (fitted @ fitted), atol=1e-12)


@pytest.mark.slow
def test_a_nonlinear_fit_and_its_tests_have_gradients_in_what_the_moments_capture(float64):
    data = jax.tree.map(np.asarray, jg.designs.Euler(150).rows(jax.random.key(0)))

    def parts(power):
        def moments(theta, data):
            return jg.designs.Euler.moments(theta, data | {"returns": data["returns"] ** power})

        model = jg.GMM(moments, data, [1.0, 1.0])
        return jnp.array([*model.fit().params, model.test(2.0, "s", 1).p_value])

    assert_allclose(jax.jit(jax.jacrev(parts))(1.0), central_difference(parts, 1.0, 1.0), 1e-4)


def _mean(theta, rows):
    return rows[:, None] - theta


IN_SINGLE_PRECISION = {
    "linear": lambda y, x, z, **dtype: jg.IV(y, x, z, **dtype).fit(),
    "nonlinear": lambda y, x, z, **dtype: jg.GMM(_mean, y, [0.0], **dtype).fit("one-step"),
    "panel": lambda y, x, z, **dtype: jg.DynamicPanel(y.reshape(20, 4), **dtype).fit("one-step"),
}


@pytest.mark.filterwarnings("error:.*dtype float64", "ignore:.*instruments")
@pytest.mark.parametrize("kind", IN_SINGLE_PRECISION)
def test_single_precision_must_be_asked_for(kind, draw):
    (y, x, z), fit = draw(), IN_SINGLE_PRECISION[kind]
    with pytest.raises(jg.InputError, match=r'traced in float32.*enable_x64.*dtype="float32"'):
        jax.eval_shape(lambda y: fit(y, x, z).params, y)
    traced = jax.jit(lambda y: fit(y, x, z, dtype="float32").transform(lambda b: b).params)(y)
    for params in (traced, fit(y, x, z, dtype="float32").params):
        assert_allclose(params, fit(y, x, z).params, 1e-4)


def test_a_region_has_no_projections_computed_until_they_are_read(draw, monkeypatch):
    monkeypatch.setattr(RobustInference, "confidence_set", lambda *_: pytest.fail("computed"))
    region = jg.IV(*draw(p=2)).confidence_region("ar")
    assert region.targets == ("x1", "x2")


def test_a_design_like_given_data_can_be_asked_for_single_precision(draw):
    design = jg.designs.like(jg.IV(*draw()))
    found = jax.eval_shape(lambda key: design.model(key, dtype="float32").fit(), jax.random.key(0))
    assert found.params.dtype == np.float32


@pytest.mark.parametrize(
    "verb",
    [
        lambda model, value: model.test(value, "ar").p_value,
        lambda model, value: model.test(value, "wald").p_value,
        lambda model, level: model.confidence_set("wald", level).width,
        lambda model, value: model.fit().transform(lambda b: b * value).std_errors,
        lambda model, value: model.confidence_region("wald").against(value)["covered"],
        lambda model, value: model.fmsc([3]).average(lambda v: jnp.exp(-value * v)).estimate,
        lambda model, value: model.fmsc([3]).interval("known-tau", tau=value).lower,
    ],
)
def test_a_traced_option_does_not_lower_a_model_s_precision(verb, draw):
    with pytest.raises(jg.InputError, match="traced in float32"):
        jax.eval_shape(lambda value: verb(jg.IV(*draw()), value), 0.9)
    asked = jax.eval_shape(lambda value: verb(jg.IV(*draw(), dtype="float32"), value), 0.9)
    assert asked.dtype == np.float32


def test_a_result_that_enters_jit_keeps_its_model_s_precision(draw):
    y, x, z = draw()
    fit = jg.IV(y, x, z, controls=2000.0 + np.arange(len(y)) % 3).fit()

    def error_in_2001(fit):  # float32 would lose most of its digits
        return fit.transform(lambda b: 2001 * b[1] + b[2]).std_errors

    with pytest.raises(jg.InputError, match="traced in float32"):
        jax.jit(error_in_2001)(fit)
    with jax.enable_x64():
        found = jax.jit(error_in_2001)(fit)
    weights = np.array([0, 2001, 1])
    assert_allclose(found, np.sqrt(weights @ fit.cov @ weights), 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, x, z: jg.IV(y, x, z, absorb=(y > 0) * 1), "`absorb` must be the same in every"),
        (lambda y, x, z: jg.IV(y, x, z, cov="hac", time=y), "`time` must be the same in every"),
        (lambda y, x, z: jg.IV(y, x, z).fmsc([3]).interval(level=y[0]), "`level` cannot be traced"),
        (lambda y, x, z: jg.IV(y, x, z).fit().to_frame(), "`to_frame` needs values"),
        (lambda y, x, z: jg.IV(y, x, z).confidence_set().pieces, "`pieces` needs values"),
        (lambda y, x, z: jg.IV.from_formula("log(y) ~ [x ~ x]", {"y": y}), "Compute it first"),
    ],
)
def test_what_cannot_be_traced_is_named(call, message, draw, float64):
    with pytest.raises(jg.InputError, match=message):
        jax.eval_shape(call, *draw())


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_the_verdict_on_weakness_is_the_same_in_a_trace(cov, weak, float64):
    arrays = weak()
    expected = jg.IV(*arrays, cov=cov).diagnostics()

    def yardstick(*arrays):
        found = jg.IV(*arrays, cov=cov).diagnostics()
        return found.weak, found._yardstick[1]

    verdicts, critical = jax.jit(yardstick)(*arrays)
    assert_allclose(critical, expected._yardstick[1], 1e-8)
    assert (verdicts == expected.weak).all() and 0 < verdicts.mean() < 1
