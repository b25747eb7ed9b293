"""Each workload of the comparison: its data, jaxgmm's call and the baselines."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from baselines import focused, linear, panel, remedies
from baselines.batched import batched
from scipy import special

import jaxgmm as jg
from jaxgmm import kernels as k
from jaxgmm.studies.ditraglia2016 import designs, risk


def close(theirs, ours):
    np.testing.assert_allclose(theirs, ours[:, : theirs.shape[1]], rtol=1e-8)


def nearly_all_close(theirs, ours):
    """For two runs of jaxgmm. Rounding may decide a near tie, or which optimum a solver finds."""
    same = np.isclose(theirs, ours, rtol=1e-5, atol=1e-8, equal_nan=True).mean(axis=0).min()
    assert same > 0.995, f"in one column, only {same:.2%} of the answers agree"


class Rival(NamedTuple):
    name: str
    function: Callable
    count: int  # of the data sets, to time it on
    check: Callable | None = close


class Workload(NamedTuple):
    title: str
    data: list
    ours: Callable
    rivals: list[Rival]
    is_released: bool = True  # whether the earlier release can run it


def later(module, name, **options):
    """A baseline that is imported on its first call, after our peak memory has been read."""
    return lambda *data: getattr(import_module(f"baselines.{module}"), name)(*data, **options)


def draw(count, q, n=100):
    rng = np.random.default_rng(0)
    z, (u, v) = rng.standard_normal((count, n, q)), rng.standard_normal((2, count, n))
    x = 0.8 * z[..., 0] + 0.5 * z[..., 1] + 0.5 * u + v
    return [x + u, x, z]


def as_in_a_sweep(function, count):
    """`function` at the keys of a sweep's replications."""
    with jax.enable_x64():
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(count))
        return jax.tree.map(np.array, jax.jit(jax.vmap(function))(keys))


class Swept:
    """An experiment's one output, as `ours`. Each sweep traces anew, which counts as compiling."""

    def __init__(self, experiment):
        self.experiment, self.compiling = experiment, 0

    def __call__(self, members, *_):
        result = jg.sweep(self.experiment, replications=len(members), progress=False)
        self.compiling = result.compile_seconds
        return result.draws("value")[0]


def _strong_pair(q):
    return np.append([0.8, 0.5], np.zeros(q - 2))


def drawn_search(q, count):
    design = jg.designs.LinearIV(100, _strong_pair(q), 0, 0.5)

    def experiment(key):
        gram = design.gram(key)
        best = k.search(k.rmsc(gram), k.all_subsets(q))
        return {"value": k.tsls(k.project(gram, best.chosen)).params}

    def judge(zz, zw, ww):
        chosen = linear.rmsc_choice(zz, zw, ww, 100)
        return linear.tsls(*linear.restricted(zz, zw, chosen), ww)[0][:, None]

    def baseline(members):
        one = partial(
            linear.draw_wishart, np.random.default_rng(0), n=100, pi=_strong_pair(q), rho=0.5
        )
        return linear.in_chunks(lambda part: judge(*one(len(part))), 2048, members)

    def check(theirs, ours):
        close(judge(*as_in_a_sweep(design.gram, len(ours))[:3]), ours)

    rivals = [Rival("batched NumPy", baseline, 8192, check)] if q <= 8 else []
    return Workload(f"Draw, RMSC and fit, q = {q}", [np.arange(count)], Swept(experiment), rivals)


def drawn_rows(count):
    design = jg.designs.LinearIV(100, _strong_pair(8), 0, 0.5)

    def experiment(key):
        fit = k.linear_fit(k.prepare(design.rows(key)), cov=k.Covariance("robust"))
        return {"value": jnp.stack([fit.estimate.params[0], fit.estimate.cov[0, 0]])}

    def baseline(members):
        one = partial(
            linear.draw_columns, np.random.default_rng(0), n=100, pi=_strong_pair(8), rho=0.5
        )
        return linear.in_chunks(lambda part: linear.robust_fit(one(len(part))), 64, members)

    def check(theirs, ours):
        rows = as_in_a_sweep(design.rows, len(ours))
        close(linear.robust_fit(np.dstack([rows.z, rows.x, rows.y]).mT), ours)

    rival = Rival("batched NumPy", baseline, 8192, check)
    return Workload("Draw rows, robust 2SLS", [np.arange(count)], Swept(experiment), [rival])


