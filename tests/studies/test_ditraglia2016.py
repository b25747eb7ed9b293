import jax
import numpy as np
import pandas as pd
import pytest
from baselines.focused import numpy_selectors

from jaxgmm.cli import main
from jaxgmm.studies.ditraglia2016 import designs, risk

pytestmark = pytest.mark.simulates


@pytest.mark.slow
def test_the_limit_tables_agree_or_the_shortcut_explains_them(tmp_path):
    assert main(["reproduce", "ditraglia2016", "--tables", "1,2,F.1", "--out", str(tmp_path)]) == 0
    one, two, last = (pd.read_csv(tmp_path / f"ditraglia2016_table{t}.csv") for t in (1, 2, "F1"))
    assert set(one.verdict) == set(two.verdict) == {"agrees"}
    assert last.verdict.isin(["agrees", "explained"]).mean() > 0.9
    coverage = last[last.statistic == "coverage"]
    assert (coverage.value >= 100 * (1 - coverage.alpha)).all()
    assert round(last[last.statistic == "relative_width"].value.iloc[0]) == 134


@pytest.mark.slow
def test_the_selectors_match_plain_numpy(float64):
    keys = jax.random.split(jax.random.key(0), 300)
    data = jax.jit(jax.vmap(designs.choose_ivs(50, 0.3, 0.2).rows))(keys)
    ours = jax.jit(jax.vmap(risk.selectors))(data)
    for name, theirs in numpy_selectors(*map(np.asarray, (data.y, data.x[..., 0], data.z))).items():
        np.testing.assert_allclose(ours[name], theirs, 1e-8)
    rows = np.column_stack(
        [data.x.ravel(), data.z[..., 3].ravel(), (data.y - data.x[..., 0] / 2).ravel()]
    )
    np.testing.assert_allclose(
        np.cov(rows.T), [[1, 0.3, 0.5], [0.3, 1, 0.2], [0.5, 0.2, 1]], atol=0.04
    )


def test_the_application_needs_its_data(capsys):
    assert main(["reproduce", "ditraglia2016", "--tables", "12"]) == 2
    assert capsys.readouterr().err == "jaxgmm: For 12, you need --data.\n"
