import gzip
import os
import tracemalloc
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

import jaxgmm as jg
from jaxgmm.engine import memory
from jaxgmm.inputs.files import encoding, read, stata

TABLE = pd.DataFrame({"wage": [1234.5, -0.25, np.nan, 7.125], "año": [1.0, 2.0, 3.0, 4.0]})
TEXT = "wage,año\n1234.5,1\n-0.25,2\n,3\n7.125,4\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")
SAME = {
    "plain": TEXT.encode(),
    **{
        name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "decimal comma": GERMAN.encode(),
    "thousands": GERMAN.replace("1234", "1.234").encode(),
    "quoted commas": b'wage,a\xc3\xb1o\n"1234,5",1\n"-0,25",2\n,3\n"7,125",4\n',
    "title and blanks": ("Wages, 1976\n\n" + TEXT.replace("2\n", "2\n\n,\n")).encode(),
    "title with the names": ("Data on wage and año\n" + TEXT).encode(),
    "spaces": TEXT.replace(",", " ,\u00a0").replace("-", "\u2212").encode(),
    **{mark: TEXT.replace("\n,", f"\n{mark},").encode() for mark in ("NA", ".", "#N/A", ".a")},
    "decomposed accents": TEXT.replace("ñ", "n\u0303").encode(),
    "line for Excel": ("sep=;\n" + GERMAN).encode(),
    "group names above": ("pay,time\n" + TEXT).encode(),
    "labels above": ("Wage,Año\n" + TEXT).encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
    "exponents": TEXT.replace("1234.5", "1.2345E+03").encode(),
    "aligned": b"  wage  a\xc3\xb1o \n1234.5    1\n -0.25    2  \n     .    3\n 7.125    4",
    "padded end": TEXT.encode() + b"\x1a\0\0",
    "gzip": gzip.compress(TEXT.encode()),
}


def loaded(path, content=None, **options):
    if content is not None:
        path.write_bytes(content)
    return read(path, "wage ~ año", **options)[list(TABLE)].astype(float).reset_index(drop=True)


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_text_gives_the_same_table(form, tmp_path):
    pd.testing.assert_frame_equal(loaded(tmp_path / "data.csv", SAME[form]), TABLE)


def test_excel_stata_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="about")
        TABLE.to_excel(book, sheet_name="data", startrow=2, index=False)
    TABLE.to_stata(tmp_path / "a.dta", version=118)
    TABLE.to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(loaded(path), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("wage;año\n1.234;1\n2.500;2\n", "'1.234' in row 2.*--decimal"),
        ("wage;año\n1.5;1\n2,5;2\n", "mixes decimal marks"),
        (TEXT + "Source: a survey\n", "Row 6 has 1 fields"),
        (TEXT + "Total,10\n", "Row 6 looks like a row of totals"),
        ("wage\taño\n1.234\t1\n950\t2\n", "--decimal"),
        ("wage,año,note\n1,1,\n1,234,2,\n3,3,\n", "Row 3 has 4 fields"),
        ('wage,año,note\n1,1,"\n2,2,\n3,3,"\n4,4,\n', "quote in row 2"),
        ("wage,wage,año\n1,2,3\n", "more than once"),
        ("wage,año\n", "no rows"),
        ("", "empty"),
        ("wage,año\n1,1,\n2,2\n3,3\n", "Row 2 has 3 fields"),
        ("wage,año\n1,1,\n2,2\n3,3,\n", "Row 3 has 2 fields, but most rows have 3"),
        ("wage,año\n1,1\n2\0,2\n", "line 3 has a zero byte"),
        ("wage,año,note\n1,1,a\n2,2,b\n3,3,Total\n", "Row 4 looks like a row of totals"),
        ("wage,año\n1,2024-02-28\n2,2024-02-29\n3,2024-02-30\n", "'2024-02-30' in row 4"),
        ("wage,año\n1,2024-02-28 10:00Z\n2,2024-02-29 10:00\n", "time zone.*row 2.*row 3"),
        ("PAR1 and then nothing", "Cannot read"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(jg.InputError, match=message):
        loaded(tmp_path / "data.csv", content.encode())


def test_the_user_can_settle_the_decimal_mark(tmp_path):
    found = loaded(tmp_path / "data.csv", "wage;año\n1.234;1\n".encode(), decimal=",")
    assert found.wage.tolist() == [1234]


def test_labels_are_not_merged_or_taken_for_totals(tmp_path):
    (tmp_path / "a.csv").write_text("g,health\n1.1,average\n1.10,average\n")
    assert read(tmp_path / "a.csv", "g", labels="g").g.tolist() == ["1.1", "1.10"]


def values(column):
    return [None if pd.isna(value) else value for value in column.astype(object)]


def save_sheets(path, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture(params=["csv", "xlsx"])
def column_of(request, tmp_path):
    """Save texts as the column `g` of a text file or a sheet, and read them back."""

    def column_of(cells, labels="", categories=""):
        rows, path = [("g", "other"), *((cell, "x") for cell in cells)], tmp_path / "a"
        if request.param == "csv":
            path.write_text("".join(f'"{cell}",{other}\n' for cell, other in rows), "utf-8")
        else:
            save_sheets(path, data=rows)
        return read(path, "g", labels=labels, categories=categories).g

    return column_of


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta", "parquet"])
def test_names_match_in_any_case_unless_one_is_exact(kind, tmp_path):
    frame = pd.DataFrame({"WAGE": [1], "x": [2], "X": [3], "Z": [4], "c": [5], "spare": [6]})
    writers = {"csv": "to_csv", "xlsx": "to_excel", "dta": "to_stata", "parquet": "to_parquet"}
    options = {"write_index" if kind == "dta" else "index": False}
    getattr(frame, writers[kind])(path := tmp_path / f"a.{kind}", **options)
    found = read(path, "wage ~ C(x) + z")
    assert list(found) == list(frame)
    assert values(found.iloc[0]) == [1, 2, None, 4, None, None]
    assert list(read(path, "nothing")) == list(frame)


def test_the_header_and_the_sheet_are_found_in_any_case(tmp_path):
    rows = [["a", "longer", "title"], ["WAGE", "AÑO"], [1.5, 2], [], [2.5, 3, None, "a note"]]
    path = save_sheets(tmp_path / "a.xlsx", about=[["wage"]], Data=rows)
    for sheet in (None, "data"):
        assert read(path, "wage ~ año", sheet=sheet).WAGE.to_dict() == {3: 1.5, 5: 2.5}
    with pytest.raises(jg.InputError, match="sheets one, two have"):
        read(save_sheets(path, one=rows, two=rows), "wage")


@pytest.mark.parametrize("labels", ["", "g"])
@pytest.mark.parametrize(
    ("cells", "dtype", "expected"),
    [
        (["3000000000", "12.0", "1e3"], "int64", [3_000_000_000, 12, 1000]),
        ([f"{2**53}", "", f"+{2**53 + 1}"], "Int64", [2**53, None, 2**53 + 1]),
        ([f"{-(2**63)}", "NA", f"{1 - 2**63}.0"], "Int64", [-(2**63), None, 1 - 2**63]),
        ([f"-{10**20}", ".", f"-{10**20 + 1}"], "object", [f"-{10**20}", None, f"-{10**20 + 1}"]),
        (["TRUE", "false", ""], "Int64", [1, 0, None]),
        (["0.5", f"{10**20}"], "float64", [0.5, 1e20]),
    ],
)
def test_whole_numbers_keep_every_digit(cells, dtype, expected, labels, column_of):
    column = column_of(cells, labels)
    assert column.dtype == dtype and values(column) == expected


@pytest.mark.parametrize(
    ("cells", "message"), [(["1.23457E+17", "5"], "rounds long"), (["12", "12.0"], "two groups")]
)
def test_labels_that_saving_has_merged_or_split_are_reported(cells, message, column_of):
    with pytest.warns(jg.JaxgmmWarning, match=message):
        column_of(cells, "g")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, "2024-02-01") for text in ("2024-02-01", "2024/2/1", "1 Feb 2024", "01feb2024")),
        ("February 1, 2024", "2024-02-01"),
        ("1500-02-01 9:30", "1500-02-01 09:30"),
        ("2024-02-01T09:30:15.25", "2024-02-01 09:30:15.25"),
        ("2024-02-01T00:30:00+01:00", "2024-01-31 23:30"),
    ],
)
def test_a_date_with_one_reading_is_a_date_unless_it_is_a_category(text, expected, column_of):
    column = column_of([text, "NA"])
    assert column.dtype.kind == "M" and values(column) == [pd.Timestamp(expected), None]
    assert values(column_of([text, "NA"], "g")) == values(column)
    assert values(column_of([text, "NA"], categories="g")) == [text, None]


