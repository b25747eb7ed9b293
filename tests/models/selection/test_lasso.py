import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm import kernels as k
from tests import reference
from tests.models.selection import plain


def draw(count=40, n=60, q=90, p=1, relevant=4, seed=0):
    """More instruments than rows, with neighbours correlated, from irrelevant to strong."""
    rng = np.random.default_rng(seed)
    z, u, c = (rng.normal(size=(count, n, width)) for width in (q, 1, 1))
    z += 0.7 * np.roll(z, 1, axis=-1) + c
    pi = rng.normal(size=(count, relevant, p)) * np.linspace(0, 2, count)[:, None, None]
    x = (
        z[..., :relevant] @ pi
        + c
        + (u + rng.normal(size=(count, n, p))) * (1 + abs(z[..., :1])) / 2
    )
    return x.sum(axis=-1) + (c + u)[..., 0], x, z, c


def net(y, x, z, c):
    return reference.partialled(y, x, z, np.column_stack([np.ones(len(y)), c]))


def one(data, j=-1):
    return [a[j] for a in data]


CLUSTERS = np.arange(60) // 2


@pytest.mark.parametrize(
    ("settings", "dependence"),
    [
        ({}, None),
        ({"cov": "cluster", "clusters": CLUSTERS}, np.equal.outer(CLUSTERS, CLUSTERS)),
        ({"cov": "hac", "lags": 2}, reference.dependence(k.Covariance("hac", bandwidth=3), 60)),
    ],
    ids=["rows", "cluster", "hac"],
)
def test_a_batch_is_the_plain_version_and_no_choice_is_a_status(settings, dependence):
    data = draw()
    with pytest.warns(jg.JaxgmmWarning, match="NONE_CHOSEN"):
        found = jg.IV(*data, **settings).select("lasso")
    for j in range(40):
        y, x, z = net(*one(data, j))
        chosen, penalty = plain.lasso(x[:, 0], z, dependence)
        assert_array_equal(found.chosen[j], chosen)
        if chosen.any():
            assert_allclose(found.value[j], penalty)
            assert_allclose(found.fit.params[j, :1], plain.tsls(y, x, z[:, chosen]))
        else:
            assert found.status[j] == found.fit.status[j] == jg.Status.NONE_CHOSEN
            assert np.isnan(found.fit.params[j]).all()
    assert {0, 1, 2, 3} <= set(found.chosen.sum(axis=1))
    assert len(str(found).splitlines()) < 40


def test_each_regressor_has_a_lasso_and_kept_instruments_bear_no_penalty():
    y, x, z, c = one(draw(p=2, relevant=6))
    found = jg.IV(y, x, z, c).select("lasso", keep=["z90", "z1"])
    _, x, z = net(y, x, z[:, 1:-1], np.column_stack([c, z[:, [0, -1]]]))
    first, second = (plain.lasso(own, z, regressors=2, controls=3)[0] for own in x.T)
    assert (first != second).any() and list(found.chosen) == [True, *(first | second), True]


def test_one_data_set_with_no_choice_is_an_error_unless_one_is_kept():
    model = jg.IV(*one(draw(), 0))
    with pytest.raises(jg.EstimationError, match="the lasso chose no instrument"):
        model.select("lasso")
    assert np.flatnonzero(model.select("lasso", keep="z7").chosen) == [6]


@pytest.mark.slow
def test_a_choice_that_needs_more_room_gets_it_in_a_batch_and_in_a_trace(float64):
    data = draw(4, 500, 60, relevant=45)
    data = [a[1:] for a in data]
    expected = np.array([plain.lasso(x[:, 0], z)[0] for _, x, z in map(net, *data)])
    assert expected.sum(axis=1).max() > 20
    found = jg.IV(*data).select("lasso")
    traced = jax.jit(jax.vmap(lambda *rows: jg.IV(*rows).select("lasso")))(*data)
    swept = jg.sweep(
        lambda rows: {"j": jg.IV(*rows).select("lasso").model.fit().j_test.statistic},
        replications=2,
        draw=lambda rng: [data[0][-1], data[1][-1] * rng.uniform(1, 2), *one(data)[2:]],
        progress=False,
    )
    assert_array_equal(found.chosen, expected)
    assert_array_equal(traced.chosen, expected)
    assert_allclose(traced.fit.params, found.fit.params)
    assert_allclose(swept.draws("j"), found.fit.j_test.statistic[-1])


