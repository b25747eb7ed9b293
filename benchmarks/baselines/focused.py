"""DiTraglia's (2016) selectors and intervals in batched NumPy."""

from types import SimpleNamespace

import numpy as np
from scipy import special


def focus_parts(y, x, z):
    """Section 3.3 of DiTraglia (2016), with the last of four instruments suspect."""
    n = y.shape[1]
    zz, zx, zy = z.mT @ z, (x[:, None] @ z)[:, 0], (y[:, None] @ z)[:, 0]

    def covariance(b, q):
        f = z[..., :q] * (y - b[:, None] * x)[..., None]
        mean = (zy - b[:, None] * zx)[:, :q] / n
        return f.mT @ f / n - mean[:, :, None] * mean[:, None]

    def fit(q):
        pi = np.linalg.solve(zz[:, :q, :q], zx[:, :q, None])[..., 0]
        influence = n * pi / np.vecdot(pi, zx[:, :q])[:, None]
        b = np.vecdot(influence, zy[:, :q]) / n
        return b, influence, covariance(b, 4)

    (valid, k_valid, at_valid), (full, k_full, at_full) = fit(3), fit(4)
    own = at_valid[:, :3, :3]
    psi = np.column_stack([-zx[:, 3:] * k_valid / n, np.ones(len(y))])
    tau, gain = (zy[:, 3] - valid * zx[:, 3]) / np.sqrt(n), form(k_valid, own)
    # Where tau = 0 is rejected at 0.1%, the variances are taken at the valid estimate.
    rejected = tau**2 > special.chdtri(1, 0.001) * form(psi, at_valid)
    omega = np.where(rejected[:, None, None], at_valid, at_full)
    return SimpleNamespace(
        valid=valid, full=full, k_valid=k_valid, k_full=k_full, psi=psi, own=own, omega=omega,
        at_full=at_full, tau=tau, tau_variance=form(psi, omega), gain=gain - form(k_full, omega),
        zx=zx, zy=zy, covariance=covariance,
    )  # fmt: skip


def form(v, a):
    return np.vecdot(v, (a @ v[..., None])[..., 0])


def numpy_selectors(y, x, z):
    """The nine estimators of section 5.2."""
    n, at = y.shape[1], focus_parts(y, x, z)

    def j(q, omega):
        weighted = np.linalg.solve(omega, at.zx[:, :q, None])[..., 0]
        b = np.vecdot(weighted, at.zy[:, :q]) / np.vecdot(weighted, at.zx[:, :q])
        g = (at.zy - b[:, None] * at.zx)[:, :q]
        return np.vecdot(g, np.linalg.solve(at.covariance(b, q), g[..., None])[..., 0]) / n

    bias = at.k_full[:, 3] ** 2 * (at.tau**2 - at.tau_variance)
    j_valid, j_full = j(3, at.own), j(4, at.at_full)
    takes_all = {
        "FMSC": bias < at.gain,
        "posFMSC": np.maximum(bias, 0) < at.gain,
        "J90": j_full <= special.chdtri(3, 0.1),
        "J95": j_full <= special.chdtri(3, 0.05),
        "AIC": j_full - j_valid < 2,
        "BIC": j_full - j_valid < np.log(n),
        "HQ": j_full - j_valid < 2.01 * np.log(np.log(n)),
    }
    chosen = {name: np.where(full, at.full, at.valid) for name, full in takes_all.items()}
    return {"Valid": at.valid, "Full": at.full} | chosen


def numpy_intervals(y, x, z, normals, points):
    """The 95% one-step and two-step intervals after both forms of the FMSC, from (4, J) normals."""
    n, draws, at = y.shape[1], normals.shape[1], focus_parts(y, x, z)
    m = np.linalg.cholesky(at.omega) @ normals
    valid, full, noise = (v[:, None] @ m[:, : v.shape[1]] for v in (at.k_valid, at.k_full, at.psi))
    radius = np.sqrt(special.chdtri(1, 0.0125) * at.tau_variance)
    taus = (at.tau[:, None] + radius[:, None] * np.append(0, points))[..., None]
    slope, found = at.k_full[:, 3], []
    full, size = full + slope[:, None, None] * taus, np.abs(noise + taus)
    for positive_part in (False, True):
        cut = np.sqrt(np.maximum(at.tau_variance + at.gain / slope**2, 0))
        cut = np.where(positive_part & (at.gain <= 0), 0, cut)
        errors = np.where(size < cut[:, None, None], full, valid)
        estimate = np.where(np.abs(at.tau) < cut, at.full, at.valid)
        for part, tail in ((errors[:, :1], 0.025), (errors[:, 1:], 0.01875)):
            part.sort()  # NumPy's vectorised sort beats a partition at two ranks
            skipped = int(draws * tail + 1e-6)
            ends = part[..., -1 - skipped].max(1), part[..., skipped].min(1)
            found += [estimate - end / np.sqrt(n) for end in ends]
    return np.column_stack(found)
