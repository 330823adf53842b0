import csv
import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dcur

# A table that is read with a warning is read with a doubt.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "gene,liver,Zürich,liver\nMARCH1,1.5,NA,-3\n007,1234.5,2,4e-3\nNA,7,8,9\n,0,0,1\n"
VALUES = [[1.5, np.nan, -3], [1234.5, 2, 0.004], [7, 8, 9], [0, 0, 1]]
GENES, TISSUES = ["MARCH1", "007", "NA", ""], ["liver", "Zürich", "liver"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Counts, by tissue\nExported;2024\n\n" + CLEAN,
    "padded title": "Counts,,,\nYear,2024,,\n,,,\n" + CLEAN,
    "comments": "# counts: 1, 2, 3, 4\n# more\n" + CLEAN + "# end\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in the body": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "unicode minus": CLEAN.replace("-3", "\u22123"),
    "other marks of absence": CLEAN.replace("1.5,NA", "1.5,#N/A"),
    "R": CLEAN.removeprefix("gene,"),
    "pandas": CLEAN.removeprefix("gene"),
}


def parts(table):
    """Row labels, column labels and values."""
    labels = [table[d].values.tolist() if d in table.coords else None for d in table.dims]
    return *labels, np.nan_to_num(table.values, nan=-99).tolist()


EXPECTED = (GENES, TISSUES, np.nan_to_num(VALUES, nan=-99).tolist())


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(write, form):
    table = dcur.open(write("T.CSV", SAVED[form]))
    assert parts(table) == EXPECTED
    assert table.dims == ("dim_0" if form in ("R", "pandas") else "gene", "dim_1")


def test_a_title_is_kept(write):
    assert dcur.open(write("t.csv", "Counts\n" + CLEAN)).attrs == {"title": "Counts"}


def test_code_pages(write, refusal):
    with pytest.warns(UserWarning, match="Windows-1252: line 1 has 'Zürich'"):
        assert parts(dcur.open(write("t.csv", CLEAN, "cp1252"))) == EXPECTED
    for word, encoding in [("Цюрих", "cp1251"), ("苏黎世", "gbk"), ("Zürich", "mac_roman")]:
        path = write("t.csv", CLEAN.replace("Zürich", word), encoding)
        assert "line 1 is not valid utf-8" in refusal(path)
        assert dcur.open(path, encoding=encoding).dim_1.values[1] == word
    stray = CLEAN.encode().replace(b"MARCH1", b"M\xe4rz")
    assert "line 2 is not valid utf-8" in refusal(write("t.csv", stray))


