"""Stationary, diffuse and per-record initial states."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxid as jid
from tests import dense

CLOSE = {"rtol": 1e-8, "atol": 1e-8}


def autoregression(pole):
    return jid.Matrices(A=pole, C=1, Q=1)


def test_a_pole_close_to_one_and_a_pole_at_one():
    model, data = jid.LinearModel(autoregression, 0.5, False, "stationary"), jid.Data([1.0, 2])
    assert_allclose(model.simulate(0.999999, data).var, 500000.25, rtol=1e-9)
    with pytest.raises(jid.InputError, match="needs a stable system"):
        model.loglik(1.0, data)
    assert jax.jit(model.loglik)(1.0, data) == -np.inf


def test_a_continuous_stationary_start_solves_the_lyapunov_equation():
    rng = np.random.default_rng(0)
    p, data = dense.random_system(rng, True), dense.random_data(rng, irregular=True)
    del p["x0"], p["P0"]
    p |= {"A": p["A"] - 0.1 * np.eye(3), "state_bias": rng.normal(size=3)}
    start = {"x0": -np.linalg.solve(p["A"], p["state_bias"])}
    start["P0"] = linalg.solve_continuous_lyapunov(p["A"], -p["Q"])
    found = jid.LinearModel(dense.as_matrices, p, initial="stationary").loglik(p, data)
    assert_allclose(found, jid.LinearModel(dense.as_matrices, p | start).loglik(p | start, data))


def flat_prior(joint, y, diffuse):
    """The diffuse log-likelihood and all states' moments, by generalised least squares."""
    places, values = joint.seen(y)
    X, V, errors = (
        joint.loads[places][:, diffuse],
        joint.cov[np.ix_(places, places)],
        values - joint.mean[places],
    )
    information = X.T @ np.linalg.solve(V, X)
    start = np.linalg.solve(information, X.T @ np.linalg.solve(V, errors))
    loglik = joint.loglik(y) + (start @ information @ start - np.linalg.slogdet(information)[1]) / 2
    states = joint.x.ravel()
    mean, cov = joint.given(states, y)
    moved = joint.loads[states][:, diffuse] - joint.cov[np.ix_(states, places)] @ np.linalg.solve(
        V, X
    )
    return loglik, mean + moved @ start, cov + moved @ np.linalg.solve(information, moved.T)


@pytest.mark.parametrize(
    "initial", ["diffuse", ("diffuse", "given", "diffuse")], ids=["all", "two"]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_diffuse_start_is_a_flat_prior(initial, seed):
    rng = np.random.default_rng(seed)
    p, data = dense.random_system(rng, False), dense.random_data(rng)
    diffuse = [0, 1, 2] if initial == "diffuse" else [0, 2]
    finite = np.diag([0, p["P0"][1, 1], 0]) * (initial != "diffuse")
    loglik, mean, cov = flat_prior(dense.joint(p | {"P0": finite}, data, False), data.y, diffuse)
    if initial == "diffuse":
        del p["P0"]
    model = jid.LinearModel(dense.as_matrices, p, False, initial)
    assert_allclose(model.loglik(p, data), loglik, **CLOSE)
    states = model.smooth(p, data)
    assert_allclose(np.ravel(states.mean), mean, **CLOSE)
    assert_allclose(np.ravel(states.var), np.diag(cov), **CLOSE)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_trend_is_unknown_until_two_rows_are_seen_whatever_its_unit(unit):
    model = jid.LinearModel(
        lambda p: jid.Matrices(A=[[0, p], [0, 0]], C=[1, 0], R=1), 1.0, initial="diffuse"
    )
    data = jid.Data([1e6 + 3, 1e6 + 4, 1e6 + 9], t=[0, 1, 3])
    predicted = model.predict(unit, data)
    assert_allclose(np.ravel(predicted.var), [np.inf, np.inf, 14])
    assert_allclose(predicted.mean[2, 0] - 1e6, 6)
    line = np.polyval(np.polyfit([0, 1, 3], [3, 4, 9], 1), [0, 1, 3])
    assert_allclose(np.ravel(model.simulate(unit, data).mean) - 1e6, line, rtol=1e-8)


def local_level(p):
    return jid.Matrices(A=1, C=1, Q=p["level"], R=p["noise"])


@pytest.mark.parametrize("unit", [1e-6, 1e-2, 1, 1e8])
def test_the_nile_gives_the_variances_of_durbin_and_koopman(reference, unit):
    params = {"level": jid.Param(1, lower=0), "noise": jid.Param(1, lower=0)}
    flow = unit * pd.read_csv(reference / "nile.csv").value
    fit = jid.fit(jid.LinearModel(local_level, params, False, "diffuse"), jid.Data(flow))
    assert fit.ok
    assert_allclose(fit.estimates / unit**2, [1469.1, 15099], rtol=1e-4)


def test_a_start_for_each_record_or_from_its_first_input():
    records = [
        jid.Data(np.zeros(rows), np.full(rows, dose)) for rows, dose in ((2, 5), (9, 7), (3, 1))
    ]
    listed = jid.LinearModel(lambda p: jid.Matrices(A=0.5, C=1, x0=p), np.array([5, 7, 1]), False)
    dosed = jid.LinearModel(lambda p: jid.Matrices(A=0.5, C=1, x0=lambda u: p * u), 1, False)
    for model in (listed, dosed):
        for record, found in zip(records, model.simulate(model.params, records), strict=True):
            assert_allclose(np.ravel(found.mean), record.u[0, 0] * 0.5 ** np.arange(len(record)))
    with pytest.raises(jid.InputError, match="each of 3 records, but the data have 2"):
        listed.simulate(listed.params, records[:2])


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        ({"P0": 1}, {"initial": "diffuse"}, "P0 is given"),
        ({}, {"initial": ["given", "diffuse"]}, "initial has 2 items"),
        ({}, {"initial": "difuse"}, "Did you mean 'diffuse'"),
        ({}, {"continuous": False, "hold": "linear"}, "need continuous=True"),
        ({"K": 1, "Q": 1}, {}, "no Q or S"),
        ({"delay": [1, 2]}, {}, "delay has shape"),
    ],
)
def test_options_that_conflict_are_named(matrices, options, message):
    with pytest.raises(jid.InputError, match=message):
        model = jid.LinearModel(lambda p: jid.Matrices(A=p, C=1, R=1, **matrices), -1, **options)
        model.loglik(-1, jid.Data([1, 2], [0, 1]))


def test_other_numbers_of_diffuse_states_do_not_compare():
    params = {"level": jid.Param(1, lower=0), "noise": jid.Param(1, lower=0)}
    walk = np.cumsum(np.random.default_rng(0).normal(size=100))
    fit = jid.fit(jid.LinearModel(local_level, params, False, "diffuse"), jid.Data(walk))
    with pytest.raises(jid.InputError, match="diffuse states"):
        jid.compare([fit, replace(fit, model=jid.LinearModel(local_level, params, False))])
