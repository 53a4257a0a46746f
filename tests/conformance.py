"""What every model must do. `conform` takes any model, with parameters to simulate it from."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

import jaxid as jid
from jaxid import extend
from tests.lowering import foreign_calls


@dataclass(frozen=True)
class Case:
    model: jid.Model
    truth: dict
    design: jid.Data  # the times and inputs
    method: jid.Method | None = None
    takes_gaps: bool = True
    shares_noise: bool = False  # its records have one estimated variance
    regularised: bool = False  # a prior, or the method, holds the estimates off the maximum

    def sample(self, key):
        return self.model.sample(self.truth, self.design, key)

    def fit(self, data):
        return jid.fit(self.model, data, self.method)


def conform(case, folder):
    samples = [case.sample(key) for key in jax.random.split(jax.random.key(0))]
    fit = fits(case, samples[0])
    predicts(fit, samples[0])
    keeps_its_word_on_a_bound(case, fit, samples[0])
    takes_gaps(case, fit, samples[0])
    takes_records(case, fit, samples)
    is_stored(case, fit, samples[0], folder)
    is_batched(case, fit, samples)


def fits(case, data):
    fit = case.fit(data)
    assert fit.ok and type(fit.model) is type(case.model)
    assert fit.model.loglik(fit.params, data) == pytest.approx(float(fit.loglik), abs=1e-6)
    assert fit.starts is None or 1 <= fit.starts.reached <= fit.starts.tried
    assert all(name in str(fit.summary(entries=True)) for name in fit.names)
    # Twice the gain over the truth is χ² on the degrees of freedom.
    gain = 2 * float(fit.loglik - fit.model.loglik(case.truth, data))
    assert gain < fit.dof + 5 * np.sqrt(2 * fit.dof) + 5
    assert gain >= (-5 * np.sqrt(2 * fit.dof) if case.regularised else 0)
    return fit


def keeps_its_word_on_a_bound(case, fit, data):
    """An `ok` fit's `params` give its `loglik` and finite predictions, even against a bound."""
    if not fit.model._takes_bounds or getattr(case.model, "automatic", False):
        return
    limit = float(fit.estimates[0] - 2 * fit.errors[0])
    start = np.append(limit - 0.1 * fit.errors[0], fit.estimates[1:])
    space = case.model.space
    upper = space.upper.at[space.layout.free[0]].set(limit)
    space = extend.replaced(space.starting_at(space.tree(start)), upper=upper)
    pressed = replace(case, model=case.model._with_space(space)).fit(data)
    assert pressed.ok and pressed.on_bound[0] and pressed.loglik < fit.loglik
    loglik = pressed.model.loglik(pressed.params, data)
    assert loglik == pytest.approx(float(pressed.loglik), abs=1e-6)
    assert np.isfinite(pressed.predict(data).mean).all()


def predicts(fit, data):
    for prediction in fit.simulate(data), fit.predict(data):
        assert prediction.mean.shape == prediction.var.shape == data.y.shape
        assert np.isfinite(prediction.mean).all() and (np.asarray(prediction.var) > 0).all()
    if fit.model.dynamic:
        future = {"u": data.u[-1:]} if data.inputs else {}
        ahead = fit.forecast(data[:-1], 1, t=data.t[-1:], initial="model", **future)
        np.testing.assert_allclose(ahead.mean, prediction.mean[-1:], rtol=1e-8)
    validation = jid.validate(fit, data)
    assert validation.checks and all(c.p is None or c.p > 1e-4 for c in validation.checks)


def takes_gaps(case, fit, data):
    y = np.array(data.y)
    y[[3, 4, 17]] = np.nan
    if not case.takes_gaps:
        with pytest.raises(jid.InputError, match="missing at row 3"):
            case.fit(data.with_outputs(y))
        return
    gappy = case.fit(data.with_outputs(y))
    assert gappy.ok and gappy.n_obs == fit.n_obs - 3 * y.shape[1]
    # The full fit's estimates are nearly as good for the data that are left.
    loss = gappy.loglik - gappy.model.loglik(fit.params, data.with_outputs(y))
    assert (-1 if case.regularised else 0) < loss < 1


def takes_records(case, fit, samples):
    """Of lengths that fall into two stacks, in an order that is not theirs."""
    rows = len(samples[0])
    records = [samples[1][: rows // 5], samples[0], samples[1][: rows - 7]]
    model, params = fit.model, fit.params
    terms = model.loglik_by_record(params, records)
    assert terms.sum() == pytest.approx(float(model.loglik(params, records)), rel=1e-10)
    if not case.shares_noise:
        assert terms[1] == pytest.approx(float(fit.loglik), rel=1e-9)
    simulated = fit.simulate(records)
    assert [len(one.mean) for one in simulated] == list(map(len, records))
    np.testing.assert_allclose(simulated[1].mean, fit.simulate(samples[0]).mean, atol=1e-9)


def is_stored(case, fit, data, folder):
    jid.save(fit, folder / "fit.jaxid")
    bare = jid.load(folder / "fit.jaxid")
    np.testing.assert_array_equal(bare.estimates, fit.estimates)
    assert bare.summary().rows[0][:2] == fit.summary().rows[0][:2]
    whole = jid.load(folder / "fit.jaxid", model=case.model)
    assert str(whole) == str(fit)
    np.testing.assert_array_equal(whole.predict(data).mean, fit.predict(data).mean)


def is_batched(case, fit, samples):
    """Each member of the batch has two records. The first is one record twice."""

    def twice(first, second):
        return case.fit([samples[0].with_outputs(y) for y in (first, second)])

    y = np.stack([sample.y for sample in samples])
    batch = jax.vmap(twice, (None, 0))(y[0], y)
    assert batch.ok.all() and (batch.n_obs == 2 * fit.n_obs).all()
    # Twice the data outweigh a prior further, so such a fit is compared with one outside a batch.
    doubled = twice(y[0], y[0]).loglik if case.regularised else 2 * fit.loglik
    assert batch.loglik[0] == pytest.approx(float(doubled), abs=1e-5)
    assert batch.loglik[1] != pytest.approx(batch.loglik[0])
    assert foreign_calls(lambda key: case.fit(case.sample(key))) == set()
