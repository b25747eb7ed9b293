import gzip

import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg
from jaxgmm.inputs.files import read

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
