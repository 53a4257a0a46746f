import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxid as jid
from jaxid.cli.prediction import predict_file
from jaxid.io.encoding import decode, encode
from jaxid.io.migration import FORMAT

Y, U = np.random.default_rng(0).normal(size=(2, 120))
HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2024-02-19", "2024-06-19"])
CALENDARS = {
    **{f: pd.date_range("1900", periods=125, freq=f) for f in ("MS", "ME", "BME", "QS", "YS", "B")},
    "holidays": pd.date_range("2024", periods=125, freq=HOLIDAYS),
    "clock change": pd.date_range("2024-02-01", periods=125, tz="Europe/Berlin"),
    "months": pd.period_range("2010", periods=125, freq="M"),
    "quarters": pd.period_range("2010", periods=125, freq="Q"),
    "years": pd.period_range("2010", periods=125, freq="Y"),
}


def local(index):
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def from_frame(index, **options):
    return jid.read(pd.DataFrame({"y": Y}, index[:120]), "y", time="index", **options)


@pytest.fixture(scope="module")
def plain():
    return jid.fit(jid.ARIMA(1, 0, 0), jid.Data(Y))


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars_are_even_rows_which_a_forecast_continues(name, plain):
    index = CALENDARS[name]
    for data in (from_frame(index), jid.Data(pd.Series(Y, index[:120]))):
        fit = jid.fit(jid.ARIMA(1, 0, 0), data)
        np.testing.assert_allclose(fit.estimates, plain.estimates, rtol=1e-9)
        assert (fit.forecast(data, 5).dates == local(index)[120:]).all()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("MS", lambda x: x.strftime("%b %Y")),
        ("ME", lambda x: x.strftime("%d.%m.%Y")),
        ("B", lambda x: x.strftime("%Y-%m-%d")),
        ("quarters", str),
        ("clock change", str),
    ],
)
def test_calendars_in_files(name, write, tmp_path):
    index = CALENDARS[name]
    pd.DataFrame({"day": map(write, index), "y": 1.5}).to_csv(tmp_path / "a.csv", index=False)
    data = jid.read(tmp_path / "a.csv", "y", time="day")
    assert (data.dates == local(index)).all()
    assert data.dt == from_frame(index).dt


def test_centuries(tmp_path):
    years = np.arange(1600, 2020)
    (tmp_path / "a.csv").write_text("day,y\n" + "".join(f"{year}-07-01,1\n" for year in years))
    assert jid.read(tmp_path / "a.csv", "y", time="day", time_unit="d").dt == 365.25
    series = pd.Series(1.0, pd.period_range("1600", periods=420, freq="Y"))
    assert (jid.Data(series).dates.astype("M8[Y]").astype(int) + 1970 == years).all()


def test_stretches_of_months_have_one_spacing():
    data = from_frame(CALENDARS["MS"], time_unit="d")
    fit = jid.fit(jid.ARX(1, 0), [data[:50], data[50:]])
    assert fit.dt == 365.25 / 12
    fit.predict(data[6:9])  # 31 days apart, and no warning of another dt
    changes = jid.prepare(data, difference=1)[0]
    assert (changes.dt, changes.dates[0]) == (fit.dt, np.datetime64("1900-02-01"))


def test_a_continuous_model_has_the_true_intervals():
    data = from_frame(CALENDARS["MS"], time_unit="d")
    decay = jid.LinearModel(lambda p: jid.Matrices(A=p, C=1, R=1, x0=1), -1e-3, continuous=True)
    days = (CALENDARS["MS"] - CALENDARS["MS"][0]).days[:120]
    np.testing.assert_allclose(decay.simulate(-1e-3, data).mean[:, 0], np.exp(-1e-3 * days))
    ahead = decay.forecast(-1e-3, data, 5, t=CALENDARS["MS"][120:])
    np.testing.assert_allclose(ahead.mean[0], np.exp(-1e-3 * 3652))


def test_a_discrete_delay_counts_mean_months():
    def lagged(delay):
        return jid.Matrices(A=0.5, B=1, C=1, R=1, delay=delay)

    months = jid.Data(Y, U, t=CALENDARS["MS"][:120])
    model = jid.LinearModel(lagged, 1.0, continuous=False)
    expected = model.loglik(2.0, jid.Data(Y, U))
    np.testing.assert_allclose(model.loglik(2 * months.dt, months), expected)


THIRTIETHS = np.arange(120) / 30
SINGLE = THIRTIETHS.astype("f4")


