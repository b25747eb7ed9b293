"""Every public kernel lowers for CUDA with no call back to the host. Nothing here runs on a GPU."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxgmm as jg
from jaxgmm import kernels as k

STATIC = {"stock_yogo", "effective_f_critical_value"}  # constants, computed on the host


def linear(data, key):
    sample, cov = k.prepare(data), k.Covariance("hac")
    gram, mask = k.cross_products(data, careful=True), jnp.array([True, True, False])
    on, fit = k.project(gram, mask), k.linear_fit(k.restrict(sample, mask), "two-step", cov)
    families = [
        k.all_subsets(3),
        k.nested_subsets(3),
        k.block_unions(3, [[0, 1]]),
        k.listed_subsets([[1, 1, 0]]),
    ]
    criteria = [
        k.rmsc(gram),
        k.ccic(gram),
        k.robust_rmsc(sample, cov),
        k.msc(gram),
        k.downward_j(gram),
    ]
    criteria += [k.narrow(k.projection_criterion(gram, lambda on: on.q), families[0], mask)]
    return (
        [k.search(criterion, families[j % 4]) for j, criterion in enumerate(criteria)],
        [f(on) for f in (k.ols, k.tsls, k.liml, k.fuller, k.b2sls, k.canonical_correlations)],
        [f(on) for f in (k.cragg_donald, k.concentration, k.partial_r2, k.hahn_hausman)],
        [f(sample, cov) for f in (k.relevance, k.first_stage_f, k.conditional_f, k.effective_f)],
        [f(sample, cov) for f in (k.kleibergen_paap, k.durbin_wu_hausman)],
        (k.k_class(on, 0.5), k.sargan(on, fit.params), k.c_test(sample, ~mask), k.entropy(fit.cov)),
        (
            k.wald_test(fit.estimate, 0),
            k.delta_method(fit.estimate, jnp.exp),
            k.candidate_masks(families[0]),
        ),
        (k.automatic_bandwidth(data.z, "parzen"), k.moment_covariance(data.z, cov)),
    )


def robust(data, key):
    sample = k.prepare(data)
    on, moments = sample.projection, k.linear_moments(sample, k.Covariance("robust"))
    return (
        [f(moments, 0.0) for f in (k.ar_test, k.k_test, k.clr_test, k.wang_zivot_test)],
        [f(on) for f in (k.k_set, k.clr_set, k.wang_zivot_set, k.bonferroni_set)],
        (k.bonferroni_test(on, 0.0), k.either(on.q > 1, k.ar_set(on), k.wald_interval(k.tsls(on)))),
    )


def focused(data, key):
    gram = k.cross_products(data)
    pair, focus = k.linear_focus(k.with_regressors(gram), [3]), k.linear_focus(gram, [1, 2])
    rules = [
        k.hausman_rule(pair),
        k.min_amse_average(pair),
        k.msc_rule(focus),
        k.downward_j_rule(focus),
    ]
    rules += [k.exponential_average(k.fmsc(focus)), k.average(k.fmsc(focus), jnp.exp)]
    parts = (focus.fitted, focus.moments, focus.jacobian, focus.psi[:1], focus.omega)
    return (
        [k.naive_interval(rule) for rule in rules],
        (k.one_step_interval(rules[0], key), k.known_tau_interval(rules[2], focus.tau, key)),
        (k.two_step_interval(k.fmsc(focus), key), k.sensitivity(focus, jnp.ones(2))),
        k.assemble_focus(*parts, [1, 2], focus.n, focus.status),
    )


def nonlinear(data, key):
    def moments(theta):
        return data.z * (data.y - data.x @ theta)[:, None]

    start, cov = jnp.zeros(1), k.Covariance("robust")

    def fit(mask):
        return k.gmm_fit(moments, start, "et", mask=mask)

    return (
        (
            k.gmm_test(moments, 0.0, start, "clr"),
            k.gmm_set(moments, start),
            k.wright_test(moments, start),
        ),
        (k.cu_objective(data.z), k.long_run_correlations(data.z, data.x, cov)),
        k.gmm_focus(moments, fit, [2], jnp.ones((1, 3), bool), jnp.exp, cov),
    )


GROUPS = [linear, robust, focused, nonlinear]


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.slow
def test_kernels_lower_for_cuda_in_single_precision(group):
    def program(key):
        return jax.tree.leaves(group(jg.designs.LinearIV(20, jnp.ones(3)).rows(key), key))

    exported = jax.export.export(jax.jit(program), platforms=["cuda"])(jax.random.key(0))
    text = exported.mlir_module()
    assert "callback" not in text and "lapack" not in text and "xf64>" not in text


def test_no_public_kernel_is_left_out():
    with open(__file__) as source:
        used = set(re.findall(r"\bk\.(\w+)", source.read()))
    assert {name for name in k.__all__ if name.islower()} - used == STATIC
