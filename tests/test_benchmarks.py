import subprocess
import sys

import compare
import devices
import pytest
from answers import census, specifications, study


@pytest.mark.parametrize("name", [name for name in compare.WORKLOADS if name != "sweep16"])
def test_the_baselines_give_the_same_answers(name):
    compare.quick(name)


@pytest.mark.filterwarnings("ignore:With many instruments")
def test_the_whole_pieces_of_work_agree_with_their_peers():
    models = specifications.specifications()[::11]
    ours, theirs = specifications.with_jaxgmm(models)(), specifications.with_peers(models)()
    assert ours == pytest.approx(theirs, rel=1e-7)
    frame = census.data(None, rows=5000)
    assert census.with_jaxgmm(frame)()[:2] == pytest.approx(census.with_linearmodels(frame)())
    assert study.with_jaxgmm(500) == pytest.approx(study.with_numpy(500), abs=0.08)


@pytest.mark.slow
def test_the_devices_stand_side_by_side():
    command = [sys.executable, devices.__file__, "2sls", "--scale", "0.01"]
    row = subprocess.check_output(command, text=True).splitlines()[-1]
    title, cpu, other, ratio = (cell.removesuffix(" µs") for cell in row[2:].split(" | ")[:4])
    assert title == "2SLS"
    assert float(ratio) == pytest.approx(float(cpu) / float(other), rel=0.02)