def tsls(count):
    def ours(*data):
        fit = jg.IV(*data).fit()
        return np.column_stack([fit.params[:, 0], fit.std_errors[:, 0]])

    rivals = [
        Rival("linearmodels", later("peers", "linearmodels_fit"), 100),
        Rival("ivmodels", later("peers", "ivmodels_fit"), 200),
        Rival("batched NumPy", linear.numpy_fit, count),
        Rival("one pass over the memory", linear.memory_pass, count, None),
    ]
    return Workload("2SLS", draw(count, 8), ours, rivals)


def rmsc(q, count):
    rivals = [Rival("threaded Numba", later("numba_tree", "numba_select"), count)]
    if q <= 12:  # beyond that, one round of it would take minutes
        size = 8192 if q == 8 else 512
        rivals.insert(0, Rival("batched NumPy", linear.numpy_select, size))
    return Workload(f"RMSC, q = {q}", draw(count, q), lambda *d: jg.IV(*d).select().chosen, rivals)


def robust(criterion, count):
    def ours(*data):
        return jg.IV(*data, cov="robust").select(criterion).chosen

    title = {"rmsc": "Robust RMSC", "msc": "Robust GMM-BIC"}[criterion]
    baseline = partial(linear.numpy_robust_select, criterion=criterion)
    return Workload(title, draw(count, 8), ours, [Rival("batched NumPy", baseline, 2048)])


def strategies(nested, count):
    n, pi, rho, sizes = 100, np.eye(8)[0] * 1.4, 0.5, np.arange(1, 9)
    design, family = (
        jg.designs.LinearIV(n, pi, 0, rho),
        k.nested_subsets if nested else k.all_subsets,
    )
    thresholds = k.stock_yogo("tsls_bias", 0.05, 8), k.stock_yogo("tsls_size", 0.1, 8)
    chi2, f = special.chdtri(1, 0.05), special.fdtri(sizes, n - sizes, 0.95)

    def accepts_zero(on):
        return (
            k.wald_test(k.tsls(on), jnp.zeros(1)).statistic <= chi2,
            k.ar_test(on, 0.0).statistic <= jnp.asarray(f)[on.q.astype(int) - 1],
            k.k_test(on, 0.0).statistic <= chi2,
        )

    def experiment(key):
        gram = design.gram(key)
        on, best = k.project(gram), k.search(k.rmsc(gram), family(8))
        full, chosen = accepts_zero(on), accepts_zero(k.project(gram, best.chosen))
        weak = [k.cragg_donald(on) < threshold for threshold in thresholds]
        pretested = [
            jnp.where(w, r, own[0]) for own in (full, chosen) for w in weak for r in full[1:]
        ]
        return {"value": jnp.stack([*full, *chosen, *pretested])}

    choose = linear.nested_choice if nested else linear.rmsc_choice
    judge = partial(linear.numpy_strategies, n=n, choose=choose, thresholds=thresholds)

    def baseline(members):
        rng, size = np.random.default_rng(0), 256 if nested else 2048
        return linear.in_chunks(
            lambda m: judge(*linear.draw_rows(rng, len(m), n, pi, rho)), size, members
        )

    def check(theirs, ours):
        """The same verdicts on the same cross-products, and the same rates from its own rows."""
        np.testing.assert_array_equal(judge(*as_in_a_sweep(design.gram, len(ours))[:3]), ours)
        assert abs(theirs.mean(axis=0) - ours.mean(axis=0)).max() < 2 / len(ours) ** 0.5

    title = f"14 strategies, {'nested' if nested else 'all'} subsets"
    rival = Rival("rows and batched NumPy", baseline, 8192, check)
    return Workload(title, [np.arange(count)], Swept(experiment), [rival])


