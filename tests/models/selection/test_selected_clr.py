import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm import kernels as k
from tests import reference
from tests.models.selection import plain

N = 200
CLUSTERS = np.arange(N) // 2
COVARIANCES = {
    "homoskedastic": ({}, None),
    "robust": ({"cov": "robust"}, np.eye(N)),
    "cluster": ({"cov": "cluster", "clusters": CLUSTERS}, np.equal.outer(CLUSTERS, CLUSTERS)),
    "hac": ({"cov": "hac", "lags": 2}, reference.dependence(k.Covariance("hac", bandwidth=3), N)),
}


def draw(count=24, q=6, p=1, strongest=0.7, seed=0):
    """Correlated instruments, of which few matter, from irrelevant to strong."""
    rng = np.random.default_rng(seed)
    z, u = rng.normal(size=(count, N, q)), rng.normal(size=(count, N))
    z += 0.5 * z[..., :1]
    pi = rng.normal(size=(count, q, p)) * (rng.random((count, q, 1)) < 0.3)
    x = z @ pi * np.linspace(0, strongest, count)[:, None, None]
    x += 0.7 * u[..., None] + rng.normal(size=x.shape)
    return x.sum(axis=-1) + u, x, z


@pytest.mark.parametrize(("cov", "p"), [*((cov, 1) for cov in COVARIANCES), ("homoskedastic", 2)])
def test_it_is_the_plain_version(cov, p):
    data, (settings, dependence) = draw(p=p), COVARIANCES[cov]
    value = [1.2, 0.9][:p]
    test = jg.IV(*data, **settings).test(value, "selected-clr")
    for j, rows in enumerate(zip(*data, strict=True)):
        net = reference.partialled(*rows, np.ones((N, 1)))
        ratio, p_value, chosen = plain.selected_clr(*net, 1, value, dependence)
        assert_array_equal(test.chosen[j], chosen)
        assert_allclose([test.statistic[j], test.p_value[j]], [ratio, p_value], 1e-6, 1e-9)
    assert len(set(test.chosen.sum(axis=1))) > 2


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_with_every_instrument_chosen_it_is_clr(cov, p):
    model = jg.IV(*draw(p=p), cov=cov, small_sample=True)
    test, clr = model.test(1.1, "selected-clr"), model.test(1.1, "clr")
    whole = test.chosen.all(axis=1)
    assert whole.any() and not np.isclose(test.p_value, clr.p_value)[~whole].all()
    assert_allclose(test.p_value[whole], clr.p_value[whole], rtol=1e-8)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_units_order_and_copies_of_columns_change_nothing(cov):
    y, x, z = (a[-5] for a in draw())
    model = jg.IV(y, x, z, cov=cov)
    other = np.column_stack([z[:, ::-1] * 10.0 ** np.arange(-3, 3) + 5, z[:, 0]])
    moved = jg.IV(1e4 * y + 3, 1e-3 * x, other, cov=cov)
    with pytest.warns(jg.JaxgmmWarning, match="Dropped 'z7'"):
        test = moved.test(1.1e7, "selected-clr")
    own = model.test(1.1, "selected-clr")
    assert not own.chosen.all() and list(test.chosen) == [*own.chosen[::-1], False]
    assert_allclose(test.p_value, own.p_value, rtol=1e-7)
    pieces = model.confidence_set("selected-clr").pieces
    assert_allclose(moved.confidence_set("selected-clr").pieces, 1e7 * pieces, rtol=1e-7)


def disagreements(model, points):
    """The set, and where it differs from the test: on a grid, and just beside each end."""
    found = model.confidence_set("selected-clr", 0.9)
    ends = np.nan_to_num(found.intervals, posinf=0, neginf=0).reshape(len(found.status), -1).T
    beside = [ends + side * 1e-7 * (1 + ends**2) for side in (-1, 1)]
    grid = 1 + np.tan(np.linspace(-1.5707, 1.5707, points))[:, None] + 0 * ends[0]
    values = np.concatenate([grid, *beside])
    accepted = model.confidence_region("selected-clr", 0.9).contains(values[..., None])
    return found, accepted != found.contains(values)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_a_value_is_in_the_set_when_the_test_accepts_it(cov):
    found, wrong = disagreements(jg.IV(*draw(), cov=cov), 200)
    pieces = (~np.isnan(found.intervals[..., 0])).sum(axis=1)
    assert not wrong.any() and pieces.max() > 2 and 0 < found.bounded.sum() < 24