@pytest.mark.parametrize(
    ("text", "rows", "columns", "values"),
    [
        ("1,2,3\n4.5,1,6\n", None, None, [[1, 2, 3], [4.5, 1, 6]]),
        ("1,5;2\n3;4,5\n", None, None, [[1.5, 2], [3, 4.5]]),
        ("  1.5   2\n -3\t 4\n", None, None, [[1.5, 2], [-3, 4]]),
        ("1,5 2,5\n3,5 1,5\n", None, None, [[1.5, 2.5], [3.5, 1.5]]),
        ("NA,2\n3,4\n", None, None, [[-99, 2], [3, 4]]),
        ("007,012\n003,004\n", None, None, [[7, 12], [3, 4]]),
        ("g1,1,2\ng2,3,4\n", ["g1", "g2"], None, [[1, 2], [3, 4]]),
        ("gene A,1,2\ngene B,3,4\n", ["gene A", "gene B"], None, [[1, 2], [3, 4]]),
        ("Spectra, raw\nsample,4,5\nx,1,2\n", ["x"], ["4", "5"], [[1, 2]]),
        ("1::31::5\n2::7::3\n", None, None, [[1, 31, 5], [2, 7, 3]]),
        ("Run 3\n1,2,9\n3,4,5\n", None, None, [[1, 2, 9], [3, 4, 5]]),
        ("# made here\n# a b\n1 2\n3 4\n", None, ["a", "b"], [[1, 2], [3, 4]]),
        ("a,b\n1,2\n3,4\n", None, ["a", "b"], [[1, 2], [3, 4]]),
        ("Title\na,b\n1,2\n3,4\n", None, ["a", "b"], [[1, 2], [3, 4]]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', ["1", "2"], ["a", "b"], [[5, 6], [7, 8]]),
        (",0,1\n0,5,6\n1,7,8\n", ["0", "1"], ["0", "1"], [[5, 6], [7, 8]]),
        ("userId,a\n17,5\n4,7\n", ["17", "4"], ["a"], [[5], [7]]),
        ("code,a\n007,5\n12,7\n", ["007", "12"], ["a"], [[5], [7]]),
        ("gene,007,NA,MARCH1\nx,1,2,3\n", ["x"], ["007", "NA", "MARCH1"], [[1, 2, 3]]),
        ("sample,400.5,500\nx,1,2\ny,3,4\n", ["x", "y"], ["400.5", "500"], [[1, 2], [3, 4]]),
        ("k,a,b\nx,NA,NA\ny,3,4\n", ["x", "y"], ["a", "b"], [[-99, -99], [3, 4]]),
        ('k,a\n"x, ""y""\nz",1\n#2,2\n', ['x, "y"\nz', "#2"], ["a"], [[1], [2]]),
        ("day\tv\n2 Jan 2020\t1\n3 Jan 2020\t2\n", ["2 Jan 2020", "3 Jan 2020"], ["v"], [[1], [2]]),
        ("a;b\n1,234;2,500\n", None, ["a", "b"], [[1.234, 2.5]]),
        ("a\tb\n1.234\t2\n", None, ["a", "b"], [[1.234, 2]]),
    ],
)
def test_layouts(write, text, rows, columns, values):
    assert parts(dcur.open(write("t.txt", text))) == (rows, columns, values)


@pytest.mark.parametrize(
    ("text", "named", "settled", "values"),
    [
        ("a;b\n1.234;5\n", "decimal=','", {"decimal": ","}, [[1234, 5]]),
        ("a\tb\n1,234\t5\n", "decimal='.'", {"decimal": "."}, [[1234, 5]]),
        ("a\tb\n4.500\t5\n2\t1\n", "decimal=','", {"decimal": ","}, [[4500, 5], [2, 1]]),
        ("0,1,2\n.5,.2,.7\n", "header=True", {"header": True}, [[0.5, 0.2, 0.7]]),
        ("land,2019,2020\nPeru,3,1\n", "header=True", {"header": True}, [[3, 1]]),
        (
            "400,500,600\n.5,.2,.7\n",
            "--no-header",
            {"header": False},
            [[400, 500, 600], [0.5, 0.2, 0.7]],
        ),
        ("time,.5,.2,.7\nx,1,2,3\n", "header=True", {"header": True}, [[1, 2, 3]]),
        ("1,x,3\n4,5,6\n", "header=True", {"header": True}, [[4, 5, 6]]),
        ("c,a\n1,5\n2,6\nX,7\n", "--index", {"index": "c"}, [[5], [6], [7]]),
        ("a,b\n1,-\n2,3\n", "--missing", {"missing": "-"}, [[1, np.nan], [2, 3]]),
        ("x,,\ny,1,2\nz,4,3\n", "skip_rows=0", {"skip_rows": 0}, [[np.nan] * 2, [1, 2], [4, 3]]),
        ("a,b\nm,kg\n1,2\n", "line 2", {"skip_rows": 1}, [[1, 2]]),
    ],
)
def test_doubt_names_the_option_that_settles_it(write, refusal, text, named, settled, values):
    path = write("t.csv", text)
    assert named in refusal(path)
    assert_array_equal(dcur.open(path, **settled), values)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("a,b\n1,2\n\n3,oops\n", "line 4, column 2 ('b') is 'oops'"),
        ("a,b\n1,2\noops,4\n5,6\n", "line 3, column 1 ('a') is 'oops'"),
        ("a,b\noops,2.5\n1.5,4\n", "line 2, column 1 ('a') is 'oops'"),
        ("a,b\nn.d.,1\nn.d.,2\n1.5,4\n", "line 2, column 1 ('a') is 'n.d.'"),
        ("a,b\n1,1_000\n2,3\n", "line 2, column 2"),
        ("a,b\n1,12%\n2,15%\n", "line 2, column 2"),
        ("a;b\n1,5;2.5\n", "line 2, column 2"),
        ("a,b\n" + "5,6\n" * 2000 + "3,x\n", "line 2002, column 2"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 fields"),
        ("a,b,c\n1,2,3\n7,8", "line 3 has 2 fields"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 fields"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3 cannot be split"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3, column 1"),
        ("a,b\n", "no row up to it has a number"),
        ("\n\n", "empty"),
        ("", "empty"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_tables_name_the_place(write, refusal, text, place):
    message = refusal(write("t.csv", text))
    assert "t.csv" in message
    assert place in message


def test_text_columns_become_labels(write):
    path = write("t.csv", "probe,symbol,a,kind\np1,TP53,1,x\np2,MARCH1,2,y\n")
    with pytest.warns(UserWarning, match="column 4 .'kind'. holds text"):
        table = dcur.open(path)
    assert parts(table) == (["p1", "p2"], ["a"], [[1], [2]])
    assert (table.symbol.values[1], table.kind.values[1]) == ("MARCH1", "y")
    assert dcur.open(path, index=["symbol", "kind"]).dims == ("symbol", "dim_1")


def test_likely_mistakes_are_read_with_a_warning(write):
    years = write("t.csv", "year,a\n2001,5\n2002,6\n")
    with pytest.warns(UserWarning, match="first column .'year'. is read as data"):
        assert dcur.open(years).shape == (2, 2)
    assert dcur.open(years, index=False).shape == (2, 2)
    assert dcur.open(years, index=True).year.values.tolist() == ["2001", "2002"]
    with pytest.warns(UserWarning, match="last row, 'Total'"):
        assert dcur.open(write("t.csv", "k,a\nx,5\nTotal,5\n")).shape == (2, 1)


LABEL = st.text("aZé語 ,;\"'-", max_size=6).map(lambda text: f"k{text}x")


@given(
    rows=st.lists(LABEL, min_size=1, max_size=5),
    columns=st.lists(LABEL, min_size=2, max_size=5),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    seed=st.integers(0, 99),
)
def test_any_dialect(tmp_path_factory, rows, columns, dialect, ending, quoting, encoding, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(len(rows), len(columns))) * 10.0 ** rng.integers(-9, 9)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect[0], lineterminator=ending, quoting=quoting)
    writer.writerow(["key", *columns])
    for label, row in zip(rows, values.tolist(), strict=True):
        writer.writerow([label, *(repr(value).replace(".", dialect[1]) for value in row)])
    path = tmp_path_factory.mktemp("csv") / "t.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert parts(dcur.open(path)) == (rows, columns, values.tolist())


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path):
    rows = [
        [None, g or None, *(v if v == v else None for v in row)]
        for g, row in zip(GENES, VALUES, strict=True)
    ]
    rows[1][2] = "1.234,5"
    sheet = [["Counts"], [], [None, "gene", *TISSUES], *rows]
    path = workbook(tmp_path / "T.XLSX", Notes=[["Read me"]], Counts=sheet, Empty=[])
    assert parts(dcur.open(path)) == EXPECTED


def test_workbook_sheets_dates_and_faults(tmp_path, write, refusal):
    path = workbook(
        tmp_path / "t.xlsx",
        days=[["date", "a"], [datetime.date(2020, 1, 2), 0.1], [datetime.date(2020, 1, 3), 2]],
        word=[["a", "b"], [1, 2], [3, "#DIV/0!"]],
        doubt=[["a", "b"], [1.5, 2], [3, "1,234"]],
        formula=[["a", "b"], [1, 2], [3, "=A3*2"]],
    )
    assert "days, word, doubt, formula" in refusal(path)
    assert parts(dcur.open(path, "days")) == (["2020-01-02", "2020-01-03"], ["a"], [[0.1], [2]])
    assert "sheet 'word', cell B3 ('b') is '#DIV/0!'" in refusal(path, "word")
    assert "--decimal" in refusal(path, "doubt")
    assert_array_equal(dcur.open(path, "doubt", decimal=","), [[1.5, 2], [3, 1.234]])
    assert "cell B3 is a formula with no stored result" in refusal(path, "formula")
    assert "cut.xlsx" in refusal(write("cut.xlsx", path.read_bytes()[:-50]))
    assert "old or encrypted Excel" in refusal(write("old.xls", b"\xd0\xcf\x11\xe0" + bytes(99)))


def test_parquet_is_read_by_row_group(tmp_path, reads):
    frame = pd.DataFrame(VALUES, pd.Index(GENES, name="gene"), ["a", "b", "c"], dtype="f4")
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=3)
    table = dcur.open(tmp_path / "t.parquet", chunks=2)
    assert not reads
    assert_array_equal(table.values, frame.to_numpy(), strict=True)
    assert parts(table)[:2] == (GENES, ["a", "b", "c"])


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(5, 7), pd.Index([9, 4]), pd.date_range("2020-01-01", periods=2, name="day")],
)
def test_parquet_keeps_the_index_of_pandas(tmp_path, index):
    pd.DataFrame({"a": [1, 2]}, index).to_parquet(tmp_path / "t.parquet")
    table = dcur.open(tmp_path / "t.parquet")
    assert table.get_index(table.dims[0]).equals(index)
    assert_array_equal(table.values, np.array([[1], [2]]), strict=True)


