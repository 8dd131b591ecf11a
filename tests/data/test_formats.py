"""Files of other programs, packed files, large files, and the limits on size."""

import bz2
import csv
import gzip
import io
import lzma
import random
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.data import regular, tables
from tests.support import REFERENCE, python

TEXT = b"time,status\n1.5,1\n20.25,0\n"


def test_a_separator_inside_the_last_cell(tmp_path):
    (tmp_path / "a").write_text(
        "time,status,history\n" + "".join(f"{k},1,HTN; DM\n" for k in range(30))
    )
    assert js.read_table(tmp_path / "a").iloc[3].tolist() == [3, 1, "HTN; DM"]


WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_codes_for_missing_values_in_every_format(tmp_path, ending):
    table = pd.DataFrame({"a": [-999.0, 1.5, 2], "b": [1, 99.999, 2.5], "c": ["x", "y", "refused"]})
    WRITERS[ending](table, str(path := tmp_path / f"a.{ending}"))
    found = js.read_table(path, missing_values=["-999", "99.999", "Refused"])
    assert np.array_equal(found.isna(), np.eye(3))


def test_dates_and_durations_whatever_their_display(tmp_path):
    noon, day = pd.Timestamp("2020-04-01 12:00"), pd.Timestamp("2020-04-01")
    spss, since = (
        (day - pd.Timestamp("1970")).total_seconds() + 12219379200,
        noon - pd.Timestamp("1960"),
    )
    hours = pd.Timedelta(hours=30)
    for ending, cases in {
        "dta": [
            ("%tcDDmonCCYY_HH:MM", since.total_seconds() * 1000, noon),
            ("%tdNN/DD", since.days, day),
            ("%tm", 723, day),
            ("%tq", 241, day),
            ("%9.0g", 3, 3),
        ],
        "sav": [
            ("MOYR8", spss, day),
            ("ADATE10", spss, day),
            ("TIME8", 30 * 3600, hours),
            ("DTIME12", 30 * 3600, hours),
        ],
        "xpt": [
            ("DATETIME20.", since.total_seconds(), noon),
            ("YYMMDD10.", since.days, day),
            ("TIME8.", 30 * 3600, hours),
        ],
    }.items():
        table = pd.DataFrame({f"v{k}": [float(case[1]), np.nan] for k, case in enumerate(cases)})
        formats = {f"v{k}": case[0] for k, case in enumerate(cases)}
        WRITERS[ending](table, str(path := tmp_path / f"a.{ending}"), variable_format=formats)
        assert js.read_table(path).iloc[0].tolist() == [case[2] for case in cases]
        assert js.read_table(path).iloc[1].isna().all()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_hidden_sheets_formulas_and_merged_cells(tmp_path):
    book = workbook(
        [["Title"], ["arm", "time", "twice"], ["a", 1, "=2*B3"], [None, 2, 4], ["b", 3, 6]]
    )
    book.active.merge_cells("A3:A4")
    book.active.merge_cells("A1:C1")
    old = book.copy_worksheet(book.active)
    old.sheet_state, old["B3"] = "hidden", 99
    book.save(path := tmp_path / "a.xlsx")
    table = js.read_table(path, columns=["arm", "time"])
    assert (table["arm"].tolist(), table["time"].tolist()) == (["a", "a", "b"], [1, 2, 3])
    assert js.read_table(path, columns=["time"], sheet=old.title)["time"][0] == 99
    with pytest.raises(
        js.InputError, match="'twice', line 3, holds a formula with no stored value"
    ):
        js.read_table(path)


def zipped(*contents):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for k, content in enumerate(contents):
            archive.writestr(f"folder/{k}.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("ending", "pack"),
    [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress), ("zip", zipped)],
)
def test_packed_files(tmp_path, ending, pack):
    (path := tmp_path / f"a.csv.{ending}").write_bytes(pack(TEXT))
    assert js.read_table(path).to_numpy().tolist() == [[1.5, 1], [20.25, 0]]
    path.write_bytes(pack(TEXT)[:-12])
    with pytest.raises(js.InputError):
        js.read_table(path)


def test_a_packed_stata_file_and_a_zip_of_several(tmp_path):
    pyreadstat.write_dta(pd.DataFrame({"t": [1.5]}), str(tmp_path / "a.dta"))
    (tmp_path / "a.dta.gz").write_bytes(gzip.compress((tmp_path / "a.dta").read_bytes()))
    assert js.read_table(tmp_path / "a.dta.gz")["t"].tolist() == [1.5]
    (tmp_path / "a.zip").write_bytes(zipped(TEXT, TEXT))
    with pytest.raises(js.InputError, match="holds 2 files"):
        js.read_table(tmp_path / "a.zip")


@pytest.mark.parametrize("name", ["trial.rds", "trial.RData"])
def test_r_files(name):
    table = js.read_table(REFERENCE / "data" / name, columns=["time"], missing_values=["-999"])
    first = [
        1.5,
        True,
        1,
        "a",
        "drug",
        pd.Timestamp("2020-04-03"),
        pd.Timestamp("2020-04-03 12:00"),
        pd.Timedelta(hours=1),
    ]
    assert table.iloc[0].tolist() == first
    assert table.isna().sum().tolist() == [1, 1, 2, 1, 0, 1, 0, 0]
    assert list(table["arm"].cat.categories) == ["placebo", "drug"]


