import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.data.tables import csv_text

CLEAN = pd.DataFrame(
    {"time": [1.5, 20.25, 1234.5], "status": [1, 0, 1], "città": ["Zürich", None, "a, b"]}
)
TEXT = 'time,status,città\n1.5,1,Zürich\n20.25,0,NA\n1234.5,1,"a, b"\n'
EUROPEAN = "time;status;città\n1,5;1;Zürich\n20,25;0;\n1.234,5;1;a, b\n"


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return js.read_table(tmp_path / "file", **options)

    return reading


def assert_table(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        assert found[name].dropna().to_dict() == expected[name].dropna().to_dict()


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        EUROPEAN,
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r"),
        "sep=;\r\n" + EUROPEAN,
        "My trial\nExported by,me\n\n" + TEXT.replace("\n20", "\n\n,,\n20"),
        TEXT.replace(",1,", ", 1 , ").replace("time", " time "),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("1234.5", '"1,234.5"').replace("à", "a\u0300"),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(read, content):
    assert_table(read(content), CLEAN)


def test_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_table(read(TEXT.encode("cp1252")), CLEAN)
    russian = "time,name\n1,Иванов\n".encode("cp1251")
    with pytest.raises(js.InputError, match=r"'name', line 2.*--encoding"):
        read(russian)
    assert read(russian, encoding="cp1251")["name"][0] == "Иванов"
    assert read(russian, columns=["time"])["time"][0] == 1


def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(read):
    with pytest.raises(js.InputError, match=r"'1,234' in column 'a', line 2.*--decimal"):
        read("a;b\n1,234;1\n7;2\n")
    assert [read("a;b\n1,234;1\n", decimal=mark)["a"][0] for mark in ".,"] == [1234, 1.234]
    assert read("a;b\n1,234;0,5\n")["a"][0] == read("a,b\n1.234,1\n")["a"][0] == 1.234
    with pytest.raises(js.InputError, match=r"'03/04/2020' in column 'a'.*--dates"):
        read("a,b\n03/04/2020,1\n")
    for text, options in [
        ("03/04/2020,1", {"dates": "dmy"}),
        ("03/04/2020,25/04/2020", {}),
        ("3 Apr 2020,1", {}),
    ]:
        assert read(f"a,b\n{text}\n", **options)["a"][0] == pd.Timestamp("2020-04-03")


def test_missing_values_labels_and_totals(read):
    table = read("a,b,c\n1,None,TRUE\n?,-,false\n-999,N/A,\n", missing_values=["-999"])
    assert table["a"].isna().tolist() == [False, True, True]
    assert table["b"].tolist()[:2] == ["None", "-"]
    assert table["c"].tolist()[:2] == [1, 0]
    with pytest.warns(UserWarning, match="Line 2.*units"):
        assert read("a,b\ndays,kg\n1,(2.5)\n1,3-\n1,4\n")["b"].tolist() == [-2.5, -3, 4]
    with pytest.warns(UserWarning, match="Line 4 is labelled 'Total'"):
        assert len(read("id,t\na,1\nb,2\nTotal,3\n")) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "column names"),
        ("a,b\n1,2\n1,2\n1,2\n1,5,2\n", "Line 5 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quot"),
        ("a,b\n2020-02-30,1\n", "not a date"),
        (b"PK\x03\x04junk", "Excel"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(js.InputError, match=message):
        read(content)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this file"])
    sheet = book.create_sheet("Data")
    for row in [
        ["My trial"],
        [],
        [None, "time", "seen"],
        [None, 1.234, pd.Timestamp("2020-04-03")],
        [None, "2.5", None],
        [None, 3, None],
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    table = js.read_table(tmp_path / "a.xlsx", columns=["time", "seen"])
    assert table["time"].tolist() == [1.234, 2.5, 3]
    assert table["seen"][0] == pd.Timestamp("2020-04-03")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(js.InputError, match="--sheet"):
        js.read_table(tmp_path / "a.xlsx", columns=["time"])


@pytest.mark.parametrize("ending", ["parquet", "dta", "sav", "xpt"])
def test_typed_formats(tmp_path, ending):
    table, path = (
        CLEAN.rename(columns={"città": "city"}).replace("Zürich", "Bern"),
        tmp_path / f"a.{ending}",
    )
    writers = {
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
    }
    writers.get(ending, pd.DataFrame.to_parquet)(table, str(path))
    assert_table(js.read_table(path), table)


@pytest.mark.parametrize("seed", range(60))
def test_random_tables_survive_random_dialects(read, seed):
    rng, n = random.Random(seed), 3 + seed % 9
    table = pd.DataFrame(
        {
            "x y": [round(rng.gauss(0, 10 ** rng.randint(0, 5)), 2) for _ in range(n)],
            "count": [rng.randint(-5, 5000) for _ in range(n)],
            "label": ["w" + "".join(rng.choices("ab é,;|\"'=", k=4)) + "z" for _ in range(n)],
            "day": pd.Timestamp("2001-01-25")
            + pd.to_timedelta([0, *rng.sample(range(999), n - 1)], "D"),
        }
    )
    separator = rng.choice(",;\t|")
    text = table.to_csv(
        index=False,
        sep=separator,
        decimal=rng.choice(".,") if separator != "," else ".",
        lineterminator=rng.choice(["\n", "\r\n"]),
        date_format=rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]),
    )
    text = rng.choice(["", "A title\n\n"]) + text
    assert_table(read(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))), table)


def test_our_csv_holds_no_formula():
    table = pd.DataFrame({"=a": ["=1+1", "@x", " -2+3", "-2.5", "ok"], "b": -np.arange(5.0)})
    rows = list(csv.reader(io.StringIO(csv_text(table))))
    assert [row[0] for row in rows] == ["'=a", "'=1+1", "'@x", "' -2+3", "-2.5", "ok"]
    assert rows[-1][1] == "-4.0"


def test_a_header_too_far_down_is_asked_for(tmp_path):
    (path := tmp_path / "late.csv").write_text("\n" * 150 + "t,e\n3,1\n5,0\n")
    with pytest.raises(js.InputError, match="give header="):
        js.read_table(path)
    assert js.read_table(path, header=151)["t"].tolist() == [3, 5]
