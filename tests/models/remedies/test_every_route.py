"""Each remedy on a batch, in a sweep, under `grad`, and where it is not defined."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from tests.models.remedies import dense

pytestmark = pytest.mark.filterwarnings("ignore:UJIVE depends")


def fitted(estimator, errors="sandwich"):
    def numbers(model):
        fit = model.fit(estimator, errors=errors)
        return {"ends": fit.conf_int()[..., :2, :], "j": fit.j_test.p_value}

    return numbers


def inverted(method):
    def numbers(model):
        ends = model.confidence_set(method, 0.8).intervals[..., :2, :]
        return {"ends": ends, "p": model.test(0.8, method).p_value}

    return numbers


METHODS = {
    "many": ("homoskedastic", fitted("fuller", "many")),
    "cue": ("robust", fitted("cue", "many")),
    "hful": ("robust", fitted("hful")),
    "ujive": ("robust", fitted("ujive", "misspecified")),
    "jackknife-ar": ("robust", inverted("jackknife-ar")),
    "pretest": ("robust", lambda model: {"f": model.diagnostics(pretest=True).jackknife_f}),
    "hc3": ("robust", fitted("2sls", "hc3")),
    "cr2": ("cluster", fitted("2sls", "cr2")),
    "two-way": ("two-way", fitted("liml")),
    "wild-wald": ("cluster", inverted("wild-wald")),
    "wild-ar": ("cluster", inverted("wild-ar")),
    "windmeijer": ("cluster", fitted("two-step", "windmeijer")),
    "misspecified": ("robust", fitted("iterated", "misspecified")),
}


def members(count=3):
    """Data sets that share their weights, effects and clusters."""
    cases = [dense.case("absorbed", q=2, groups=15, seed=seed) for seed in range(count)]
    return [cases[0]._replace(**dict(zip(case._fields, case[:4], strict=False))) for case in cases]


def model_of(case, cov, columns=None):
    case = case if columns is None else dense.Case(*columns, *case[4:])
    if cov != "two-way":
        return case.model(jg, cov)
    return case.model(jg, "cluster", clusters=np.column_stack([case.clusters, np.arange(90) % 14]))


@pytest.mark.filterwarnings("ignore:.*outputs are NaN", "ignore:The two-way variance")
@pytest.mark.parametrize("name", METHODS)
def test_a_batch_and_a_sweep_give_what_each_data_set_does(name):
    (cov, numbers), cases = METHODS[name], members()
    alone = [numbers(model_of(case, cov)) for case in cases]
    columns = [np.stack(part) for part in zip(*(case[:4] for case in cases), strict=True)]
    columns[0] = np.vstack([columns[0], np.full(90, np.nan)])  # and a bad member
    columns[1:] = [np.concatenate([part, part[:1]]) for part in columns[1:]]
    with pytest.warns(jg.JaxgmmWarning, match="1 of 4 data sets failed"):
        together = numbers(model_of(cases[0], cov, columns))

    def experiment(key):
        member = jax.random.randint(key, (), 0, 3)
        drawn = [jnp.asarray(part)[member] for part in columns]
        return numbers(model_of(cases[0], cov, drawn)) | {"member": member}

    swept = jg.sweep(experiment, replications=8, progress=False)
    drawn = swept.draws("member")[0].astype(int)
    for key in alone[0]:
        expected = np.stack([found[key] for found in alone])
        assert np.isfinite(expected).any() and np.isnan(together[key][3]).all()
        assert_allclose(together[key][:3], expected, rtol=1e-7)
        assert_allclose(swept.draws(key)[0], expected[drawn], rtol=1e-7)


@pytest.mark.parametrize("name", ["many", "hful", "ujive", "jackknife-ar", "cr2", "windmeijer"])
def test_an_end_of_an_interval_has_its_derivative(name, float64):
    (cov, numbers), case = METHODS[name], dense.case(q=2, groups=15)

    def end(step):
        return numbers(case._replace(y=case.y + step * case.z[:, 0] ** 2).model(jg, cov))["ends"][
            0, 1
        ]

    assert_allclose(jax.jit(jax.grad(end))(0.0), (end(1e-5) - end(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "pretest"])
def test_units_change_nothing(name):
    (cov, numbers), case = METHODS[name], members(1)[0]
    scaled = case._replace(y=case.y * 1e5, x=case.x * 1e5, z=case.z @ [[1e-4, 1], [0, 1e3]] + 7)
    first, second = (numbers(model_of(c, cov)) for c in (case, scaled))
    assert_allclose(first["ends"][0], second["ends"][0], rtol=1e-6)


def test_the_chosen_instruments_of_a_batch_serve_every_remedy():
    cases = [dense.case(q=4, seed=seed) for seed in range(3)]
    columns = [np.stack(part) for part in zip(*(case[:4] for case in cases), strict=True)]
    for cov, names in {"robust": ["hful", "ujive", "jackknife-ar"], "cluster": ["wild-ar"]}.items():
        selection = model_of(cases[0], cov, columns).select(candidates=[["z2", "z3"], ["z1", "z4"]])
        for numbers in (METHODS[name][1] for name in names):
            chosen = [cases[1].y, cases[1].x, cases[1].z[:, selection.chosen[1]], cases[1].controls]
            expected = numbers(model_of(cases[0], cov, chosen))["ends"]
            assert_allclose(numbers(selection.model)["ends"][1], expected, rtol=1e-7)


def test_a_fit_keeps_its_errors_when_it_is_pickled_or_put_in_a_table():
    fit = dense.case().model(jg, "cluster").fit(errors="cr2")
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit) and "cr2 errors" in str(fit)
    assert "cluster, cr2" in str(jg.table([fit]))


@pytest.mark.parametrize(
    ("cov", "call", "message"),
    [
        ("robust", lambda m: m.fit(errors="hc4"), "Unknown errors 'hc4'"),
        ("cluster", lambda m: m.fit(errors="hc2"), 'cov="cluster".*Use errors="cr2"'),
        ("robust", lambda m: m.fit(errors="cr3"), 'cov="robust".*Use errors="hc3"'),
        ("two-way", lambda m: m.fit(errors="cr2"), "two-way clusters"),
        ("robust", lambda m: m.fit("liml", errors="hc2"), 'estimator "liml"'),
        ("homoskedastic", lambda m: m.fit(errors="many"), 'estimator "2sls"'),
        ("robust", lambda m: m.fit("liml", errors="many"), 'Use the estimator "hful"'),
        ("robust", lambda m: m.fit("cue", errors="windmeijer"), 'estimator "cue"'),
        ("homoskedastic", lambda m: m.fit("two-step", errors="windmeijer"), 'cov="homoskedastic"'),
        ("hac", lambda m: m.fit("two-step", errors="misspecified"), 'cov="hac"'),
        ("cluster", lambda m: m.fit("hful"), "'hful' leaves out one row"),
        ("hac", lambda m: m.fit("ujive"), "'ujive' leaves out one row"),
        ("robust", lambda m: m.fit("hlim", alpha=2), "`alpha` applies only"),
        ("cluster", lambda m: m.test(0, "jackknife-ar"), "leaves out one row"),
        ("cluster", lambda m: m.diagnostics(pretest=True), "leaves out one row"),
        ("robust", lambda m: m.test(0, "jackknife-ar", 1), "all the endogenous coefficients"),
        ("hac", lambda m: m.test(0, "wild-ar"), 'not defined for cov="hac"'),
        ("two-way", lambda m: m.confidence_set("wild-wald"), "two-way clusters"),
        ("cluster", lambda m: m.test(0, "wild-wald", estimator="liml"), "`estimator` applies"),
        ("cluster", lambda m: m.test(0, "wild-wald", errors="cr2"), "`errors` applies"),
        ("cluster", lambda m: m.test(0, "ar", seed=1), "apply only to"),
        ("cluster", lambda m: m.test(0, "wild-ar", draws=5), "at least 19"),
        ("cluster", lambda m: m.test(0, "wild-ar", signs="web"), "Did you mean 'webb'"),
        ("two-way", lambda m: m.fit("jive"), "'jive' is not defined for two-way"),
        ("two-way", lambda m: m.fit("el"), "'el' is not defined for two-way"),
        ("two-way", lambda m: m.fmsc("z1"), "Focused selection is not defined"),
        ("two-way", jg.bootstrap, "bootstrap is not defined"),
        ("two-way", jg.designs.like, "`like` is not defined"),
        ("robust", lambda m: jg.bootstrap(m, estimator="hful"), 'use kind="wild"'),
        ("robust", lambda m: jg.bootstrap(m, errors="hc2"), "`errors` does not apply"),
    ],
)
def test_what_is_not_defined_is_refused_by_name(cov, call, message):
    with pytest.raises(jg.InputError, match=message):
        call(model_of(dense.case(), cov))


def test_what_nonlinear_gmm_does_not_define_is_refused():
    def moments(theta, data):
        return data["z"] * (data["y"] - theta[0])[:, None]

    data = {
        "y": dense.case().y,
        "z": dense.case().z,
        "g": np.arange(90) % 9,
        "h": np.arange(90) // 9,
    }
    with pytest.raises(jg.InputError, match="Unknown errors 'hc2'"):
        jg.GMM(moments, data, [0]).fit(errors="hc2")
    with pytest.raises(jg.InputError, match='estimator "two-step"'):
        jg.GMM(moments, data, [0]).fit(errors="many")
    with pytest.raises(jg.InputError, match="'et' is not defined for two-way"):
        jg.GMM(moments, data, [0], "cluster", clusters=["g", "h"]).fit("et")


@pytest.mark.parametrize("name", ["many", "hful", "jackknife-ar", "wild-ar"])
def test_drawn_cross_products_say_that_rows_are_needed(name):
    model = jg.designs.LinearIV(50, [1.0, 1.0]).model(jax.random.key(0))
    with pytest.raises(jg.InputError, match="rows=True"):
        METHODS[name][1](model)