def test_several_frames_in_an_r_file_need_a_name():
    with pytest.raises(js.InputError, match="--sheet"):
        js.read_table(REFERENCE / "data" / "trial.RData")
    assert list(js.read_table(REFERENCE / "data" / "trial.RData", sheet="sites")) == ["site"]


@pytest.mark.parametrize("separator", ",;\t|")
def test_text_stays_one_cell_whatever_separator_is_assumed(separator):
    cells = ["a\r=1+1", "a;=1+1", "a\t=1+1", "a,=1+1"]
    text = tables.csv_text(pd.DataFrame({"note": cells}))
    assert list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))[1:] == [
        [c] for c in cells
    ]


ODD_CELLS = [
    "",
    "NA",
    "?",
    "n/A",
    "-999.0",
    "1,234",
    "1.234",
    "12 kg",
    "(2.5)",
    " 7 ",
    "1e3",
    "TRUE",
    "inf",
    "9" * 19,
    '"a\nb"',
    '"',
    "+3",
    "007",
    "1_0",
    "0x1A",
]
ODD_LINES = [
    "",
    "SEP",
    "# note",
    "-----",
    "HEAD",
    "TotalSEP1",
    "1SEP2SEP3SEP4SEP5SEP6SEP7",
    "5",
    "-SEP-",
]


def outcome(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = js.read_table(path, **options)
        except js.InputError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


@pytest.mark.sampled(2)
def test_the_fast_way_through_a_large_file_gives_the_same_table(tmp_path, monkeypatch):
    read, taken = regular.read_body, []
    monkeypatch.setattr(
        regular, "read_body", lambda *a: (found := read(*a), taken.append(1))[0] and found
    )
    for seed in range(500):
        rng = random.Random(seed)
        sep, mark = rng.choice([",.", ";,", ";.", "\t."])
        head = sep.join(["id", "dose", "arm", "day", "ok"])
        rows = [
            [
                str(k),
                f"{rng.uniform(0, 50):.{rng.choice([2, 16])}f}".replace(".", mark),
                rng.choice(["a", "b c", "é"]),
                f"2020-01-{1 + k % 28}",
                rng.choice(["TRUE", "false"]),
            ]
            for k in range(60)
        ]
        for _ in range(seed % 3):
            rows[rng.randrange(40, 60)][rng.randrange(5)] = rng.choice(ODD_CELLS)
        lines = [*rng.choice([[], ["A title", ""]]), head, *map(sep.join, rows)]
        for _ in range(seed % 4):
            lines.insert(
                rng.choice([20, 29, 50, 99, 99]),
                rng.choice(ODD_LINES).replace("SEP", sep).replace("HEAD", head),
            )
        (path := tmp_path / "a.csv").write_bytes(
            (rng.choice(["\n", "\r\n"]).join([*lines, ""])).encode()
        )
        options = {
            "columns": rng.choice([None, ["id", "dose"]]),
            "missing_values": ["-999"],
            "decimal": mark,
        }
        slow, warned = outcome(path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(tables, "_SURVEYED_LINES", 30)
            fast, warnings_now = outcome(path, **options)
        assert warnings_now == warned
        if isinstance(slow, str):
            assert fast == slow
        else:
            pd.testing.assert_frame_equal(fast, slow, check_exact=True, obj=f"seed {seed}")
    assert len(taken) > 150


CAPPED = """
import gzip, resource, numpy as np, openpyxl, pandas, psutil, jaxsurv as js
js.cox("Surv(t) ~ C(t%2) + bs(t*7%40, df=4)", {"t": range(40)})
book = openpyxl.Workbook()
for row in [["t"], [1], [2]]: book.active.append(row)
book.active["XFD100000"].number_format = "0.0"
book.save("styled.xlsx")
book.active["XFD100000"] = 5
book.save("far.xlsx")
open("bomb.csv.gz", "wb").write(gzip.compress(b"1" * (1 << 24)) * 70)
open("notes.csv", "w").write("a,b\\n" + "1,2\\r" * 6_000_000)
open("huge.csv", "w").truncate(3 << 30)
big = {"t": np.arange(1.0, 200_001), "id": np.arange(200_000)}
cap = psutil.Process().memory_info().vms + (400 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
files = ["styled.xlsx", "far.xlsx", "bomb.csv.gz", "notes.csv", "huge.csv"]
terms = ["bs(id, df=20000)", "ns(id, df=1000)", "C(id//2)", "C(id%1500)", "poly(id, 9):C(id%200)"]
for attempt in [
    *(lambda f=f: js.read_table(f).shape for f in files),
    *(lambda f=f: js.cox(f"Surv(t) ~ {f}", big) for f in terms),
    lambda: js.logrank("Surv(t) ~ I(id%900)", big),
]:
    try: print(attempt())
    except js.InputError as error: print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit a process's memory so")
@pytest.mark.sampled(2)
def test_each_limit_refuses_before_it_allocates(tmp_path):
    done = python("-c", CAPPED, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = [
        "(2, 1)",
        "(3, 2)",
        "more than 1 GB",
        "row by row",
        "larger than 1 GB",
        "20,000 columns",
    ]
    expected += ["of memory", "100,000 levels", "of memory", "of memory", "of memory"]
    assert [
        (a, b) for a, b in zip(expected, done.stdout.splitlines(), strict=True) if a not in b
    ] == []
