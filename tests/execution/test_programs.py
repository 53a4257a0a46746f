"""Which programs a notebook compiles, and that the host and the whole program agree."""

import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid as jid
from jaxid import extend
from jaxid.base import progress
from jaxid.estimate import fitting
from jaxid.execution.program import LONG_LOOP, program
from tests.execution.systems import DATA, START, lag
from tests.test_conformance import CASES


def test_an_edit_compiles_nothing_and_neither_does_what_follows_it(compilations):
    def cell(model):
        fit = jid.fit(model, DATA)
        jid.validate(fit, DATA)
        jid.profile(fit, DATA)
        jid.frequency_response(fit)
        jid.step_response(fit)
        assert fit.model.function is model.function
        return fit.derived(lambda p: 2 * p["gain"]).value

    first = cell(lag())
    with compilations() as compiled:
        again, edited = cell(lag()), cell(lag(4.0))
    assert not compiled
    assert again == first and float(edited) == pytest.approx(float(first) / 4, rel=1e-6)


def test_a_small_model_is_fitted_and_checked_without_compiling(empty_cache, compilations):
    with compilations() as compiled:
        fit = jid.fit(lag(), DATA)
        jid.validate(fit, DATA)
        jid.profile(fit, DATA)
        jid.step_response(fit)
    assert fit.ok and not compiled


def test_an_edit_traces_only_the_edited_function(monkeypatch):
    jid.fit(lag(), DATA)
    monkeypatch.setattr(fitting, "reviewed", None)
    assert jid.fit(lag(2.0), DATA).ok


def test_another_number_of_parameters_shares_the_engines(without_tapes, compilations):
    jid.fit(lag(), DATA)
    with compilations() as compiled:
        assert jid.fit(lag(floor=jid.Param(0.01, fixed=True)), DATA).ok
        held = jid.fit(lag(noise=jid.Param(0.01, fixed=True)), DATA)
    assert held.ok and len(held.names) == 2 and not compiled


def test_neighbouring_orders_share_their_engines(without_tapes, compilations):
    method = jid.MaximumLikelihood(starts=1)
    jid.fit(jid.OE(1, 1, initial="zero"), DATA, method)
    with compilations() as compiled:
        assert float(jid.fit(jid.OE(2, 2, initial="zero"), DATA, method).loglik) > 0
        assert jid.fit(jid.ARX(3, 2), DATA).ok
    assert not compiled


def test_a_regression_compiles_next_to_nothing(compilations):
    data = jid.Data(np.array([81.0, 38, 22, 9, 5]), np.arange(5.0), inputs="dose")
    with compilations() as compiled:
        assert jid.fit(jid.Curve("exponential"), data).ok
    assert len(compiled) <= 3


def test_a_long_loop_moves_to_one_program(compilations):
    jax.clear_caches()
    with compilations() as compiled:
        fits = [jid.fit(jid.ARX(1, 2), DATA) for _ in range(LONG_LOOP)]
        assert not compiled
        fits += [jid.fit(jid.ARX(1, 2), DATA) for _ in range(5)]
    assert len(compiled) == 1
    np.testing.assert_array_equal(fits[0].estimates, fits[LONG_LOOP - 1].estimates)
    assert jax.tree.structure(fits[0]) == jax.tree.structure(fits[-1])
    for early, late in zip(*map(jax.tree.leaves, (fits[0], fits[-1])), strict=True):
        assert early.dtype == late.dtype
        np.testing.assert_allclose(early, late, 1e-9, 1e-12)


def test_every_kind_of_call_survives_the_move():
    def function(x, key):
        smooth = jax.nn.relu(x) + jax.checkpoint(jnp.sin)(x) + jax.scipy.special.logit(x / 9)
        return jnp.linalg.solve(jnp.diag(smooth) + 1, x), jax.random.poisson(key, 3.0), 1.5

    given, moving = (np.arange(1.0, 4.0), jax.random.key(0)), program(patience=1)(function)
    for _ in range(2):
        jax.tree.map(np.testing.assert_allclose, moving(*given), function(*given))


def test_a_few_laborious_calls_count_as_a_long_loop(compilations, monkeypatch):
    @program()
    def cosines(x):
        return jax.lax.fori_loop(0, 5, lambda _, c: jnp.cos(c), x)

    monkeypatch.setattr("jaxid.execution.program._LONG_WORK", 15)
    with compilations() as compiled:
        counts = [(cosines(0.3), len(compiled))[1] for _ in range(4)]
    assert counts == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "name",
    [
        name if name == "counts" else pytest.param(name, marks=pytest.mark.slow)
        for name in ("linear", "state_space", "box_jenkins", "arima", "nonlinear", "counts")
    ],
)
def test_the_host_and_the_whole_program_agree(name):
    case = CASES[name]
    data = case.sample(jax.random.key(1))
    host = jid.fit(case.model, data, case.method)
    whole = jax.jit(lambda data: jid.fit(case.model, data, case.method))(data)
    assert host.ok and whole.ok
    np.testing.assert_allclose(host.loglik, whole.loglik, 1e-10)
    if not case.model.redundancy:
        assert np.all(np.abs(host.estimates - whole.estimates) < 1e-4 * host.errors)
        np.testing.assert_allclose(host.errors, whole.errors, 1e-4)


