"""Polynomial models on simulated records that are cut from the middle of a run."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxid as jid

RADIUS = np.exp(-0.01 * 0.3)  # a damping of 0.01 at 0.3 radians a row
B, F = [0, 0.05, 0.03], [1, -2 * RADIUS * np.cos(0.3), RADIUS**2]
OE = jid.OE(2, 2, 1)


def run(seed, rows=4000, noise=([1], [1])):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows)
    return jid.Data(lfilter(B, F, u) + lfilter(*noise, 0.05 * rng.normal(size=rows)), u)


def cut(data, first, end=None):
    """As a file of those rows would be read: with no knowledge of the rows before."""
    return jid.Data(data.y[first:end], data.u[first:end])


def by_scipy(records):
    """Output error with each record's two states as plain parameters, on the rows from 2 on."""

    def errors(q):
        states = q[4:].reshape(-1, 2)
        return np.concatenate([
            (lfilter([0, *q[:2]], [1, *q[2:4]], d.u[:, 0], zi=x)[0] - np.asarray(d.y[:, 0]))[2:]
            for d, x in zip(records, states, strict=True)
        ])  # fmt: skip

    start = [*B[1:], *F[1:], *np.zeros(2 * len(records))]
    found = least_squares(errors, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    rows = len(found.fun)
    variance = 2 * found.cost / (rows - 2 * len(records))
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return found.x[:4], stderr[:4], -rows / 2 * (np.log(4 * np.pi * found.cost / rows) + 1)


@pytest.mark.parametrize("spans", [[(3000, 4000)], [(1000, 1300), (2000, 2250), (3000, 3040)]])
@pytest.mark.slow
def test_a_running_record_gives_what_scipy_finds_with_the_states_as_parameters(spans):
    records = [cut(run(0), *span) for span in spans]
    fit, (estimates, errors, loglik) = jid.fit(OE, records), by_scipy(records)
    assert fit.ok and fit.names == ("b[0][0]", "b[0][1]", "f[0][0]", "f[0][1]", "variance")
    assert_allclose((fit.estimates[:4] - estimates) / errors, 0, atol=1e-3)
    assert_allclose(fit.errors[:4], errors, rtol=1e-3)
    assert_allclose([fit.loglik, fit.model.loglik(fit.params, records)], loglik, rtol=1e-9)
    assert fit.dof == 5 + 2 * len(spans) and "initial state was estimated" in str(fit)


def test_the_exact_hessian_allows_for_the_states():
    data = cut(run(0), 3000)
    fit = jid.fit(OE, data)

    def loss(free):
        return -fit.model.loglik(fit.model.space.tree(free), data)

    errors = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(loss))(fit.estimates))))
    assert_allclose(errors[:4], by_scipy([data])[1], rtol=0.01)


@pytest.mark.parametrize("colour", [0, 0.9])
@pytest.mark.slow
def test_records_from_rest_stay_as_they_are_without_a_state(colour):
    for seed in range(20):
        data = run(seed, 1000, ([1], [1, -colour]))
        fit, plain = jid.fit(OE, data), jid.fit(jid.OE(2, 2, 1, initial="zero"), data)
        assert fit.dof == 5 and "initial state" not in str(fit)
        assert_allclose([fit.estimates, fit.errors], [plain.estimates, plain.errors], rtol=1e-6)


@pytest.mark.slow
def test_a_moving_average_from_rest_is_not_taken_for_a_transient():
    """The errors in the margin are taken as 0, and C remembers that for long."""
    for seed in range(30):
        u, e = np.random.default_rng(seed).normal(size=(2, 500))
        y = lfilter([0, 1], [1, -0.5], u) + lfilter([1, -0.95], [1, -0.5], e)
        assert jid.fit(jid.ARMAX(1, 1, 1), jid.Data(y, u)).dof == 4


def test_box_jenkins_at_an_operating_point_in_any_unit():
    (u, e), f = np.random.default_rng(1).normal(size=(2, 4000)), np.poly([0.99, 0.6])
    data = cut(jid.Data(lfilter(B, f, u) + lfilter([1, 0.5], [1, -0.5], 0.005 * e), u), 3000)
    model, truth = jid.BJ(2, 1, 1, 2, offset=True), [*B[1:], 0.5, -0.5, *f[1:]]
    fit = jid.fit(model, data)
    assert (
        fit.ok
        and fit.dof == 11
        and np.all(abs(fit.estimates[:6] - np.array(truth)) < 3.5 * fit.errors[:6])
    )
    moved = jid.fit(model, jid.Data(1e6 * (data.y + 120), 1e6 * (data.u + 5)))
    assert moved.ok
    assert_allclose((moved.estimates - fit.estimates)[:6] / fit.errors[:6], 0, atol=1e-3)
    assert_allclose(moved.errors[:6], fit.errors[:6], rtol=1e-3)


def test_a_step_at_the_first_row_starts_from_the_stated_input():
    t = np.arange(200)
    y = 120 + 10 * (1 - 0.95**t) + 0.05 * np.random.default_rng(0).normal(size=200)
    fit = jid.fit(jid.OE(1, 1, offset=True), jid.Data(y, np.full(200, 55), input_before=50))
    gain = fit.derived(lambda p: p["b"][0][0] / (1 + p["f"][0][0]))
    assert fit.ok and abs(gain.value - 2) < 3 * gain.stderr < 0.05


