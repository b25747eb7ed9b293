"""The command on files as people save them, and on terminals as people have them."""

import io
import json
import os
import re
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg
from jaxgmm.cli import fit, main
from jaxgmm.results.display import summarise

pytestmark = pytest.mark.filterwarnings("always::jaxgmm.JaxgmmWarning")

N = 120  # with one control, so that the tests share their compiled programs
FORMULA = "y ~ w + [x ~ z]"
CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
ODD, ESCAPED = "b\x1b[31m\x9b\x7f\u202ec", r"b\x1b[31m\x9b\x7f\u202ec"


@pytest.fixture
def data():
    z, w, u, v = np.random.default_rng(0).normal(size=(4, N))
    x = z + 0.5 * w + 0.6 * u + v
    return pd.DataFrame({"y": 1 + 2 * x - w + u, "x": x, "w": w, "z": z})


def run(path, *options):
    return main(["fit", str(path), FORMULA, "--sets", "none", *options])


def record(capsys, path, *options):
    code = run(path, "--json", *options)
    out, err = capsys.readouterr()
    assert code == 0, err
    return json.loads(out), err


def by_hand(frame, groups=None):
    """The coefficients of x and w, and with `groups` their clustered standard errors."""
    x, z = (np.c_[frame[name], frame.w, np.ones(len(frame))] for name in "xz")
    params = np.linalg.solve(z.T @ x, z.T @ frame.y)
    if groups is None:
        return params[:2]
    scores = pd.DataFrame(z * (frame.y.to_numpy() - x @ params)[:, None]).groupby(groups).sum()
    return np.linalg.norm(np.linalg.solve(z.T @ x, scores.T), axis=1)[:2]


def slopes(part):
    return pytest.approx([value for name, value in part.items() if name[0] in "xwXW"])


@pytest.mark.parametrize("kind", ["dta", "csv", "parquet"])
def test_missing_clusters_drop_their_rows_and_long_ones_stay_apart(kind, data, tmp_path, capsys):
    groups, path = np.arange(30, N) // 3, tmp_path / f"a.{kind}"
    long = pd.array([None] * 30 + (2**60 + groups).tolist(), "Int64")
    if kind == "dta":
        data.assign(k=[""] * 30 + [f"f{g}" for g in groups]).to_stata(path, version=118)
    else:
        getattr(data.assign(k=long), f"to_{kind}")(path)
    found, err = record(capsys, path, "--clusters", "k")
    assert found["n"] == 90 and "30 of 120 rows" in err
    assert slopes(found["params"]) == by_hand(data[30:]).tolist()
    assert slopes(found["std_errors"]) == by_hand(data[30:], groups).tolist()


@pytest.mark.parametrize(("unit", "step"), [("ty", "YS"), ("tq", "QS"), ("td", "D")])
def test_a_stata_date_is_a_trend_in_its_own_unit(unit, step, data, tmp_path, capsys):
    dated = data.assign(w=pd.date_range("1960", periods=N, freq=step))
    dated.to_stata(tmp_path / "a.dta", convert_dates={"w": unit})
    found, _ = record(capsys, tmp_path / "a.dta")
    assert slopes(found["params"]) == by_hand(data.assign(w=np.arange(N))).tolist()


@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_a_saved_date_is_a_trend_in_days(writer, data, tmp_path, capsys):
    path = tmp_path / ("a.csv" if writer == "to_csv" else "a.xlsx")
    getattr(data.assign(w=pd.date_range("2024", periods=N, freq="7D")), writer)(path)
    found, _ = record(capsys, path)
    assert slopes(found["params"]) == by_hand(data.assign(w=7 * np.arange(N))).tolist()


