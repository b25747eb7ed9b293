import datetime
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import jaxgmm as jg
from jaxgmm.inputs.arrays import as_floats, label_codes
from jaxgmm.inputs.containers import as_column, as_frame

LONG = [10**17, None, 10**17 + 1, 10**17]
TEXT = ["a", None, "b", "a"]
DATES = [datetime.date(1970, 1, 3), None, datetime.date(1970, 1, 4), datetime.date(1970, 1, 3)]


def masked(values):
    return np.ma.array([values[0] if v is None else v for v in values], mask=pd.isna(values))


CONTAINERS = {
    "list": list,
    "masked": masked,
    "pandas": lambda values: pd.Series(pd.array(values)),
    "pandas on Arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    "Polars": pl.Series,
    "Arrow": pa.array,
    "chunked Arrow": lambda values: pa.chunked_array([values[:2], values[2:]]),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("values", [LONG, TEXT, DATES, [True, None, False, True]])
def test_labels_stay_distinct_and_missing(container, values):
    column = CONTAINERS[container](values)
    assert_array_equal(label_codes("labels", column), [0, -1, 1, 0])
    assert_array_equal(label_codes("labels", as_frame({"a": column}).a), [0, -1, 1, 0])


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    "values",
    [[2, None, 3, 2], [2.0, None, 3.0, 2.0], DATES, [Decimal(2), None, Decimal(3), Decimal(2)]],
)
def test_numbers_stay_numbers_and_missing(container, values):
    assert_array_equal(as_floats("x", CONTAINERS[container](values)), [2, np.nan, 3, 2])


def test_categories_keep_their_order():
    for column in (
        pd.Categorical(TEXT, ["b", "a"]),
        pl.Series(TEXT, dtype=pl.Enum(["b", "a"])),
        pa.array(pd.Categorical(TEXT, ["b", "a"])),
    ):
        assert as_column(column).cat.codes.tolist() == [1, -1, 0, 1]


def test_a_mask_inside_a_list_or_a_batch_is_missing():
    rows = masked([2, None, 3, 2])
    for batch in ([rows, rows], np.ma.stack([rows, rows])):
        assert_array_equal(as_floats("x", batch), [[2, np.nan, 3, 2]] * 2)
    assert_array_equal(label_codes("labels", np.ma.stack([rows, rows])), [[0, -1, 1, 0]] * 2)


def test_only_the_columns_in_use_are_read():
    table = pl.DataFrame({"a": [1.0], "b": ["text"]}).lazy().with_columns(pl.col("b").cast(int))
    assert as_frame(table, lambda name: name == "a").to_dict("list") == {"a": [1.0]}
    with pytest.raises(Exception, match="conversion from `str`"):
        as_frame(table)


def dress(frame, rng):
    """The same data in other types, units and order, and in another container."""
    kinds = {
        "count": ["int8", "uint16", "Int32", "float32", "Float64", "int64[pyarrow]"],
        "flag": [bool, "boolean", "int8", float, "bool[pyarrow]"],
        "region": [object, "string", "category", "string[pyarrow]"],
        "firm": ["int64", "uint64", "Int64", str, "category"],
    }
    other = frame.astype(
        {name: options[rng.integers(len(options))] for name, options in kinds.items()}
    )
    other["z"] = other.z * 10.0 ** rng.integers(-6, 7)
    other = other.iloc[rng.permutation(len(other))]
    tables = [lambda f: f, dict, pa.table, pl.from_pandas, lambda f: pl.from_pandas(f).lazy()]
    tables += [
        lambda f: f.to_dict("list") | {"region": f.region.tolist()},
        pd.DataFrame.convert_dtypes,
    ]
    return tables[rng.integers(len(tables))](other)


@pytest.mark.filterwarnings("ignore:Dropped 2 of")
@pytest.mark.parametrize("cov", ["cluster", "hac"])
def test_no_container_type_order_or_unit_changes_the_fit(cov):
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 160))
    frame = pd.DataFrame({"y": z + u + v, "x": z + v, "z": z, "count": rng.integers(0, 120, 160)})
    frame = frame.assign(flag=u > v, region=rng.choice(list("abc"), 160))
    frame = frame.assign(firm=10**17 + np.arange(160) // 4, year=np.arange(160) % 4)
    frame.loc[5, "y"] = frame.loc[9, "region"] = np.nan
    formula = "y ~ flag + region + I(count * count) + [x ~ z + z:count]"
    options = {"clusters": "firm"} if cov == "cluster" else {"entity": "firm", "time": "year"}

    def fit(data):
        found = jg.IV.from_formula(formula, data, cov=cov, **options).fit()
        return [found.params, found.std_errors, np.full(6, found.j_test.statistic)]

    expected = fit(frame)
    for _ in range(25):
        np.testing.assert_allclose(fit(dress(frame, rng)), expected, rtol=1e-9)


def test_rows_with_other_labels_are_refused_wherever_they_stand():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=list("yxz"))
    other, formula = frame.x[::-1], "y ~ [x ~ z]"

    def moments(theta, data):
        return jnp.column_stack([data["y"] - theta[0]])

    for call in (
        lambda: jg.IV(frame.y, frame.x, frame.z, absorb=[frame.z, other]),
        lambda: jg.IV(frame.y, frame.x, frame.z, cov="hac", time=other),
        lambda: jg.IV.from_formula(formula, dict(frame[::-1]), weights=frame.x),
        lambda: jg.IV.from_formula(formula, frame, absorb=frame[::-1]),
        lambda: jg.IV.from_formula(formula, frame, absorb=["x", other]),
        lambda: jg.GMM(moments, frame, 0, cov="cluster", clusters=other),
    ):
        with pytest.raises(jg.InputError, match="different indexes"):
            call()