@pytest.mark.slow
@pytest.mark.simulates
@pytest.mark.parametrize("strongest", [0.5, 30])
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_no_piece_is_missed(cov, strongest):
    _, wrong = disagreements(jg.IV(*draw(200, 8, strongest=strongest, seed=1), cov=cov), 2000)
    assert not wrong.any()


@pytest.mark.parametrize("method", ["k", "selected-clr"])
def test_a_set_holds_far_out_though_x_is_much_less_noisy_in_one_group(method):
    y, x, z = draw(40, q=4, strongest=0.3)
    group, u = np.arange(N)[:, None] % 2, y - x[..., 0]
    x = x / 100**group
    z = z * (group == np.arange(4) % 2) @ np.random.default_rng(1).normal(size=(4, 4))
    model = jg.IV(x[..., 0] + u, x, z, intercept=False, cov="robust")
    values = np.outer([-1, 1], np.geomspace(10, 1e4, 30)).reshape(-1, 1)
    accepted = model.confidence_region(method, 0.9).contains(values[..., None])
    assert_array_equal(model.confidence_set(method, 0.9).contains(values), accepted)
    assert 0 < accepted.mean() < 1


@pytest.mark.slow
def test_ends_have_their_derivatives_at_jumps_too(float64):
    y, x, z = draw()
    model = jg.IV(y, x, z)
    ends = model.confidence_set("selected-clr").intervals.reshape(len(y), -1)
    p_values = [
        model.test(np.nan_to_num(at, posinf=0, neginf=0), "selected-clr").p_value for at in ends.T
    ]
    jumps = np.isfinite(ends) & (abs(np.transpose(p_values) - 0.05) > 1e-3)
    j = jumps.any(axis=1).argmax()
    finite = np.flatnonzero(np.isfinite(ends[j]))
    assert 0 < jumps[j].sum() < finite.size

    def at(shift):
        own = jg.IV(y[j] + shift * z[j, :, 1], x[j], z[j])
        return own.confidence_set("selected-clr").intervals.ravel()[finite]

    slopes = jax.jit(jax.jacrev(at))(0.0)
    assert_allclose(slopes, (at(1e-6) - at(-1e-6)) / 2e-6, rtol=1e-4, atol=1e-6)


def test_it_is_refused_for_some_coefficients_and_a_bad_member_gets_a_status():
    y, x, z = draw(4, p=2)
    with pytest.raises(jg.InputError, match="all the endogenous coefficients together"):
        jg.IV(y, x, z).confidence_set("selected-clr", target="x1")
    y[1, 0] = np.nan
    model = jg.IV(y, x[..., 0], z)
    with pytest.warns(jg.JaxgmmWarning, match="1 NON_FINITE"):
        test, found = model.test(0, "selected-clr"), model.confidence_set("selected-clr")
    assert list(test.status) == list(found.status) == [0, jg.Status.NON_FINITE, 0, 0]
    assert not test.chosen[1].any() and np.isnan(found.width[1])


def rejections(shape, concentration, rho, n=400, beta=0.0, count=20_000, **settings):
    robust = {"heteroskedasticity": 0.5} if settings else {}

    def experiment(key, *, concentration):
        design = jg.designs.LinearIV(n, shape, beta, rho, concentration=concentration, **robust)
        model = design.model(key, **settings)
        return {
            "all": model.test(0.0, "clr").rejects(),
            "selected": model.test(0.0, "selected-clr").rejects(),
            "from x": model.select(candidates="nested").model.test(0.0, "clr").rejects(),
        }

    result = jg.sweep(experiment, {"concentration": concentration}, count, progress=False)
    return {name: result.draws(name).mean(axis=1) for name in ("all", "selected", "from x")}


@pytest.mark.slow
@pytest.mark.simulates
@pytest.mark.parametrize(
    ("q", "n", "settings"), [(16, 4000, {}), (8, 2000, {"cov": "robust"})], ids=["plain", "robust"]
)
def test_it_has_its_size_with_weak_and_strong_instruments(q, n, settings):
    found = rejections(jnp.eye(q)[0], [0.01, 8.0, 30.0, 1000.0], 0.9, n, **settings)
    assert (abs(found["selected"] - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 20_000)).all()
    assert found["from x"][0] > 0.08


@pytest.mark.slow
@pytest.mark.simulates
def test_it_gains_power_with_one_relevant_instrument_and_loses_little_with_many():
    sparse = rejections(jnp.eye(16)[0], [16.0], 0.5, beta=-0.5)
    dense = rejections(jnp.ones(16), [32.0], 0.1, beta=0.5)
    assert sparse["selected"] > sparse["all"] + 0.13 and dense["selected"] > dense["all"] - 0.02
