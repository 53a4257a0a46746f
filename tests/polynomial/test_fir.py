"""FIR against a dense Gaussian in NumPy, and against the truth, on simulated data."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import jaxid as jid

LAGS, ROWS = 30, 120
PATH = [0, 0.3, 0.2], [1, -1.2, 0.5]
TRUTH = signal.lfilter(*PATH, np.eye(LAGS)[0])
MODEL = jid.FIR(LAGS)


def record(seed, path=PATH):
    """Cut mid-run, at an operating point, with a filtered input."""
    u, e = np.random.default_rng(seed).normal(size=(2, 200 + ROWS))
    u = signal.lfilter([0.4], [1, -0.8], signal.lfilter([1, 1], 2, u))
    return jid.Data((50 + signal.lfilter(*path, u) + 0.2 * e)[200:], 7 + u[200:])


DATA = record(0)


@pytest.fixture(scope="module")
def fit():
    return jid.fit(MODEL, DATA)


def lagged(u, lags=LAGS):
    return linalg.toeplitz(u, np.append(u[0], np.full(lags - 1, np.nan)))


def prior(kernel, lags, std, decay):
    i, j = np.indices((lags, lags))
    if kernel == "tc":
        return std**2 * np.exp(-2 / decay) ** np.maximum(i, j)
    alpha = np.exp(-2 / (3 * decay))
    return (
        3 * std**2 * (alpha ** (i + j + np.maximum(i, j)) / 2 - alpha ** (3 * np.maximum(i, j)) / 6)
    )


def evidence(X, y, K, variance):
    Q = linalg.null_space(np.ones((1, len(y))))
    covariance = Q.T @ X @ K @ X.T @ Q + variance * np.eye(len(y) - 1)
    return stats.multivariate_normal.logpdf(y @ Q, cov=covariance)


def posterior(X, y, K, variance):
    """Of b and the offset, by universal kriging; and the trace of the hat matrix."""
    inverse, one = np.linalg.inv(X @ K @ X.T + variance * np.eye(len(y))), np.ones(len(y))
    gain, spread = K @ X.T @ inverse, 1 / (one @ inverse @ one)
    to_offset = spread * one @ inverse
    estimator = np.vstack([gain - np.outer(gain @ one, to_offset), to_offset])
    along = np.append(-gain @ one, 1)
    covariance = linalg.block_diag(K - gain @ X @ K, 0) + spread * np.outer(along, along)
    return estimator @ y, covariance, np.trace(np.column_stack([X, one]) @ estimator)


def equals_the_oracle(fit, X, Y, lags):
    ny, history, marginal, dof = Y.shape[1], jax.device_get(fit.history), 0, 0
    for i, y in enumerate(Y.T):
        kept = ~np.isnan(y + X.sum(axis=1))
        paths = zip(lags, history.prior_std[i], history.prior_decay[i], strict=True)
        K = linalg.block_diag(*(prior(fit.model.kernel, *path) for path in paths))
        given = X[kept], y[kept], K, float(fit.params["variance"][i])
        mean, covariance, trace = posterior(*given)
        own, errors = np.arange(len(mean)) * ny + i, np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(np.asarray(fit.estimates)[own] / errors, mean / errors, 0, 1e-5)
        scale = np.outer(errors, errors)
        found = np.asarray(fit.cov)[np.ix_(own, own)]
        np.testing.assert_allclose(found / scale, covariance / scale, 0, 1e-6)
        marginal, dof = marginal + evidence(*given), dof + trace + 1
    assert fit.ok and history.marginal_loglik == pytest.approx(marginal, abs=1e-6)
    assert float(fit.aic) == pytest.approx(2 * dof - 2 * float(fit.loglik), abs=1e-6)


def test_it_equals_a_dense_gaussian(fit):
    equals_the_oracle(fit, lagged(np.ravel(DATA.u)), np.asarray(DATA.y), [LAGS])
    assert fit.n_obs == ROWS - LAGS + 1 and fit.message == ""


def test_a_comparison_counts_the_effective_parameters(fit):
    assert jid.compare([fit]).rows[0][1] == round(float(fit.dof), 1) != int(fit.dof)


def test_scipy_finds_no_better_prior(fit):
    X, y = lagged(np.ravel(DATA.u))[LAGS - 1 :], np.ravel(DATA.y)[LAGS - 1 :]

    def loss(x):
        return -evidence(X, y, prior("tc", LAGS, *np.exp(x[:2])), np.exp(x[2]))

    best = optimize.minimize(loss, [0, 2, -2], method="Nelder-Mead")
    assert float(fit.history.marginal_loglik) == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.slow
def test_the_stable_spline_with_several_channels_records_and_gaps():
    u, e = np.random.default_rng(1).normal(size=(2, 150, 2))
    paths = signal.lfilter(*PATH, u, axis=0), signal.lfilter([0, 0, 1], [1, -0.6], u, axis=0)
    y = np.column_stack([paths[0][:, 0] + paths[1][:, 1], paths[1][:, 0] - paths[0][:, 1]])
    y += [5, -3] + [0.2, 0.5] * e
    y[[20, 21, 130], 0] = y[[5, 60], 1] = np.nan
    records = [jid.Data(y[:90], u[:90], input_before=0), jid.Data(y[100:], u[100:])]
    found = jid.fit(jid.FIR([20, 12], [0, 2], kernel="ss"), records)
    X = np.hstack([lagged(u[:, 0], 20), lagged(u[:, 1], 14)[:, 2:]])
    y[90:119] = np.nan
    equals_the_oracle(found, np.nan_to_num(X), y, [20, 12])
    pulse = jid.Data(np.zeros((25, 2)), np.outer(np.eye(25)[0], [0, 1]), input_before=0)
    simulated = found.simulate(pulse).mean - found.params["offset"][None]
    np.testing.assert_allclose(jid.impulse_response(found, 25).value[..., 1], simulated, atol=1e-12)


@pytest.mark.slow
def test_responses_carry_the_posterior_covariance(fit):
    b, covariance = np.asarray(fit.estimates)[:LAGS], np.asarray(fit.cov)[:LAGS, :LAGS]
    sums = np.tri(LAGS)
    for response, M in (jid.impulse_response, np.eye(LAGS)), (jid.step_response, sums):
        found = response(fit, LAGS)
        np.testing.assert_allclose(np.ravel(found.value), M @ b, atol=1e-12)
        np.testing.assert_allclose(np.ravel(found.stderr) ** 2, np.diag(M @ covariance @ M.T))
    shifts = np.exp(-2j * np.pi * 0.1 * np.arange(LAGS))
    gain, G = jid.frequency_response(fit, [0.1]).gain, shifts @ b
    slope = np.real(shifts * G.conj()) / abs(G)
    assert gain.value.item() == pytest.approx(abs(G))
    assert gain.stderr.item() ** 2 == pytest.approx(slope @ covariance @ slope)


@pytest.mark.slow
def test_it_beats_least_squares_and_its_bands_cover():
    errors, covered = [], []
    for data in map(record, range(60)):
        found = jid.fit(MODEL, data)
        X = np.column_stack([lagged(np.ravel(data.u)), np.ones(ROWS)])[LAGS - 1 :]
        plain = np.linalg.lstsq(X, np.ravel(data.y)[LAGS - 1 :])[0][:LAGS]
        b, stderr = (np.ravel(tree["b"][0]) for tree in (found.params, found.stderr))
        errors.append([np.linalg.norm(x - TRUTH) for x in (b, plain)])
        inside, gain = np.abs(b - TRUTH) < 1.96 * stderr, np.asarray(found.cov)[:LAGS, :LAGS].sum()
        covered.append([inside.mean(), abs(np.sum(b - TRUTH)) < 1.96 * gain**0.5])
        assert found.ok and "died out" not in found.message
    assert all(regularised < plain / 2 for regularised, plain in errors)
    assert np.all(np.mean(covered, axis=0) > 0.95 - 3 * stats.sem(covered))


def test_units_and_operating_points_change_nothing(fit):
    other = jid.fit(MODEL, jid.Data(1e-8 * (DATA.y + 1e6), 1e5 * (DATA.u - 1e4)))
    assert other.ok and float(other.dof) == pytest.approx(float(fit.dof), abs=1e-4)
    for found, expected in (other.params, fit.params), (other.stderr, fit.stderr):
        np.testing.assert_allclose(1e13 * found["b"][0], expected["b"][0], atol=1e-6)


def test_rows_that_need_unknown_inputs_have_no_finite_variance(fit):
    found = fit.simulate(DATA)
    expected = lagged(np.ravel(DATA.u)) @ np.ravel(fit.params["b"][0]) + fit.params["offset"].item()
    np.testing.assert_array_equal(np.isinf(np.ravel(found.var)), np.isnan(expected))
    np.testing.assert_allclose(np.ravel(found.mean)[LAGS - 1 :], expected[LAGS - 1 :])


def test_a_response_that_outlasts_the_lags_is_named():
    data = record(0, ([0, 0.3], [1, -0.96]))
    found = jid.fit(MODEL, data)
    assert "has not died out by the last lag" in found.message
    assert jid.validate(found, data).checks[-1].passed is False


def test_data_without_noise_give_the_response():
    y = np.convolve(np.ravel(DATA.u), TRUTH)[:ROWS]
    found = jid.fit(MODEL, DATA.with_outputs(y))
    assert found.ok
    np.testing.assert_allclose(np.ravel(found.params["b"][0]), TRUTH, atol=1e-7)


def test_an_input_without_effect_is_named():
    noise = np.random.default_rng(3).normal(size=ROWS)
    X = np.column_stack([np.nan_to_num(lagged(np.ravel(DATA.u))), np.ones(ROWS)])[LAGS - 1 :]
    noise[LAGS - 1 :] -= X @ np.linalg.lstsq(X, noise[LAGS - 1 :])[0]
    found = jid.fit(MODEL, DATA.with_outputs(noise))
    assert found.ok and "show no response" in found.message


def test_a_constant_input_is_inseparable():
    with pytest.warns(jid.FitWarning, match="Input 0 .* is constant"):
        found = jid.fit(MODEL, jid.Data(DATA.y, np.full(ROWS, 0.1)))
    assert found.status == "inseparable" and np.isnan(found.errors).all()


@pytest.mark.slow
def test_an_early_step_needs_the_input_before_it():
    u = 1.0 * (np.arange(ROWS) >= 10)
    y = 20 + signal.lfilter(*PATH, u) + 0.02 * np.random.default_rng(0).normal(size=ROWS)
    assert "input_before" in jid.fit(MODEL, jid.Data(y, u)).message
    found = jid.fit(MODEL, jid.Data(y, u, input_before="first"))
    gain = found.derived(lambda p: p["b"][0].sum())
    assert found.message == "" and abs(gain.value - 5 / 3) < 3 * gain.stderr < 0.03


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jid.FIR(0), "lags"),
        (lambda: jid.FIR(2.5), "lags"),
        (lambda: jid.FIR(5, kernel="dc"), "kernel"),
        (lambda: jid.fit(MODEL, jid.Data(DATA.y)), "needs an input"),
        (lambda: jid.fit(jid.FIR([5, 5]), DATA), "lists 2 inputs"),
        (lambda: jid.fit(MODEL, DATA[:32]), "leave 3 rows"),
    ],
)
def test_bad_input(call, match):
    with pytest.raises(jid.InputError, match=match):
        call()
