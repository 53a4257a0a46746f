"""Decimation and prefilters, on simulated records."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from typer.testing import CliRunner

import jaxid as jid
from jaxid.cli.main import app

T = 0.1 * np.arange(2000)
U = np.random.default_rng(0).normal(size=2000)
PREFILTERS = [{"lowpass": 1.0}, {"highpass": 0.2}, {"highpass": 0.2, "lowpass": 1.0}]


def tone(frequency, t=T):
    return np.sin(2 * np.pi * frequency * t + 0.7)


def plant(u):
    return lfilter([0, 0.5], [1, -0.8], u)


@pytest.mark.parametrize(("kept", "lost"), [(0.13, 1.02), (0.79, 4.1)])
def test_decimation_keeps_a_slow_tone_and_loses_a_fast_one(kept, lost):
    data = jid.Data(300 + tone(kept), -7 + tone(lost), dt=0.1)
    thin, _ = jid.prepare(data, decimate=5)
    assert (len(thin), thin.dt) == (400, 0.5)
    assert_allclose(thin.t, T[::5])
    assert_allclose(thin.y[20:-20, 0], 300 + tone(kept)[::5][20:-20], atol=1e-3, rtol=0)
    assert_allclose(thin.u[20:-20], -7, atol=1e-3, rtol=0)


@pytest.mark.parametrize("edges", PREFILTERS)
@pytest.mark.parametrize("frequency", [0.1, 0.2, 0.5, 1.0, 2.0])
def test_a_prefilter_has_butterworths_gain(edges, frequency):
    w, low, high = np.tan(
        np.pi * 0.1 * np.array([frequency, edges.get("highpass", 0), edges.get("lowpass", 5)])
    )
    x = (w**2 - low * high) / (w * (high - low))
    filtered, _ = jid.prepare(jid.Data(tone(frequency), dt=0.1), **edges)
    assert_allclose(np.sqrt(2) * np.std(np.asarray(filtered.y)[1000:]), (1 + x**8) ** -0.5, 1e-6)


@pytest.mark.parametrize("edges", PREFILTERS)
def test_a_prefilter_leaves_the_system_alone_from_the_first_row(edges):
    data = jid.Data(350 + plant(2 + U), 42 + U, dt=0.1, input_before=40)
    filtered, _ = jid.prepare(data, **edges)
    y0, u0 = (0, 0) if "highpass" in edges else (350, 40)
    assert filtered.input_before == u0
    assert_allclose(filtered.y[:, 0], y0 + plant(np.asarray(filtered.u)[:, 0] - u0), atol=1e-10)


@pytest.mark.parametrize("steps", [*PREFILTERS, {"decimate": 7}])
def test_an_operating_point_starts_no_transient(steps):
    filtered, _ = jid.prepare(jid.Data(np.full(200, 1e6), np.full(200, -3.0), dt=0.1), **steps)
    passed = "highpass" not in steps
    assert (filtered.y == 1e6 * passed).all() and (filtered.u == -3 * passed).all()


@pytest.mark.parametrize("factor", [4, 5])
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_decimated_input_is_read_where_its_hold_is_centred(factor, hold):
    thin, _ = jid.prepare(jid.Data(U, tone(0.7), dt=0.1), decimate=factor, hold=hold)
    later = 0.1 * (factor - 1) / 2 if hold == "zero" else 0
    assert_allclose(thin.u[20:-20, 0], tone(0.7, T[::factor] + later)[20:-20], atol=1e-3)


@pytest.mark.parametrize("steps", [{"decimate": 10}, {"lowpass": 0.02}, {"highpass": 0.002}])
def test_a_record_cut_mid_run_keeps_its_gain_and_time_constant(steps):
    u, pole = np.repeat(np.sign(U[:110]), 50), np.exp(-1 / 40)
    data = jid.Data(100 + lfilter([0, 2 * (1 - pole)], [1, -pole], u), 5 + u)
    part, _ = jid.prepare(data, rows=(1025, 5025), **steps)
    y, u = np.ravel(part.y), np.ravel(part.u)
    a, b, _ = np.linalg.lstsq(np.c_[y, u, np.ones(len(y))][:-1], y[1:], rcond=None)[0]
    assert_allclose([b / (1 - a), -part.dt / np.log(a)], [2, 40], rtol=0.02)


def test_a_step_at_the_first_row_survives_decimation():
    data = jid.Data(plant(np.ones(400)), np.ones(400), input_before=0)
    longer = jid.Data(np.r_[np.zeros(200), data.y[:, 0]], np.r_[np.zeros(200), np.ones(400)])
    thin, whole = (jid.prepare(record, decimate=4)[0] for record in (data, longer))
    assert thin.input_before == 0
    assert_allclose(np.hstack([thin.y, thin.u]), np.hstack([whole.y, whole.u])[50:], atol=1e-12)


@pytest.mark.parametrize(("step", "days"), [("h", 1 / 8), ("MS", 365.25 / 4)])
def test_dates_are_decimated_too(step, days):
    dates = pd.date_range("2001-01-01", periods=90, freq=step)
    thin, _ = jid.prepare(jid.Data(U[:90], t=dates), decimate=3)
    assert (thin.dates == dates[::3].to_numpy()).all()
    assert_allclose(thin.dt, 86400 * days, rtol=1e-4)


def test_other_records_get_the_same_steps(tmp_path):
    records = [jid.Data(5 + plant(U), U, dt=0.1), jid.Data(U[:900], U[900:1800], dt=0.1)]
    (_, second), done = jid.prepare(records, remove="mean", lowpass=1, decimate=3, difference=1)
    jid.save(done, tmp_path / "done.jaxid")
    again = jid.load(tmp_path / "done.jaxid").apply(records[1])
    assert len(again) == 299
    assert_allclose(np.hstack([again.y, again.u]), np.hstack([second.y, second.u]))
    assert "below 1 cycles" in done.summary() and "One row in 3" in done.summary()


def test_a_grid_that_aliases_is_named_with_a_remedy_that_works():
    t = np.arange(4000) / 100
    slow, hum = np.sin(2 * np.pi * 0.5 * t), 0.3 * np.sin(2 * np.pi * 27 * t)
    steps = np.repeat(np.random.default_rng(0).normal(size=1000), 4)  # only on the new rows
    data = jid.Data(slow + hum, steps, t, outputs="flow", inputs="valve")
    share = f"{0.3**2 / (1 + 0.3**2):.0%}"
    with pytest.warns(
        jid.FitWarning, match=rf"for flow: up to {share}.*resample=0.01 .*decimate=4"
    ):
        _, done = jid.prepare(data, resample=0.04)
    with pytest.warns(jid.FitWarning, match="for valve:"):
        done.apply(data.with_outputs(slow), rows=(1, 4000))
    done.apply(data.with_outputs(slow + t))
    filtered, _ = jid.prepare(data, resample=0.01, decimate=4)
    assert_allclose(filtered.y[20:-20, 0], slow[::4][20:-20], atol=2e-3)


def test_resampling_bridges_a_gap_for_the_filter():
    data = jid.Data(np.where(np.arange(2000) == 700, np.nan, tone(0.05)), dt=0.1, outputs="level")
    with pytest.raises(jid.InputError, match=r"'level' lacks 1, the first at t = 70.*resample=0.1"):
        jid.prepare(data, decimate=4)
    thin, _ = jid.prepare(data, resample=0.1, decimate=4)
    assert_allclose(thin.y[20:-20, 0], tone(0.05)[::4][20:-20], atol=1e-3)


@pytest.mark.parametrize("steps", [{"lowpass": 0.1}, {"decimate": 2}])
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"sigma": 1}, "no known sigma"),
        ({"censored": U[:40] > 1}, "censored"),
        ({"groups": {"site": ["a", "b"] * 20}}, "'site'"),
        ({"t": np.arange(40) ** 1.1}, "evenly spaced"),
    ],
)
def test_records_that_no_filter_suits(steps, extra, message):
    with pytest.raises(jid.InputError, match=message):
        jid.prepare(jid.Data(U[:40], **extra), **steps)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"lowpass": 5}, "Nyquist frequency, 5"),
        ({"highpass": 1e-3}, "one cycle in the record, 0.005"),
        ({"lowpass": (1, 2)}, "one positive frequency"),
        ({"highpass": 2, "lowpass": 1}, "below lowpass"),
        ({"highpass": 2, "decimate": 5}, "leave nothing"),
        ({"decimate": 2.5}, "decimate"),
        ({"decimate": 2000}, "one row"),
    ],
)
def test_bad_filters_are_named(steps, message):
    with pytest.raises(jid.InputError, match=message):
        jid.prepare(jid.Data(U, dt=0.1), **steps)


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["lowpass", "highpass"])
def test_a_run_reports_its_filters_and_predicts_through_them(run, tmp_path, edge):
    y = 50 + plant(U) + 0.1 * np.random.default_rng(1).normal(size=2000)
    pd.DataFrame({"y": y, "u": U}).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.toml").write_text(
        "data = {path = 'a.csv', outputs = 'y', inputs = 'u', dt = 0.1}\n"
        "model = {kind = 'arx', na = 1, nb = 2, nk = 0}\n"
        f"prepare = {{remove = 'mean', {edge} = 0.9, decimate = 2}}"
    )
    assert run(tmp_path / "a.toml").code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Butterworth" in page and "One row in 2" in page

    copy = tmp_path / "copy.jaxid"
    copy.write_bytes((tmp_path / "out" / "result.jaxid").read_bytes())
    expected, _ = jid.prepare(jid.Data(y, U, dt=0.1), decimate=2, **{edge: 0.9})
    for result in (tmp_path / "out", copy):
        ran = CliRunner().invoke(app, ["predict", str(result), str(tmp_path / "a.csv")])
        found = pd.read_csv(io.StringIO(ran.stdout))
        assert_allclose(found["time"], T[::2])
        assert_allclose(found["filtered y"], expected.y[:, 0], atol=1e-8)
        assert np.std(found["filtered y"] - found["filtered y predicted"]) < 0.5 * expected.y.std()
