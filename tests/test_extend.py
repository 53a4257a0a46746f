"""The manual's family, estimators and wrapper against independent answers, on simulated data."""

import importlib
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import jaxid as jid
from jaxid import extend
from tests.manual import DOCS, definitions

manual = definitions(DOCS / "architecture.md")
random = np.random.default_rng(1)
T = np.cumsum(random.uniform(0.2, 1, 200))
TRUTH = {"rate": 0.5, "level": 20.0, "variance": 4.0}
COVARIANCE = 4 * np.exp(-0.5 * np.abs(T[:, None] - T))
Y = random.multivariate_normal(np.full(200, 20.0), COVARIANCE)
DATA = jid.Data(Y, t=T)
U = np.sign(random.normal(size=400))
PLANT = jid.Data(lfilter([0, 1], [1, -0.97], U + 2) + 0.1 * random.normal(size=400), U + 2)[200:]
POSITIVE = jid.Param(1.0, lower=0)


@pytest.fixture(scope="module")
def fit():
    return jid.fit(manual.Relaxation(level=15.0), DATA)


def test_the_family_has_the_dense_likelihood_with_gaps():
    kept = np.arange(200) % 7 > 0
    dense = stats.multivariate_normal(np.full(kept.sum(), 20.0), COVARIANCE[kept][:, kept])
    found = manual.Relaxation().loglik(TRUTH, jid.Data(np.where(kept, Y, np.nan), t=T))
    assert found == pytest.approx(dense.logpdf(Y[kept]), rel=1e-10)


def test_a_forecast_comes_from_predict():
    ahead = manual.Relaxation().forecast(TRUTH, DATA, 2, t=T[-1] + np.array([1.0, 3.0]))
    decay = np.exp(-0.5 * np.array([1, 3]))
    np.testing.assert_allclose(ahead.mean[:, 0], 20 + decay * (Y[-1] - 20))
    np.testing.assert_allclose(ahead.var[:, 0], 4 * (1 - decay**2))


def test_a_wrapper_with_its_own_parameters_has_the_delta_methods_errors(fit):
    start = {"half_life": POSITIVE, "level": 15.0, "variance": POSITIVE}
    wrapped = jid.fit(manual.HalfLife(manual.Relaxation(), start), DATA)
    rate, error = float(fit.params["rate"]), float(fit.stderr["rate"])
    assert wrapped.params["half_life"] == pytest.approx(np.log(2) / rate, rel=1e-6)
    assert wrapped.stderr["half_life"] == pytest.approx(np.log(2) * error / rate**2, rel=1e-5)


class Gain(extend.Wrapper):
    def inner_params(self, p):
        return {"b": [p["gain"] * (1 - p["pole"])], "f": [-p["pole"]], "variance": p["variance"]}


@pytest.mark.slow
def test_a_wrapper_keeps_the_initial_state_the_poles_and_the_responses():
    plain = jid.fit(jid.OE(1, 1), PLANT)
    fit = jid.fit(Gain(jid.OE(1, 1), {"gain": 30.0, "pole": 0.95, "variance": POSITIVE}), PLANT)
    assert fit.ok and fit.dof == plain.dof == 4
    assert fit.loglik == pytest.approx(float(plain.loglik), abs=1e-6)
    assert abs(fit.params["gain"] - 1 / 0.03) < 3 * fit.stderr["gain"]
    np.testing.assert_allclose(jid.poles(fit).value, jid.poles(plain).value, rtol=1e-7)
    steps = [jid.step_response(one, 20) for one in (fit, plain)]
    np.testing.assert_allclose(steps[0].stderr, steps[1].stderr, rtol=1e-4)
    checks = [jid.validate(one, PLANT).checks for one in (fit, plain)]
    assert [check.name for check in checks[0]] == [check.name for check in checks[1]]
    assert checks[0][-1].value == pytest.approx(checks[1][-1].value, rel=1e-5)
    assert fit.summary().notes[0] == plain.summary().notes[0]


def test_a_familys_own_estimator_sees_through_only_a_wrapper_that_changes_no_fit():
    class Titled(extend.Wrapper):
        def equation(self, fit):
            return ["The boiler"]

    class Stable(extend.Wrapper):
        def admissible(self, params):
            return jnp.abs(params["a"][0]) < 1

    fit = jid.fit(Titled(Titled(jid.ARX(1, 1))), PLANT)
    assert fit.method == jid.LeastSquares() and "The boiler" in str(fit)
    assert type(fit.model.inner) is Titled
    assert Stable(jid.ARX(1, 1)).default_method() == jid.MaximumLikelihood()
    with pytest.raises(jid.InputError, match="only ARX"):
        jid.fit(Stable(jid.ARX(1, 1)), PLANT, jid.LeastSquares())


