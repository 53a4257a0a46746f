"""Masks, labels and weight decay mean what optax says. The model is a line with known noise."""

import jax
import numpy as np
import optax
import pytest

import jaxid as jid

X = np.linspace(-1, 2, 40)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=40)
DATA = jid.Data(Y, X, sigma=1.0, inputs="x")
LINE = jid.Regression(
    lambda p, x: p["level"] + p["slope"] * x["x"], {"level": 0.5, "slope": 0.0}, "gaussian"
)


def fitted(optimizer):
    return jid.fit(LINE, DATA, jid.MaximumLikelihood(optimizer))


def test_a_parameter_that_is_frozen_by_its_path_stays():
    def labels(params):
        named = jax.tree_util.keystr
        return jax.tree.map_with_path(lambda path, _: "level" in named(path), params)

    fit = fitted(optax.partition({True: optax.set_to_zero(), False: optax.sgd(0.3)}, labels))
    assert fit.ok and fit.names == ("slope",) and fit.params["level"] == 0.5
    np.testing.assert_allclose(fit.estimates, X @ (Y - 0.5) / (X @ X), 1e-3)
    np.testing.assert_allclose(fit.errors, (X @ X) ** -0.5)


def test_masked_weight_decay_gives_ridge_regression():
    decay = optax.add_decayed_weights(0.2, mask={"level": False, "slope": True})
    fit, design = fitted(optax.chain(decay, optax.sgd(0.3))), np.column_stack([X**0, X])
    expected = np.linalg.solve(design.T @ design / 40 + np.diag([0, 0.2]), design.T @ Y / 40)
    np.testing.assert_allclose(fit.estimates, expected, 1e-4)
    assert fit.ok and "weight decay holds the estimates" in fit.message


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.masked(optax.sgd(0.1), {"levl": True}), "cannot take the parameters level, slope"),
        (optax.masked(optax.set_to_zero(), {"level": True, "slope": True}), "freezes every"),
    ],
)
def test_what_cannot_work_is_refused(optimizer, message):
    with pytest.raises(jid.InputError, match=message):
        fitted(optimizer)
