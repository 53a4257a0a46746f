"""A key's words give JAX's own numbers, and let particle EM share its engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid as jid
from jaxid.execution.marks import tracing_for
from jaxid.execution.translation import Translation
from jaxid.nonlinear import draws
from jaxid.numerics import random_numbers


@pytest.mark.parametrize("x64", [True, False])
def test_words_give_the_numbers_of_their_key(x64):
    def drawn(key):
        key = draws.fold_in(draws.split(key, 300)[299], jnp.array(7))
        words = jax.random.key_data(draws.typed(key))
        bulk = draws.in_bulk(random_numbers.uniform, key, (2, 5))
        return words, draws.uniform(key, (40, 3)), bulk, draws.normal(key, (40, 3))

    with jax.enable_x64(x64):
        key = jax.random.key(3)
        *exact, normal = jax.jit(drawn)(key)
        with tracing_for(host=True):
            words = draws.handed_down(key)
            assert draws.is_words(words)
            *found, own = jax.jit(drawn)(words)
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
    np.testing.assert_allclose(own, normal, rtol=4 * np.finfo(normal.dtype).eps, strict=True)


def test_keys_stay_keys_off_the_host_and_with_the_older_numbering():
    assert not draws.is_words(draws.handed_down(jax.random.key(0)))
    with tracing_for(host=True), jax.threefry_partitionable(False):
        assert not draws.is_words(draws.handed_down(jax.random.key(0)))


def test_particle_em_compiles_one_filter_for_each_size_and_none_of_jaxs_ciphers():
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(p["a"] * jnp.sin(x), var=p["q"]),
        lambda p, x, u, t: jid.Normal(x, var=1.0),
        {"a": 0.5, "q": jid.Param(1.0, lower=0)},
    )
    records = model.records(jid.Data(np.zeros(40)))
    with tracing_for(host=True):
        estimate = jax.make_jaxpr(lambda *given: jid.ParticleEM(20).estimate(*given).estimates)
        jaxpr = estimate(model, records, jax.random.key(0))
    translation = Translation()
    translation.of(jaxpr)
    listings = [engine.listing for engine in translation.engines.values()]
    texts = ["".join(str(op.equation) for op in listing.operations) for listing in listings]
    assert sum("scatter-add" in text and "length=40" in text for text in texts) == 2
    assert not any(name in text for name in ("random_split", "random_bits") for text in texts)