def test_labels_that_would_merge_as_dates_stay_text(column_of):
    assert values(column_of(["2024-02-01", "1 Feb 2024"], "g")) == ["2024-02-01", "1 Feb 2024"]


@pytest.mark.parametrize("text", ["01/02/2024", "1/2/24 9:30 AM", "01.02.2024", "01-Feb-24"])
def test_a_doubtful_date_stays_text_and_says_so(text, column_of):
    with pytest.warns(jg.JaxgmmWarning, match="year-month-day"):
        assert values(column_of([text])) == [text]
    assert values(column_of([text], "g")) == [text]


def test_a_sheets_dates_errors_and_flags(tmp_path):
    noon = datetime(2024, 2, 1, 12)
    rows = [["t", "v"], [date(2024, 1, 31), True], [None, "#DIV/0!"], [noon, 2.5]]
    found = read(save_sheets(tmp_path / "a.xlsx", data=rows), "t v")
    assert values(found.t) == [datetime(2024, 1, 31), None, noon]
    assert values(found.v) == [1, None, 2.5]


def test_parquet_keeps_types_and_nulls(tmp_path):
    long = [2**53, None, 2**53 + 1]
    columns = {
        "id": (pa.array(long), long),
        "unsigned": (pa.array([2**64 - 1, None, 2**64 - 2], pa.uint64()), None),
        "flag": (pa.array([True, None, False]), None),
        "decimal.id": (pa.array(long, pa.decimal128(20, 0)), long),
        "wide": (
            pa.array([10**30, None, 10**30 + 1], pa.decimal128(38, 0)),
            [f"{10**30}", None, f"{10**30 + 1}"],
        ),
        "price": (pa.array([Decimal("1.10"), None, Decimal("2.25")]), [1.1, None, 2.25]),
        "day": (pa.array([date(2024, 1, 31), None, None]), [datetime(2024, 1, 31), None, None]),
    }
    table = pa.table({name: array for name, (array, _) in columns.items()})
    pq.write_table(table, path := tmp_path / "a.parquet", row_group_size=2)
    found = read(path, " ".join(columns))
    for name, (array, expected) in columns.items():
        assert values(found[name]) == (expected or array.to_pylist()), name
    assert found.day.dtype.kind == "M" and found.index.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1990, 1996, 2, name="t"),
        pd.period_range("2020Q1", periods=3, freq="Q", name="t"),
        pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]], names=[None, "t"]),
    ],
)
def test_parquet_keeps_categories_and_the_index(index, tmp_path):
    size = pd.Categorical(["small", None, "large"], ["small", "large"], ordered=True)
    frame = pd.DataFrame({"size": size, "code": pd.Categorical([7, 3, None])}, index)
    frame.to_parquet(tmp_path / "a.parquet")
    found = read(tmp_path / "a.parquet", "size code t")
    assert sorted(found) == ["code", "size", "t"]
    assert values(found.t) == index.get_level_values("t").tolist()
    assert found["size"].dtype == size.dtype and values(found["size"]) == ["small", None, "large"]
    assert found.code.dtype == "category" and values(found.code) == [7, 3, None]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_gives_what_stata_stores(version, tmp_path, monkeypatch):
    monkeypatch.setattr(stata, "_PIECE", 100)  # so that each row is a piece
    days = pd.to_datetime(["1960-01-02", None, "1961-01-01"])
    counts = {"td": [1, None, 366], "tm": [0, None, 12], "tq": [0, None, 4]}
    counts |= {"ty": [1960, None, 1961], "tc": [86_400_000, None, 366 * 86_400_000]}
    frame = pd.DataFrame(
        dict.fromkeys(counts, days)
        | {"firm": ["a", "", "b"], "text": ["", "long", "er"], "size": pd.Categorical(list("aba"))}
        | {"reply": np.array([77, 78, 79], np.int8)}
    )
    strl = {"convert_strl": ["text"]} if version > 114 else {}
    path = tmp_path / "a.dta"
    frame.to_stata(path, convert_dates={k: k for k in counts}, version=version, **strl)
    # pandas cannot write .a and .z, which as bytes are 102 and 127.
    content = path.read_bytes().replace(b"\x01\x4e", b"\x01\x66").replace(b"\x00\x4f", b"\x00\x7f")
    path.write_bytes(gzip.compress(content))
    found = read(path, " ".join(frame))
    assert {name: values(found[name]) for name in frame} == counts | {
        "firm": ["a", None, "b"],
        "text": [None, "long", "er"],
        "size": [0, 1, 0],
        "reply": [77, None, None],
    }


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_a_stray_byte_leaves_the_other_text_alone(mark, tmp_path):
    content = "g\nŁódź\nZürich\n".encode() + b"Z\xfcrich\n" + "São ".encode() + b"\x81\n"
    (tmp_path / "a.csv").write_bytes(mark + content)
    with pytest.warns(jg.JaxgmmWarning, match="stray bytes, first in line 4"):
        found = read(tmp_path / "a.csv", "g", separator=",")
    assert found.g.tolist() == ["Łódź", "Zürich", "Zürich", r"São \x81"]


