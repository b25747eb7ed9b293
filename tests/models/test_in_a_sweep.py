"""A verb gives the same result inside a sweep as outside it, on the same draws."""

from functools import partial
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.engine.traced import Effort
from jaxgmm.kernels.estimators.linear_fit import JACKKNIFED, LinearEstimator
from jaxgmm.simulation.experiment.study import Study

N = 120
COVARIANCES = {
    "homoskedastic": {},
    "robust": {"cov": "robust"},
    "cluster": {"cov": "cluster", "clusters": np.arange(N) % 40},
    "hac": {"cov": "hac"},
}
MOMENTS = ("robust", "cluster", "hac")  # the covariances of a nonlinear model
READINGS = ("p_value", "p_values", "std_errors", "width", "chosen", "weak", "empty", "estimate")


def generator(replication, seed=0):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication,)))


def numbers(result):
    """All the arrays of a result, and what is read from them, by name."""
    found = {jax.tree_util.keystr(at): leaf for at, leaf in jax.tree.leaves_with_path(result)}
    found |= {name: getattr(result, name) for name in READINGS if hasattr(type(result), name)}
    return {name: value for name, value in found.items() if value is not None and np.size(value)}


def assert_same_in_a_sweep(draw, verbs, replications=2, rtol=1e-6):
    """`verbs` goes from a data set to named results."""
    layouts = {}

    def experiment(data):
        results = verbs(data)
        layouts.update({name: jax.tree.structure(found) for name, found in results.items()})
        return {name: numbers(found) for name, found in results.items()}

    with pytest.warns(jg.JaxgmmWarning, match="outputs are NaN"):  # such as kappa, or padding
        swept = jg.sweep(
            lambda data: experiment(data) | {"nan": jnp.nan}, {}, replications, draw=draw
        )
    for r in range(replications):
        for name, found in verbs(draw(generator(r))).items():
            assert jax.tree.structure(found) == layouts[name], name
            for part, value in numbers(found).items():
                inside = swept.draws(f"{name}.{part}")[0, r]
                assert np.shape(inside) == np.shape(value), (name, part)
                if "gradient_norm" not in part and "steps" not in part:  # those are of the search
                    assert_allclose(inside, value, rtol, 1e-8, err_msg=f"{name}.{part}")


def linear_rows(rng, p=1):
    z, w, (u, *v) = rng.normal(size=(N, 3 + p)), rng.normal(size=N), rng.normal(size=(1 + p, N))
    u *= np.sqrt(0.5 + z[:, 0] ** 2 / 2)
    x = z @ np.vander([0.9, 0.5, 0.02, -0.01, 0.4][: 3 + p], p + 1)[:, :p] + np.transpose(v + u / 2)
    return {"y": x.sum(axis=1) + w + u, "x": x, "z": z, "w": w}


def linear(data, **settings):
    return jg.IV(data["y"], data["x"], data["z"], data["w"], **settings)


def share(options, cov, covariances=tuple(COVARIANCES)):
    """Compiling is slow, so each covariance gets every verb, but only its share of the options."""
    return options[covariances.index(cov) :: len(covariances)]


def linear_verbs(cov, data):
    model, region = linear(data, **COVARIANCES[cov]), ["x", "control1"]
    fit, chosen, focused = model.fit(), model.select("rmsc"), model.fmsc(["z2", "z3"])
    found = {
        "fit": (fit, fit.first_stage, fit.transform(lambda b: b[0] / b[1])),
        "rows": (fit.residuals, fit.fitted_values, fit.predict([1.0], [2.0]), fit.against(1.0)),
        "select": chosen,
        "after": chosen.model.fit().against(1.0),
        "fmsc": (focused.values, focused.chosen, focused.average().against(1.0)),
        "sensitivity": model.sensitivity(["z2", "z3"], bound=0.3),
        "diagnostics": model.diagnostics(suspect=[3]),
        "relevance": model.relevance(),
    }
    # The others need independent rows, and `remedies/test_every_route.py` sweeps them.
    for name in share([e for e in get_args(LinearEstimator) if e not in JACKKNIFED], cov):
        found[name] = model.fit(name, **{"k-class": {"kappa": 0.7}}.get(name, {}))
    for name in share(["bonferroni", "clr", "ar", "k", "wang-zivot", "wald"], cov):
        found[f"{name} test"] = model.test(1.1, name)
        found[f"{name} set"] = model.confidence_set(name, 0.9)
    for name in share(["downward-j", "ccic", "msc-rmsc"], cov):
        found[name] = model.select(name, top=1)
    found["with ccic"] = focused.select("bic-ccic").against(1.0)
    for name in share(["two-step", "one-step", "naive"], cov):
        found[f"{name} interval"] = focused.interval(name, draws=500)
    for name in share(["ar", "wald", "wald", "ar"], cov):
        found["region"] = model.confidence_region(name, 0.9, region).against([1.0, 1.0])
    return found


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.slow
def test_every_linear_verb_under_every_covariance(cov):
    assert_same_in_a_sweep(linear_rows, partial(linear_verbs, cov))


