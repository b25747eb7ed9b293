import chex
import jax
import numpy as np
import pytest
from linearmodels.iv import IVLIML
from linearmodels.iv.covariance import kernel_optimal_bandwidth
from numpy.testing import assert_allclose

from jaxgmm import Status
from jaxgmm import kernels as k
from tests import reference

pytestmark = pytest.mark.usefixtures("float64")
ROBUST = k.Covariance("robust")


def fit(data, careful, estimator, **options):
    def run(data):
        return k.linear_fit(k.prepare(data, careful), estimator, ROBUST, **options)

    return jax.jit(run)(k.Data(*data))


def assert_is_iv(found, y, x, c, instruments):
    regressors, h = np.column_stack([x, c]), np.column_stack([instruments, c])
    bread = np.linalg.inv(h.T @ regressors)
    params = bread @ h.T @ y
    scores = h @ bread.T * (y - regressors @ params)[:, None]
    assert_allclose(found.params, params, rtol=1e-9)
    assert_allclose(found.cov, scores.T @ scores, rtol=1e-8)


@pytest.mark.parametrize("careful", [False, True])
def test_jive_and_one_step(careful):
    y, x, _, c = data = reference.draw(p=2)
    _, xs, zs = reference.partialled(*data)
    left_out = [
        zs[i] @ np.linalg.lstsq(np.delete(zs, i, 0), np.delete(xs, i, 0), rcond=None)[0]
        for i in range(len(y))
    ]
    assert_is_iv(fit(data, careful, "jive"), y, x, c, reference.residual(np.array(left_out), c))
    weight = np.diag(np.arange(1.0, 6)) + 0.3
    assert_is_iv(fit(data, careful, "one-step", weight=weight), y, x, c, zs @ weight @ zs.T @ xs)


def test_k_class_with_two_regressors():
    y, x, z, c = data = reference.draw(p=2)
    on = jax.jit(lambda d: k.project(k.cross_products(d)))(k.Data(*data))
    nagar = 68 / (68 - 5 + 3)
    cases = [
        (k.liml, {}),
        (k.fuller, {"fuller": 1}),
        (k.b2sls, {"kappa": nagar}),
        (k.ols, {"kappa": 0}),
    ]
    for kernel, options in cases:
        ours, peer = jax.jit(kernel)(on), IVLIML(y, c, x, z, **options).fit(cov_type="unadjusted")
        assert_allclose(ours.params, peer.params.iloc[2:], rtol=1e-9)
        assert_allclose(ours.cov, peer.cov.iloc[2:, 2:], rtol=1e-9)
    peer = IVLIML(y, c, x, z, kappa=nagar).fit()
    assert_allclose(np.diag(fit(data, False, "b2sls").cov), np.roll(np.diag(peer.cov), 2), 1e-9)


@pytest.mark.parametrize("kappa", [0.0, 0.5, 1.1])
def test_a_fixed_kappa_has_the_sandwich_of_its_own_instrument(kappa):
    y, x, z, c = data = reference.draw(p=2)
    instruments = x - kappa * reference.residual(x, np.hstack([z, c]))
    assert_is_iv(fit(data, True, "k-class", kappa=kappa), y, x, c, instruments)


@pytest.mark.parametrize("careful", [False, True])
def test_clustered_jive_leaves_out_the_cluster(careful):
    y, x, z, c = reference.draw(p=2)
    codes = np.arange(70) % 9

    @jax.jit
    def jive(z):
        sample = k.prepare(k.Data(y, x, z, c), careful)
        return k.linear_fit(sample, "jive", k.Covariance("cluster", codes, 9))

    _, xs, zs = reference.partialled(y, x, z, c)
    fitted = np.empty_like(xs)
    for own in codes == np.arange(9)[:, None]:
        fitted[own] = zs[own] @ np.linalg.lstsq(zs[~own], xs[~own])[0]
    h, regressors = np.hstack([reference.residual(fitted, c), c]), np.hstack([x, c])
    rows = np.linalg.solve(h.T @ regressors, h.T)
    scores = rows * (y - regressors @ rows @ y)
    found = jive(z)
    assert_allclose(found.params, rows @ y, rtol=1e-9)
    assert_allclose(found.cov, scores @ np.equal.outer(codes, codes) @ scores.T, rtol=1e-8)
    z[:, 0] = reference.residual((codes == 0) * z[:, 0], c * (codes == 0)[:, None])
    assert jive(z).status == Status.UNIT_LEVERAGE


def test_cluster_codes_may_count_from_one_and_otherwise_give_a_status():
    sample, codes = k.prepare(k.Data(*reference.draw())), np.arange(70) % 10

    @jax.jit
    def results(codes):
        cov = k.Covariance("cluster", codes, 10)
        found = k.linear_fit(sample, "2sls", cov), k.first_stage_f(sample, cov)
        return *found, k.ar_test(k.linear_moments(sample, cov), 1.0)

    chex.assert_trees_all_close(results(codes + 1)[1:], results(codes)[1:], rtol=1e-12)
    assert_allclose(results(codes + 1)[0].cov, results(codes)[0].cov, rtol=1e-12)
    for bad in (2 * codes, codes - 1):
        assert [part.status for part in results(bad)] == [Status.BAD_CLUSTERS] * 3


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_automatic_bandwidth(kernel):
    # The peer rounds the pilot lags up and we round down. At 100 rows they are exactly 4.
    rng = np.random.default_rng(0)
    f = np.cumsum(rng.normal(size=(108, 3)), axis=0)
    f = f[8:] - f[:-8]
    bandwidth = jax.jit(lambda f: k.automatic_bandwidth(f, kernel))
    assert np.ceil(bandwidth(f[:, :1])) == kernel_optimal_bandwidth(
        f[:, 0] - f[:, 0].mean(), kernel
    )
    assert_allclose(bandwidth(f @ rng.normal(size=(3, 3))), bandwidth(f))


def test_gradient_dtype_and_one_trace():
    y, x, z, c = reference.draw(q=3)

    def slope(z):
        return k.linear_fit(k.prepare(k.Data(y, x, z, c)), "two-step", ROBUST).params[0]

    step = 1e-6 * np.random.default_rng(1).normal(size=z.shape)
    both = jax.jit(jax.value_and_grad(chex.assert_max_traces(slope, n=1)))
    assert_allclose(2 * np.sum(both(z)[1] * step), both(z + step)[0] - both(z - step)[0], rtol=1e-6)
    single = [a.astype(np.float32) for a in (y, x, z, c)]
    assert fit(single, False, "2sls").cov.dtype == np.float32


def test_many_instruments_take_the_looped_elimination():
    data = reference.draw(q=20)
    found = jax.jit(lambda d: k.tsls(k.project(k.cross_products(d))))(k.Data(*data))
    assert_allclose(
        70 * found.cov, reference.variance(*reference.partialled(*data), k.Covariance())
    )