def test_parquet_nulls_and_faults(tmp_path, write, refusal):
    path = tmp_path / "t.parquet"
    columns = {"id": [7, 8], "a": [1, None], "b": [None, True], "kind": ["x", None]}
    pyarrow.parquet.write_table(pyarrow.table(columns), path)
    assert parts(dcur.open(path)) == ([7, 8], ["a", "b"], [[1, -99], [-99, 1]])
    assert dcur.open(path).kind.values.tolist() == ["x", ""]
    assert "cut.parquet" in refusal(write("cut.parquet", path.read_bytes()[:-20]))
    pyarrow.parquet.write_table(pyarrow.table({"a": [1, 2, 3], "b": ["1.5", "x", "2"]}), path)
    assert "'b' holds numbers as text, and row 1 is 'x'" in refusal(path)


RATINGS = "time,user,item,rating\n5,10,Up,4.5\n6,2,007,3\n7,10,NA,0\n8,2,Up,NA\n"
LONG = ("user", "item", "rating")


@pytest.mark.parametrize("name", ["r.csv", "r.xlsx", "r.parquet"])
def test_long_tables(write, dense, name):
    path = write(name, RATINGS)
    frame = pd.read_csv(
        path, dtype={"user": str}, keep_default_na=False, na_values={"rating": "NA"}
    )
    if name != "r.csv":
        (frame.to_excel if name == "r.xlsx" else frame.to_parquet)(path, index=False)
    table = dcur.open(path, long=LONG, chunks=(1, 2))
    assert (table.name, table.dims) == ("rating", ("user", "item"))
    assert parts(table) == (["2", "10"], ["007", "NA", "Up"], [[3, -99, -99], [-99, 0, 4.5]])
    counts = dcur.open(path, long=LONG, absent="zero")
    assert_array_equal(dense(counts), [[3, 0, np.nan], [0, 0, 4.5]])
    assert (
        dcur.io.describe(path, long=LONG, absent="zero")["variables"].popitem()[1]["stored_entries"]
        == 4
    )


