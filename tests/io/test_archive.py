import random
import shutil
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jaxid as jid
from jaxid.base.node import replaced
from jaxid.io.encoding import decode, encode
from jaxid.io.migration import FORMAT
from tests.io.stored_results import COUNTS, FOLDER, KINDS, figures, numbers, own_regression, trial
from tests.io.test_forms import mutated

CURVE = FOLDER / "1" / "curve.jaxid"
SLOW = "ode", "population", "seasonal_arima"


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] if path.stem in SLOW else [])
        for path in sorted(FOLDER.glob("*/*.jaxid"))
    ],
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_every_stored_file_opens_whole_and_saves_again(path, tmp_path):
    expected, (_, data, model) = figures(path.parent)[path.stem], KINDS[path.stem]
    jid.save(jid.load(path), tmp_path / "again")
    for result in (jid.load(path), loaded := jid.load(tmp_path / "again", model)):
        np.testing.assert_allclose(numbers(result), np.array(expected["numbers"], float), rtol=1e-9)
    if data is not None:
        simulated = getattr(loaded, "fit", loaded).simulate(data).mean[-1, 0]
        assert simulated == pytest.approx(expected["last simulated"], rel=1e-9)
    if model is not None:
        with pytest.raises(jid.InputError, match="model="):
            jid.load(path).simulate(data)


def stored_and_predicted(name):
    """A stored fit's parameters, its outputs and input, and its prediction of the last row."""
    fit, data = jid.load(FOLDER / "2" / f"{name}.jaxid"), KINDS[name][1]
    params = jax.tree.map(np.asarray, fit.params)
    return params, np.asarray(data.y), np.asarray(data.u), fit.predict(data).mean[-1]


def test_a_stored_varx_predicts_by_its_equation():
    p, y, u, found = stored_and_predicted("varx")
    expected = p["ar"][0] @ y[-2] + u[[-2, -3], 0] @ p["b"][0] + p["offset"]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_stored_seasonal_model_predicts_the_conditional_mean():
    p, y, _, found = stored_and_predicted("seasonal_arima")
    change = y[4:, 0] - y[:-4, 0]
    weights = lfilter([1, *p["ma"]], [1, 0, 0, 0, *-p["sar"]], np.eye(1, 2000)[0])
    cov = toeplitz(np.correlate(weights, weights, "full")[1999:][: len(change)])
    expected = y[-5] + cov[-1, :-1] @ np.linalg.solve(cov[:-1, :-1], change[:-1])
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("folder", sorted(FOLDER.glob("*/checkpoint")), ids=lambda p: p.parent.name)
@pytest.mark.slow
def test_every_stored_checkpoint_resumes(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "checkpoint")
    study = jid.monte_carlo(trial, 6, checkpoint=tmp_path / "checkpoint")
    stored = jid.load(folder.parent / "study.jaxid").results.estimates
    np.testing.assert_array_equal(study.results.estimates[:4], stored)
    assert study.results.ok.all() and study.n == 6


def test_a_users_classes_and_optimiser_are_not_needed_for_the_numbers(tmp_path):
    def mean(p, x):
        return jax.vmap(p["net"])(x["dose"][:, None])[:, 0]

    params = {
        "net": eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)),
        "unused": jid.Param(1.0, fixed=True),
    }
    model, fit = jid.Regression(mean, params), jid.load(FOLDER / "1" / "linear.jaxid")
    shaped = model.shaped_for(model.records(COUNTS))
    fit = replace(
        fit,
        model=shaped,
        estimates=np.array([-2.0, 9]),
        uncertainty=jax.tree.map(lambda x: x[(slice(2),) * x.ndim], fit.uncertainty),
        on_bound=fit.on_bound[:2],
        method=jid.MaximumLikelihood(optax.adam(0.1)),
    )
    jid.save(fit, tmp_path / "fit")
    assert jid.load(tmp_path / "fit").params["net.layers[0].bias"] == 9
    np.testing.assert_array_equal(
        jid.load(tmp_path / "fit", model).simulate(COUNTS).mean[:3, 0], [9, 7, 5]
    )
    for other, message in [
        (own_regression, "its parameters are net"),
        (jid.ARX(1, 1), "holds a Regression"),
        (replaced(model, family="gaussian"), "its family"),
    ]:
        with pytest.raises(jid.InputError, match=message):
            jid.load(tmp_path / "fit", other)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', f'"format": {FORMAT + 1}', "Upgrade"),
        ('"class": "Scoring"', '"class": "Popen"', "damaged.*Popen"),
    ],
)
def test_a_newer_or_forged_file_is_refused(tmp_path, old, new, message):
    with zipfile.ZipFile(CURVE) as source, zipfile.ZipFile(tmp_path / "fit", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(jid.InputError, match=message):
        jid.load(tmp_path / "fit")


def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path):
    rng, expected = random.Random(0), jax.tree.leaves(jid.load(CURVE))
    for _ in range(200):
        (tmp_path / "fit").write_bytes(mutated(CURVE.read_bytes(), rng))
        try:
            np.testing.assert_equal(
                jax.device_get(jax.tree.leaves(jid.load(tmp_path / "fit"))),
                jax.device_get(expected),
            )
        except jid.InputError as error:
            assert "damaged" in str(error) or "not a file that" in str(error)


@pytest.mark.parametrize(
    ("trouble", "code"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))", 1),  # as a full disk does
        ("os.fsync = lambda _: os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
)
@pytest.mark.slow
def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path, trouble, code):
    shutil.copy(CURVE, tmp_path / "fit")
    other = FOLDER / "1" / "arima.jaxid"
    program = (
        f"import os, resource, jaxid; fit = jaxid.load(r'{other}'); {trouble}; jaxid.save(fit, "
        "'fit')"
    )
    ran = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == code and (code < 0 or "InputError: Cannot write" in ran.stderr)
    assert (tmp_path / "fit").read_bytes() == CURVE.read_bytes()


@pytest.mark.parametrize(
    "thing",
    [jid.OE(1, 1), jid.StateSpace(1), jid.ARIMA(1, 0, 0), COUNTS],
    ids=lambda x: type(x).__name__,
)
def test_what_has_passed_through_jit_is_stored_as_itself(thing):
    arrays = []
    back = decode(encode(jax.tree.map(lambda x: x, thing), arrays), arrays, FORMAT)
    assert type(back) is type(thing) and jax.tree.structure(back) == jax.tree.structure(thing)


def test_a_random_key_comes_back_as_a_key(tmp_path):
    keys = jax.random.split(jax.random.key(3), 2)
    jid.save(jid.Study({"_key": keys}), tmp_path / "study")
    assert (jid.load(tmp_path / "study").results["_key"] == keys).all()


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_key_keeps_its_kind(kind):
    key, arrays = jax.random.key(3, impl=kind), []
    with jax.default_prng_impl("unsafe_rbg"):
        again = decode(encode(key, arrays), arrays, FORMAT)
    assert again.dtype == key.dtype and again == key