@pytest.mark.slow
def test_a_huge_record_takes_several_iterations_in_a_call_to_the_same_end(monkeypatch):
    expected, seen = jid.fit(lag(), DATA), []
    monkeypatch.setattr("jaxid.execution.cases._HUGE", 100)
    monkeypatch.setattr(progress, "searching", lambda iteration, _: seen.append(iteration))
    fit = jid.fit(lag(), DATA)
    assert fit.ok and seen and 1 not in seen
    np.testing.assert_allclose(fit.estimates, expected.estimates, 1e-6)


def test_a_function_may_close_over_a_traced_value():
    values = {"rate": 0.7, "gain": 2.0, "noise": 0.01}
    slope = jax.grad(lambda factor: lag(factor).loglik(values, DATA))(1.0)
    ahead, behind = (lag(1 + step).loglik(values, DATA) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, 1e-6)


def test_a_function_that_prints_still_prints(capsys):
    def matrices(p):
        jax.debug.print("rate {}", p["rate"])
        return lag().function(p)

    model = jid.LinearModel(matrices, START)
    model.loglik(model.params, DATA)
    jax.effects_barrier()
    assert "rate 1.0" in capsys.readouterr().out


def test_a_method_of_ones_own_sees_the_function_itself():
    class Lag:
        order = 1

        def __call__(self, p):
            return lag().function(p)

    class Start(extend.Method):
        def estimate(self, model, records, key):
            params = model.params | {"gain": 2.0 * model.function.order}
            return extend.fit_at(self, model, records, params, None)

    assert jid.fit(jid.LinearModel(Lag(), START), DATA, Start()).params["gain"] == 2


def test_a_batched_loop_may_carry_keys():
    draw, keys = (
        jax.vmap(lambda key: jax.random.poisson(key, 3.0)),
        jax.random.split(jax.random.key(0), 5),
    )
    np.testing.assert_array_equal(program()(draw)(keys), draw(keys))


def test_a_derived_function_may_hold_arrays_and_a_grid_be_drawn_under_jit():
    fit, layer = jid.fit(lag(), DATA), eqx.nn.Linear(1, 1, key=jax.random.key(0))

    class Derive(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, p):
            return self.layer(p["gain"][None])

    expected = abs(layer.weight[0]) * fit.stderr["gain"]
    np.testing.assert_allclose(fit.derived(Derive(layer)).stderr, expected)
    assert jax.jit(lambda: len(fit.model.drawing_grid(DATA)))() == len(fit.model.drawing_grid(DATA))


def test_threads_fit_their_own_functions():
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda factor: jid.fit(lag(factor), DATA), (1.0, 2.0, 4.0)))
    gains = np.array([fit.params["gain"] for fit in fits])
    np.testing.assert_allclose(gains * [1, 2, 4], gains[0], 1e-6)


def test_independent_engines_compile_side_by_side(empty_cache, without_tapes, monkeypatch):
    both, compile_ = threading.Barrier(2, timeout=60), jax.stages.Lowered.compile

    def together(lowered, options):
        both.wait()
        return compile_(lowered, options)

    @program()
    def two_loops(x):
        return [jax.lax.fori_loop(0, 100, lambda _, c, f=f: f(c), x) for f in (jnp.cos, jnp.sqrt)]

    monkeypatch.setattr(jax.stages.Lowered, "compile", together)
    np.testing.assert_allclose(two_loops(0.3), [0.7390851332, 1])


def test_a_slow_fit_shows_its_search_and_a_quick_one_shows_nothing(monkeypatch, capsys):
    shown = []
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr("rich.status.Status.update", lambda _, text: shown.append(text))
    monkeypatch.setattr(progress, "_SLOW", 1e3)
    jid.fit(lag(), DATA)
    assert not shown
    monkeypatch.setattr(progress, "_SLOW", 0)
    monkeypatch.setattr(progress, "_UPDATES", 0)
    jid.fit(lag(), DATA)
    assert any(text.startswith("Fitting") and "iteration 2, loss" in text for text in shown)
    assert capsys.readouterr().out == ""


def test_ctrl_c_ends_a_fit_within_its_iteration_and_leaves_the_next_unharmed(monkeypatch):
    expected, seen = jid.fit(lag(), DATA), []

    def interrupt(iteration, _):
        seen.append(iteration)
        if iteration == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "searching", interrupt)
        jid.fit(lag(), DATA)
    assert max(seen) == seen[-1] == 2
    np.testing.assert_array_equal(jid.fit(lag(), DATA).estimates, expected.estimates)