def test_the_simulation_error_criterion_estimates_the_state_too():
    data = cut(run(0), 3000)
    fit, (estimates, errors, _) = jid.fit(OE, data, jid.PredictionError(None)), by_scipy([data])
    assert_allclose((fit.estimates[:4] - estimates) / errors, 0, atol=1e-3)
    assert fit.ok and fit.dof == 7


def test_the_recursive_method_says_when_it_meets_a_lasting_transient():
    u, e = np.random.default_rng(0).normal(size=(2, 1000))
    y, model = lfilter([0, 0.1], [1, -0.995], u) + 0.1 * e, jid.OE(1, 1)
    assert jid.fit(model, jid.Data(y, u), jid.Recursive()).ok
    with pytest.warns(jid.FitWarning, match="MaximumLikelihood"):
        fit = jid.fit(model, jid.Data(y + 2 * 0.995 ** np.arange(1000), u), jid.Recursive())
    assert fit.status == "not_at_rest"
    with pytest.raises(jid.InputError, match="Recursive cannot"):
        jid.fit(jid.OE(1, 1, initial="estimate"), jid.Data(y, u), jid.Recursive())


@pytest.mark.slow
def test_an_estimated_state_follows_exact_data_through_delays_and_an_offset():
    u = np.random.default_rng(0).normal(size=(400, 2)) + np.array([50, -3])
    paths = lfilter([0, 0, 0, 0, 1, 0.5], [1, -0.5], u[:, 0]) + lfilter([2], [1, 0.4, 0.3], u[:, 1])
    data = jid.Data(lfilter([1], [1, -0.9], paths + 7)[300:], u[300:])
    # The start gives A the slowest pole. Were that in F, the search could end at a second maximum.
    params = {"a": [-0.9], "b": [[1, 0.5], [2]], "f": [[-0.5], [0.4, 0.3]], "offset": 7}
    model = jid.Polynomial(1, [2, 1], nf=[1, 2], nk=[4, 0], offset=True)
    fit = jid.fit(model, data)
    assert_allclose(np.concatenate(fit.params["f"]), np.concatenate(params["f"]), atol=1e-8)
    assert_allclose(fit.simulate(data, initial="estimate").mean, data.y, rtol=1e-8)
    assert_allclose(fit.predict(data, 3, initial="estimate").mean[8:], data.y[8:], rtol=1e-8)
    assert_allclose(fit.forecast(data[:20], 5, data.u[20:25]).mean, data.y[20:25], rtol=1e-8)
    assert abs(fit.simulate(data).mean - data.y)[0] > 100  # from rest


@pytest.mark.parametrize("initial", ["auto", "estimate"])
@pytest.mark.slow
def test_select_order_counts_each_candidates_states(initial):
    data = cut(run(0), 3000)
    search = jid.select_order(jid.OE(3, 3, initial=initial), data, nf=[2, 3])
    assert (search.best["nb"], search.best["nf"]) == ((2,), (2,)) and search.fit.dof == 7
    assert search.bic[search.index] == pytest.approx(float(search.fit.bic), abs=1e-4)


@pytest.mark.slow
def test_fit_each_decides_for_each_record():
    fits = jid.fit_each(OE, [run(0)[:1000], run(0)[3000:], run(1)[2000:2900]]).results
    assert fits.ok.all() and fits.dof.tolist() == [5, 7, 7]
    assert_allclose(fits.estimates[1, :4], by_scipy([run(0)[3000:]])[0], rtol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_samples_from_the_estimated_state():
    """A large free response tells much of the poles, and samples from rest would lack it."""
    data = run(0, 300)
    data = data.with_outputs(data.y[:, 0] + lfilter([20], F, np.arange(300) == 0))
    fit = jid.fit(OE, data)
    spread = np.std(jid.bootstrap(fit, data, 400).results.estimates, axis=0)
    assert_allclose(spread[:4], fit.errors[:4], rtol=4 / np.sqrt(2 * 400))


@pytest.mark.slow
def test_the_robot_arm(reference):
    """Flexible arm, via DaISy. The values are SciPy's, with the state among the parameters."""
    whole = jid.read(reference / "robot_arm.mat", 1, 0)
    data, done = jid.prepare(whole, rows=(0, 512), remove="mean")
    fit = jid.fit(jid.OE(5, 4, 0), data)
    s = np.sort_complex(np.log(np.roots([1, *fit.params["f"][0]])) * -1j)[2:] * 1j
    assert_allclose(abs(s), [0.3657, 0.7962], atol=1e-4)
    assert_allclose(-s.real / abs(s), [0.0061, 0.0047], atol=1e-4)
    percent = jid.validate(fit, done.apply(whole, (512, 1024))).fit_percent[None]
    assert fit.ok and percent[0] == pytest.approx(96.4, abs=0.1)


def test_a_wrong_choice_is_refused():
    with pytest.raises(jid.InputError, match="Did you mean 'estimate'"):
        jid.OE(1, 1, initial="estimated")
    with pytest.raises(jid.InputError, match="6 rows to estimate 7"):
        jid.fit(jid.OE(2, 2, initial="estimate"), run(0, 8))
