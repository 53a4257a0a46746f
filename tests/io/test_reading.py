import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from openpyxl import Workbook

import jaxid as jid
from jaxid.base import limits
from jaxid.cli.inspection import inspect_file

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
    (tmp_path / "data.txt").write_text("% one short comment\n%\n 1.5   -2 \n3 NaN\n")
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


def read(tmp_path, text, *columns, **options):
    (tmp_path / "data").write_bytes(text if isinstance(text, bytes) else text.encode())
    return jid.read(tmp_path / "data", *columns, **options)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("x;y\n1;1,234\n2;2,500\n", "line 2.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ('x,y\n1,"1,234"\n2,5\n', "thousands", {"decimal": "."}, [1234, 5]),
        ("y\n1\n\n3\n", "line 3, is blank", {"blank": "missing"}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", "blank=", {"blank": "skip"}, [1, 3]),
        ("x;y;v\n0;1,234;1.2\n1;2,345;1.2\n", "decimal=", {"decimal": ","}, [1.234, 2.345]),
        ("x,y\n1,2\n2,3\nERR,ERR\n", "line 4", {"missing": "ERR"}, [2, 3, np.nan]),
        ("y\n1\n2\n-Inf\n", "line 4", {"missing": "-inf"}, [1, 2, np.nan]),
        ("id,y\n#A,1\nB,2\nC,3\n", "comments=", {"comments": False}, [1, 2, 3]),
        ("x,y\n1,5\n2,2\n\ncontrol,9\n", "line 5.*last_line", {"last_line": 5}, [5, 2, 9]),
        ("id,y\nA,5\nB,2\nMean,3.5\n", "line 4.*last_line", {"last_line": 3}, [5, 2]),
        ("id,y\nS1,ND\nS1,2\nS1,3\n", "line 2.*'ND'", {"missing": "ND"}, [np.nan, 2, 3]),
        ("g,y\nfree,9\nfree,5\ntotal,2\ntotal,1\n", "last_line", {"last_line": 5}, [9, 5, 2, 1]),
        ("g,y\nWistar,9\nWistar,5\n\nSD,2\nSD,1\n", "last_line", {"last_line": 6}, [9, 5, 2, 1]),
        ("g,y\nA,9\nB,5\n\nMean,7\nOther,1\n", "last_line", {"last_line": 3}, [9, 5]),
        ("x\ty\n1\t5\t7\n2\t6\t8\n", "names", {"names": ["row", "x", "y"]}, [7, 8]),
        ("x;y\n0;1.200\n1;950\n", "thousands", {"decimal": ","}, [1200, 950]),
        ("x,y\nfoo,baz\n1,2\n2,3\n", "line 2", {"first_line": 3}, [2, 3]),
        ("y\nerr\n3\n4\n", "line 2, column 'y': 'err'", {"missing": "ERR"}, [np.nan, 3, 4]),
        ("x,y\n1,2\n2,ovl\n3,-999\n", "'ovl'", {"missing": ["ovl", -999]}, [2, np.nan, np.nan]),
    ],
)
def test_an_option_settles_what_is_ambiguous(tmp_path, text, message, options, expected):
    with pytest.raises(jid.InputError, match=message):
        read(tmp_path, text, "y")
    assert_array_equal(read(tmp_path, text, "y", **options).y[:, 0], expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('t,y,note\n0,1.234,"1,5"\n1,2.345,a\n', [1.234, 2.345]),
        ("t,y\n0,7\n1,8\n\nNumber of points,2\n", [7, 8]),
        ("id,y\nS1,\nS1,2\nS2,4\n", [np.nan, 2, 4]),
        ("x;y\n0;1.200\n1;9.500\n", [1.2, 9.5]),
        ("part,y\nfree,9\ntotal,2\nfree,5\ntotal,1\n", [9, 2, 5, 1]),
        ("id,y\nA,1\nB,3\n\nMean,2\nSE,1\nn,2\n", [1, 3]),
        ("id,y\nA,1\nB,3\n\nC,2\nD,1\n", [1, 3, 2, 1]),
        ("t,y\n0,7\n1,8\n\nSlope,1\nOther,2\n", [7, 8]),
        ("well,y\n(name),\nA1,10\nA2,12\n", [10, 12]),
        ("x,y,,\n1,7,,check this\n" + "2,8,,\n" * 30, [7] + [8] * 30),
        ("a,y,note\n1,2,ok\n2,3,ok\nND,4,\n", [2, 3, 4]),
        ("t,y\n0,7\n1,8\n2,9\n\nMean,8\nSkew,1\n", [7, 8, 9]),
        ('y\n""\n1\n""\n', [np.nan, 1, np.nan]),
        ('"x"\t"y"\n"1"\t5\t7\n"2"\t6\t8\n', [7, 8]),
        ("name,y\nRun # 1,7\nRun # 2,8\n", [7, 8]),
        ("t,y\n,-\n1,7\n2,8\nTotal,15\n", [7, 8]),
        ("y\n" + "NaN\n" * 1200 + "7", [np.nan] * 1200 + [7]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("x;y\n0,5;1.234,5\n1;−2.000\n", [1234.5, -2000]),
        ("sep=|\nx|y\n1|1D2\n2|1 000\n", [100, 1000]),
        ('"x" "y"\n"1" 5 7\n"2" 6 8\n', [7, 8]),
        ("heart rate   y (mm Hg)\n60 7\n61 8\n", [7, 8]),
        ('x,"y\n(mm)"\n1,7\n2,8\nMean,7.5\n', [7, 8]),
        ("x,y\n1,7\nx,y\n2,8 # a remark\n", [7, 8]),
        ("well,y\n#1,7\n#2,8\n", [7, 8]),
        ("Давление;y\n1;7\n2;8".encode("cp1251"), [7, 8]),
    ],
)
def test_other_forms(tmp_path, text, expected):
    assert_array_equal(read(tmp_path, text, "y").y[:, 0], expected)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2\n2,3\n3",
        "t,400\n0,1.5\n1,2.5",
        "x,y\n1,2,5\n2,3,5",
        "x,y\nERR,ERR\n1,2\n2,3",
        "1.5,x\n1.5,2.5\n2.5,3.5",
    ],
)
def test_a_damaged_first_or_last_row_is_no_title_or_footer(tmp_path, text):
    with pytest.raises(jid.InputError, match=r"line \d"):
        read(tmp_path, text, 1)


