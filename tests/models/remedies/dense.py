"""The methods for many instruments, few clusters and estimated weights, with n-by-n matrices.

Nothing here is partialled out unless the method's definition says so. Weights scale the rows, and
absorbed effects are dummies.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats


class Case(NamedTuple):
    """One data set, with the arguments of `IV` that go with it."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    controls: np.ndarray
    weights: np.ndarray | None
    absorb: np.ndarray | None
    clusters: np.ndarray

    def model(self, jg, cov="robust", **settings):
        if cov == "cluster":
            settings.setdefault("clusters", self.clusters)
        given = {"weights": self.weights, "absorb": self.absorb, "cov": cov}
        return jg.IV(*self[:4], **given, **settings)

    @property
    def rows(self):
        return np.ones(len(self.y), bool) if self.weights is None else self.weights > 0

    def dense(self):
        """y, x, z, the controls, and the dummies of any absorbed effects."""
        n = len(self.y)
        root = np.ones(n) if self.weights is None else np.sqrt(self.weights)
        controls, effects = np.column_stack([self.controls, np.ones(n)]), np.zeros((n, 0))
        if self.absorb is not None:
            controls = self.controls
            effects = np.column_stack([dummies(labels) for labels in self.absorb.T])
        y, *rest = ((a.T * root).T[self.rows] for a in (*self[:3], controls, effects))
        return y, *rest[:-1], linalg.orth(rest[-1]) if rest[-1].size else rest[-1]


def dummies(labels):
    return np.equal.outer(labels, np.unique(labels)) * 1.0


def case(kind="plain", n=90, q=5, p=1, groups=9, seed=0):
    """Heteroskedastic, skewed errors and unequal clusters. One effect lies within those."""
    rng = np.random.default_rng(seed)
    clusters = np.sort(np.append(np.repeat(range(groups), 4), rng.choice(3, n - 4 * groups)))
    z, controls = rng.standard_t(6, size=(n, q)), rng.normal(size=(n, 2))
    u = (rng.exponential(size=n) - 1) * (1 + 0.5 * np.abs(z[:, 0]))
    u += 0.5 * rng.normal(size=groups)[clusters]
    x = z @ rng.uniform(0, 0.8, (q, p)) + controls[:, :1] + rng.normal(size=(n, p)) + u[:, None] / 2
    weights = absorb = None
    if kind != "plain":
        weights = rng.uniform(0.5, 2, n) * (np.arange(n) % 29 != 1)
    if kind == "absorbed":
        absorb = np.column_stack([clusters, np.arange(n) % 3])
    y = x.sum(1) + 0.3 * controls.sum(1) + u + 0.2
    return Case(y, x, z + controls[:, 1:], controls, weights, absorb, clusters)


def hat(*blocks):
    basis = linalg.orth(np.column_stack(blocks))
    return basis @ basis.T


def annihilator(*blocks):
    return np.eye(len(blocks[0])) - hat(*blocks)


def tsls(y, x, z, c, effects):
    """The coefficients, the projected regressors and the residuals."""
    regressors = np.column_stack([x, c, effects])
    projected = hat(z, c, effects) @ regressors
    params = np.linalg.solve(projected.T @ regressors, projected.T @ y)
    return params, projected, y - regressors @ params


def matrix_power(a, power):
    values, vectors = np.linalg.eigh(a)
    return vectors * np.where(values > 1e-10, np.maximum(values, 1e-10) ** power, 0) @ vectors.T


def leverage_adjusted(data, clusters, power):
    """The covariance of 2SLS with residuals times (I - H_gg) ** power, and Satterthwaite's df."""
    _, projected, e = tsls(*data)
    influence, rest = np.linalg.pinv(projected), annihilator(projected)
    parts = []
    for own in dummies(clusters).T == 1:
        parts.append(np.zeros_like(influence))
        parts[-1][:, own] = influence[:, own] @ matrix_power(rest[np.ix_(own, own)], power)
    scores = np.array(parts) @ e
    grams = [g @ rest @ g.T for g in np.swapaxes(parts, 0, 1)]
    return scores.T @ scores, np.array([np.trace(g) ** 2 / np.sum(g**2) for g in grams])


