from itertools import pairwise

import numpy as np
import pytest

from jaxgmm.simulation.summaries import BUCKETS, Tally

RNG = np.random.default_rng(0)
SAMPLES = {
    "normal": RNG.normal(size=200_000),
    "far from zero": 1e9 + RNG.exponential(size=200_000),
    "heavy tails": RNG.standard_cauchy(200_000) ** 3,
    "few values": RNG.choice([0, 1, np.inf, np.nan], 200_000, p=[0.3, 0.6, 0.095, 0.005]),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_merged_tallies_match_numpy_within_their_stated_error(name):
    draws = SAMPLES[name]
    cuts = [0, 7, 50_000, 120_001, draws.size]
    parts = [Tally.of(draws[a:b], a) for a, b in pairwise(cuts)]
    merged, whole = Tally.merged([parts[3], Tally.merged(parts[:3])]), Tally.of(draws)
    np.testing.assert_array_equal(merged.buckets, whole.buckets)
    np.testing.assert_array_equal(merged.failures, np.flatnonzero(np.isnan(draws))[:1000])
    found, good = merged.summary(), np.sort(draws[~np.isnan(draws)])
    assert merged.buckets.shape[1] <= BUCKETS and found["failed"] == draws.size - good.size
    exact = good[np.rint(np.array([0.05, 0.95]) * (good.size - 1)).astype(int)]
    error = found["quantile_error"]
    np.testing.assert_allclose(
        [found["q05"], found["q95"], found["median"]], [*exact, np.median(good)], 0, error
    )
    if name == "few values":
        assert error == 0 and found["mean"] == np.inf
        return
    assert error < 0.01 * (exact[1] - exact[0])
    np.testing.assert_allclose([found["mean"], found["sd"]], [good.mean(), good.std(ddof=1)], 1e-8)
    trimmed = np.sort(good**2)[:198_000].mean()
    assert found["trimmed_mse"] == pytest.approx(trimmed, 1e-3)
    assert Tally.of(draws, limit=None).summary()["trimmed_mse"] == pytest.approx(trimmed)