def test_windows_text_is_not_taken_for_utf8_where_it_happens_to_be_valid(tmp_path):
    labels = ["Zürich", "„Spaß“", "5€"]
    (tmp_path / "a.csv").write_text("\n".join(["g", *labels]), "cp1252")
    with pytest.warns(jg.JaxgmmWarning, match="not UTF-8 .see line 2"):
        assert read(tmp_path / "a.csv", "g").g.tolist() == labels
    assert read(tmp_path / "a.csv", "g", "cp1252").g.tolist() == labels
    for wrong in ("ascii", "no such", "hex"):
        with pytest.raises(jg.InputError, match="pass --encoding"):
            read(tmp_path / "a.csv", "g", wrong)


@pytest.mark.parametrize("form", ["crlf", "utf-16", "utf-8-sig"])
def test_a_block_may_end_inside_a_character_or_a_line_end(form, tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "_BLOCK", 1)
    (tmp_path / "a.csv").write_bytes(SAME[form])
    assert read(tmp_path / "a.csv", "año")["año"].to_dict() == {2: 1, 3: 2, 4: 3, 5: 4}


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
def test_a_pipe_is_read_like_a_file(tmp_path):
    out, into = os.pipe()
    os.write(into, SAME["gzip"])
    os.close(into)
    pd.testing.assert_frame_equal(loaded(tmp_path / f"/dev/fd/{out}"), TABLE)
    os.close(out)