def test_wrappers_that_would_mislead_are_refused():
    class Tempered(extend.Wrapper):
        def loglik(self, params, data):
            return self.inner.loglik(params, data) / 2

    with pytest.raises(jid.InputError, match="needs a sensitivity"):
        Tempered(jid.ARX(1, 1))
    with pytest.raises(jid.InputError, match="needs params"):
        Gain(jid.OE(1, 1))
    with pytest.raises(jid.InputError, match="not function"):
        extend.Wrapper(lambda p: p)


@dataclass(frozen=True)
class Given(extend.Method):
    rate: float
    covariance: object = None

    def estimate(self, model, records, key):
        covariance = np.diag(self.covariance) if type(self.covariance) is tuple else self.covariance
        return extend.fit_at(self, model, records, TRUTH | {"rate": self.rate}, covariance)


def test_a_fit_at_a_given_point():
    model = manual.Relaxation()
    known = {name: jid.Param(TRUTH[name], fixed=True) for name in ("rate", "variance")}
    informed = jid.fit(model.starting_at(TRUTH | known), DATA, Given(0.5, "information"))
    assert informed.ok and informed.loglik == pytest.approx(model.loglik(TRUTH, DATA))
    # At a known rate and variance, this is the error of the generalised least-squares level.
    assert informed.stderr["level"] == pytest.approx(np.linalg.inv(COVARIANCE).sum() ** -0.5)
    np.testing.assert_allclose(jid.fit(model, DATA, Given(0.5, (1, 4, 9))).errors, [1, 2, 3])
    assert np.isnan(jid.fit(model, DATA, manual.Moments()).errors).all()
    with pytest.warns(jid.FitWarning, match="outside the bounds"):
        assert jid.fit(model, DATA, Given(-1.0)).status == "invalid_estimate"
    with pytest.warns(jid.FitWarning, match="negative variance"):
        jid.fit(model, DATA, Given(0.5, (1, -4, 9)))
    with pytest.raises(jid.InputError, match=r"need \(3, 3\)"):
        jid.fit(model, DATA, Given(0.5, (1, 4)))


def test_a_minimiser_of_ones_own_is_at_the_minimum_of_its_loss():
    model = manual.Relaxation(level=15.0)
    fit = jid.fit(model, DATA, manual.Ridge(width=2.0))
    score = jax.grad(model.loglik)(fit.params, DATA)
    for name, start in model.params.items():
        assert score[name] == pytest.approx(float(fit.params[name] - start) / 4, abs=1e-4)
    assert fit.loglik == pytest.approx(model.loglik(fit.params, DATA))


def test_a_storable_family_loads_by_itself(fit, tmp_path, monkeypatch):
    registry = importlib.import_module("jaxid.base.stored").STORABLE
    monkeypatch.setitem(registry, "Relaxation", manual.Relaxation)
    extend.storable(manual.Relaxation)  # as when its cell runs again
    jid.save(fit, tmp_path / "own.jaxid")
    assert jid.load(tmp_path / "own.jaxid").model.loglik(fit.params, DATA) == pytest.approx(
        fit.loglik
    )
    monkeypatch.delitem(registry, "Relaxation")
    with pytest.raises(jid.InputError, match=r"'Relaxation'\. Import the code"):
        jid.load(tmp_path / "own.jaxid")
    with pytest.raises(jid.InputError, match="already stores"):
        extend.storable(type("Fit", (), {}))


RELEASED = {
    "model": "Prediction Check or_impossible Model Method",
    "information": "Sensitivity Residuals whitener independent gaussian_sensitivity",
    "minimise": "Optimizer Objective holding Minimum Search",
    "minimiser": "Covariance Minimiser start_and_bounds",
    "params": "Param Layout ParameterSpace require_plain leaf_name entry_names named_entries",
    "records": "Record Records DataLike as_list as_records extended with_samples",
    "stored": "STORABLE storable Absent",
    "result": "Fit make_fit",
    "history": "History PathHistory",
    "status": "Status EXPLANATIONS",
    "uncertainty": "Uncertainty invert assess with_curvature with_variability",
    "errors": "InputError FitWarning require_choice require_count",
    "criteria": "total minus_loglik",
    "data": "Numbers Data extend subdivided default_names",
    "descent": "Loss Progress choose",
    "fitting": "fit chosen_method require_key",
    "small": "matmul matvec outer",
    "dense": "eigh solve",
    "kernel": "one_kernel",
    "arrays": "is_traced on_host",
}