@pytest.mark.parametrize(
    "t",
    [
        *(np.round(THIRTIETHS, decimals) for decimals in (3, 6, 11)),
        [float(f"{x:.5e}") for x in THIRTIETHS - 2],
        SINGLE.astype(float),
        [float(str(x)) for x in SINGLE],
        [float(f"{x:.11f}") for x in SINGLE],
    ],
)
def test_printed_times_are_even(t):
    fit = jid.fit(jid.ARX(1, 1, 1), jid.Data(Y, U, t=t))
    assert fit.dt == 1 / 30


@pytest.mark.parametrize(
    "t",
    [
        [0, 1, 3, 4],
        np.delete(np.round(THIRTIETHS, 6), 60),
        np.cumsum([3, 4] * 20),
        np.round(np.arange(120) + 0.01 * Y, 2),
    ],
)
def test_uneven_times_stay_uneven(t):
    assert jid.Data(np.zeros(len(t)), t=t).dt is None


def test_real_times(reference):
    assert jid.read(reference / "heater_step.csv", 2, time=0).dt is None
    assert jid.read(reference / "messy" / "scope_0.csv", 1, time=0).dt == 1e-9


def test_a_refusal_names_only_remedies_that_the_model_has():
    data = jid.Data(Y, t=np.delete(np.arange(121), 60))
    own = jid.LinearModel(lambda p: jid.Matrices(A=p, C=1, Q=1, R=1), 0.5, continuous=False)
    for model, remedies in [(jid.ARIMA(1, 0, 0), (0, 1)), (jid.ARX(1, 0), (0, 0)), (own, (1, 1))]:
        with pytest.raises(jid.InputError, match="give dt") as refusal:
            jid.fit(model, data)
        assert ("continuous" in str(refusal.value), "NaN" in str(refusal.value)) == remedies


def test_a_forecast_shows_its_dates_and_is_still_two_arrays(plain):
    data = jid.Data(pd.Series(Y, CALENDARS["MS"][:120], name="sales"))
    ahead = plain.forecast(data, 3)
    assert "1910-03-01" in repr(ahead)
    assert ahead.t.tolist() == [120, 121, 122]
    assert jax.tree.structure(ahead) == jax.tree.structure(jid.Prediction(1, 2))
    assert len(jax.tree.leaves(ahead)) == 2
    np.testing.assert_allclose(jax.jit(lambda d: plain.forecast(d, 3))(data).mean, ahead.mean)
    arrays = []
    stored = decode(encode((ahead, data), arrays), arrays, FORMAT)
    assert (stored[0].dates == ahead.dates).all()
    assert (stored[1].dates == data.dates).all()


def test_future_inputs_go_by_name():
    u = pd.DataFrame({"p": U, "q": U[::-1]})
    data = jid.Data(Y, u)
    fit = jid.fit(jid.ARX(1, 1, 0), data)
    expected = fit.forecast(data, 3, u[:3].to_numpy()).mean
    np.testing.assert_array_equal(fit.forecast(data, 3, u[["q", "p"]][:3]).mean, expected)


def test_plots_are_drawn_at_the_dates(plain):
    data = jid.Data(pd.Series(Y, CALENDARS["MS"][:120]))
    expected = matplotlib.dates.date2num(CALENDARS["MS"][:120])
    for figure in (jid.plot.data(data), jid.plot.fit(plain, data), jid.plot.residuals(plain, data)):
        np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata()[:, 0], expected)
        assert figure.axes[0].get_xlabel() == "date"
        plt.close(figure)


def test_input_before_for_each_record():
    frame = pd.DataFrame({"run": list("aabb"), "y": 0.0, "u": [1, 2, 3, 4]})
    for given, expected in [("first", [1, 3]), (7, [7, 7]), ([[5], [6]], [5, 6])]:
        records = jid.read(frame, "y", "u", record="run", input_before=given)
        assert [record.input_before[0] for record in records] == expected


@pytest.mark.slow
def test_a_run_on_months_predicts_with_dates(run, tmp_path):
    frame = pd.DataFrame({"day": CALENDARS["MS"][:120], "y": Y, "u": U})
    frame.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[data]\npath = "a.csv"\ntime = "day"\noutputs = "y"\ninputs = "u"\n'
        'input_before = "first"\n[model]\nkind = "arx"\nna = 1\nnb = 1\n'
    )
    assert run(tmp_path / "a.toml").code == 0
    lines = predict_file(tmp_path / "out", tmp_path / "a.csv", None, 1, [])[0].decode().splitlines()
    assert [line.split(",")[1] for line in lines[:3]] == ["date", "1900-01-01", "1900-02-01"]