def sets(method, count):
    def same_ends(theirs, ours):
        """Every end of theirs is one of ours. Their K search can miss a narrow piece."""
        for pieces, own in zip(theirs, ours, strict=True):
            ends = np.asarray(pieces, float).ravel()
            assert np.isnan(ends).all() == np.isnan(own).all()
            assert all(
                np.isclose(end, own, rtol=0, atol=1e-5).any() for end in ends[~np.isnan(ends)]
            )

    def ours(*data):
        return jg.IV(*data).confidence_set(method).intervals

    size = 500 if method == "ar" else 30
    rival = Rival("ivmodels", later("peers", "ivmodels_sets", method=method), size, same_ends)
    return Workload(f"{method.upper()} set", draw(count, 8), ours, [rival])


def _choose_ivs(count):
    design = designs.choose_ivs(100, 0.4, 0.2)
    rows = as_in_a_sweep(design.rows, count)
    return design, [rows.y, rows.x[..., 0], rows.z]


def selectors(count):
    def stacked(found, module):
        return module.stack([found[name] for name in sorted(found)], axis=-1)

    def member(*rows):
        return stacked(risk.selectors(k.Data(*rows)), jnp)

    baseline = partial(linear.in_chunks, lambda *d: stacked(focused.numpy_selectors(*d), np), 256)
    rival = Rival("batched NumPy", baseline, 20_000)
    return Workload("Nine focused selectors", _choose_ivs(count)[1], batched(member), [rival])


def intervals(count):
    normals, points = np.random.default_rng(0).standard_normal((4, 1000)), np.linspace(-1, 1, 100)
    design, data = _choose_ivs(count)

    def experiment(key):
        focus = k.linear_focus(k.prepare(design.rows(key)), [3], cov=k.Covariance("robust"))
        found = []
        for rule in (k.fmsc(focus), k.fmsc(focus, positive_part=True)):
            found += k.one_step_interval(rule, key, 0.95, normals, exact=False)[:2]
            found += k.two_step_interval(rule, key, 0.95, normals, points=points[:, None])[:2]
        return {"value": jnp.stack(found)}

    chunk = partial(focused.numpy_intervals, normals=normals, points=points)
    rival = Rival("batched NumPy", partial(linear.in_chunks, chunk, 4), 200)
    return Workload("One- and two-step intervals", data, Swept(experiment), [rival])


def cue(count):
    euler, names = jg.designs.Euler(200), ("growth", "returns", "instruments")
    rows = as_in_a_sweep(euler.rows, count)

    def ours(*data, estimator="cue"):
        model = jg.GMM(euler.moments, dict(zip(names, data[:3], strict=True)), [1, 1], batch_ndim=1)
        return model.fit(estimator).params

    data = [rows[name] for name in names]
    data.append(ours(*data, estimator="one-step"))  # the baselines' start, which they get free
    near = partial(np.testing.assert_allclose, atol=1e-3)
    rivals = [
        Rival("SciPy BFGS", later("nonlinear", "scipy_bfgs"), 100, near),
        Rival("statsmodels", later("nonlinear", "statsmodels_cue"), 50, near),
        Rival("vmapped optax L-BFGS", later("nonlinear", "optax_lbfgs"), 2048, near),
    ]
    return Workload("Nonlinear CUE", data, ours, rivals)


def hful(q, n, count):
    def ours(*data):
        fit = jg.IV(*data, cov="robust").fit("hful")
        return np.column_stack([fit.params[:, 0], fit.std_errors[:, 0], fit.j_test.statistic])

    rival = Rival("batched NumPy", remedies.numpy_hful, count)
    return Workload(f"HFUL, {n} rows and {q} instruments", draw(count, q, n), ours, [rival], False)


