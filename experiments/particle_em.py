"""The two examples in section 10 of Schön, Wills & Ninness (2011). All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

BLANK = jid.Data(np.zeros(100), t=np.arange(1.0, 101))

# 10.1: x⁺ = a x + v, y = c x + e, of which only a is estimated.
C, Q, R, P0 = 0.5, 0.1, 0.01, 0.1 / (1 - 0.9**2)
linear = jid.LinearModel(
    lambda p: jid.Matrices(A=p["a"], C=C, Q=Q, R=R, P0=P0), {"a": 0.9}, continuous=False
)
linear_by_particles = jid.NonlinearModel(
    lambda p: jid.Normal(0.0, var=P0),
    lambda p, x, u, t: jid.Normal(p["a"] * x, var=Q),
    lambda p, x, u, t: jid.Normal(C * x, var=R),
    {"a": 0.9},
)


def as_in_the_paper(particles, iterations, smoother="exact"):
    """Algorithm 4 alone, for a fixed number of iterations."""
    return jid.ParticleEM(
        particles, iterations, smoother, refine=False, stop=False, resampling="multinomial"
    )


def linear_trial(key, particles=(10, 500), smoother="exact"):
    """Fig. 1: the log-likelihood after 100 iterations of exact EM and of particle EM."""
    data_key, key = jax.random.split(key)
    data = linear.sample(linear.params, BLANK, data_key)
    found = {"exact": jid.fit(linear, data, jid.ExactEM(100)).loglik}
    for count in particles:
        fit = jid.fit(linear_by_particles, data, as_in_the_paper(count, 100, smoother), key)
        found[f"{count} particles"] = linear.loglik(fit.params, data)
        found[f"loss with {count}"] = found["exact"] - found[f"{count} particles"]
    return found


# 10.2
TRUTH = {"a": 0.5, "b": 25.0, "c": 8.0, "d": 0.05, "q": 0.0, "r": 0.1}


def initial(p):
    return jid.Normal(0.0, var=2.0)


def transition(p, x, u, t):
    mean = p["a"] * x + p["b"] * x / (1 + x**2) + p["c"] * jnp.cos(1.2 * t)
    return jid.Normal(mean, var=p["q"])


def observation(p, x, u, t):
    return jid.Normal(p["d"] * x**2, var=p["r"])


def benchmark(start, free=tuple(TRUTH)):
    params = {
        name: jid.Param(value, lower=0 if name in "qr" else None, fixed=name not in free)
        for name, value in (TRUTH | start).items()
    }
    return jid.NonlinearModel(initial, transition, observation, params)


def random_fit(key, method, q=1.0, free=tuple(TRUTH)):
    """A fit of new data, from a start within 50% of the truth."""
    data_key, start_key, key = jax.random.split(key, 3)
    factors = jax.random.uniform(start_key, (len(TRUTH),), minval=0.5, maxval=1.5)
    start = {name: TRUTH[name] * factor for name, factor in zip(TRUTH, factors, strict=True)}
    model = benchmark({name: start[name] for name in free} | {"q": q}, free)
    return jid.fit(model, model.sample(TRUTH, BLANK, data_key), method, key)


def table_trial(key, paper=False, q=1.0):
    """Table 1. A trial that was captured, with a, b, c or d more than 10% out, gives NaN."""
    found = random_fit(key, as_in_the_paper(100, 1000) if paper else None, q).params
    near = jnp.array([jnp.abs(found[name] / TRUTH[name] - 1) <= 0.1 for name in "abcd"]).all()
    return {name: jnp.where(near, value, jnp.nan) for name, value in found.items()}


def path_trial(key):
    """Fig. 3: only b and q are estimated, with 50 particles, from q = 0.001."""
    path = random_fit(key, as_in_the_paper(50, 100), q=0.001, free=("b", "q")).history.path
    return {"b": path[-1, 0], "q": path[-1, 1], "_path": path}
