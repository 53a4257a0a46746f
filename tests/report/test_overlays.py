"""Plots of several fits or channels, on simulated records."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxid as jid
from jaxid.base.node import replaced

U, V, E = np.random.default_rng(0).normal(size=(3, 200))
Y = lfilter([0, 2], [1, -0.8], U) + 0.3 * E


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    return jid.Data(Y, U, dt=0.5, outputs="level", inputs="valve")


@pytest.fixture(scope="module")
def fit(data):
    return jid.fit(jid.ARX(1, 1, 1), data)


def with_pole(fit, pole):
    return replaced(fit, estimates=fit.estimates.at[0].set(-pole))


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 3])
def test_each_fit_has_the_figure_of_validate(fit, data, horizon):
    fits, records = {"_a $\\x$": fit, "b": with_pole(fit, 0.6)}, [data[:100], data[100:]]
    figure = jid.plot.compare(fits, records, horizon)
    figure.canvas.draw()
    expected = [
        f"{name}: {jid.validate(one, records, 3).fit_percent[horizon][0]:.1f}%"
        for name, one in fits.items()
    ]
    assert texts(figure.axes[0].get_legend()) == ["measured", *expected]
    assert len(figure.axes) == 2


def test_a_diverging_model_leaves_the_panel_and_channels_go_by_name(fit):
    seen = np.arange(200) % 17 > 0
    wider = jid.Data(
        np.c_[E, np.where(seen, Y, np.nan)],
        np.c_[V, U],
        dt=0.5,
        outputs=["e", "level"],
        inputs=["v", "valve"],
    )
    fits = {"good": fit, "wild": with_pole(fit, 3.0)}
    (panel,) = jid.plot.compare(fits, wider, initial="model").axes
    simulated = lfilter([0, fit.estimates[1]], [1, fit.estimates[0]], U)
    assert_allclose(panel.lines[1].get_ydata(), simulated, atol=1e-9)
    percent = 100 * (
        1 - np.linalg.norm((Y - simulated)[seen]) / np.linalg.norm(Y[seen] - Y[seen].mean())
    )
    assert texts(panel.get_legend())[1:] == [f"good: {percent:.1f}%", "wild: below −999%"]
    assert np.ptp(Y[seen]) < np.ptp(panel.get_ylim()) < 1.5 * np.ptp(Y)


def test_what_cannot_be_compared_is_named(fit, data):
    with pytest.raises(jid.InputError, match="by name"):
        jid.plot.compare([fit], data)
    with pytest.raises(jid.InputError, match="'mine' cannot be compared"):
        jid.plot.compare({"mine": fit}, jid.Data(Y, dt=0.5))
    with pytest.raises(jid.InputError, match="Did you mean 'valve'"):
        jid.plot.bode(fit, inputs="valv")


def test_gains_are_marked_in_decibels_on_the_callers_axes(fit):
    figure, (gain, phase) = plt.subplots(1, 2)
    assert jid.plot.bode({"a": fit, "b": with_pole(fit, 0.6)}, ax=[gain, phase]) is figure
    figure.canvas.draw()
    frequency, drawn = gain.lines[1].get_data()
    G = fit.estimates[1] / (np.exp(1j * np.pi * frequency) - 0.6)
    assert_allclose(drawn, np.abs(G))
    assert_allclose(np.exp(1j * np.radians(phase.lines[1].get_ydata())), G / np.abs(G))
    marks = [float(text.get_text().replace("−", "-")) for text in gain.get_yticklabels()]
    assert_allclose(marks, 20 * np.log10(gain.get_yticks()), atol=1e-9)
    assert texts(gain.get_legend()) == ["a", "b", "95% band"]


@pytest.mark.slow
def test_the_grid_has_outputs_down_and_inputs_across():
    u = np.random.default_rng(1).normal(size=(200, 5))
    D = np.arange(1.0, 11).reshape(2, 5)
    data = jid.Data(u @ D.T + np.c_[E, V], u, sigma=1, outputs=["p", "q"], inputs=list("abcde"))
    model = jid.LinearModel(lambda p: jid.Matrices(D=p), np.ones((2, 5)), continuous=False)
    fit = jid.fit(model, data)
    gains = jid.plot.bode(fit, [0.1, 0.2]).axes[::2]
    cells = [panel.get_subplotspec() for panel in gains]
    rows = [0, 0, 0, 2, 2, 4, 4, 4, 6, 6]
    assert [(c.rowspan.start, c.colspan.start) for c in cells] == [
        *zip(rows, [0, 1, 2, 0, 1] * 2, strict=True)
    ]
    assert_allclose([panel.lines[0].get_ydata()[0] for panel in gains], np.ravel(fit.params))

    panel, _ = jid.plot.bode(fit, [0.1, 0.2], outputs="q", inputs=["b"]).axes
    assert panel.get_title("left") == "b → q"
    error = np.sqrt(np.linalg.inv(u.T @ u)[1, 1])
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(np.log(top / fit.params[1, 1]), 1.959964 * error / fit.params[1, 1], 1e-4)


@pytest.mark.slow
def test_a_legend_lists_only_the_roots_that_exist(data):
    (panel,) = jid.plot.poles(jid.fit(jid.OE(2, 1, 1), data)).axes
    assert texts(panel.get_legend()) == ["poles", "zeros"]