def wild_ar(count, q=3, n=400, groups=20):
    warnings.filterwarnings("ignore", "Only .* clusters")
    design = jg.designs.LinearIV(n, np.ones(q), clusters=groups, imbalance=2)
    from jaxgmm.kernels.inference.wild_signs import draw_signs  # the release lacks it

    with jax.enable_x64():  # the baseline gets our signs, so that the answers can be compared
        signs = draw_signs(jax.random.key(0), jnp.ones(groups), "rademacher", 999, q).values[0]
        signs = signs[:, :999]  # the rest is padding

    def ours(*data):
        test = jg.IV(*data, cov="cluster", clusters=design.labels).test(1.0, "wild-ar")
        return np.column_stack([test.statistic, test.p_value])

    baseline = partial(remedies.numpy_wild_ar, clusters=design.labels, signs=np.array(signs))
    title = f"Wild AR, {groups} clusters and 999 draws"
    return Workload(title, draw(count, q, n), ours, [Rival("batched NumPy", baseline, 2048)], False)


def lasso(count, q=200, n=150):
    """Five relevant instruments among correlated ones, with a concentration near 180."""
    rng = np.random.default_rng(0)
    z, (u, v) = rng.standard_normal((count, n, q)), rng.standard_normal((2, count, n))
    for j in range(1, q):
        z[..., j] = 0.5 * z[..., j - 1] + 0.75**0.5 * z[..., j]
    x = z[..., :5] @ np.full(5, 0.33) + 0.6 * u + 0.8 * v

    def ours(*data):
        found = jg.IV(*data).select("lasso")
        return np.column_stack([found.fit.params[:, 0], found.chosen])

    def same(theirs, ours):
        """Their solvers stop at a tolerance, which can decide a near tie."""
        assert np.isclose(theirs, ours, rtol=1e-6).all(axis=1).mean() > 0.97

    rivals = [
        Rival("hdmpy", later("lasso", "hdmpy_lasso"), 20, same),
        Rival("scikit-learn", later("lasso", "sklearn_lasso"), 300, same),
    ]
    return Workload(f"Lasso, {n} rows and {q} instruments", [x + u, x, z], ours, rivals, False)


def panels(count, units=100, periods=7):
    y = as_in_a_sweep(jg.designs.Panel(units, periods, 0.5).rows, count)["y"]

    def ours(y):
        fit = jg.DynamicPanel(y).fit()
        tests = fit.j_test, fit.serial_test(1), fit.serial_test(2)
        return np.column_stack([fit.params, fit.std_errors, *(test.statistic for test in tests)])

    rivals = [Rival("batched NumPy", panel.numpy_two_step, count)]
    if panel.has_plm():
        rivals.append(Rival("plm", panel.Plm(), 40))
    return Workload(f"Two-step GMM, {units} units in {periods} periods", [y], ours, rivals, False)


# How to build each, and its number of data sets.
WORKLOADS = {
    "sweep8": (partial(drawn_search, 8), 500_000),
    "sweep16": (partial(drawn_search, 16), 2048),
    "sweep-rows": (drawn_rows, 100_000),
    "2sls": (tsls, 100_000),
    **{
        f"rmsc{q}": (partial(rmsc, q), n)
        for q, n in {8: 100_000, 12: 8192, 16: 512, 20: 32}.items()
    },
    "robust-rmsc": (partial(robust, "rmsc"), 8192),
    "gmm-bic": (partial(robust, "msc"), 8192),
    "nested": (partial(strategies, True), 1_000_000),
    "all-subsets": (partial(strategies, False), 500_000),
    **{method: (partial(sets, method), 10_000) for method in ("ar", "k", "clr")},
    "selectors": (selectors, 50_000),
    "intervals": (intervals, 10_000),
    "cue": (cue, 10_000),
    "hful8": (partial(hful, 8, 100), 50_000),
    "hful20": (partial(hful, 20, 200), 10_000),
    "wild-ar": (wild_ar, 10_000),
    "lasso": (lasso, 4096),
    "panel": (panels, 10_000),
}