def euler_rows(rng, n=N, persistence=0.6):
    shocks = rng.normal(size=(2, n + 2))
    state = shocks[0] + persistence * np.roll(shocks[0], 1) + 0.3 * np.roll(shocks[0], 2)
    growth = np.exp(0.02 + 0.03 * state[2:])
    instruments = np.column_stack([np.ones(n), state[1:-1], state[:-2], shocks[1, 1:-1]])
    returns = growth**2 * np.exp(0.05 * shocks[1, 2:]) / 0.97
    return {"growth": growth, "returns": returns, "instruments": instruments}


def nonlinear(data, **settings):
    return jg.GMM(jg.designs.Euler.moments, data, [1.0, 1.0], **settings)


def nonlinear_verbs(cov, data):
    model, truth = nonlinear(data, **COVARIANCES[cov]), [0.97, 2.0]
    (own,) = share(
        [("cue", "k", "wald"), ("et", "clr", "wald"), ("iterated", "s", "s")], cov, MOMENTS
    )
    chosen, focused = model.select("rmsc", candidates="nested"), model.fmsc([3], 1)
    return {
        "fit": model.fit(own[0]),
        "test": model.test(truth, own[1]),
        "region": model.confidence_region(own[1]).against(truth),
        "set": model.confidence_set(own[2], 0.9, 1),
        "diagnostics": model.diagnostics(),
        "relevance": model.relevance(),
        "select": chosen,
        "fmsc": (focused.values, focused.estimate),
        "sensitivity": model.sensitivity([2, 3], 1, bound=0.3),
    }


@pytest.mark.parametrize("cov", MOMENTS)
@pytest.mark.slow
def test_every_nonlinear_verb_under_every_covariance(cov):
    assert_same_in_a_sweep(euler_rows, partial(nonlinear_verbs, cov), 1, rtol=1e-5)


