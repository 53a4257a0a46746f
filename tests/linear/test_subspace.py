"""The subspace method, the choice of order, and black boxes that are continuous or large."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal

import jaxid as jid
from experiments.benchmarks import black_box
from jaxid.data.records import as_records
from jaxid.linear import curvature, innovations
from jaxid.linear.feedback import reactions
from tests.lowering import foreign_calls

# Modes at 0.3 and 1.2 rad a row. Two inputs and two outputs, in odd units at an operating point.
RATES = linalg.block_diag([[-0.03, 0.3], [-0.3, -0.03]], [[-0.2, 1.2], [-1.2, -0.2]])
B, C = np.array([[1.0, 0], [0, 0.5], [0.4, -1], [1, 2]]), np.array([[1.0, 0, 1, 0], [0, 2, 0, -1]])
UNITS, LEVEL = np.array([1e-4, 1e3]), np.array([2e-2, -5e4])
GAIN = UNITS[:, None] * C @ np.linalg.solve(-RATES, B)


def simulated(seed, rows=600, intervals=None, dt=0.5):
    """Cut from a longer run. Time counts in units of `dt`."""
    rng, x, y = np.random.default_rng(seed), np.zeros(4), []
    intervals = np.ones(rows + 200) if intervals is None else intervals
    u = rng.normal(size=(rows + 200, 2))
    steps = {h: linalg.expm(h * np.block([[RATES, B], [np.zeros((2, 6))]])) for h in set(intervals)}
    for h, held in zip(intervals, u, strict=True):
        y.append(UNITS * (C @ x + 0.3 * rng.normal(size=2)) + LEVEL)
        x = steps[h][:4] @ np.append(x, held)
    t = dt * (np.cumsum(intervals) - intervals)
    return jid.Data(np.array(y)[200:], u[200:] + 7, t[200:], units={"time": "s"})


def shows_the_system(fit, dt=0.5):
    rows = {row[0]: row[1:3] for row in fit.summary().rows}
    expected = {f"gain, u{j + 1} → y{i + 1}": GAIN[i, j] for i, j in np.ndindex(2, 2)}
    for number, pole in enumerate([-0.03 + 0.3j, -0.2 + 1.2j], 1):
        expected[f"pole {number}, damping"] = -pole.real / abs(pole)
        expected[f"pole {number}, frequency"] = abs(pole) / (2 * np.pi * dt)
    scores = np.array([(rows[name][0] - x) / rows[name][1] for name, x in expected.items()])
    assert fit.ok and 0.3 < np.abs(scores).max() < 4
    assert np.isfinite(list(rows.values())).all()
    assert rows["pole 1, frequency"][1] < 0.01 * rows["pole 1, frequency"][0]


@pytest.mark.slow
def test_a_subspace_fit_shows_modes_and_gains(tmp_path):
    data = simulated(0)
    y = np.array(data.y)
    y[[40, 41, 300], 0] = np.nan
    records = [data.with_outputs(y), simulated(1)[:520]]
    fit = jid.fit(jid.StateSpace(4, offset=True), records, jid.Subspace())
    shows_the_system(fit)
    assert "no maximum of the likelihood" in fit.message and not fit.history.iterations
    assert fit.model.loglik(fit.params, records) == pytest.approx(float(fit.loglik))
    assert_allclose(jid.poles(fit).damping, np.repeat([0.0995, 0.1644], 2), rtol=0.1)
    jid.save(fit, tmp_path / "fit.jaxid")
    assert str(jid.load(tmp_path / "fit.jaxid")) == str(fit)


@pytest.mark.slow
def test_subspace_intervals_cover_in_a_batch():
    samples, model = [simulated(seed, 300) for seed in range(100)], jid.StateSpace(4, offset=True)

    def gain(y, u):
        fit = jid.fit(model, jid.Data(y, u), jid.Subspace())
        found = fit.derived(lambda p: p["C"] @ jax.numpy.linalg.solve(np.eye(4) - p["A"], p["B"]))
        return fit.ok, found.value, found.stderr

    y, u = (np.stack([getattr(sample, name) for sample in samples]) for name in "yu")
    ok, value, stderr = jax.lax.map(lambda pair: gain(*pair), (y, u))
    scores = np.asarray((value - GAIN[None]) / stderr)
    assert ok.all() and np.mean(np.abs(scores) < 1.96) > 0.95 - 3 * (0.05 * 0.95 / 100) ** 0.5
    assert scores.std() > 0.5  # nor are they twice too wide
    assert not foreign_calls(lambda key: gain(jax.random.normal(key, y[0].shape), u[0]))


@pytest.mark.parametrize("estimated", [False, True])
def test_the_information_at_a_constant_gain_is_that_of_the_errors_slopes(estimated):
    """Against differences of a plain predictor, whose slow mode outlasts a fifth of the record."""
    rng, rows = np.random.default_rng(0), 150
    A, K = linalg.expm(RATES), 0.003 * rng.normal(size=(4, 2))
    p = {"A": A, "B": B, "C": C, "K": K, "L": np.array([[1, 0], [0.5, 2]]), "input_rms": np.ones(2)}
    y, u = rng.normal(size=(2, rows, 2))
    moves = {name: rng.normal(size=(*p[name].shape, 3)) for name in "ABCK"}

    def moved(step):
        return p | {name: p[name] + move @ step for name, move in moves.items()}

    def errors(point):
        A, B, C, K = map(moved(point[:3]).get, "ABCK")
        predictor = A - K @ C, np.hstack([B, K]), C, np.zeros((2, 4)), 1
        predicted = signal.dlsim(predictor, np.hstack([u, y]), x0=point[3:])[1]
        return np.linalg.solve(p["L"], (y - predicted).T).ravel()

    def slopes(point):
        return np.array([errors(point + h) - errors(point - h) for h in 1e-6 * np.eye(7)]) / 2e-6

    prior = 0 if estimated else np.linalg.inv(innovations._innovations_form(p).P0)
    free = slopes(np.zeros(7))[3:]
    x0 = -np.linalg.solve(free @ free.T + prior, free @ errors(np.zeros(7)))
    J = slopes(np.append(np.zeros(3), x0))[:3]
    expected = J @ J.T - J @ free.T @ np.linalg.solve(free @ free.T + prior, free @ J.T)

    def of_record(assembled, record):
        given = moved, np.zeros(3), assembled.compact, record.data, estimated
        return curvature._at_constant_gain(*given)

    model = jid.StateSpace(4).starting_at(p)
    padded = model.records(jid.Data(y, u))._longer(10)
    found = jax.jit(lambda records: model.map_systems(of_record, p, records)[0][0])(padded)
    assert_allclose(found, expected, rtol=1e-6)


def controlled(gain, rows=2000):
    """y = 0.9 y + u + e + 0.9 e, one row later, under a proportional controller."""
    e, reference = np.random.default_rng(0).normal(size=(2, rows))
    y, u = np.zeros((2, rows))
    for t in range(1, rows):
        y[t] = 0.9 * y[t - 1] + u[t - 1] + e[t] + 0.9 * e[t - 1]
        u[t] = reference[t] - gain * y[t - 1]
    return jid.Data(y, u)


@pytest.mark.slow
def test_feedback_is_found_and_the_remedy_gives_the_first_response():
    def misses(fit):
        return abs((fit.params["C"] @ fit.params["B"]).item() - 1)

    model, closed = jid.StateSpace(1), controlled(0.4)
    assert "inputs" not in jid.fit(model, controlled(0), jid.Subspace()).message
    with pytest.warns(jid.FitWarning, match="inputs react to earlier outputs"):
        biased = jid.fit(model, closed, jid.Subspace())
    error = len(closed) ** -0.5  # the noise and the reference have like sizes
    assert misses(jid.fit(model, closed, jid.MaximumLikelihood(starts=1))) < 3 * error
    assert misses(biased) > 10 * error


def test_no_input_in_open_loop_is_taken_for_feedback():
    rng, judge = np.random.default_rng(0), jax.jit(lambda records: reactions(records, 15))

    def verdict(u, direct=0, missing=0):
        y = signal.lfilter([direct, 1], [1, -0.95], u) + 0.3 * rng.normal(size=1000) + 50
        y[rng.random(1000) < missing] = np.nan
        return tuple(map(bool, judge(as_records(jid.Data(y, u)))))

    white = rng.normal(size=1000)
    for u in white, np.resize(white[:31], 1000), np.repeat(white[:50], 20), np.arange(1e3) // 500:
        assert verdict(u) == verdict(u, missing=0.3) == (False, False)
    assert verdict(white, direct=1) == (False, True)


def test_what_a_subspace_method_cannot_take_is_refused():
    data = simulated(0, 100)
    with pytest.raises(jid.InputError, match=r"fits a jid\.StateSpace"):
        jid.fit(jid.ARX(1, 1), data.only("y1"), jid.Subspace())
    uneven = jid.Data(data.y, data.u, np.arange(100) ** 1.1)
    with pytest.raises(jid.InputError, match="evenly spaced"):
        jid.fit(jid.StateSpace(1, continuous=True), uneven, jid.Subspace())
    with pytest.raises(jid.InputError, match="focus"):
        jid.Subspace("stability")
    with pytest.raises(jid.InputError, match="tolerance"):
        jid.suggest_order(data, tolerance=-1)
    with pytest.raises(jid.InputError, match="nothing to simulate"):
        jid.suggest_order(jid.Data(data.y), by="simulation")


def test_continuous_time_is_the_logarithm():
    A = linalg.block_diag(linalg.expm(RATES), 1e-5, -0.5)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    p = {"A": turn @ A @ turn.T, "B": turn[:, :4] @ B}
    found = jax.jit(innovations.in_continuous_time)(p, np.array(0.5))
    expected = linalg.block_diag(RATES, np.log(1e-5), np.log(0.5)) / 0.5
    assert_allclose(found["A"], turn @ expected @ turn.T, atol=1e-7)
    assert_allclose(jax.jit(innovations.in_discrete_time)(found)["B"], p["B"], atol=1e-8)


@pytest.mark.slow
def test_a_continuous_black_box_on_uneven_times():
    data = simulated(2, intervals=np.random.default_rng(2).choice([0.5, 0.8, 1.4], 800))
    fit = jid.fit(jid.StateSpace(4, continuous=True), data, jid.MaximumLikelihood(starts=1))
    shows_the_system(fit)
    assert jid.poles(fit).dt is None


def reactor(rows):
    """An exothermic stirred tank, whose coolant flow steps. It has two states, and is nonlinear."""
    rng = np.random.default_rng(0)
    flows, states = np.repeat(rng.uniform(92, 108, rows // 10), 10), [[0.0882, 441.2]]

    def drift(x, _, flow):
        rate, cooling = 7.2e10 * np.exp(-1e4 / x[1]) * x[0], flow * (1 - np.exp(-700 / flow)) / 100
        return [1 - x[0] - rate, (1 + cooling) * (350 - x[1]) + 200 * rate]

    for flow in flows[:-1]:
        states.append(integrate.odeint(drift, states[-1], [0, 0.1], (flow,))[1])
    return jid.Data(states + 1e-3 * np.std(states, axis=0) * rng.normal(size=(rows, 2)), flows)


@pytest.mark.slow
def test_a_nonlinear_plant_gets_the_order_that_describes_it():
    data = reactor(2000)
    found = jid.suggest_order(data)
    assert jid.suggest_order(data, by="correlations").order > 8 and found.order in (2, 3)
    assert "held-out" in str(found)
    assert jid.suggest_order(simulated(0), by="simulation").order == 4
    best = jid.suggest_order(data, tolerance=0)
    assert best.order == 1 + max(np.nanargmax(found.simulation), np.nanargmax(found.prediction))
    assert best.order > found.order and "is better" in str(best)


@pytest.mark.slow
def test_errors_allow_for_a_first_state_that_is_far_from_rest():
    """The model has 57 parameters, and the same matrices as a grey box take the whole filter."""
    rng, rates = np.random.default_rng(0), (0.3, 1.1, 2.0)
    A = linalg.expm(linalg.block_diag(*(w * np.array([[-0.02, 1], [-1, -0.02]]) for w in rates)))
    B, C, (u, e) = rng.normal(size=(6, 1)), rng.normal(size=(1, 6)), rng.normal(size=(2, 400, 1))
    P = linalg.solve_discrete_are(A.T, C.T, 0.02 * np.eye(6), np.eye(1))
    K, x0 = A @ P @ C.T / (C @ P @ C.T + 1), 100 * rng.normal(size=6)
    y = signal.dlsim((A, np.hstack([B, K]), C, [[0, 1]], 1), np.hstack([u, e]), x0=x0)[1]
    data, method = jid.Data(y, u), jid.MaximumLikelihood(starts=1)
    fit = jid.fit(jid.StateSpace(6, offset=False), data, method)
    assert fit.ok and len(fit.names) > 50 and fit.model._start_is_estimated

    marked = fit.params | {"input_rms": jid.Param(fit.params["input_rms"], fixed=True)}
    plain = jid.LinearModel(fit.model.function, marked, continuous=False, initial="estimate")
    exact = jid.extend.fit_at(method, plain, plain.records(data), fit.params, "information")
    assert_allclose(jid.poles(fit).stderr, jid.poles(exact).stderr, rtol=0.03)


@pytest.fixture(scope="module")
def large():
    """Six modes, with 184 parameters."""
    rng, rates = np.random.default_rng(0), np.linspace(0.3, 2.5, 6)
    A = linalg.expm(linalg.block_diag(*(w * np.array([[-0.03, 1], [-1, -0.03]]) for w in rates)))
    B, C = rng.normal(size=(12, 1)), rng.normal(size=(1, 12))
    P = linalg.solve_discrete_are(A.T, C.T, 0.02 * np.eye(12), np.eye(1))
    K, (u, e) = A @ P @ C.T / (C @ P @ C.T + 1), rng.normal(size=(2, 2000, 1))
    y = signal.dlsim((A, np.hstack([B, K]), C, [[0, 1]], 1), np.hstack([u, e]))[1]
    truth = {"A": A, "B": B, "C": C, "K": K, "L": np.eye(1), "input_rms": np.ones(1)}
    return truth, jid.Data(y[500:], u[500:])


@pytest.mark.slow
@pytest.mark.long
def test_a_large_model_has_the_filters_likelihood_and_errors(large):
    truth, data = large
    fit = jid.fit(jid.StateSpace(12), data)
    assert fit.ok and fit.dof == 12 * 3 + 1 + 12
    gain = 2 * float(fit.loglik - fit.model.loglik(truth, data))
    assert 0 < gain < 37 + 5 * np.sqrt(2 * 37)
    assert all(check.p is None or check.p > 1e-3 for check in jid.validate(fit, data).checks)

    # The same matrices as a grey box take the whole filter, and its derivatives.
    marked = fit.params | {"input_rms": jid.Param(fit.params["input_rms"], fixed=True)}
    plain = jid.LinearModel(fit.model.function, marked, continuous=False, initial="estimate")
    y = np.array(data.y)
    y[[7, 300, 301]] = np.nan
    unstable = truth | {"K": -4 * truth["K"] - 0.1}
    for params, record in (truth, data), (truth, data.with_outputs(y)), (unstable, data):
        expected = float(plain.loglik(params, record))
        assert fit.model.loglik(params, record) == pytest.approx(expected, rel=1e-10)
    records = plain.records(data)
    exact = jid.extend.fit_at(fit.method, plain, records, fit.params, "information")
    assert_allclose(jid.poles(fit).stderr, jid.poles(exact).stderr, rtol=0.03)
    slope = jax.grad(lambda x: plain.loglik(plain.space.tree(x), records))(fit.estimates)
    assert slope @ fit.uncertainty.covariance @ slope < 1e-6


@pytest.mark.slow
@pytest.mark.long
def test_the_steel_frame_at_order_twenty(reference):
    u, y, half = black_box.load(reference, "flexible_structure")
    with pytest.warns(jid.FitWarning, match="inputs react"):
        fit = jid.fit(jid.StateSpace(20), jid.Data(y[:half], u[:half]), jid.Subspace())
    found = jid.validate(fit, jid.Data(y[half:], u[half:])).fit_percent[None]
    assert fit.ok and np.mean(found) > np.mean([74, 75, 75, 70])  # SIPPY's, with a horizon of 60