def hhn(y, x, z, c, effects, alpha=0):
    """LIML or Fuller, and Hansen, Hausman and Newey's covariance."""
    X, P = np.column_stack([x, c, effects]), hat(z, c, effects)
    (n, G), K, M = X.shape, np.trace(P), annihilator(z, c, effects)
    both = np.column_stack([y, X])
    least = linalg.eigh(both.T @ P @ both, both.T @ both)[0][0]
    kappa = 1 / (1 - least) - alpha / (n - K)
    params = np.linalg.solve(X.T @ (X - kappa * M @ X), X.T @ (y - kappa * M @ y))
    e = y - X @ params
    a, sigma2, tau, h = e @ P @ e / (e @ e), e @ e / (n - G), K / n, np.diag(P)
    tilde = X - np.outer(e, e @ X) / (e @ e)
    V, squares = M @ tilde, h @ h / K
    bekker = sigma2 * tilde.T @ ((1 - a) ** 2 * P + a**2 * M) @ tilde
    A = np.outer((h - tau) @ P @ X, e**2 @ V / n)
    B = K * (squares - tau) / (n * (1 - 2 * tau + squares * tau)) * (V.T * (e**2 - sigma2)) @ V
    bread = np.linalg.inv(X.T @ P @ X - a * X.T @ X)
    return params, bread @ (bekker + A + A.T + B) @ bread


def modified_cragg_donald(y, x, z, c, effects):
    net, M = annihilator(c, effects), annihilator(z, c, effects)
    e = y - np.column_stack([x, c, effects]) @ hhn(y, x, z, c, effects)[0]
    free, q, nu = np.diag(net), z.shape[1], np.trace(M)
    statistic = nu * (e @ (net - M) @ e) / (e @ M @ e)
    excess = (np.sum(e**4) / (e @ e / free.sum()) ** 2 - 3 * free @ free) / np.sum(free**4)
    delta = np.sum(np.diag(net - M - q / nu * M) ** 2) / q
    score = stats.norm.ppf(stats.chi2.cdf(statistic, q - x.shape[1]))
    return statistic, stats.norm.sf(score / np.sqrt(free.sum() / nu + delta * excess / 2))


def off_diagonal(a):
    return a - np.diag(np.diag(a))


def hful(y, x, z, c, effects, alpha=1):
    net, n = annihilator(c, effects), len(y) - effects.shape[1]
    y, x, P, share = net @ y, net @ x, off_diagonal(hat(net @ z)), n / len(y)
    both = np.column_stack([y, x])
    least = linalg.eigh(both.T @ P @ both, both.T @ both)[0][0]
    a = (least - alpha * (1 - least) / n) / (1 - alpha * (1 - least) / n)
    bread = np.linalg.inv(x.T @ P @ x - a * x.T @ x)
    beta = bread @ (x.T @ P @ y - a * x.T @ y)
    e = y - x @ beta
    tilde = x - np.outer(e, e @ x) / (e @ e)
    first, second = P @ tilde * e[:, None], tilde * e[:, None]
    return beta, bread @ (first.T @ first / share + second.T @ P**2 @ second / share**2) @ bread


def unbiased_form(P, net):
    """net (P - D) net, for the diagonal D that leaves it a zero diagonal."""
    form = net @ (P - np.diag(np.linalg.lstsq(net**2, np.diag(P), rcond=1e-10)[0])) @ net
    assert np.allclose(np.diag(form), 0)
    return form


def jackknife_j(y, x, z, c, effects, beta):
    net, q = annihilator(c, effects), np.linalg.matrix_rank(annihilator(c, effects) @ z, 1e-8)
    e, P = net @ (y - x @ beta), hat(z, c, effects) - hat(c, effects)
    s, form = e**2 / np.diag(net), unbiased_form(P, net)
    scale = np.sum(form**2) / np.sum(off_diagonal(P) ** 2)
    return q + e @ form @ e / np.sqrt(scale * s @ off_diagonal(P) ** 2 @ s / q)


def without_leverage_one(*data):
    while (alone := np.diag(hat(*data[2:])) > 1 - 1e-9).any():
        data = [a[~alone] for a in data]
    return data


def ujive(*data):
    """The estimate, its robust and misspecified covariances, and the rows that were kept."""
    y, x, z, c, effects = without_leverage_one(*data)
    net, M = annihilator(c, effects), annihilator(z, c, effects)
    G = net - M - np.diag(np.diag(net - M) / np.diag(M)) @ M
    bread = np.linalg.inv((G @ x).T @ x)
    beta = bread @ (G @ x).T @ y
    plain = G @ x * (net @ (y - x @ beta))[:, None]
    whole = plain + M @ x * (G.T @ (y - x @ beta))[:, None]
    share = 1 - (np.linalg.matrix_rank(effects, 1e-8) if effects.size else 0) / len(y)
    return beta, *(bread @ s.T @ s @ bread.T / share for s in (plain, whole)), len(y)


