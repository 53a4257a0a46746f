import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid as jid
from jaxid.base.node import replaced
from jaxid.extend import Check
from jaxid.linear.root_checks import cancellation, stability
from jaxid.linear.roots import Roots
from jaxid.report import fit_report, inputs, noise
from jaxid.report.doubts import doubts
from jaxid.signals.validation import Validation
from tests.io.stored_results import COUNTS, FOLDER, SEASONS, SERIES, own_ode, own_population


def stored(name):
    return jid.load(FOLDER / "2" / f"{name}.jaxid")


def roots(*values):
    return Roots(np.array(values, complex), np.zeros((len(values), 2)), 1.0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_the_verdict_says_what_the_residuals_show_and_on_which_data():
    u, e = np.random.default_rng(0).normal(size=(2, 600))
    y = np.roll(u, 1) + 0.8 * np.roll(u, 4) + 0.5 * (e + np.roll(e, 3))
    data = jid.Data(y, u, outputs="T: probe", inputs="heat")
    fit = jid.fit(jid.ARX(0, 1, 1), data[:300])
    words = fit_report.verdict(fit, [jid.validate(fit, x) for x in (data[:300], data[300:])])
    assert "The residuals of T: probe are correlated in time, most at lag 3 (p" in words
    assert "On the new data, the input heat still shows in the residuals of T: probe, most" in words
    assert words.count("most at lag 4 (p < 0.001).") == 2
    assert words.count("check its delay and its order.") == 1


def test_a_check_of_the_model_is_worded_once():
    checks = [
        stability("noise poles", roots(1.02, 0.5)),
        cancellation("zeros from heat", roots(0.51), roots(0.5)),
        cancellation("seasonal zeros", roots(0.51, -0.3), roots(0.5, -0.31)),
    ]
    unstable, diverges, one, two, spare = doubts(checks, checks)
    assert unstable == "The noise model has poles beyond the limit of stability: 1.02."
    assert one == "A pole nearly cancels the zero from heat at 0.51."
    assert two == "Poles nearly cancel the seasonal zeros at 0.51, -0.3."
    assert "diverge" in diverges and "lower order" in spare


def test_extra_scatter_is_worded_by_whether_the_errors_allow_for_it():
    scattered = COUNTS.with_outputs([195, 10, 29, 20, 73, 1])
    checks = jid.validate(stored("curve"), scattered).checks
    plain, widened = (" ".join(doubts(checks, widened=x)) for x in (False, True))
    assert plain.startswith("The data scatter more than the model expects (p < 0.001).")
    assert "too small" in plain and "too small" not in widened and "widened" in widened
    assert "fails the check" not in plain


@pytest.mark.parametrize(
    ("verdict", "p", "expected"),
    [
        (
            "It is low",
            0.0304,
            'The fit fails the check "{own}" (p = 0.030), which says: "It is low."',
        ),
        ("", np.nan, 'The fit fails the check "{own}".'),
    ],
)
def test_a_check_without_a_wording_gets_whole_sentences(verdict, p, expected):
    others = [Check("fine", 1, True, "Good."), Check("figure", 1, None, "A figure.")]
    finding, meaning = doubts([*others, Check("{own}", 1.0, False, verdict, None, p)])[:2]
    assert finding == expected and "caution" in meaning


@pytest.mark.parametrize(
    ("odds", "chance"),
    [([0.03], True), ([0.002], False), ([None], False), ([np.nan], False), ([0.03, 0.04], False)],
)
def test_only_a_lone_weak_failure_is_put_down_to_chance(odds, chance):
    checks = [Check(f"own {i}", 1.0, False, "Bad.", None, p) for i, p in enumerate(odds)]
    assert ("may also be chance" in doubts(checks)[-1]) == chance


def test_many_failures_of_a_kind_are_counted():
    sentences = doubts([Check(f"own {i}", None, False, "Bad.") for i in range(7)])
    assert len(sentences) == 6 and "3 more failures" in sentences[4]


def test_a_fit_is_said_to_pass_only_checks_that_were_made():
    fit = stored("arima")
    for passed in (True, None, False):
        found = Validation((Check("own", None, passed, "Words."),), {}, ())
        assert ("passes every check" in fit_report.verdict(fit, [found])) == (passed is True)


def test_held_inputs_are_steps_in_a_panel_for_each_record_and_input():
    u, t = np.array([[1.0, 5], [0, 6], [2, 4]]), np.array([0, 2.5, 4])
    names = {"inputs": ["dose", "$heat$"], "units": {"dose": "mg", "time": "h"}}
    records = [jid.Data(np.zeros(3), u * k, t, name=str(k), **names) for k in (1, 7)]
    axes = inputs.inputs(stored("process"), records).axes
    assert [panel.get_ylabel() for panel in axes] == ["dose\n(mg)", "$heat$"] * 2
    assert (axes[3].get_title("left"), axes[3].get_xlabel()) == ("record 7", "time (h)")
    (line,) = axes[3].lines
    corners = [[0, 35], [2.5, 35], [2.5, 42], [4, 42], [4, 28]]
    np.testing.assert_array_equal(line.get_path().vertices, corners)


def test_an_interpolated_input_is_no_steps():
    sloped = jid.Process(hold="linear")
    models = sloped, jid.extend.Wrapper(sloped), jid.ARX(1, 1), own_ode, own_population
    assert list(map(inputs.hold_of, models)) == ["linear", "linear", "zero", "zero", "zero"]
    fit = replaced(stored("process"), model=sloped)
    assert len(inputs.inputs(fit, [SERIES]).axes[0].lines[0].get_path().vertices) == len(SERIES)


def test_a_seasonal_model_shows_its_periods_and_a_finite_spectrum():
    fit = stored("seasonal_arima")
    poles, spectrum = fit_report.responses(fit, [SEASONS])
    periods = {row[-1] for row in poles.items[0].shown[1:]}
    assert periods == {"-", "2", "4", "8", "2.6667"} and "e-1" not in poles.items[0]
    assert spectrum.heading == "The noise's spectrum"
    frequency, density = noise.density(fit).axes[0].lines[0].get_data()
    p, lag = fit.params, np.exp(-2j * np.pi * frequency)
    shaping = (1 + float(p["ma"][0]) * lag) / (1 - float(p["sar"][0]) * lag**4) / (1 - lag**4)
    np.testing.assert_allclose(density, 2 * float(p["variance"]) * np.abs(shaping) ** 2, rtol=1e-7)
