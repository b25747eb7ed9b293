import pytest

from jaxgmm.cli import main
from jaxgmm.studies.comparison import compare
from tests.studies.tables import reproduce

pytestmark = pytest.mark.simulates


@pytest.mark.parametrize("tables", ["1,2,3,4"])
@pytest.mark.slow
def test_every_cell_agrees(tables, tmp_path, capsys):
    found = reproduce("hijs2007", tables, tmp_path)
    assert [(table.verdict == "agrees").sum() for table in found.values()] == [52, 52, 16, 96]
    assert "96 of 96 cells agree" in capsys.readouterr().out


def test_a_wrong_or_missing_cell_differs():
    point = {"sample_size": 100, "r2": 0.5, "statistic": "coverage", "mc_se": 0.003}
    cells = [point | {"instruments": 1, "value": 0.91}, point | {"instruments": 2, "value": 0.92}]
    verdicts = compare("hijs2007_table2", cells, 10_000, 10_000).verdict
    assert list(verdicts[:3]) == ["agrees", "differs", "differs"]


def test_a_mistake_gets_one_line(capsys):
    assert main(["reproduce", "hijs2007", "--tables", "9"]) == 2
    assert capsys.readouterr().err == "jaxgmm: Unknown table '9': choose from 1, 2, 3, 4.\n"