def test_dates(tmp_path):
    text = "day,clock,y\n01/02/2024,23:30,1\n02/02/2024,01:00,2\n"
    with pytest.raises(jid.InputError, match=r"line 3.*dayfirst"):
        read(tmp_path, text, "y", time="day")
    for dayfirst, hours in {True: 1.5, False: 30 * 24 + 1.5}.items():
        data = read(tmp_path, text, "y", time=["day", "clock"], dayfirst=dayfirst, time_unit="h")
        assert data.t.tolist() == [0, hours] and data.units == (("time", "h"),)
    text = "t,y\n2024-03-31T01:30:00+01:00,1\n2024-03-31T03:30:00.25+02:00,2\n"
    assert read(tmp_path, text, "y", time="t").t[1] == 3600.25
    assert read(tmp_path, "t,y\n01:30,1\n02:00,2\n", "y", time="t", time_format="%M:%S").t[1] == 30
    frame = pd.DataFrame(
        {"y": [1, 2]}, pd.date_range("2024-01-01", periods=2, freq="90min", tz="CET")
    )
    assert jid.read(frame, "y", time="index", time_unit="min").dt == 90


def test_workbooks_with_several_sheets_and_formulas(tmp_path):
    book = Workbook()
    for name, rows in {"A": [["y"], [1.234], [2]], "B": [["y"], [3], ["=A2*2"], [5]]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert jid.read(tmp_path / "book.xlsx", "y", sheet="a").y.ravel().tolist() == [1.234, 2]
    for sheet, message in {
        None: "Name one with sheet",
        "B": "row 3.*never calculated",
        "C": "no sheet",
    }.items():
        with pytest.raises(jid.InputError, match=message):
            jid.read(tmp_path / "book.xlsx", "y", sheet=sheet)


def test_iddata_with_two_experiments(tmp_path):
    def cell(*items):
        return np.fromiter(items, object)[None]

    y, u = np.arange(10.0).reshape(5, 2), np.arange(5.0)[:, None]
    fields = {
        "OutputData": cell(y, y[:3]),
        "InputData": cell(u, -u[:3]),
        "Ts": cell(0.5, 0.25),
        "Tstart": cell(2.0, np.zeros(0)),
    }
    fields |= {"OutputName": cell("level", "flow"), "OutputUnit": cell("m", ""), "Domain": "Time"}
    stored = np.array([[tuple(fields.values())]], [(name, object) for name in fields])
    scipy.io.savemat(
        tmp_path / "z.mat",
        {"z": scipy.io.matlab.MatlabObject(stored, "iddata")},
        do_compression=True,
    )
    first, second = jid.read(tmp_path / "z.mat")
    assert (first.outputs, first.inputs, first.units) == (
        ("level", "flow"),
        ("u1",),
        (("level", "m"),),
    )
    assert_array_equal(first.y, y)
    assert_array_equal(np.column_stack([second.t, second.u]), [[0.25, 0], [0.5, -1], [0.75, -2]])
    assert (first.t[0], first.dt) == (2, 0.5)


def test_files_that_cannot_be_read_say_what_to_do(tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(jid.InputError, match="could run code"):
        jid.read(tmp_path / "objects.npy", 0)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(jid.InputError, match="the limit is 10"):
        read(tmp_path, TEXT, "y")


@pytest.mark.parametrize(
    ("name", "columns", "rows", "first", "last"),
    [
        ("messy/Excel_output.csv", ["x", "sxr"], 13, [0.05, 0.03], [4.6, 0.03]),
        (
            "messy/Hysterese.csv",
            ["Frequency", "Channel B"],
            7817,
            [-10.00444498, 2.039552],
            [10.0045149, 2.084719],
        ),
        ("messy/Temperaturen.txt", ["Zeit", "Kanal 7"], 2407, [0, 0.968], [7218, 0.751]),
        (
            "messy/scope_0.csv",
            ["x-axis", "2"],
            2000,
            [-1e-6, -201.00502e-6],
            [999e-9, -201.00502e-6],
        ),
        ("messy/short.lvm", ["X_Value", "Response"], 10, [0, 1.204792], [9 * 3.90625e-5, 1.212775]),
        (
            "messy/with_comments.lvm",
            ["X_Value", "Pressão ABS."],
            9,
            [0, 1.833787],
            [9.723275, 1.717152],
        ),
        ("messy/xyData.dat", ["x", "ey"], 7, [0.3, 0.01], [0.9, 0.02]),
        ("nist/Misra1a.dat", ["y", "x"], 14, [10.07, 77.6], [81.78, 760]),
    ],
)
def test_files_as_instruments_saved_them(reference, name, columns, rows, first, last):
    y = jid.read(reference / name, columns).y
    assert len(y) == rows
    np.testing.assert_allclose([y[0], y[-1]], [first, last], rtol=1e-14)
    assert inspect_file(reference / name, {}, 1)[1].cell(columns[0], "rows") == rows


@pytest.mark.filterwarnings("ignore:This looks like an event table")
def test_every_other_reference_file(reference):
    for path in [*reference.glob("*.csv"), reference / "cell_survival.txt"]:
        header = None if path.name == "heater_step.csv" else 0
        comment = "#" if path.read_bytes().startswith(b"#") else None
        separator = "\t" if path.suffix == ".txt" else ","
        frame = pd.read_csv(path, sep=separator, header=header, comment=comment)
        numeric = [
            i
            for i, kind in enumerate(frame.dtypes)
            if kind.kind in "if" and frame.iloc[:, i].notna().any()
        ]
        # As text, since the parser of pandas before 3.1 may miss the last digit.
        texts = pd.read_csv(path, sep=separator, header=header, comment=comment, dtype=object)
        expected = texts.iloc[:, numeric].to_numpy().astype(float)
        assert_array_equal(jid.read(path, numeric).y, expected, path.name)
    for path in (reference / "nist").glob("*.dat"):
        assert_array_equal(
            jid.read(path, [0, 1]).y, np.loadtxt(path, skiprows=60)[:, :2], path.name
        )
    path = reference / "santa_fe_b.txt"
    assert_array_equal(
        jid.read(path, [0, 1, 2]).y, np.loadtxt(path, comments="%", encoding="utf-8")
    )
    assert_array_equal(
        jid.read(reference / "dryer.mat", "y", "X").u.T,
        scipy.io.loadmat(reference / "dryer.mat")["X"],
    )
    matrix = scipy.io.loadmat(reference / "cd_player_arm.mat")["CD_player_arm_dat"]
    assert_array_equal(jid.read(reference / "cd_player_arm.mat", [2, 3], [0, 1]).y, matrix[:, 2:])
    assert jid.read(reference / "cascaded_tanks.csv", "yEst", dt="Ts").dt == 4
    assert jid.read(reference / "gbp_usd.csv", "pdx", time="date", time_unit="d").t[1] == 3


def test_names_stored_beside_a_matrix_do_not_turn_it(tmp_path):
    table = np.arange(300.0).reshape(100, 3)
    np.savez(tmp_path / "a.npz", data=table, columns=["t", "u", "y"], x0=np.zeros(3), sd=0.5)
    data = jid.read(tmp_path / "a.npz", "data[2]", time="data[0]", sigma="sd")
    assert_array_equal(np.hstack([data.y, data.sigma]), [[y, 0.5] for y in table[:, 2]])
    np.savez(tmp_path / "b.npz", data=table, t=[0, 1, 5])
    assert_array_equal(jid.read(tmp_path / "b.npz", "data", time="t").y, table.T)


def test_numbers_that_may_mean_columns_are_asked_about(tmp_path):
    text = pd.DataFrame([[5.5, 6.5], [7.5, 8.5], [2.5, 1.5]]).to_csv(index=False)
    with pytest.raises(jid.InputError, match="header=1 or header=False"):
        read(tmp_path, text, 1)
    assert_array_equal(read(tmp_path, text, 1, header=1).y[:, 0], [6.5, 8.5, 1.5])
    assert_array_equal(read(tmp_path, "0,1\n0.5,0.8\n1.5,0.2\n", 1).y[:, 0], [1, 0.8, 0.2])
    text = "0,5,0.1\n1,6,0.3\n"
    with pytest.raises(jid.InputError, match="column or a value"):
        read(tmp_path, text, 1, sigma=2)
    assert_array_equal(read(tmp_path, text, 1, sigma="2").sigma[:, 0], [0.1, 0.3])
    assert_array_equal(read(tmp_path, text, 1, sigma=2.0).sigma[:, 0], [2, 2])


def test_short_years_and_durations(tmp_path):
    def hours(*times, **options):
        text = "t,y\n" + "".join(f"{t},1\n" for t in times)
        return read(tmp_path, text, "y", time="t", time_unit="h", **options).t.tolist()

    with pytest.raises(jid.InputError, match=r"line 3.*year first"):
        hours("24/03/15 23:00", "24/03/16 01:00")
    assert hours("24/03/15 23:00", "24/03/16 01:00", time_format="%y/%m/%d %H:%M") == [0, 2]
    assert hours("15/03/24 23:00", "16/03/24 01:00") == [0, 2]
    assert hours("0 days 00:00:00", "0 days 06:00:00", "2 days 01:30:00") == [0, 6, 49.5]
    with pytest.raises(jid.InputError, match="times must increase"):
        hours("0:00:00", "24:00:00", "6:00:00", "48:00:00")
    with pytest.raises(jid.InputError, match="plain numbers"):
        hours(0, 60)


def test_typed_cells_keep_their_values_and_their_labels(tmp_path):
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-02"])
    clocks = [x.time() for x in pd.to_datetime(["23:00", "01:00", "02:30"], format="%H:%M")]
    frame = pd.DataFrame({"day": days, "at": clocks, "dose": 0.125, "y": [1.125, "2,5", 1.5]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for source in (frame, tmp_path / "a.xlsx"):
        data = jid.read(source, "y", time=["day", "at"], groups="dose", time_unit="h")
        assert data.t.tolist() == [0, 2, 3.5] and data.y[:, 0].tolist() == [1.125, 2.5, 1.5]
        assert data.levels == (("dose", ("0.125",)),)
    ids = pd.DataFrame({"id": [20240315120000001, 20240315120000002], "y": [1, 2]})
    assert len(jid.read(ids, "y", record="id")) == 2


def test_a_name_may_start_with_a_comment_mark(tmp_path):
    data = read(tmp_path, "% viability,dose\n90,0\n40,1\n", "% viability", "dose")
    assert_array_equal(data.y[:, 0], [90, 40])


@pytest.mark.parametrize("rows", [30, 25_000])
def test_the_last_line_cuts_short_and_long_files_alike(tmp_path, rows):
    text = "t,y\n" + "".join(f"{i},{i / 2}\n" for i in range(rows))
    assert_array_equal(
        read(tmp_path, text, "y", last_line=rows - 4).y[:, 0], np.arange(rows - 5) / 2
    )


def test_a_split_number_is_no_note(tmp_path):
    with pytest.raises(jid.InputError, match="line 4"):
        read(tmp_path, "t,y,id,\n0,950,a\n1,990,b\n2,1,200,c\n3,970,d\n4,960,e\n", "y")
