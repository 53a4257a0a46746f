import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter

import jaxid as jid
from jaxid.data.records import as_list

DAYS = pd.date_range("2024-01-01", periods=120)
WEEKDAYS = DAYS.day_of_week < 5


def plant(index=DAYS):
    rng = np.random.default_rng(0)
    u = pd.Series(rng.normal(size=len(index)), index, name="heat")
    y = lfilter([0, 3], [1, -0.5], u + 0.003 * rng.normal(size=len(index)))
    return pd.Series(y, index, name="level"), u


def assert_finds_the_plant(data):
    np.testing.assert_allclose(jid.fit(jid.ARX(1, 1, 1), data).estimates[:2], [-0.5, 3], atol=5e-3)


def test_series_give_names_and_dates_but_rows_are_still_counted():
    data = jid.Data(*plant())
    assert (data.outputs, data.inputs, data.dt) == (("level",), ("heat",), 1)
    assert data.t.tolist() == list(range(120))
    assert (data.dates == DAYS).all()


def test_an_input_in_another_order_is_aligned():
    y, u = plant()
    assert_finds_the_plant(jid.Data(y, u[::-1]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (slice(None, None, -1), "index .* not in order"),
        (WEEKDAYS, "index .* lacks the weekends"),
        (np.arange(120) != 50, "index .* gaps .*2024-02-21 follows 2024-02-19"),
    ],
)
def test_dynamic_models_refuse_an_index_that_is_no_sequence(rows, message):
    y, u = plant()
    data = jid.Data(y[rows], u[rows])
    with pytest.raises(jid.InputError, match=message):
        jid.fit(jid.ARX(1, 1, 1), data)
    flow = jid.LinearModel(lambda p: jid.Matrices(A=p, B=1, C=1, R=1), -1.0, continuous=True)
    with pytest.raises(jid.InputError, match="index"):
        flow.loglik(flow.params, data)


def test_the_remedies_for_an_index_work():
    y, u = plant(pd.bdate_range("2024-01-01", periods=120))
    assert_finds_the_plant(jid.Data(y, u))
    y.index = u.index = pd.DatetimeIndex(y.index.to_numpy())
    assert_finds_the_plant(jid.Data(y, u, dt=1))
    assert_finds_the_plant(jid.Data(y.asfreq("B"), u.asfreq("B")))
    y, u = (x.drop(DAYS[100]) for x in plant())
    assert_finds_the_plant(jid.Data(y, u)[:100])


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(120)], ids=["dates", "numbers"])
def test_a_regression_takes_rows_in_any_order_and_inputs_by_their_default_names(index):
    frame = pd.concat(plant(index), axis=1).sample(80, random_state=0)
    data = jid.Data(frame.level, frame.heat)
    np.testing.assert_array_equal(data.y[:, 0], frame.level)
    fit = jid.fit(jid.Regression(lambda p, x: p["b"] * x["u"], {"b": 1.0}, family="gaussian"), data)
    slope = frame.level @ frame.heat / (frame.heat @ frame.heat)
    np.testing.assert_allclose(fit.params["b"], slope, rtol=1e-6)


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(120)], ids=["dates", "numbers"])
def test_shifted_indexes_are_refused(index):
    y, u = plant(index)
    with pytest.raises(jid.InputError, match="indexes of y and u disagree"):
        jid.Data(y.iloc[5:], u.iloc[:-5])


def test_a_new_series_goes_by_position_and_stated_times_win():
    y, u = plant()
    assert_finds_the_plant(jid.Data(y, u.reset_index(drop=True)))
    assert_finds_the_plant(jid.Data(y.set_axis(DAYS[::-1]), u.to_numpy(), t=np.arange(120)))
    assert jid.Data(y, u, dt=0.5).t[2] == 1


def test_names_fall_back_to_the_defaults():
    y, u = plant()
    assert jid.Data(y, u, outputs="h").outputs == ("h",)
    assert jid.Data(pd.DataFrame(np.ones((3, 2)))).outputs == ("y1", "y2")
    assert jid.Data(pd.concat([y, y], axis=1)).outputs == ("y1", "y2")
    lagged = jid.Data(y, y.shift(fill_value=0))
    assert (lagged.outputs, lagged.inputs) == (("y",), ("u",))
    assert jid.Data(y, u, units={"y": "cm"}).only("y").units == (("level", "cm"),)


def test_sigma_and_input_before_go_by_name():
    frame = pd.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}).astype({"a": "Int64"})
    u = pd.DataFrame({"p": [1, 2, 3], "q": [4, 5, 6]})
    sigma, before = pd.Series({"b": 2, "a": 1}), pd.Series({"q": 8, "p": 7})
    data = jid.Data(frame, u, sigma=sigma, input_before=before)
    assert (data.sigma[0].tolist(), data.input_before.tolist()) == ([1, 2], [7, 8])
    assert np.isnan(data.y[1, 0])
    assert jid.Data(frame, sigma=frame[["b", "a"]].fillna(0)).sigma[0].tolist() == [1, 4]


def test_polars():
    days = [datetime.date(2024, month, 1) for month in (1, 2, 3)]
    frame = pl.DataFrame({"day": days, "a": [1.0, None, 3.0], "p": [1, 2, 3], "q": [0, 1, 0]})
    direct = jid.Data(frame["a"], frame["p", "q"], t=frame["day"])
    for data in (direct, jid.read(frame, "a", ["p", "q"], time="day")):
        assert (data.outputs, data.inputs) == (("a",), ("p", "q"))
        assert data.t.tolist() == [0, 31 * 86400, 60 * 86400]
        assert data.observed[:, 0].tolist() == [True, False, True]
        assert (data.dates == np.array(days, "M8[D]")).all()


def test_records_are_matched_by_name_or_else_by_position():
    y, u = plant()
    assert_finds_the_plant([jid.Data(y, u), jid.Data(y.rename("b"), u.rename("c"))])
    first = jid.Data([0, 0], [[1, 2], [1, 2]], inputs=["p", "q"])
    other = jid.Data([0, 0], [[2, 1], [2, 1]], inputs=["q", "p"], input_before=[20, 10])
    _, matched = as_list([first, other])
    assert (matched.u[0].tolist(), matched.input_before.tolist()) == ([1, 2], [10, 20])


def test_records_of_other_dates_stack_and_share_a_program(compilations):
    records = [jid.Data(*plant(pd.date_range(y, periods=120))) for y in ("2001", "2002")]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *records)
    assert jax.vmap(lambda data: data[1:].y.sum())(batch).shape == (2,)
    jid.fit(jid.ARX(1, 1, 1), jid.Data(*(x.to_numpy() for x in plant())))
    with compilations() as compiled:
        jid.fit(jid.ARX(1, 1, 1), records[1])
    assert not compiled