def test_the_released_import_paths_lead_to_todays_things():
    for path, names in RELEASED.items():
        module = importlib.import_module(f"jaxid.core.{path}")
        assert [name for name in names.split() if not hasattr(module, name)] == []
    assert jid.core.model.Model is jid.Model


def test_a_solver_of_ones_own_reaches_the_maximum(fit):
    own = jid.fit(manual.Relaxation(0.6, 19.0, 3.0), DATA, manual.Newton())
    assert own.ok
    np.testing.assert_allclose([own.estimates, own.errors], [fit.estimates, fit.errors], rtol=1e-5)


class Counts(extend.Model):
    """Poisson counts with a log-linear mean."""

    space: extend.ParameterSpace

    def __init__(self):
        self.space = extend.ParameterSpace({"a": 0.0, "b": 0.0})

    def terms(self, p, data):
        y, mean = jnp.nan_to_num(data.y), jnp.exp(p["a"] + p["b"] * data.u)
        return jnp.where(self.counted(data), jax.scipy.stats.poisson.logpmf(y, mean), 0)

    def counted(self, data):
        return data.observed

    def loglik(self, params, data):
        return sum(map(jnp.sum, self.records(data).map(lambda r: self.terms(params, r.data))))

    def sensitivity(self, free, records):
        def log_densities(x):
            return records.map(lambda r: self.terms(self.space.tree(x), r.data))

        return extend.score_sensitivity(log_densities, free)

    def default_method(self):
        return jid.MaximumLikelihood(covariance="hessian")

    simulate = sample = None


class Forgetful(Counts):
    def counted(self, data):
        return True


@pytest.mark.parametrize("family", [Counts, Forgetful])
def test_counts_agree_with_statsmodels_even_if_the_family_forgets_the_padding(family, tmp_path):
    u = U[:150]
    y = np.random.default_rng(2).poisson(np.exp(1 + 0.5 * u))
    peer = sm.GLM(y, sm.add_constant(u), sm.families.Poisson()).fit()
    fit, halves = (
        jid.fit(family(), jid.Data(y, u)),
        [jid.Data(y[:80], u[:80]), jid.Data(y[80:], u[80:])],
    )
    np.testing.assert_allclose([fit.estimates, fit.errors], [peer.params, peer.bse], rtol=1e-5)
    assert fit.loglik == pytest.approx(peer.llf)
    if family is Counts:
        assert family().loglik_by_record(fit.params, halves).sum() == pytest.approx(peer.llf)
        return
    with pytest.raises(jid.InputError, match="Forgetful counts the rows that pad"):
        jid.fit(family(), halves)
    jid.save(fit, tmp_path / "fit.jaxid")
    with pytest.warns(jid.FitWarning, match="made with Forgetful, but Counts"):
        jid.load(tmp_path / "fit.jaxid", Counts())


def test_a_wrappers_own_likelihood_is_never_left_out():
    class Tempered(extend.Wrapper):
        def loglik(self, params, data):
            return self.inner.loglik(params, data) / 2

        def sensitivity(self, free, records):
            return jax.tree.map(lambda x: x / 2, self.inner.sensitivity(free, records))

    model = Tempered(jid.ARX(1, 1))
    with pytest.raises(jid.InputError, match="no prediction errors"):
        jid.fit(model, PLANT, jid.PredictionError())
    with pytest.raises(jid.InputError, match="loglik_by_record too"):
        model.loglik_by_record({"a": [-0.9], "b": [1.0], "variance": 1.0}, [PLANT, PLANT])


def test_a_method_that_is_not_frozen_gets_no_stale_answer():
    class Loose(extend.Method):
        def estimate(self, model, records, key):
            return self.rate and extend.fit_at(self, model, records, TRUTH | vars(self), None)

    method = Loose()
    for rate in (0.5, 0.7):
        method.rate = rate
        assert jid.fit(manual.Relaxation(), DATA, method).params["rate"] == rate
    method.rate = None
    with pytest.raises(jid.InputError, match="must return a Fit"):
        jid.fit(manual.Relaxation(), DATA, method)
