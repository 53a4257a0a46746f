"""Small files that imitate those of loggers, oscilloscopes and plate readers."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from jaxid.cli.inspection import inspect_file
from jaxid.io import delimited

NAN = np.nan


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "data").write_bytes(text.encode())
        return tmp_path / "data"

    return write


HOBO = """"Plot Title: shed"
"#","Date Time, GMT+00:00","Temp, °C (LGR S/N: 12, SEN S/N: 12)","Stopped (LGR S/N: 12)"
1,05/20/24 01:00:00 PM,11.5,
2,05/20/24 01:10:07 PM,,Logged
3,05/20/24 02:00:00 PM,10.75,
"""
TOA5 = """"TOA5","Shed","CR300","1","OS1","CPU:shed.CR300","1","Hourly"
"TIMESTAMP","RECORD","AirT","Rain"
"TS","RN","Deg C","mm"
"","","Avg","Tot"
"2024-05-01 23:00:00",0,11.5,0
"2024-05-01 24:00:00",1,"NAN",0.2
"2024-05-02 01:00:00",2,10.75,0
"""
RIGOL = """X,CH1,CH2,Start,Increment,
Sequence,Volt,Volt,-1.000000e-03,2.000000e-06,
0,1.0e-01,5.0e-01,
1,2.0e-01,6.0e-01,
"""
GEN5 = """Software Version,3.1,,,
Date,05/20/2024,,,
Time,9:00:00 AM,,,
,,,,
600,,,,
,,,,
,Time,T 600,A1,A2
,0:15:00,30,0.10,0.20
,24:15:00,30,0.11,0.21
,0:00:00,,,
,,,,
Results,,,,
,,1,2,
,A,0.3,0.4,Max V
"""
TECAN = """Mode,Absorbance,,
Wavelength,600,nm,
,,,
Cycle Nr.,1,2,3
Time [s],0,600.1,
Temp. [°C],30.1,30.2,
A1,0.1,0.15,
A2,0.2,0.35,
,,,
End Time:,20.05.2024 10:00:00,,
"""
MONITOR = "12:00:01.100 -> 255,20\n12:00:01.200 -> 255,21\n12:00:01.300 -> 0,512\n"


@pytest.mark.parametrize(
    ("text", "output", "time", "y", "t", "unit"),
    [
        (HOBO, "Temp, °C", "Date Time, GMT+00:00", [11.5, NAN, 10.75], [0, 607, 3600], "°C"),
        (TOA5, "AirT", "TIMESTAMP", [11.5, NAN, 10.75], [0, 3600, 7200], "Deg C"),
        (RIGOL, "CH2", None, [0.5, 0.6], [-1e-3, -0.998e-3], "Volt"),
        (GEN5, "A2", "Time", [0.2, 0.21], [0, 86400], ""),
        (TECAN, "A2", "Time", [0.2, 0.35], [0, 600.1], ""),
        (MONITOR, 2, 0, [255, 255, 0], [0, 0.1, 0.2], ""),
        (MONITOR, 3, 0, [20, 21, 512], [0, 0.1, 0.2], ""),
        ("Ready\nms:0,T:21.5\nms:20\nms:50,T:22\n", "T", "ms", [21.5, NAN, 22], [0, 20, 50], ""),
        ('"#","t","y","RH","Event"\n1,0,20.5,50,\n2,9,21,51,\n', "y", "t", [20.5, 21], [0, 9], ""),
        ("#,t,y,Event\n7,0,20.5,\n9,9,21,\n", "y", "t", [20.5, 21], [0, 9], ""),
        ("# t y\n1 0 20.5\n2 9 21\n", "y", "t", [20.5, 21], [0, 9], ""),
        ('"#" "t" "y"\n4 0 20.5\n8 9 21\n', "y", "t", [20.5, 21], [0, 9], ""),
        ("#\tt\ty\n0\t20.5\n9\t21\n", "y", "t", [20.5, 21], [0, 9], ""),
        ("#,t,y\n0,20.5\n9,21\n", "y", "t", [20.5, 21], [0, 9], ""),
        ('"# t","y"\n0,20.5\n9,21\n', "y", "t", [20.5, 21], [0, 9], ""),
        ("# t,y,event\n0,20.5,\n9,21,\n", "y", "t", [20.5, 21], [0, 9], ""),
        ("# t y\n# s mm\n0 20.5\n9 21\n", "y", "t", [20.5, 21], [0, 9], None),
        ("t,y\n0,21.5 °C\n1,NA\n2,-3e1 °C\n", "y", "t", [21.5, NAN, -30], [0, 1, 2], "°C"),
        ("t;y\n0 min;1,5mg/dL\n5 min;2,25mg/dL\n", "y", "t", [1.5, 2.25], [0, 5], "mg/dL"),
        ("t,y\n0,45%\n3,47.5%\n", "y", "t", [45, 47.5], [0, 3], "%"),
        ("y\n1.5 V\n2.5 V\n", "y", None, [1.5, 2.5], [0, 1], "V"),
        ("t,y\n0,<0.5 nM\n3,2 nM\n", "y", "t", [0.5, 2], [0, 3], "nM"),
        ("T: 21.5 C, RH: 40 %\nT: 22 C, RH: 41 %\n", "T", None, [21.5, 22], [0, 1], "C"),
        ("Rate,10\n\nid,y\nA,1\nB,2\n", "y", None, [1, 2], [0, 1], ""),
        ("# t,400,500\n0,1,2\n7,3,4\n", "400", "t", [1, 3], [0, 7], ""),
        ("t,y\n2020Q1,1\n2020Q2,2\n", "y", "t", [1, 2], [0, 91 * 86400], ""),
        ("t,y\nQ4 2020,1\nQ1 2021,2\n", "y", "t", [1, 2], [0, 92 * 86400], ""),
    ],
)
def test_read_and_inspect_give_the_right_values(file, text, output, time, y, t, unit):
    data = jid.read(file(text), output, time=time)
    assert_array_equal(data.y[:, 0], y)
    assert_allclose(data.t, t, rtol=1e-14)
    _, columns, first = inspect_file(file(text), {}, 9)
    ((_, number, shown_unit, *_),) = (x for x in columns.rows if x[0].startswith(str(output)))
    assert_array_equal([float(x[number + 1].replace("missing", "nan")) for x in first.rows], y)
    assert dict(data.units).get(data.outputs[0], "") == shown_unit
    assert unit in (None, shown_unit)


def test_a_hobo_column_has_a_short_name_and_rigol_takes_either_header(file):
    assert jid.read(file(HOBO), "Temp", time="Date Time").t[1] == 607
    assert_allclose(jid.read(file(RIGOL), 2, header=2).dt, 2e-6)


def test_each_ltspice_step_is_a_record(file):
    text = (
        "time\tV(out)\r\nStep Information: R=1K  (Step: 1/2)\r\n0\t0\r\n1e-3\t0.63\r\n"
        "Step Information: R=2K  (Run: 2/2)\r\n0\t0\r\n2e-3\t0.39\r\n3e-3\t0.7\r\n"
    )
    found = [(x.name, x.t.tolist(), x.y[:, 0].tolist()) for x in jid.read(file(text), "V(out)")]
    assert found == [("R=1K", [0, 1e-3], [0, 0.63]), ("R=2K", [0, 2e-3, 3e-3], [0, 0.39, 0.7])]
    assert [x.name for x in jid.read(file(text), 1, where={"step": "R=2K"})] == ["R=2K"]


def test_a_unit_stays_in_a_label_and_two_units_are_refused(file):
    records = jid.read(file("dose,y\n5 mg,1 V\n10 mg,2 V\n"), "y", record="dose")
    assert [x.name for x in records] == ["5 mg", "10 mg"]
    with pytest.raises(jid.InputError, match=r"line 3.*'900 mV' is not in V"):
        jid.read(file("t,y\n0,1.1 V\n1,900 mV\n"), "y")


TWO_TABLES = "t,A1,A2\n0,1,2\n5,3,4\n\nGFP\n\nt,B1,B2\n0,7,8\n9,5,6\n"


@pytest.mark.parametrize(
    ("text", "columns", "answers"),
    [
        (
            "t,y\n20240130,1\n20240131,2\n20240201,3\n",
            {"outputs": "y", "time": "t"},
            {'time_format="%Y%m%d"': [0, 86400, 172800], 'time_format="number"': [0, 1, 71]},
        ),
        (
            "t,y\n202311,1\n202312,2\n202401,3\n",
            {"outputs": "y", "time": "t", "time_unit": "d"},
            {'time_format="%Y%m"': [0, 30, 61]},
        ),
        (
            "t,y\n20240131235959,1\n20240201000001,2\n",
            {"outputs": "y", "time": "t"},
            {'time_format="%Y%m%d%H%M%S"': [0, 2]},
        ),
        (
            "t,y\n1022024,1\n2022024,2\n",
            {"outputs": "y", "time": "t"},
            {'time_format="%d%m%Y"': [0, 86400], 'time_format="%m%d%Y"': [0, 31 * 86400]},
        ),
        (
            "t,y\n240131,1\n240201,2\n",
            {"outputs": "y", "time": "t"},
            {'time_format="%y%m%d"': [0, 86400]},
        ),
        (
            "12:00:01.100 255,20\n12:00:02.100 255,21\n",
            {"outputs": 1, "time": 0},
            {'decimal=","': [0, 1]},
        ),
        ("1 0,512\n2 255,20\n", {"outputs": 0, "time": 1}, {'decimal=","': [0, 254.688]}),
        (
            "#\tt\ty\n1\t5\t\n2\t8\t\n",
            {"outputs": "y", "time": "t"},
            {"comments=True": [0, 1], "comments=False": [0, 3]},
        ),
        (TWO_TABLES, {"outputs": 1, "time": 0}, {"last_line=3": [0, 5], "header=7": [0, 9]}),
        (
            TECAN + TECAN.replace("600.1", "9"),
            {"outputs": "A1", "time": "Time"},
            {"header=4": [0, 600.1], "header=14": [0, 9]},
        ),
        (
            "t:0,y:1\nt:4,y:2\nt:\n" + "t:5,y:3\n" * 4,
            {"outputs": "y", "time": "t"},
            {"last_line=2": [0, 4]},
        ),
    ],
)
def test_each_option_that_a_question_advises_works(file, text, columns, answers):
    with pytest.raises(jid.InputError) as question:
        jid.read(file(text), **columns)
    for advice, elapsed in answers.items():
        assert advice in str(question.value)
        name, value = advice.split("=")
        option = {name: ast.literal_eval(value)}
        t = jid.read(file(text), **columns, **option).t
        assert_allclose(t - t[0], elapsed, rtol=1e-12)
        assert inspect_file(file(text), option, 0)[1].rows[0][3] == len(elapsed)


def test_digits_that_may_be_dates(file):
    path = file("t,y\n20240130,1\n20240201,2\n")
    assert 'time_format="%Y%m%d"' in inspect_file(path, {}, 0)[1].cell("t", "holds")
    assert inspect_file(path, {"time_format": "%Y%m%d"}, 2)[2].rows[1][1] == "172800"
    for times in ([20240130, 20240131], [20240130, 20240230], [100000, 100100]):
        path = file("t,y\n{},1\n{},2\n".format(*times))
        assert jid.read(path, "y", time="t").t.tolist() == times
    path = file("t,y\n500,1\n11500,2\n")  # 00:05:00 and 01:15:00, as a spreadsheet saves them
    assert jid.read(path, "y", time="t", time_format="%H%M%S").t[1] == 4200
    path = file("t,y\n20240131 12:00:00,1\n20240201 12:00:00,2\n")
    assert inspect_file(path, {"time_format": "%Y%m%d %H:%M:%S"}, 2)[2].rows[1][1] == "86400"
    with pytest.raises(jid.InputError, match="pattern as time_format"):
        jid.read(file("t,y\n2020W1,1\n2020W2,2\n"), "y", time="t", time_unit="d")


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,"])
def test_a_long_file_keeps_every_digit(file, monkeypatch, separator, mark):
    monkeypatch.setattr(delimited, "_MANY_LINES", 100)
    monkeypatch.setattr(delimited, "to_sheet", None)  # so that only pandas can have read it
    texts = ["0.000000000000000012", "0.000000000001234567891", "0.1234567890123456789"] * 70
    rows = (f"{i}{separator}{x.replace('.', mark)}\n" for i, x in enumerate(texts))
    data = jid.read(file(f"t{separator}y\n" + "".join(rows)), "y")
    assert data.y[:, 0].tolist() == list(map(float, texts))


def lvm(head, names, rows):
    lines = ["LabVIEW Measurement|", "***End_of_Header***|", "Channels|2", *head]
    return "\n".join([*lines, "***End_of_Header***", names, *rows]).replace("|", "\t")


RATES = ["Samples|3|2|", "X0|0|5|", "Delta_X|0.001|0.1|"]


@pytest.mark.parametrize(
    "text",
    [
        lvm([], "X_Value|fast|X_Value|slow|Comment", ["0|1|5|7", "0.001|2|5.1|8", "0.002|3||"]),
        lvm(RATES, "X_Value|fast|slow|Comment", ["0|1|7", "0.001|2|8", "0.002|3|"]),
        lvm(RATES, "X_Value|fast|slow|Comment", ["|1|7", "|2|8", "|3|"]),
    ],
    ids=["a column of times each", "one", "none"],
)
def test_a_labview_channel_has_its_own_times(file, text):
    for time in (None, "X_Value"):
        slow, fast = (jid.read(file(text), name, time=time) for name in ("slow", "fast"))
        assert_allclose([slow.t, slow.y[:, 0]], [[5, 5.1], [7, 8]])
        assert_allclose([fast.t, fast.y[:, 0]], [[0, 0.001, 0.002], [1, 2, 3]])
    assert inspect_file(file(text), {}, 0)[0].cell("times of slow", "as") == "X_Value of slow"
    with pytest.raises(jid.InputError, match="different times") as question:
        jid.read(file(text), "slow", "fast")
    advised = re.search(r'time="(.*)"', str(question.value))[1]
    paired = jid.read(file(text), "slow", "fast", time=advised)
    assert_array_equal(np.hstack([paired.u, paired.y]), [[1, 7], [2, 8], [3, NAN]])


def test_labview_channels_that_share_their_times_are_read_together(file):
    for text in (
        lvm([], r"X_Value|a\2C left|X_Value|b|Comment", ["0|1|0|7", "0.3|2|0.3|8"]),
        lvm(["Samples|1|1", "Delta_X|1|2"], r"X_Value|a\2C left|b", ["0|1|7", "0.3|2|8"]),
    ):
        data = jid.read(file(text), "b", "a, left")
        assert_array_equal(np.column_stack([data.t, data.u, data.y]), [[0, 1, 7], [0.3, 2, 8]])
