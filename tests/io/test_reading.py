import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxid as jid

TEXT = "id,t,u,y,sd\nb,0,1,,\nb,1.5,0,2.5,0.1\na,0,2,-1e-2,0.2\nb,4,0,NA,\na,1,2,7,0.3\n"
COLUMNS = {"outputs": ["y"], "inputs": ["u"], "time": "t", "sigma": ["sd"], "record": "id"}


def check(records):
    b, a = records
    assert_array_equal(b.t, [0, 1.5, 4])
    assert_array_equal(np.ravel(b.y), [np.nan, 2.5, np.nan])
    assert_array_equal(np.hstack([a.y, a.u, a.sigma]), [[-0.01, 2, 0.2], [7, 2, 0.3]])


@pytest.mark.parametrize(
    "content",
    [
        (TEXT + "# end\n,,,,\n").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("# a comment\n\n" + TEXT.replace(",", "; ").upper()).encode(),
    ],
    ids=["plain", "windows", "utf-16", "commented"],
)
def test_a_file_reads_to_its_records(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    check(jid.read(tmp_path / "data.csv", **COLUMNS))


def test_spaces_and_a_file_without_a_header(tmp_path):
    (tmp_path / "data.txt").write_text("% a comment\n%\n 1.5   -2 \n3 NaN\n")
    data = jid.read(tmp_path / "data.txt", "b", "a", names=["a", "b"])
    assert_array_equal(np.hstack([data.u, data.y]), [[1.5, -2], [3, np.nan]])
    with pytest.raises(jid.InputError, match="no header"):
        jid.read(tmp_path / "data.txt", "b")
    (tmp_path / "data.txt").write_text("heart rate\n61\n64\n")
    assert_array_equal(np.ravel(jid.read(tmp_path / "data.txt", "heart rate").y), [61, 64])


def test_a_column_of_labels_is_not_a_header(tmp_path):
    for text, names in [("A,1\nA,2\nB,3\n", ["id", "y"]), ("id y\nA 1\nA 2\nB 3\n", None)]:
        (tmp_path / "data.txt").write_text(text)
        records = jid.read(tmp_path / "data.txt", "y", record="id", names=names)
        assert [np.ravel(record.y).tolist() for record in records] == [[1, 2], [3]]


def test_a_dataframe_reads_like_its_file(tmp_path):
    (tmp_path / "data.csv").write_text(TEXT)
    check(jid.read(pd.read_csv(tmp_path / "data.csv", index_col="t"), **COLUMNS))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2.5 mg", "line 3, column 'y': '2.5 mg' is not a finite number"),
        ("b,4,0", "b,4,", "line 5, column 'u': the value is missing"),
        ("b,4", "b,1", "line 5, column 't': times must increase"),
        ("0.3", "", "line 6, column 'sd'"),
        ("7,0.3", "7,5,0.3", "line 6, has 6 cells"),
        (",sd", ",sdd", "no column 'sd'. Did you mean 'sdd'"),
        (TEXT, "", "is empty"),
        ("b,4,0,NA,", "#DIV/0!,x,0,NA,", "line 5, column 't'"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, old, new, message):
    (tmp_path / "data.csv").write_text(TEXT.replace(old, new))
    with pytest.raises(jid.InputError, match=message):
        jid.read(tmp_path / "data.csv", **COLUMNS)
