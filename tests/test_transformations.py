"""JAX's debugging modes, keys, export and meshes, and models that it cannot trace."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxid as jid
from jaxid import extend
from jaxid.numerics import random_numbers

RANDOM = np.random.default_rng(0)
U = RANDOM.normal(size=8)
Y = np.convolve(U, [0, 1, 0.5, 0.25])[:8] + 0.3 * RANDOM.normal(size=8)
DATA, GAP = jid.Data(Y, U), jid.Data(np.where(np.arange(8) == 5, np.nan, Y), U)


def grey_box(gain=lambda b: b):
    def matrices(p):
        return jid.Matrices(A=p["a"], B=gain(p["b"]), C=1, R=0.1, Q=0.01, x0=0.0, P0=0.0)

    return jid.LinearModel(matrices, {"a": 0.4, "b": 1.0}, continuous=False)


MODEL = grey_box()


def loglik(a, data=DATA):
    return MODEL.loglik({"a": a, "b": 1.0}, data)


def dense_loglik(a, data=DATA):
    lags = np.subtract.outer(np.arange(8), np.arange(8)) - 1
    response, seen = np.where(lags >= 0, a ** np.abs(lags), 0), ~np.isnan(np.asarray(data.y)[:, 0])
    covariance = (0.01 * response @ response.T + 0.1 * np.eye(8))[seen][:, seen]
    return stats.multivariate_normal((response @ U)[seen], covariance).logpdf(Y[seen])


def in_a_process(code, *arguments):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    prelude, _, body = code.partition("---")
    own = f"import runpy\nglobals().update(runpy.run_path({__file__!r}))\n"
    command = [sys.executable, "-W", "error", "-c", prelude + own + body, *arguments]
    ran = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()


@pytest.mark.slow
def test_without_jit_a_model_sees_numbers():
    seen = []

    def gain(b):
        if not isinstance(b, jax.core.Tracer):
            seen.append(float(b))
        return b

    model = grey_box(gain)
    with jax.disable_jit():
        assert model.loglik(model.params, GAP) == pytest.approx(dense_loglik(0.4, GAP))
        slope = jax.grad(loglik)(0.4)
    assert seen and set(seen) == {1.0}
    assert slope == pytest.approx((dense_loglik(0.400001) - dense_loglik(0.399999)) / 2e-6)


@pytest.mark.parametrize("mode", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_a_fit_is_the_same_while_debugging(mode):
    with mode(True):
        fit = jid.fit(jid.ARX(1, 1), DATA)
        assert "variance" in str(fit)
    np.testing.assert_array_equal(fit.estimates, jid.fit(jid.ARX(1, 1), DATA).estimates)


@pytest.mark.slow
def test_debug_nans_passes_a_gap_and_stops_at_a_models_nan():
    model = grey_box(jnp.sqrt)
    with jax.debug_nans(True):
        assert loglik(0.4, GAP) == pytest.approx(dense_loglik(0.4, GAP))
        assert np.isfinite(MODEL.predict(MODEL.params, GAP).mean).all()
        with pytest.raises(FloatingPointError, match="sqrt"):
            model.loglik({"a": 0.4, "b": -1.0}, GAP)
        with pytest.warns(jid.FitWarning, match="not finite at the starting values"):
            jid.fit(model.starting_at({"a": 0.4, "b": -1.0}), GAP)


def exported(function, shape):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), float)
    return jax.export.export(jax.jit(jax.vmap(function)))(like).call


def test_export_with_a_symbolic_batch():
    a = np.array([0.3, 0.4, -0.2])
    np.testing.assert_allclose(exported(loglik, "batch")(a), list(map(dense_loglik, a)))


@pytest.mark.slow
def test_export_of_a_batch_of_fits():
    def estimates(y):
        return jid.fit(jid.ARX(1, 1), jid.Data(y, U)).estimates

    ys = np.stack([Y, Y**2, Y + 1])
    np.testing.assert_allclose(exported(estimates, "batch, 8")(ys), list(map(estimates, ys)))


MESHES = """---
from jax.sharding import NamedSharding, PartitionSpec as P
a, mesh = np.array([0.3, 0.4, -0.2, 0.1]), jax.make_mesh((2,), ("i",))
placed = jax.device_put(a, NamedSharding(mesh, P("i")))
expected = np.array(list(map(dense_loglik, a)))
slopes = np.array([dense_loglik(x + 1e-6) - dense_loglik(x - 1e-6) for x in a]) / 2e-6
close = lambda found, right: np.testing.assert_allclose(found, right, rtol=1e-6)
def split(function, specs=P("i")):
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=P("i"))

close(jax.jit(split(jax.vmap(loglik)))(placed), expected)
close(jax.jit(split(jax.vmap(jax.grad(loglik))))(placed), slopes)
close(jax.jit(jax.vmap(loglik))(placed), expected)
close(jax.vmap(loglik)(placed), expected)
with jax.set_mesh(mesh):
    close(jax.jit(jax.vmap(loglik))(placed), expected)
    close(jax.jit(jax.vmap(jax.grad(loglik)))(placed), slopes)
    close(loglik(0.3), expected[0])

# A value that the devices share gets the sum of their derivatives, as an argument or closed over.
def argument(b, a):
    return MODEL.loglik({"a": a[0], "b": b}, DATA)[None]
def closure(b, a):
    return grey_box(lambda _: b).loglik({"a": a[0], "b": 1.0}, DATA)[None]
right = sum(argument(1 + 1e-6, a[i:]) - argument(1 - 1e-6, a[i:]) for i in (0, 2))[0] / 2e-6
for function in (argument, closure):
    with jax.set_mesh(mesh):
        total = lambda b, a: split(function, (P(), P("i")))(b, a).sum()
        close(jax.jit(jax.grad(total))(1.0, placed), right)