LAYOUTS = {
    "two regressors": (partial(linear_rows, p=2), {"small_sample": True}),
    "two effects": (
        linear_rows,
        {
            "absorb": np.column_stack([np.arange(N) // 6, np.arange(N) % 7]),
            "weights": np.arange(N) % 5,
            "small_sample": True,
            **COVARIANCES["cluster"],
        },
    ),
    "a panel": (
        linear_rows,
        {"cov": "hac", "lags": 2, "time": np.arange(N) // 4, "absorb": np.arange(N) % 4}
        | {"entity": np.arange(N) % 4},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_settings_of_a_model_hold_in_a_sweep(layout):
    draw, settings = LAYOUTS[layout]

    def verbs(data):
        model = linear(data, **settings)
        fit = model.fit("liml")
        return {"fit": fit, "ends": fit.conf_int(0.9), "y": fit.fitted_values}

    assert_same_in_a_sweep(draw, verbs)


def test_clusters_weights_and_a_formula_may_come_with_the_draw():
    def draw(rng):
        data = linear_rows(rng)
        columns = {f"z{j}": column for j, column in enumerate(data.pop("z").T)}
        labels = {"g": 1000 + 7 * rng.integers(45, size=N), "weight": rng.integers(4, size=N) / 2}
        return data | columns | labels | {"x": data["x"][:, 0]}

    def verbs(data):
        formula = "y ~ w + [x ~ z0 + z1 + z0:w]"
        model = jg.IV.from_formula(formula, data, cov="cluster", clusters="g", weights="weight")
        fit = model.fit()
        assert fit.names == ("x", "w", "Intercept")
        return {"fit": (fit.params, fit.cov, fit.n, fit.clusters, fit.j_test.p_value)}

    assert_same_in_a_sweep(draw, verbs)


@pytest.fixture
def efforts(monkeypatch):
    """The efforts with which experiments are traced."""
    seen, replicate = [], Study.replicate

    def spy(study, point, effort, *rest, **options):
        seen.append(effort)
        return replicate(study, point, effort, *rest, **options)

    monkeypatch.setattr(Study, "replicate", spy)
    return seen


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("trouble", [False, True])
def test_only_a_sweep_with_ill_conditioned_draws_compiles_the_careful_pass(trouble, efforts):
    def draw(rng):
        data, kind = linear_rows(rng), rng.integers(3) * trouble
        data["w"] += 1e6 * (kind == 1)
        data["z"][:, 3] = data["z"][:, 1] if kind == 2 else data["z"][:, 3]
        return data

    def verbs(data):
        fit = linear(data).fit()
        return {"fit": (fit.params, fit.std_errors, fit.j_test)}

    assert_same_in_a_sweep(draw, verbs, 8)
    assert list(dict.fromkeys(efforts)) == [Effort.QUICK, Effort.CAREFUL][: 1 + trouble]


@pytest.mark.filterwarnings("ignore:.*(failed and are NaN|outputs are NaN)")
@pytest.mark.slow
def test_a_nonlinear_fit_restarts_in_a_sweep_as_in_a_batch(efforts):
    def draw(rng):
        return euler_rows(rng, 40, rng.uniform(0, 0.3))

    def experiment(data):
        fit = nonlinear(data).fit("cue")
        return {"params": fit.params, "objective": fit.objective, "status": fit.status}

    swept = jg.sweep(experiment, {}, 60, draw=draw)
    batch = jax.tree.map(lambda *a: np.stack(a), *(draw(generator(r)) for r in range(60)))
    fit = nonlinear(batch, batch_ndim=1).fit("cue")
    assert (swept.draws("status")[0] == fit.status).all()
    assert_allclose(swept.draws("params")[0], fit.params, 1e-5)
    with jax.enable_x64():
        once = np.asarray(jax.jit(jax.vmap(from_one_start))(batch))
    assert Effort.CAREFUL in efforts and (fit.objective < once - 0.01).any()


def from_one_start(data):
    moments = partial(jg.designs.Euler.moments, data=data)
    return jg.kernels.gmm_fit(moments, jnp.ones(2), "cue", differentiable=False).objective


def test_a_failure_is_a_status_with_its_reason_and_the_replay_agrees():
    def draw(rng):
        data, kind = linear_rows(rng), rng.integers(3)
        data["y"][0] = np.nan if kind == 1 else 0
        data["x"] *= kind != 2
        return data | {"kind": kind}

    def experiment(data):
        return {"2sls": linear(data).fit().against(1.0), "kind": data["kind"]}

    with pytest.warns(jg.JaxgmmWarning, match=r"are NaN \(NON_FINITE, RANK_DEFICIENT\)"):
        result = jg.sweep(experiment, {}, 30, draw=draw)
    kinds = result.draws("kind")[0]
    counts = result.performance().failures().set_index("reason")["count"].to_dict()
    assert counts == {"NON_FINITE": sum(kinds == 1), "RANK_DEFICIENT": sum(kinds == 2)}
    assert (np.isnan(result.draws("2sls.covered")[0]) == (kinds > 0)).all()
    assert np.isnan(result.replay(int(np.argmax(kinds == 1)))["2sls.error"])


def test_a_grid_may_hold_a_hypothesis_a_level_or_a_constant_of_an_estimator():
    data = linear_rows(generator(0))
    real = linear(data)

    def verbs(model, value):
        return {
            "p": model.test(value, "ar").p_value,
            "width": model.confidence_set("ar", value).width,
            "wald": model.fit("fuller", alpha=value).against(value, level=value)["width"],
            "real": real.test(value).rejects(value),
        }

    grid = {"value": [0.5, 0.9]}
    result = jg.sweep(lambda data, value: verbs(linear(data), value), grid, 1, draw=linear_rows)
    for j, value in enumerate(grid["value"]):
        for name, expected in verbs(real, value).items():
            assert_allclose(result.draws(name)[j, 0], expected, 1e-8, 1e-14)
