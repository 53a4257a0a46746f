from decimal import Decimal

import numpy as np
import pytest

import jaxid as jid
from jaxid.base.digits import with_error
from jaxid.base.table import Table
from tests.io.stored_results import FOLDER

HEADER = ["parameter", "estimate", "stderr", "lower 95%", "upper 95%"]


def shown(value, error):
    ends = value - 2 * error, value + 2 * error
    return Table(HEADER, [["k", value, error, *ends]]).shown[1][1:]


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.294883, 0.0341, "0.295 0.034 0.227 0.363"),
        (123456.7, 2345.0, "123500 2300 118800 128100"),
        (1.23456, 0.0996, "1.23 0.10 1.04 1.43"),
        (0.2, 0.1001, "0.20 0.10 0.00 0.40"),
        (1000000.123456, 0.0012, "1000000.1235 0.0012 1000000.1211 1000000.1259"),
        (-1.23456e-9, 5.61e-11, "-1.235e-09 5.6e-11 -1.347e-09 -1.122e-09"),
        (6.0221e23, 3.14e20, "6.0221e+23 3.1e+20 6.0158e+23 6.0284e+23"),
        (0.5, 1.2e-8, "0.500000000 1.2e-08 0.499999976 0.500000024"),
        (0.1, 1e-30, "0.100000000000000 1.0e-30 0.100000000000000 0.100000000000000"),
        (1.97, 13480.0, "2 13000 -27000 27000"),
        (1.97, 1e24, "2 1.0e+24 -2.0e+24 2.0e+24"),
        (0.0, 0.012, "0.000 0.012 -0.024 0.024"),
        (0.294883, 0.0, "0.29488 0 0.29488 0.29488"),
        (0.294883, np.nan, "0.29488 - - -"),
        (0.294883, np.inf, "0.29488 inf -inf inf"),
        (np.nan, 0.1, "- 0.10 - -"),
        (np.inf, 0.1, "inf 0.10 inf inf"),
    ],
)
def test_an_estimate_and_its_interval_end_where_the_error_does(value, error, expected):
    assert shown(value, error) == expected.split()


def test_at_any_scale_the_text_is_the_decimal_rounding():
    random = np.random.default_rng(0)
    for scale in 10.0 ** np.arange(-290, 300, 7):
        error = scale * random.uniform(1, 10)
        value = error * random.choice([-1, 1]) * 10 ** random.uniform(0, 6)
        place = Decimal(f"{error:.1e}")
        expected = [Decimal(x).quantize(place) for x in (value, error, value - 2 * error)]
        assert list(map(Decimal, shown(value, error)[:3])) == expected


def test_an_interval_alone_sets_the_place_by_its_shorter_arm():
    rows = [["k", 0.294883, 0.23111, 7.123456], ["open", 0.042234, 0.0, np.inf]]
    rows += [["unknown", 0.294883, np.nan, np.nan]]
    table = Table(["parameter", "estimate", "lower 90%", "upper 90%"], rows)
    assert [row[1:] for row in table.shown[1:]] == [
        ["0.295", "0.231", "7.123"],
        ["0.042", "0.000", "inf"],
        ["0.29488", "-", "-"],
    ]


def test_an_interval_after_a_joined_error_ends_where_that_does():
    columns = ["band", "from", "power", "power ±", "lower 95%", "upper 95%", "coherence"]
    table = Table(columns, [["low", 0.04125, 812.3456, 123.4, 603.21, 1093.87, 0.75]])
    assert table.shown[1] == ["low", "0.04125", "810 ± 120", "600", "1090", "0.75"]


def test_a_check_shows_few_digits_of_its_value_and_its_p():
    cases = (18.53512, 0.55234), (-0.097107, None), (12345.678, 1.234e-30), (2, np.nan)
    rows = [["check", *case, "Words."] for case in cases]
    table = Table(["check", "value", "p", "verdict"], rows)
    expected = [["18.54", "0.552"], ["-0.0971", "-"], ["12346", "1.23e-30"], ["2", "-"]]
    assert [row[1:3] for row in table.shown[1:]] == expected


def test_sentences_round_alike():
    pairs = (0.0422, 0.103), (1.97, 13480), (0.294883, np.nan)
    assert [with_error(*pair) for pair in pairs] == ["0.04 ± 0.10", "2 ± 13000", "0.29488"]


def test_only_the_display_is_rounded():
    fit = jid.load(FOLDER / "2" / "linear.jaxid")
    table = fit.summary()
    assert ["k21", "0.295", "0.034", "0.228", "0.362"] in table.shown
    assert "<td>0.295</td>" in table._repr_html_() and "0.2948" not in str(table)
    frame = table.to_frame()
    np.testing.assert_array_equal(frame["estimate"], fit.estimates)
    np.testing.assert_array_equal(frame["stderr"], fit.errors)


def test_a_matrix_of_the_errors_shows_few_digits():
    rows = [["a", 1.0, -0.084246], ["b", -0.084246, np.nan]]
    assert Table(["correlation", "a", "b"], rows).shown[1] == ["a", "1.00", "-0.08"]
    assert Table(["covariance", "a", "b"], rows).shown[2] == ["b", "-0.0842", "-"]