with pytest.raises(jid.InputError, match="cannot close over"):
    jax.jit(split(lambda a: closure(a[0], a)))(placed)

estimates = lambda s: jid.fit(MODEL, jid.Data(Y + s, U), jid.MaximumLikelihood(starts=1)).estimates
right = list(map(estimates, a))
np.testing.assert_allclose(jax.jit(split(jax.vmap(estimates)))(placed), right, rtol=1e-4)
with jax.set_mesh(mesh):
    np.testing.assert_allclose(jax.jit(jax.vmap(estimates))(placed), right, rtol=1e-4)
    np.testing.assert_allclose(estimates(0.3), right[0], rtol=1e-4)
"""


@pytest.mark.slow
def test_meshes_with_their_defaults():
    in_a_process(MESHES)


HIDDEN = """
import sys, jax, equinox, optax, jax.extend.backend, jax.extend.core
from jax.interpreters import batching
for name in ("xla_metadata", "serialize_executable"):
    sys.modules["jax.experimental." + name] = None
del jax.make_user_context, jax.extend.backend.register_backend_cache
del jax.extend.core.take_current_trace
delattr(batching, sys.argv[1])
if sys.argv[1] == "primitive_batchers":
    del jax.extend.core.get_opaque_trace_state
---
assert np.isclose(loglik(0.4), dense_loglik(0.4))
assert np.allclose(jax.vmap(loglik)(np.array([0.3, 0.4])), [dense_loglik(0.3), dense_loglik(0.4)])
from jaxid.numerics.kernel import forward_only
with forward_only(True):
    assert "one_kernel" not in str(jax.make_jaxpr(lambda a: loglik(a))(0.4))
assert "one_kernel" in str(jax.make_jaxpr(lambda a: loglik(a))(0.4))
"""


@pytest.mark.slow
@pytest.mark.parametrize("batchers", ["primitive_batchers", "fancy_primitive_batchers"])
def test_a_jax_without_its_experimental_names(batchers):
    in_a_process(HIDDEN, batchers)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_distinct_poisson_streams(kind):
    keys, rates = jax.random.split(jax.random.key(3, impl=kind), 2000), jnp.array([3.0, 800.0])
    words = jax.jit(jax.vmap(lambda key: random_numbers.bits(key, (2,))))(keys)
    assert len(np.unique(words, axis=0)) == len(keys)
    counts = jax.jit(jax.vmap(lambda key: random_numbers.poisson(key, rates)))(keys)
    assert np.all(np.abs(counts.mean(axis=0) - rates) < 4 * np.sqrt(rates / len(keys)))


def test_default_keys_are_kept_and_legacy_keys_are_understood():
    def words(key):
        return jax.random.key_data(extend.require_key(key)).tolist()

    legacy = jax.random.PRNGKey(7)
    assert words(jax.random.key(7)) == words(legacy) == legacy.tolist()
    with jax.default_prng_impl("rbg"):
        assert words(legacy) == legacy.tolist()
        assert words(jax.random.PRNGKey(7)) == words(jax.random.key(7)) != words(jax.random.key(8))


def nonlinear(xp=jnp):
    return jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(p["a"] * xp.tanh(x), var=0.1),
        lambda p, x, u, t: jid.Normal(x, var=0.1),
        {"a": 0.2},
    )


@pytest.mark.slow
def test_particle_em_with_another_kind_of_key_is_saved_and_predicts(tmp_path):
    model, data = nonlinear(), jid.Data(np.sin(np.arange(20.0) / 3))
    method = jid.ParticleEM(30, 3, refine=False)
    with jax.default_prng_impl("rbg"):
        fit = jax.jit(lambda key: jid.fit(model, data, method, key))(jax.random.PRNGKey(0))
        expected = fit.predict(data).mean
        jid.save(fit, tmp_path / "fit.npz")
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(
        jid.load(tmp_path / "fit.npz", model=model).predict(data).mean, expected
    )


def filled(b):
    B = np.zeros((1, 1))
    B[0, 0] = b
    return B


def ode():
    def observation(p, x, u, t):
        return jid.Normal(x, var=0.1)

    return jid.ODEModel(lambda p, x, u, t: -np.exp(p["k"]) * x, observation, {"k": 0.1}, [1.0])


def curve():
    return jid.Regression(lambda p, x: np.exp(p["k"]), {"k": 0.1}, family="gaussian", variance=1.0)


UNTRACEABLE = {
    "linear": lambda: grey_box(np.exp),
    "an entry is set": lambda: grey_box(filled),
    "math": lambda: grey_box(math.exp),
    "nonlinear": lambda: nonlinear(np),
    "ode": ode,
    "regression": curve,
    "population": lambda: jid.Population(ode(), spread={"k": 0.3}),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_a_model_in_numpy_gets_one_sentence(name):
    model, data = UNTRACEABLE[name](), [DATA, GAP] if name == "population" else DATA
    key = jax.random.key(0)
    sentence = (
        r"(?m)^The function \S+ \(test_transformations.py, line \d+\) .* in place of numpy.*\.$"
    )
    with pytest.raises(jid.InputError, match=sentence):
        jid.fit(model, data, key=key)
    with pytest.raises(jid.InputError, match=sentence):
        model.simulate(model.params, data)
    with pytest.raises(jid.InputError, match=sentence):
        model.sample(model.params, data, key)


def test_a_python_branch_is_named():
    with pytest.raises(jid.InputError, match=r"use jnp\.where"):
        jid.fit(grey_box(lambda b: max(b, 0)), DATA)
