from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

FORMULA = "y ~ d + [x ~ z + I(z**2)]"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    z, d = rng.integers(20, 120, 80), rng.random(80) < 0.5
    x = z // 10 + rng.integers(0, 9, 80)
    return pd.DataFrame({"y": x + rng.integers(0, 9, 80), "x": x, "z": z, "d": d}, dtype=float)


def params(data, formula=FORMULA, **options):
    return jg.IV.from_formula(formula, data, **options).fit().params


def test_no_type_of_column_or_frame_changes_the_fit(frame):
    expected = params(frame)
    for kind in ("int8", "Int16", "Float32", "float32"):
        assert_allclose(params(frame.astype(kind)), expected, rtol=1e-12)
    for kind in (bool, "boolean", "category"):
        assert_allclose(params(frame.astype({"d": kind})), expected, rtol=1e-12)
    polars = pl.DataFrame(frame.to_dict("list"))
    for data in (polars, polars.lazy(), frame.to_dict("list")):
        assert_allclose(params(data), expected, rtol=1e-12)
    z = frame.assign(zz=frame.z**2)[["z", "zz"]]
    arrays = (frame.y.tolist(), jnp.asarray(frame.x), z.astype("category"), frame.d > 0)
    assert_allclose(jg.IV(*arrays).fit().params, expected, rtol=1e-12)
    fit = jg.IV(polars[["y"]], polars["x"], z, polars[["d"]]).fit()
    assert (fit.outcome, *fit.names) == ("y", "x", "d", "Intercept")


def test_categories_and_interactions_equal_their_dummies(frame):
    frame["g"] = np.tile(["north", "south", "west", "west"], 20)
    fit = jg.IV.from_formula("y ~ g + [np.log(x) ~ z:g]", frame).fit()
    dummies = pd.get_dummies(frame.g, dtype=float)
    plain = jg.IV(frame.y, np.log(frame.x), dummies.mul(frame.z, axis=0), dummies.iloc[:, 1:])
    assert_allclose(fit.params, plain.fit().params)
    assert fit.names == ("np.log(x)", "g[T.south]", "g[T.west]", "Intercept")


def test_missing_values_drop_a_row_from_every_input(frame):
    frame = frame.assign(c=np.arange(80) // 4, e=np.arange(80) % 3, w=1 + frame.d)
    options = {"cov": "cluster", "clusters": "c", "weights": "w", "absorb": "e"}
    holed = frame.astype({"z": "Int64", "c": object}).set_axis([7] * 80)
    for row, name in enumerate("zcew"):
        holed[name] = holed[name].where(np.arange(80) != row)
    with pytest.warns(jg.JaxgmmWarning, match="Dropped 4 of 80"):
        found = params(holed, **options)
    assert_allclose(found, params(frame[4:], **options))


def test_a_stray_word_is_never_a_silent_category(frame):
    text = frame.astype({"d": str}).set_axis(range(100, 180))
    with pytest.warns(jg.JaxgmmWarning, match="numbers as text"):
        assert_allclose(params(text), params(frame))
    text.loc[105, "d"] = "yes"
    with pytest.warns(jg.JaxgmmWarning, match="'d' has 'yes' in row 105"):
        assert_allclose(params(text), params(text, "y ~ C(d) + [x ~ z + I(z**2)]"))
    text = frame.assign(d=frame.d / 2).astype({"d": object})
    assert_allclose(params(text)[0], params(frame)[0])
    text.loc[5, "d"] = "yes"
    with pytest.raises(jg.InputError, match="'d' has 'yes' in row 5"):
        params(text)


@pytest.mark.parametrize("term", ["exp", "log.w", "center(w)", "poly(`a b`, 1)", "Q('a b')"])
def test_every_way_of_naming_a_column(term, frame):
    named = frame.assign(**dict.fromkeys(["exp", "log.w", "w", "a b"], frame.d))
    assert_allclose(params(named, FORMULA.replace("d", term))[0], params(frame)[0])


@pytest.mark.parametrize(
    ("term", "message"),
    [("np.log(dd)", "Did you mean 'd'"), ("exp", "Unknown"), ("d | z", "absorb")],
)
def test_a_mistaken_term_is_named(term, message, frame):
    with pytest.raises(jg.InputError, match=message):
        params(frame, FORMULA.replace("d", term))


def test_rows_with_other_labels_are_not_paired_by_position(frame):
    columns = dict(frame.items()) | {"z": frame.z[::-1]}
    for call in (
        lambda: params(columns),
        lambda: params(frame, absorb=frame.d[::-1]),
        lambda: jg.IV(frame.y, frame.x, frame.z, absorb=frame.d[::-1]),
        lambda: jg.GMM(lambda theta, data: data["z"][:, None] - theta, columns, 0),
    ):
        with pytest.raises(jg.InputError, match="different indexes"):
            call()


def exact_solve(a, b):
    both = np.column_stack([a, b])
    for j in range(len(a)):
        both[j] = both[j] / both[j, j]
        both = both - np.outer(np.where(np.arange(len(a)) == j, 0, both[:, j]), both[j])
    return both[:, len(a) :]


def test_a_cubic_in_calendar_years_keeps_seven_digits(frame):
    frame["year"] = np.arange(1980, 2020, dtype=np.int16).repeat(2)
    fit = jg.IV.from_formula("y ~ year + I(year**2) + I(year**3) + [x ~ z + d]", frame).fit()
    rows = [(Fraction(r.year), *map(Fraction, (r.y, r.x, r.z, r.d))) for r in frame.itertuples()]
    year, y, x, z, d = np.array(rows).T
    controls = [year, year**2, year**3, year**0]
    x, z = np.column_stack([x, *controls]), np.column_stack([z, d, *controls])
    fitted = z @ exact_solve(z.T @ z, z.T @ x)
    bread = exact_solve(fitted.T @ fitted, np.eye(5, dtype=int))
    beta = bread @ fitted.T @ y
    assert_allclose(fit.params, beta.astype(float), rtol=1e-7)
    variances = bread.diagonal() * np.sum((y - x @ beta) ** 2) / 80
    assert_allclose(fit.std_errors**2, variances.astype(float), rtol=1e-7)
