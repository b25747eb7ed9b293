import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg

LINEAR = jg.instrument_moments(lambda theta, data: data["y"] - data["x"] @ theta, "z")


def once_and_thrice(draw, nonlinear=False):
    """One model with a row in each cluster, and one in which that row stands three times."""
    y, x, z = draw(n=50)
    for rows in (np.arange(50), np.arange(150) // 3):
        options = {"cov": "cluster", "clusters": rows}
        if nonlinear:
            yield jg.GMM(LINEAR, {"y": y[rows] - 1, "x": x[rows], "z": z[rows]}, [1.0], **options)
        else:
            yield jg.IV(y[rows], x[rows], z[rows], **options)


@pytest.mark.parametrize(
    ("criterion", "nonlinear"),
    [
        ("rmsc", False),
        ("ccic", False),
        ("msc", False),
        pytest.param("rmsc", True, marks=pytest.mark.slow),
        pytest.param("msc", True, marks=pytest.mark.slow),
    ],
)
def test_repeating_rows_within_clusters_changes_no_selection(criterion, nonlinear, draw):
    once, thrice = (model.select(criterion) for model in once_and_thrice(draw, nonlinear))
    assert_array_equal(once.top_masks, thrice.top_masks)
    shift = np.log(3) if criterion == "rmsc" else 0  # V is the rows times the variance
    assert_allclose(once.top_values + shift, thrice.top_values, atol=1e-7)


def test_andrews_criterion_among_focused_candidates_counts_clusters(draw):
    once, thrice = (model.fmsc([2, 3]).select("bic") for model in once_and_thrice(draw))
    assert_allclose(once.values, thrice.values)


def test_a_penalty_that_is_not_positive_is_refused(draw):
    y, x, z = draw(n=100)
    with pytest.raises(jg.EstimationError, match="penalty is not positive"):
        jg.IV(y, x, z, cov="hac", lags=19).select("rmsc", "hq")
    few = np.stack([np.arange(100) % 7, np.arange(100) % 8])  # ln ln sqrt(G) is positive from 8
    batch = jg.IV(np.stack([y, y]), x[None], z[None], cov="cluster", clusters=few)
    with pytest.warns(jg.JaxgmmWarning, match="1 NO_PENALTY"):
        assert list(batch.select("rmsc", "hq").chosen.any(axis=1)) == [False, True]
