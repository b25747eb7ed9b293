import pandas as pd
import pytest

from jaxgmm.cli import main
from jaxgmm.studies.comparison import compare

pytestmark = pytest.mark.simulates


@pytest.mark.slow
def test_every_cell_agrees(tmp_path, capsys):
    assert main(["reproduce", "hijs2007", "--out", str(tmp_path)]) == 0
    tables = [pd.read_csv(tmp_path / f"hijs2007_table{j}.csv") for j in range(1, 5)]
    assert [(table.verdict == "agrees").sum() for table in tables] == [52, 52, 16, 96]
    assert "96 of 96 cells agree" in capsys.readouterr().out


def test_a_wrong_or_missing_cell_differs():
    point = {"sample_size": 100, "r2": 0.5, "statistic": "coverage", "mc_se": 0.003}
    cells = [point | {"instruments": 1, "value": 0.91}, point | {"instruments": 2, "value": 0.92}]
    verdicts = compare("hijs2007_table2", cells, 10_000, 10_000).verdict
    assert list(verdicts[:3]) == ["agrees", "differs", "differs"]


def test_a_mistake_gets_one_line(capsys):
    assert main(["reproduce", "hijs2007", "--tables", "9"]) == 2
    assert capsys.readouterr().err == "jaxgmm: Unknown table '9': choose from 1, 2, 3, 4.\n"
