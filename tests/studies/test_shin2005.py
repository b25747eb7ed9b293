import pytest

from tests.studies.tables import assert_agrees, reproduce

pytestmark = pytest.mark.simulates
SWEEPS = ["5.1,5.2,5.3,5.4", "5.5,5.6,5.7", "5.8,5.9,5.10", "5.11,5.12,5.13,5.14"]


@pytest.mark.parametrize("tables", SWEEPS)
@pytest.mark.slow
def test_every_cell_agrees(tables, tmp_path):
    for table in reproduce("shin2005", tables, tmp_path).values():
        assert_agrees(table)