def test_a_long_table_of_order_three(write, cube):
    data = xr.DataArray(cube, dims=("a", "b", "c"), name="v")
    text = data.to_dataframe().sample(frac=1, random_state=0).to_csv(header=False, sep="\t")
    assert_array_equal(dcur.open(write("u.data", text), long=(0, 1, 2, 3), chunks=3), cube)


def test_bad_long_tables(write, refusal):
    assert "line 2 and line 6 both give" in refusal(
        write("r.csv", RATINGS + "9,10,Up,1\n"), long=LONG
    )
    assert "line 6 has no 'item'" in refusal(write("r.csv", RATINGS + "9,10,,1\n"), long=LONG)
    assert "line 6, column 4" in refusal(write("r.csv", RATINGS + "9,1,Up,good\n"), long=LONG)
    assert "one of time, user, item, rating" in refusal(write("r.csv", RATINGS), long=("a", 1, 2))
    assert "twice" in refusal(write("r.csv", RATINGS), long=("user", "user", "rating"))


def test_a_second_header_of_numbers_gets_a_warning_with_the_remedy(tmp_path):
    path = tmp_path / "levels.csv"
    path.write_text(",ctl,trt\n,400,500\na,1.5,2\nb,3,4.5\nc,5,6\n")
    with pytest.warns(UserWarning, match="line 2 has no label"):
        dcur.open(path)
    assert dcur.open(path, skip_rows=1, header=True).values.tolist() == [[1.5, 2], [3, 4.5], [5, 6]]
