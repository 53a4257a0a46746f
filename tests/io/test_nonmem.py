"""Event tables, and censored cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxid as jid

HEADER = "ID,TIME,AMT,DV,EVID\n"


@pytest.fixture
def read(tmp_path):
    def table(text, **options):
        (tmp_path / "pk.csv").write_text(text)
        return jid.read(tmp_path / "pk.csv", **{"layout": "nonmem"} | options)

    return table


def amount_at_rows(record):
    model = jid.LinearModel(lambda k: jid.Matrices(A=k, C=1), 0.0)
    return np.asarray(model.simulate(0.0, record).mean)[:, 0]


def test_the_table_orders_a_dose_and_the_measurements_at_its_time(read):
    (subject,) = read(
        HEADER + "S-17,0,100,.,1\nS-17,0,.,9,0\nS-17,12,0,2,0\nS-17,12,50,.,1\nS-17,12,0,8,0\n"
    )
    assert subject.name == "S-17"
    assert_array_equal(subject.t, [0, 12, 12])
    assert_array_equal(subject.y[:, 0], [9, 2, 8])
    np.testing.assert_allclose(amount_at_rows(subject), [100, 100, 150])


def test_every_item_in_any_case(read):
    first, second = read(
        "c,id,time,amt,rate,addl,ii,cmt,dvid,dv,mdv,cens,wt,sex\n"
        ".,7,0,60,30,2,0.1,2,.,0,1,0,70.5,male\n"
        ".,7,1,.,.,.,.,2,1,3.5,0,0,70.5,male\n"
        "C,7,2,.,.,.,.,2,1,99,0,0,70.5,male\n"
        ".,7,3,.,.,.,.,2,2,40,0,-1,70.5,male\n"
        ".,7,4,.,.,.,.,2,1,0,1,0,70.5,male\n"
        ".,3,0,10,.,.,.,1,.,.,1,0,.,female\n"
        ".,3,5,.,.,.,.,2,1,0.5,0,1,58,female\n"
    )
    assert (first.name, first.outputs, second.name) == ("7", ("dv1", "dv2"), "3")
    assert second.covariates == {"c": None, "wt": 58, "sex": "female"}
    assert_array_equal(first.y, [[3.5, np.nan], [np.nan, 40]])
    assert_array_equal([*first.censored, *second.censored], [[0, 0], [0, -1], [1, 0]])
    doses = first.doses
    assert_array_equal([doses.t, doses.duration, doses.state], [[0, 0.1, 0.2], [2] * 3, [1] * 3])


def test_values_beyond_a_limit(read):
    text = HEADER + "1,0,100,.,1\n1,3,0,>20,0\n1,12,0,<0.5,0\n1,24,0,BQL,0\n"
    with pytest.raises(jid.InputError, match=r"line 5.*'BQL' is below a limit"):
        read(text)
    (subject,) = read(text, limit=0.25)
    assert_array_equal([subject.y[:, 0], subject.censored[:, 0]], [[20, 0.5, 0.25], [-1, 1, 1]])
    plain = read("t;c\n1;<0,5\n2;1,25\n2;1,5\n", layout=None, outputs="c", time="t")
    assert_array_equal([plain.y[:, 0], plain.censored[:, 0]], [[0.5, 1.25, 1.5], [1, 0, 0]])
    dropped = read("x,y\n<1,<2\n1,2\n2,3\n", layout=None, outputs="y", missing=["<1", "<2"])
    assert dropped.censored is None and np.isnan(dropped.y[0, 0])


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [("SS", 1, "steady state"), ("RATE", -2, "model sets"), ("ADDL", 3, "II"), ("CMT", -1, "off")],
)
def test_what_is_not_supported_is_named(read, column, value, said):
    with pytest.raises(jid.InputError, match=f"line 2, column '{column}'.*{said}"):
        read(f"ID,TIME,AMT,DV,{column}\n1,0,100,.,{value}\n1,1,.,5,.\n")


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1,0,100,.,4\n", "resets"),
        ("1,0,100,.,0\n", "needs EVID 1"),
        ("1,2,0,1,0\n1,1,0,1,0\n", "must not decrease"),
        ("1,1,0,1,0\n2,1,0,1,0\n1,2,0,1,0\n", "appeared before"),
    ],
)
def test_rows_that_make_no_sense(read, rows, said):
    with pytest.raises(jid.InputError, match=said):
        read(HEADER + rows)


def test_a_plain_read_gets_a_hint(read):
    plain = {"layout": None, "outputs": "DV", "time": "TIME", "record": "ID"}
    with pytest.raises(jid.InputError, match='layout="nonmem"'):
        read(HEADER + "1,0,100,.,1\n1,1,.,5,0\n", inputs="AMT", **plain)
    with pytest.warns(jid.FitWarning, match='layout="nonmem"'):
        assert read(HEADER + "1,0,100,0,1\n1,1,0,5,0\n", **plain)[0].name == "1"


def test_a_frame_with_other_names_and_an_input_that_changes():
    table = {"who": 1, "hours": [0, 1, 2], "AMT": [5, 0, 0], "conc": [0, 2, 1], "WT": [60, 60, 61]}
    (subject,) = jid.read(pd.DataFrame(table), "conc", "WT", "hours", record="who", layout="nonmem")
    assert_array_equal(np.hstack([subject.y, subject.u]), [[np.nan, 60], [2, 60], [1, 61]])