def test_units_order_copies_and_sums_of_columns_do_not_mislead_it():
    y, x, z, c = one(draw())
    found = jg.IV(y, x, z, c).select("lasso")
    moved = jg.IV(y, 1e-7 * x, z[:, ::-1] * np.geomspace(1e-4, 1e4, 90) + 3, c).select("lasso")
    assert_array_equal(moved.chosen[::-1], found.chosen)
    # A control and a constant are not on offer. A copy is, but never beside its original.
    first = found.chosen.argmax()
    more = np.column_stack([z[:, :-1], z[:, first], c, 0 * c + 2])
    again = jg.IV(y, x, more, c).select("lasso")
    assert list(again.chosen) == [*found.chosen, False, False] and again.value == found.value
    # A sum of two columns is as much a candidate as they are, though the three are dependent.
    summed = np.column_stack([z[:, :4], z[:, :3] + z[:, 1:4], z[:, :3] - z[:, 1:4]])
    _, x_net, z_net = net(y, x, summed, c)
    chosen = jg.IV(y, x, summed, c).select("lasso").chosen
    assert_array_equal(chosen, plain.lasso(x_net[:, 0], z_net)[0])


def test_weights_scale_rows_and_absorbed_effects_count_as_lost_rows():
    y, x, z, c = one(draw())
    weights = np.arange(60) % 4 / 2
    root = np.sqrt(weights)[:, None]
    x_net, z_net = (reference.residual(a * root, np.hstack([root, c * root])) for a in (x, z))
    found = jg.IV(y, x, z, c, weights=weights).select("lasso")
    chosen, penalty = plain.lasso(x_net[:, 0], z_net, n=45)
    assert_array_equal(found.chosen, chosen)
    assert_allclose(found.value, penalty)
    data, dummies = [a[-12:] for a in draw(n=90)], np.eye(45)[np.arange(90) // 2]
    found = jg.IV(*data, absorb=np.arange(90) // 2).select("lasso", keep="z1")
    for j, (y, x, z, c) in enumerate(zip(*data, strict=True)):
        _, x, z = net(y, x, z[:, 1:], np.column_stack([c, z[:, 0], dummies]))
        assert_array_equal(found.chosen[j, 1:], plain.lasso(x[:, 0], z, controls=46)[0])


def test_many_controls_let_no_noise_in():
    data, pairs = [a[-20:] for a in draw(n=90)], np.arange(90) // 2
    dummies = np.broadcast_to(np.eye(45)[pairs, 1:], (20, 90, 44))
    absorbed = jg.IV(*data, absorb=pairs).select("lasso", keep="z1").chosen
    spelt_out = jg.IV(*data[:3], np.dstack([data[3], dummies])).select("lasso", keep="z1").chosen
    assert_array_equal(spelt_out, absorbed)
    assert spelt_out[:, 5:].sum(axis=1).mean() < 1


@pytest.mark.slow
def test_the_chosen_model_has_the_verbs_that_the_whole_one_refuses():
    data = [a[-3:] for a in draw()]
    whole, batch = jg.IV(*one(data), cov="robust"), jg.IV(*data, cov="robust").select("lasso").model
    for verb in (whole.fit, whole.diagnostics, whole.relevance, lambda: whole.test(1, "ar")):
        with pytest.raises(jg.EstimationError, match=r'more rows than.*select\("lasso"\)'):
            verb()
    found, (y, x, z, c) = whole.select("lasso"), one(data)
    small = jg.IV(y, x, z[:, found.chosen], c, cov="robust")
    for number in (
        lambda model: model.fit("liml").std_errors,
        lambda model: model.fit("hful").params,
        lambda model: model.confidence_set("ar").width,
        lambda model: model.test(0.5, "ar", "Intercept").p_value,
        lambda model: model.diagnostics().effective_f,
    ):
        assert_allclose(number(found.model), number(small))
        assert_allclose(number(batch)[-1], number(small))
    assert_allclose(batch.relevance().partial_r2[-1, found.chosen], small.relevance().partial_r2)


def test_bad_members_and_options_are_named():
    y, x, z, c = (a[-4:] for a in draw())
    z[0, 3, 80], x[1] = np.nan, c[1]
    with pytest.warns(jg.JaxgmmWarning, match="2 of 4 data sets failed"):
        found = jg.IV(y, x, z, c).select("lasso")
    assert list(found.status) == [jg.Status.NON_FINITE, jg.Status.RANK_DEFICIENT, 0, 0]
    model = jg.IV(y[-1], x[-1], z[-1])
    for options in ({"candidates": "nested"}, {"penalty": "aic"}, {"target": 0}, {"top": 0}):
        with pytest.raises(jg.InputError, match=next(iter(options))):
            model.select("lasso", **options)
    with pytest.raises(jg.InputError, match="rows=True"):
        jg.designs.LinearIV(50, [1.0, 0]).model(jax.random.key(0)).select("lasso")
    for wide in (model, jg.IV(y[-1], x[-1], z[-1, :, :58], c[-1])):
        with pytest.raises(jg.InputError, match="more rows than instruments and controls"):
            jg.bootstrap(wide, "select", "wild", criterion="lasso")


@pytest.mark.slow
def test_the_bootstrap_repeats_the_choice():
    model = jg.IV(*one(draw(n=120, q=130)))
    found, own = (
        jg.bootstrap(model, "select", criterion="lasso", replications=50),
        model.select("lasso"),
    )
    assert_allclose(found.params, own.fit.params)
    assert found.frequencies[own.chosen].min() > 0.3 > found.frequencies[~own.chosen].max()


def test_absorbed_effects_count_against_the_rows_that_wild_draws_need():
    groups = np.arange(60) // 3
    model = jg.IV(*one(draw(q=45)), cov="cluster", clusters=groups, absorb=groups)
    with pytest.raises(jg.InputError, match="more rows than instruments and controls"):
        jg.bootstrap(model, "select", "wild", 4, criterion="lasso")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
def test_copies_of_instruments_leave_room_for_wild_draws():
    y, x, z, _ = one(draw(q=6))
    few, copied = (
        jg.bootstrap(jg.IV(y, x, own), kind="wild", replications=8) for own in (z, np.tile(z, 10))
    )
    assert_allclose(copied.draws, few.draws)


@pytest.mark.slow
def test_a_resample_that_loses_a_category_has_no_coefficients_of_controls():
    y, x, z, c = one(draw(n=120, q=130))
    categories = np.eye(3)[np.minimum(np.arange(120), 2), 1:]  # the base has one row
    model = jg.IV(y, x, z, np.c_[c, categories])
    with pytest.warns(jg.JaxgmmWarning, match="outputs are NaN"):
        found = jg.bootstrap(model, "select", criterion="lasso", replications=20)
    lost = np.isnan(found.draws[:, 1:])
    assert np.isfinite(found.draws[:, 0]).all() and 0 < lost.mean() < 1
    assert_array_equal(lost.any(axis=1), lost.all(axis=1))


def test_eminent_domain_matches_hdm():
    """The data of Belloni, Chen, Chernozhukov and Hansen (2012). The choices are hdm 0.3.1's."""
    table = reference.external("eminent_domain.csv")
    z, controls = table.filter(regex=r"^z\d"), table.filter(regex=r"^x\d").drop(columns="x50")
    found = jg.IV(table.y, table.d, z, controls, cov="robust").select("lasso")
    assert list(z.columns[found.chosen]) == ["z24"]
    assert_allclose(found.value, 148.9805969, rtol=1e-9)
    assert_allclose([found.fit.params[0], found.fit.std_errors[0]], [0.01329772327, 0.01386727252])
    # With the controls on offer too, z37 is the first of three equal columns.
    both = z.join(controls)
    found = jg.IV(table.y, table.d, both).select("lasso")
    assert list(both.columns[found.chosen]) == ["z2", "z24", "z37", "x1"]
    fitted = found.fit.first_stage["d"].params @ np.r_[both.loc[:, found.chosen].T, [[1] * len(z)]]
    fit = jg.IV(table.y, table.d, fitted, controls, cov="robust").fit()
    assert_allclose([fit.params[0], fit.std_errors[0]], [0.01543042822, 0.01410552514])