def jackknife_statistic(v, z, c, effects):
    net, absorbed = annihilator(c, effects), np.sum(effects**2, axis=1)
    v, P = net @ v, hat(net @ z)
    free, s = 1 - np.diag(P) - absorbed, v * (v - P @ v)
    weights = off_diagonal(P**2 / (np.outer(free, free) + P**2))
    return (
        v
        @ unbiased_form(P, np.eye(len(v)) - effects @ effects.T)
        @ v
        / np.sqrt(2 * s @ weights @ s)
    )


def all_signs(groups, values=(1, -1)):
    return np.array(list(itertools.product(values, repeat=groups)), float)


def cluster_wald(y, x, z, c, effects, clusters):
    """Of the coefficients of x, by 2SLS: the estimate and its cluster covariance."""
    params, projected, e = tsls(y, x, z, c, effects)
    scores = (np.linalg.pinv(projected) * e @ dummies(clusters))[: x.shape[1]]
    return params[: x.shape[1]], scores @ scores.T


def wild_wald(data, clusters, value, signs):
    """The t statistic and its p-value, by refitting each draw."""
    y, x, z, c, effects = data

    def t(y, x):
        beta, variance = cluster_wald(y, x, z, c, effects, clusters)
        return (beta[0] - value) / variance[0, 0] ** 0.5

    u, exogenous = annihilator(c, effects) @ (y - value * x[:, 0]), np.column_stack([z, c, effects])
    fit = exogenous @ np.linalg.lstsq(np.column_stack([exogenous, u]), x[:, 0])[0][:-1]
    draws = [(fit + s * (x[:, 0] - fit), s * u) for s in signs @ dummies(clusters).T]
    gaps = np.array([t(value * new + errors, new[:, None]) for new, errors in draws]) - t(y, x)
    return t(y, x), 2 * min(np.mean(gaps > 1e-9), np.mean(gaps < -1e-9))


def wild_ar(data, clusters, value, signs):
    y, x, z, c, effects = data

    def statistic(u):
        gamma, variance = cluster_wald(u, z, z, c, effects, clusters)
        return gamma @ np.linalg.solve(variance, gamma)

    u = annihilator(c, effects) @ (y - x @ np.atleast_1d(value))
    draws = np.array([statistic(s * u) for s in signs @ dummies(clusters).T])
    return statistic(u), np.mean(draws > statistic(u) + 1e-9)


def slopes(function, at, step=1e-4):
    """The derivatives of a function, on a last axis, by five-point differences."""

    def along(direction):
        values = [np.asarray(function(at + j * step * direction)) for j in (-2, -1, 1, 2)]
        return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)

    return np.stack([along(direction) for direction in np.eye(len(at))], axis=-1)


def newey_windmeijer(moments, theta, dependence):
    """The CUE's covariance, from the numerical Hessian of its uncentred objective."""

    def objective(at):
        f = moments(at)
        return f.sum(0) @ np.linalg.solve(f.T @ dependence @ f, f.sum(0)) / 2

    f, bread = (
        moments(theta),
        np.linalg.inv(slopes(lambda a: slopes(objective, a, 1e-3), theta, 1e-3)),
    )
    weight = np.linalg.inv(f.T @ dependence @ f)
    D = np.einsum("n,nqp->qp", 1 - dependence @ f @ weight @ f.sum(0), slopes(moments, theta))
    return bread @ D.T @ weight @ D @ bread


def windmeijer(y, X, Z, first_weight, dependence):
    """Two-step GMM, and the covariance V2 + D V2 + V2 D' + D V1 D' of Windmeijer's paper."""

    def variance(theta):
        f = Z * (y - X @ theta)[:, None]
        return f.T @ dependence @ f

    def influence(weight):
        return np.linalg.solve(X.T @ Z @ weight @ Z.T @ X, X.T @ Z @ weight)

    def second(theta):
        return influence(np.linalg.inv(variance(theta))) @ Z.T @ y

    first = influence(first_weight) @ Z.T @ y
    V1 = influence(first_weight) @ variance(first) @ influence(first_weight).T
    V2, D = (
        np.linalg.inv(X.T @ Z @ np.linalg.solve(variance(first), Z.T @ X)),
        slopes(second, first),
    )
    return second(first), V2 + D @ V2 + V2 @ D.T + D @ V1 @ D.T


def infinitesimal_jackknife(estimate, clusters):
    """The sum of the squared derivatives of an estimate in the weight of each cluster."""
    member = dummies(clusters)
    scores = slopes(lambda weights: estimate(member @ weights), np.ones(member.shape[1]), 1e-3)
    return scores @ scores.T
