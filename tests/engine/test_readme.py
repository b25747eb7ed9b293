"""The README's study and the demo's are the same work on every version of JAX."""

import re
from pathlib import Path

import demo
import pytest

import jaxgmm as jg

pytestmark = [pytest.mark.slow, pytest.mark.simulates]


def test_the_study_compiles_once_and_has_the_figures_of_jaxgmm_0_1(cold):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    script, printed = re.search(r"```python\n(.*?)```", readme, re.S)[1], []
    exec(script, {"print": printed.append})
    assert len(cold) == 1 and "after rmsc" in str(printed[0])
    coverage = printed[0].to_frame().groupby("method").coverage.mean()
    assert coverage.to_dict() == pytest.approx(
        {"2sls": 0.829975, "after rmsc": 0.80595, "clr": 0.941975, "liml": 0.91425}, abs=1e-9
    )


def test_the_demo_s_study_compiles_once_and_has_the_figures_of_jaxgmm_0_1(cold):
    means = jg.sweep(demo.experiment, replications=1_000_000).to_frame()["mean"]
    assert len(cold) == 1
    assert means.tolist() == pytest.approx([0.941986, 0.0123156185], abs=1e-9)
