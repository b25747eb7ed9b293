import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from jaxgmm.cli import main

ROOT = Path(__file__).parent.parent
# tests/engine/test_readme.py runs the example of the first.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STUDIES, SELECTION = ROOT / "docs" / "studies.md", ROOT / "docs" / "selection.md"


def examples(page):
    """Its Python as one script, and its commands but those that install, test or benchmark."""
    code, shell = (
        "".join(re.findall(rf"```{kind}\n(.*?)```", page.read_text("utf-8"), re.S))
        for kind in ("python", "sh")
    )
    return code, [
        shlex.split(line)
        for line in shell.splitlines()
        if line.startswith(("jaxgmm ", "python -c"))
    ]


@pytest.mark.filterwarnings("ignore:Dropped 325")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.simulates] * (p.stem == "dynamic-panels"))
        for p in PAGES[1:]
        if any(examples(p)) and p not in (STUDIES, SELECTION)
    ],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_examples_run_and_print(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, commands = examples(page)
    exec(code, {"__name__": "example"})
    for program, *arguments in commands:
        if program == "python":
            exec(arguments[1], {})
        else:
            assert main(arguments) == 0
    assert capsys.readouterr().out


def scripts(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


def test_studies_are_short_and_need_no_kernel():
    (first,), others = scripts(ROOT / "README.md"), scripts(STUDIES)
    assert len(first.splitlines()) <= 15 and ".performance()" in first
    assert len(others) == 4 and all(len(script.splitlines()) <= 20 for script in others)
    assert "kernels" not in "".join([first, *others])


def study(number, *grid):
    """The performance in one of the four studies, by method and point."""
    scope = {}
    exec(scripts(STUDIES)[number], scope)
    return scope["result"].performance().to_frame().set_index(["method", *grid])


@pytest.mark.slow
@pytest.mark.simulates
def test_the_study_of_many_instruments_shows_what_it_says(capsys):
    table = study(0, "instruments", "concentration").xs(20, level="concentration")
    bias = table.median_bias
    assert bias["ols", 30] > bias["2sls", 30] > 3 * bias["2sls", 5] > 10 * abs(bias["liml", 30])
    assert table.coverage["liml", 30] < 0.9 < table.coverage["liml", 5]
    assert table.coverage["liml, many", 30] > 0.92
    assert capsys.readouterr().out.startswith(r"\begin{table}")


@pytest.mark.slow
def test_the_power_curve_shows_what_it_says():
    rejection = study(1, "beta").rejection.unstack("method")
    assert rejection.Wald[0.0] > 0.065 > rejection.AR[0.0] > 0.035
    assert rejection.Wald[0.6] > rejection.AR[0.6] > 0.4 and (rejection.loc[-0.6] > 0.8).all()


@pytest.mark.slow
def test_the_study_of_rmsc_covers_only_with_strong_instruments():
    table = study(2, "strength")
    assert (abs(table.coverage.xs(1.0, level="strength") - 0.95) < 0.025).all()
    assert table.range90["all", 0.01] > 5 * table.range90["all", 1.0]


@pytest.mark.filterwarnings("ignore:.*outputs are NaN")
@pytest.mark.slow
def test_the_study_of_cue_shows_what_it_says():
    table = study(3, "persistence")
    assert (abs(table.rejection["S test"] - 0.05) < 0.025).all()
    assert table.range90["CUE", 0.2] > 2 * table.range90["CUE", 0.6]


def printed_rows(page, start):
    """The numbers in each row of a page's tables that begins with a pattern."""
    rows = re.findall(rf"^\| (?:{start}) \|(.*)", page.read_text("utf-8"), re.M)
    return np.array([re.findall(r"[\d.]+", row) for row in rows], float)


@pytest.mark.filterwarnings("ignore:.*NONE_CHOSEN")
@pytest.mark.simulates
@pytest.mark.slow
def test_the_page_on_selection_has_the_figures_of_its_scripts():
    scope = {}
    exec("".join(scripts(SELECTION)), scope)
    table = scope["result"].performance().to_frame().set_index(["shape", "concentration", "method"])
    found = [
        table.loc[(shape, concentration, method), ["median_bias", "coverage"]]
        for shape in ("sparse", "dense")
        for concentration in (60, 240)
        for method in ("all", "rmsc", "donald-newey", "lasso")
    ]
    printed = printed_rows(SELECTION, "sparse|dense")[:, 1:]
    assert np.ravel(found) == pytest.approx(printed.ravel(), abs=0.0051)
    rates = scope["power"].performance().to_frame()
    rates = rates.pivot(index="relevant", columns=["beta", "method"], values="rejection")
    found = rates[[(beta, method) for beta in (0, -0.4) for method in ("clr", "selected-clr")]]
    assert found.to_numpy() == pytest.approx(printed_rows(SELECTION, r"\d+"), abs=0.0051)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [
                re.sub(r"[',]", "", heading).replace(" ", "-") for heading in headings
            ]