def test_unused_columns_take_no_memory(tmp_path):
    names = [f"v{j}" for j in range(100)]
    row = ",".join(["0.123456789012345"] * 100) + "\n"
    (path := tmp_path / "a.csv").write_text(",".join(names) + "\n" + row * 5000)
    tracemalloc.start()
    found = read(path, "v7")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert list(found) == names and found.v7.count() == 5000
    assert peak < path.stat().st_size / 2 and found.memory_usage().sum() < 3 * 8 * 5000


def test_a_file_that_cannot_fit_is_refused_with_the_remedy(tmp_path, monkeypatch):
    frame = pd.DataFrame({"wage": np.zeros(200_000)})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_stata(tmp_path / "a.dta")
    pd.DataFrame({"wage": ["x" * 10_000] * 200}).to_parquet(tmp_path / "texts.parquet")
    # The fault at the end is never reached.
    (tmp_path / "a.csv").write_text("wage\n" + "0\n" * 400_000 + "1,2\n")
    (tmp_path / "line.csv").write_text("wage," * 400_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"wage\n" + b"\n" * 2_000_000))
    with zipfile.ZipFile(save_sheets(tmp_path / "a.xlsx"), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet2.xml", " " * 2_000_000)
    monkeypatch.setattr(memory, "free_memory", lambda: 1_000_000)
    for path in tmp_path.iterdir():
        with pytest.raises(jg.InputError, match=r"memory.*: save .*fewer"):
            read(path, "wage")