def test_headers_in_capitals_give_the_same_fit(data, tmp_path, capsys):
    regions = data.assign(w=["North", "South"] * (N // 2))
    regions.rename(columns=str.upper).to_csv(tmp_path / "a.csv", index=False)
    found, _ = record(capsys, tmp_path / "a.csv")
    assert slopes(found["params"]) == by_hand(data.assign(w=np.arange(N) % 2)).tolist()


@pytest.mark.parametrize("other", ["north", "North."])
def test_a_label_in_two_spellings_is_reported(other, data, tmp_path, capsys):
    data.assign(w=["North", other] * (N // 2)).to_csv(tmp_path / "a.csv")
    _, err = record(capsys, tmp_path / "a.csv")
    assert "'North'" in err and repr(other) in err


@pytest.mark.parametrize("form", [[], ["--latex"], ["--json"]])
def test_control_codes_in_a_label_are_shown_escaped(form, data, tmp_path, capsys):
    data.assign(w=["a", ODD] * (N // 2)).to_csv(tmp_path / "a.csv")
    assert run(tmp_path / "a.csv", *form) == 0
    out, err = capsys.readouterr()
    assert not CONTROLS.search(out + err) and "u202ec" in out


def test_control_codes_in_an_error_are_shown_escaped(data, tmp_path, capsys):
    data.rename(columns={"w": ODD}).to_csv(tmp_path / "a.csv")
    assert run(tmp_path / "a.csv") == 2
    err = capsys.readouterr().err
    assert ESCAPED in err and not CONTROLS.search(err)


def test_every_part_of_a_summary_is_escaped_and_lined_up():
    index = pd.MultiIndex.from_tuples([(ODD, 1), ("a\nb", 2)], names=[ODD, None])
    frame = pd.DataFrame({ODD: [ODD, "a"], "kind": pd.Categorical([ODD, "a"])}, index)
    summary = summarise(ODD, frame, [ODD])
    assert summary.count(ESCAPED) == 7 and r"a\nb" in summary
    assert len(set(map(len, summary.splitlines()[1:-1]))) == 1
    assert not CONTROLS.search(summary + summary.to_latex() + summary._repr_html_())
    assert not CONTROLS.search(summarise("", pd.DataFrame({"names": [(ODD,)]})))
    assert frame.iloc[0, 0] == ODD and frame.index.names[0] == ODD


def test_a_printed_fit_is_escaped_but_keeps_its_names(data):
    found = jg.IV.from_formula(FORMULA, data.assign(w=["a", ODD] * (N // 2))).fit()
    assert ESCAPED in repr(found) and f"w[T.{ODD}]" in found.names


def streams(monkeypatch, encoding):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    return out, err


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("utf-8", "Łódź"), ("cp1252", r"\u0141ód\u017a"), ("ascii", r"\u0141\xf3d\u017a")],
)
def test_any_output_encoding_will_do(encoding, shown, data, tmp_path, monkeypatch):
    data.assign(w=["Aarhus", "Łódź"] * (N // 2)).to_csv(tmp_path / "a.csv")
    out, err = streams(monkeypatch, encoding)
    assert run(tmp_path / "a.csv") == 0 and run(tmp_path / "Łódź.csv") == 2
    assert run(tmp_path / "a.csv", "--latex") == 0
    assert main(["reproduce", "swy2002", "--tables", "Łódź"]) == 2
    for argv in (["--help"], ["fit", "--help"], ["reproduce", "Łódź"]):
        with pytest.raises(SystemExit):
            main(argv)
    printed = out.buffer.getvalue().decode(encoding)
    assert f"w[T.{shown}]" in printed and shown.replace("\\", r"\textbackslash{}") in printed
    assert err.buffer.getvalue().decode(encoding).count(shown) == 3
    assert (sys.stdout, sys.stderr) == (out, err) and out.errors == err.errors == "strict"


def test_a_closed_pipe_is_left_as_it_was(monkeypatch):
    closed, into = os.pipe()
    os.close(closed)
    before = os.fstat(into)
    with io.TextIOWrapper(io.FileIO(into, "w"), "ascii", write_through=True) as out:
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(fit, "run", print)
        assert run("a.csv") == 0
        assert os.path.samestat(before, os.fstat(into))


@pytest.mark.parametrize(
    "allocate", [lambda: np.empty(2**57), lambda: jax.numpy.zeros(2**47).block_until_ready()]
)
def test_running_out_of_memory_gets_one_line(allocate, monkeypatch, capsys):
    monkeypatch.setattr(fit, "run", lambda _: allocate())
    assert run("a.csv") == 2
    err = capsys.readouterr().err
    assert "not enough memory" in err and "--absorb" in err and err.count("\n") == 1


def test_any_other_fault_is_not_hidden(monkeypatch):
    monkeypatch.setattr(fit, "run", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("a.csv")
