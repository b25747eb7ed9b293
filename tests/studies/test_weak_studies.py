import pandas as pd
import pytest

from jaxgmm.cli import main

pytestmark = pytest.mark.simulates


def reproduce(study, folder, tables, replications=1000):
    options = ["--tables", tables, "--out", str(folder), "--replications", str(replications)]
    assert main(["reproduce", study, *options]) == 0
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


@pytest.mark.slow
def test_his2008_agrees_and_adds_what_the_paper_left_out(tmp_path):
    tables = reproduce("his2008", tmp_path, "1,2,3,4,5,6,7,8,clr,all-subsets", 2000)
    verdicts = pd.concat(tables.values()).verdict.value_counts()
    assert "differs" not in verdicts and verdicts["agrees"] > 2510
    widths = tables["his2008_table1"].query("statistic == 'median_width' and concentration == 50")
    by_strategy = widths[widths.rho == 0.9].groupby("strategy").value.mean()
    assert by_strategy[1] < by_strategy[3] < by_strategy[2]
    clr = tables["his2008_clr"].query("statistic == 'coverage' and strategy == 3")
    assert (abs(clr.value - 0.945) < 0.02).all()


@pytest.mark.slow
def test_shin2005_agrees(tmp_path):
    tables = reproduce("shin2005", tmp_path, "5.8,5.9,5.10")
    assert pd.concat(tables.values()).verdict.value_counts().to_dict() == {"agrees": 1368}


def test_swy2002_recomputes_its_table_and_draws(tmp_path, capsys):
    table = reproduce("swy2002", tmp_path, "1,figure1")["swy2002_table1"]
    assert (table.verdict == "agrees").all() and (table.value != table.published).all()
    assert (tmp_path / "swy2002_figure1.png").read_bytes().startswith(b"\x89PNG")
    assert main(["reproduce", "swy2002", "--tables", "figure1"]) == 2
    assert "--out" in capsys.readouterr().err
