import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm import kernels as k
from jaxgmm.kernels.diagnostics.critical_values import f_critical_value, weak_boundary


@pytest.mark.parametrize("weakness", ["tsls_bias", "tsls_size"])
def test_the_formulas_reproduce_the_simulated_table(weakness):
    for q in (3, 8, 30):
        exact = f_critical_value(q, weak_boundary(weakness, q, 0.1))
        assert exact == pytest.approx(k.stock_yogo(weakness, 0.1, q), rel=0.02)


@pytest.mark.parametrize("q", [3, 8, 31])
@pytest.mark.slow
def test_the_bias_and_size_at_the_boundary_match_a_simulation_of_the_limit(q):
    """The table above is itself simulated, and too coarse to catch a small slip in a formula."""
    rng = np.random.default_rng(0)
    first, rest = rng.normal(size=4_000_000), rng.chisquare(q - 1, 4_000_000)
    for weakness in ("tsls_bias", "tsls_size"):
        mu = np.sqrt(q * weak_boundary(weakness, q, 0.1))
        explained = (mu + first) ** 2 + rest
        error = ((mu + first) * first + rest) / explained  # the two errors are the same
        t = error * np.sqrt(explained) / (1 - error)
        draws = error if weakness == "tsls_bias" else np.abs(t) > 1.959964
        assert abs(draws.mean() - 0.1) < 4 * draws.std() / np.sqrt(draws.size)


def test_outside_the_table_a_value_is_computed_or_missing():
    assert k.stock_yogo("tsls_bias", 0.05, 8) == 20.25
    assert k.stock_yogo("tsls_bias", 0.1, 2) == pytest.approx(f_critical_value(2, np.log(10)))
    assert k.stock_yogo("tsls_size", 0.1, 31) == pytest.approx(88.5, abs=0.2)
    for arguments in [("tsls_bias", 0.1, 1), ("liml_size", 0.1, 31), ("tsls_size", 0.1, 5, 3)]:
        assert np.isnan(k.stock_yogo(*arguments))
    with pytest.raises(jg.InputError, match="threshold"):
        k.stock_yogo("tsls_size", 0.05, 3)


def test_effective_f_critical_values_match_the_published_ones_for_one_instrument():
    ours = k.effective_f_critical_value(1, 1, 1 / np.array([0.05, 0.1, 0.2, 0.3]))
    np.testing.assert_allclose(ours[:3], [37.418, 23.109, 15.062], rtol=0, atol=5e-4)
