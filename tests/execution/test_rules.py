"""The host's NumPy against XLA, primitive by primitive."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxid.execution.program import at_once
from jaxid.execution.translation import Translation

X = np.random.default_rng(0).normal(size=(3, 4, 5))
ODD = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 0.5, 1.5, 2.5, -2.5, 1e30, -1e30, -0.7])
WHOLE = np.array([-7, -1, 0, 2, 3, 9])
SQUARE = X[0, :, :4]
FUNCTIONS = (
    "abs ceil floor sign sqrt cbrt square exp exp2 expm1 log log2 log1p tanh sinh cosh round"
)

CASES = {
    "odd numbers": lambda odd, **_: [getattr(jnp, name)(odd) for name in FUNCTIONS.split()],
    "angles": lambda x, **_: [
        f(x) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.arcsinh)
    ],
    "pairs": lambda odd, **_: [
        f(odd[:, None], odd[None])
        for f in (jnp.maximum, jnp.minimum, jnp.divide, jnp.less, jnp.not_equal, jnp.arctan2)
    ],
    "powers": lambda x, whole, **_: [x**2, x**-3, x**1.5, x[0, 0, 0] ** whole, lax.rsqrt(x)],
    "remainders": lambda x, whole, **_: [whole // 4, whole % -4, lax.div(whole, -2), x % 0.3],
    "casts": lambda odd, **_: [odd.astype(kind) for kind in (int, np.int32, bool, np.float32)],
    "signs": lambda odd, **_: [jnp.copysign(2.0, odd[1:]), jax.nn.sigmoid(odd), jnp.isfinite(odd)],
    "complex": lambda x, **_: [jnp.angle(z := x + 1j * x[::-1]), abs(z), z.conj() ** 2, jnp.exp(z)],
    "reductions": lambda x, odd, **_: [
        *(f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (1, (0, 2))),
        *(f(odd) for f in (jnp.max, jnp.nanmin, jnp.argmax, jnp.argmin)),
        *(jnp.any(x > 1, 0), jnp.all(x > -1, 2), x[:, :1].sum(1), x[:0].sum(0), x.argmax(1)),
    ],
    "running": lambda x, **_: [x.cumsum(1), lax.cummax(x, 2, reverse=True), lax.cumprod(x, 0)],
    "shapes": lambda x, **_: [
        *(x[::-1, 1::2, -1], x.transpose(2, 0, 1).reshape(5, -1), jnp.tile(x[0], (2, 3))),
        *(*jnp.split(x, [1, 4], 2), *jnp.unstack(x, axis=1), jnp.stack([x, -x], 2)),
        lax.broadcast_in_dim(x[:, 0], (3, 600, 5), (0, 2)) + jnp.arange(600)[None, :, None],
    ],
    "padding": lambda x, **_: [lax.pad(x, 7.0, [(1, 0, 2), (-1, 2, 0), (-3, -1, 1)])],
    "windows out of range": lambda x, whole, **_: [
        *(lax.dynamic_slice(x, (i, -i, i), (2, 1, 3)) for i in whole),
        *(lax.dynamic_update_slice(x, -x[:2, :1], (i, i, i)) for i in whole),
    ],
    "gathers": lambda x, whole, **_: [
        *(x.at[:, whole].get(mode=mode) for mode in ("clip", "fill")),
        x.at[whole[:, None], :, whole[None]].get(mode="fill", fill_value=3),
        jax.vmap(lambda x, i: lax.dynamic_slice_in_dim(x, i, 2), (1, 0))(x, whole[1:5]),
        jnp.take_along_axis(x, (x > 0) * 2, 1),
    ],
    "scatters": lambda x, whole, **_: [
        *(x.at[i].set(x[0] ** 2) for i in whole),
        *(x.at[:, whole].add(x[:, :1], mode=mode) for mode in ("clip", "drop")),
        jax.vmap(lambda x, i: x.at[i, 1:3].set(9.0))(x, whole[3:]),
        jax.grad(lambda x: jnp.sum(x[whole[1:4], 1:] ** 3))(x),
    ],
    "choices": lambda x, whole, **_: [
        jnp.where(x > 0, x, -2 * x),
        jnp.where(whole[0] > 0, x, -x),
        lax.select_n((x > 0) + 1 * (x > 1), x, 2 * x, 3 * x),
        lax.clamp(-0.5, x, 0.2),
    ],
    "products": lambda x, **_: [
        *(x[0] @ x[1].T, x[0, 0] @ x[1, 1], x[0] @ x[1, 1], jnp.einsum("ijk,ljk->li", x, x**2)),
        jnp.einsum("ijk,ijl->jkli", x[:, :, :2], x),
    ],
    "transforms": lambda x, **_: [jnp.fft.irfft(jnp.fft.rfft(x, 8) ** 2, 8), jnp.fft.ifft2(x)],
    "factorisations": lambda square, **_: [
        jnp.linalg.solve(square, square[:, :2] ** 2),
        jnp.linalg.cholesky(square @ square.T),
        jnp.linalg.cholesky(square + square.T),
        (lambda values, vectors: (values, vectors**2))(*jnp.linalg.eigh(square)),
        jnp.linalg.lstsq(square[:, :3], square[:, 3])[0],
        jnp.linalg.pinv(square * jnp.nan),
        solve_triangular(square, square[:, :2], trans="T", lower=True),
        lax.linalg.triangular_solve(square, square[:3], unit_diagonal=True),
    ],
    "loops": lambda x, whole, **_: [
        lax.scan(lambda c, row: (c / 2 + row * x[0], c.sum(0)), x[1], x, reverse=True),
        lax.scan(lambda c, _: (c + 1, c), x[0], length=0),
        jax.vmap(lambda n: lax.fori_loop(0, n, lambda i, c: c / 2 + i, x[0]))(whole),
        *(lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x) for i in whole),
    ],
}
ARGUMENTS = {"x": X, "odd": ODD, "whole": WHOLE, "square": SQUARE}


def agree(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (np.shape(a), a.dtype) == (b.shape, b.dtype)
        tolerance = 2e4 * np.finfo(np.result_type(b.dtype, np.float32)).eps if b.size else 0
        np.testing.assert_allclose(a, b, min(tolerance, 1e-4), min(tolerance, 1e-5))


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_gives_without_compiling(name, compilations):
    def function(given):
        return CASES[name](**given)

    with compilations() as compiled:
        found = at_once(function, ARGUMENTS)
    assert not compiled
    agree(found, jax.jit(function)(ARGUMENTS))


@pytest.mark.parametrize("name", ["angles", "complex", "products", "transforms", "scatters"])
def test_single_precision_stays_single(name):
    def function(given):
        return CASES[name](**given)

    with jax.enable_x64(False):
        agree(at_once(function, ARGUMENTS), jax.jit(function)(ARGUMENTS))


def test_what_numpy_lacks_and_what_is_large_are_compiled():
    def function(x, key):
        drawn = jax.random.normal(jax.random.split(key)[1], (300, 400))
        return jnp.sort(x, 1), jax.scipy.special.erf(x), jnp.sum(jnp.tanh(drawn * x[0, 0, 0]), 1)

    agree(at_once(function, X, jax.random.key(3)), jax.jit(function)(X, jax.random.key(3)))


def test_a_busy_loop_ends_in_its_engine_with_the_same_answer(without_tapes, compilations):
    def function(x, turns):
        return lax.fori_loop(0, turns, lambda i, c: c + jnp.cos(x * i), 0 * x)

    with compilations() as compiled:
        at_once(function, X, 300)
        assert not compiled
        found = at_once(function, X, 1000)
    assert len(compiled) == 1
    agree(found, np.cos(X[..., None] * np.arange(1000)).sum(-1))


def test_every_script_can_be_stored_and_written_out():
    for name in set(CASES) - {"loops"}:
        jaxpr = jax.make_jaxpr(lambda given, name=name: CASES[name](**given))(ARGUMENTS)
        script, arrays = Translation().of(jaxpr), jax.tree.leaves(ARGUMENTS)
        with np.errstate(all="ignore"):
            copy, expected = pickle.loads(pickle.dumps(script)), script(*arrays)
            found = [copy(*arrays) for _ in range(25)][-1]
        assert copy.quicker is not None
        jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_engines_that_differ_in_anything_have_other_keys():
    def key(step, start=0.0, reverse=False, rows=20):
        def loop(x):
            return lax.scan(lambda c, row: (step(c, row), c), start, x, reverse=reverse)

        translation = Translation()
        translation.of(jax.make_jaxpr(loop)(np.zeros(rows)))
        (found,) = translation.engines
        return found

    table = np.arange(2000.0)
    steps = [
        lambda c, x: c - x,
        lambda c, x: x - c,
        lambda c, x: c + x,
        lambda c, x: c + x**3,
        lambda c, x: c + x**4,
        lambda c, x: c + 0.1 * x,
        lambda c, x: c + (0.1 + 1e-16) * x,
        lambda c, x: c + jax.jit(lambda x: jnp.sum(x * table))(x),
        lambda c, x: c + jax.jit(lambda x: jnp.sum(x * np.where(table == 999, 0, table)))(x),
    ]
    keys = [*map(key, steps), key(steps[0], reverse=True), key(steps[0], rows=21)]
    assert len(set(keys)) == len(keys)
    assert key(lambda total, row: total - row, start=5.0) == keys[0]
