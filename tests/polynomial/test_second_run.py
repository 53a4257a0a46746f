"""APR's maximal model, and its second run among narrower lags."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid

U, E = np.random.default_rng(0).normal(size=(2, 400))
# With so little noise, 15 input terms do the work of the weak pole at 0.15.
A, B, WIDE = np.poly([0.6, 0.15]), [0, 0, 1, 0, 0.8], (0, 14)
DATA = jid.Data(signal.lfilter([1], A, signal.lfilter(B, 1, U) + 0.01 * E), U, dt=0.5)
PULSE = np.eye(200)[0]


def response(fit):
    a, b = fit.params["a"], np.pad(fit.params["b"][0], (fit.model.structure.nk[0], 0))
    return signal.lfilter(b, [1, *a], PULSE)


@pytest.fixture(scope="module")
def second():
    return jid.select_arx(DATA, 3, WIDE, "strict", narrow=True)


@pytest.fixture(scope="module")
def too_narrow():
    with pytest.warns(
        jid.FitWarning, match="response to 'u' by .*lags 1 to 2 are probably too few"
    ):
        return jid.select_arx(DATA, 3, WIDE, "strict", narrow=(1, 2))


def test_the_second_run_finds_the_pole_that_input_terms_hid(second):
    energy = np.cumsum(signal.lfilter(B, A, PULSE) ** 2)
    assert second.searched == [(0, np.argmax(energy >= 0.95 * energy[-1]))]
    assert (second.first_run.na, second.first_run.searched) == (1, [WIDE])
    assert (second.na, second.lags, second.message) == (2, [[2, 4]], "")
    assert "A first run chose na = 1" in second.summary()


def test_a_weak_late_echo_is_not_cut_off():
    """It has under 1% of the energy, so its loss would not even be warned of."""
    y = signal.lfilter([0, 1, *[0] * 6, 0.08], 1, U) + 0.05 * E
    found = jid.select_arx(DATA.with_outputs(y), 3, WIDE, "strict", narrow=True)
    assert (found.na, found.lags, found.searched) == (0, [[1, 8]], [(0, 8)])


def test_the_change_is_that_of_the_impulse_responses(too_narrow):
    before, after = response(too_narrow.first_run.fit), response(too_narrow.fit)
    size = max(map(np.linalg.norm, (before, after)))
    assert_allclose(too_narrow.change, [np.linalg.norm(after - before) / size], rtol=1e-3)
    assert "Widen it" not in too_narrow.message  # lag 2 is at an edge, but on purpose


def test_a_change_within_the_noise_is_no_warning():
    noisy = DATA.with_outputs(signal.lfilter([1], A, signal.lfilter(B, 1, U) + 3 * E))
    found = jid.select_arx(noisy, 3, WIDE, "aic", narrow=(0, 6))
    assert found.change[0] > 0.1 and "too few" not in found.message


def test_the_maximal_fit_is_least_squares_with_every_term(second):
    y, rows = np.ravel(DATA.y), np.arange(14, 400)
    X = np.column_stack([-y[rows - i] for i in (1, 2, 3)] + [U[rows - k] for k in range(15)])
    theta, (squares,), *_ = np.linalg.lstsq(X, y[rows])
    fit = second.first_run.maximal_fit
    assert_allclose(fit.estimates[:-1], theta, atol=1e-8)
    assert_allclose(fit.cov[:-1, :-1], squares / (386 - 18) * np.linalg.inv(X.T @ X), atol=1e-9)
    assert (bool(fit.ok), int(fit.dof)) == (True, 19)


def test_the_plot_has_the_maximal_response_beside_the_minimal(too_narrow):
    maximal, minimal = jid.plot.selected_responses(too_narrow, 12).axes
    lines = maximal.lines[0], minimal.lines[0], minimal.lines[-1]
    fits = too_narrow.maximal_fit, too_narrow.fit, too_narrow.first_run.fit
    for line, fit in zip(lines, fits, strict=True):
        assert_allclose(
            line.get_xydata(), np.c_[0.5 * np.arange(12), response(fit)[:12]], atol=1e-9
        )
    assert maximal.get_ylim() == minimal.get_ylim()
    plt.close("all")


def test_both_runs_are_saved(too_narrow, tmp_path):
    jid.save(too_narrow, tmp_path / "runs.jaxid")
    loaded = jid.load(tmp_path / "runs.jaxid")
    assert (loaded.message, loaded.first_run.lags) == (
        too_narrow.message,
        too_narrow.first_run.lags,
    )
    assert_allclose(loaded.maximal_fit.estimates, too_narrow.maximal_fit.estimates)


@pytest.mark.slow
def test_under_vmap_the_narrow_lags_are_given(second):
    def both(narrow):
        def select(y):
            return jid.select_arx(DATA.with_outputs(y), 3, WIDE, "strict", narrow=narrow)

        return jax.vmap(select)(np.stack([DATA.y, -2 * DATA.y]))

    found = both(second.searched)
    assert (found.first_run.na.tolist(), found.na.tolist()) == ([1, 1], [2, 2])
    with pytest.raises(jid.InputError, match="give narrow the lags"):
        both(True)


@pytest.mark.parametrize(
    ("narrow", "message"),
    [((0, 15), "within lags"), ((-1, 3), "within lags"), (4, "narrow must be a pair")],
)
def test_bad_narrow_lags_are_refused(narrow, message):
    with pytest.raises(jid.InputError, match=message):
        jid.select_arx(DATA, 3, WIDE, narrow=narrow)


def test_one_run_has_no_change(second):
    with pytest.raises(jid.InputError, match="with narrow"):
        _ = second.first_run.change
