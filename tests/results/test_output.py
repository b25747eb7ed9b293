import pickle
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(80, 4))
X = pd.Series(Z @ [0.8, 0.5, 0, 0] + RNG.normal(size=80), name="<b>R&D_$ 5%")
MODEL = jg.IV(X + RNG.normal(size=80), X, Z)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_names_are_escaped_and_a_table_holds_the_fits():
    fit = MODEL.fit()
    table = jg.table({"2SLS": fit, "twice": fit.transform(lambda b: 2 * b[0], "double")})
    for shown in (fit, table):
        assert r"\textless{}b\textgreater{}R\&D\_\$ 5\%" in shown.to_latex()
        assert "&lt;b&gt;R&amp;D" in shown._repr_html_() and "<b>R" not in shown._repr_html_()
    assert f"({fit.std_errors[0]:.4f})" in table and f"{2 * fit.params[0]:.4f}" in table


def test_a_selections_plot_has_every_candidate_and_a_pickle_keeps_the_numbers():
    found = MODEL.select()
    every, _, chosen = found.plot().lines
    assert len(every.get_xdata()) == 15
    assert_allclose(chosen.get_xydata(), [[found.chosen.sum(), found.value]])
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_fmscs_plot_has_each_candidates_parts():
    found = MODEL.fmsc(["z3", "z4"])
    assert_allclose(found.plot().lines[0].get_xydata().sum(axis=1), found.values)


@pytest.mark.parametrize("method", ["wald", "ar"])
def test_a_p_value_curve_crosses_the_level_at_the_sets_ends(method):
    found = MODEL.confidence_set(method, 0.9)
    values, p_values = found.plot().lines[0].get_data()
    assert_allclose(np.interp(found.pieces, values, p_values), 0.1, atol=1e-4)


def test_a_regions_plot_spans_its_projections():
    found = MODEL.confidence_region("wald", target=[0, 1])
    corners = np.concatenate([p.vertices for p in found.plot().collections[0].get_paths()])
    ends = np.array([part.pieces[0] for part in found.projections])
    assert_allclose(np.ptp(corners, axis=0), np.diff(ends)[:, 0], rtol=0.03)
    with pytest.raises(jg.InputError, match="within"):
        found.plot(within=(0, 1))


def test_a_sweeps_plot_has_a_line_for_each_other_value():
    def experiment(key, *, shift, scale):
        return {"value": shift + scale * jax.random.normal(key)}

    found = jg.sweep(experiment, {"shift": [2.0, 0.0, 1.0], "scale": [1.0, 3.0]}, 100)
    lines, table = found.plot().lines, found.to_frame().sort_values("shift")
    assert [line.get_label() for line in lines] == ["value, scale = 1.0", "value, scale = 3.0"]
    assert_allclose(lines[1].get_ydata(), table["mean"][table.scale == 3])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(jg.JaxgmmError, match='"plot" extra'):
        MODEL.confidence_set().plot()
