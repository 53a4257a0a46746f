import numpy as np
from particles import SMC, distributions, state_space_models
from problems import FILTER_RUNS, over_the_truth
from worker import Entry


def _terms(x, t):
    return x, x / (1 + x**2), np.cos(1.2 * t)


class Benchmark(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=2**0.5)

    def PX(self, t, x):
        linear, bent, drive = _terms(x, t)
        return distributions.Normal(self.a * linear + self.b * bent + self.c * drive, self.q**0.5)

    def PY(self, t, previous, x):
        return distributions.Normal(self.d * x**2, self.r**0.5)


def _filter(p, y, particles, **options):
    run = SMC(state_space_models.Bootstrap(Benchmark(**p), y), particles, collect="off", **options)
    run.run()
    return run


def _maximum(x, y):
    """The M step, which the peer leaves to its user. Here it is least squares on the paths."""
    times = np.arange(1, len(x))[:, None]
    terms = np.stack(np.broadcast_arrays(*_terms(x[:-1], times)), -1).reshape(-1, 3)
    (a, b, c), (squares,), *_ = np.linalg.lstsq(terms, x[1:].ravel(), rcond=None)
    d = np.sum(y[:, None] * x**2) / np.sum(x**4)
    r = np.mean((y[:, None] - d * x**2) ** 2)
    return {"a": a, "b": b, "c": c, "d": d, "q": squares / len(terms), "r": r}


def particle_em(y, particles, iterations, start):
    """With the fastest of its backward samplers."""
    np.random.seed(0)

    def fit():
        p = start
        for _ in range(iterations):
            history = _filter(p, y, particles, store_history=True).hist
            p = _maximum(np.array(history.backward_sampling_mcmc(particles)), y)
        return p

    return Entry(fit, over_the_truth, iterations)


def particle_filter(y, particles):
    np.random.seed(0)
    truth = {"a": 0.5, "b": 25, "c": 8, "d": 0.05, "q": 1, "r": 0.1}
    return Entry(
        lambda: [_filter(truth, y, particles).logLt for _ in range(FILTER_RUNS)],
        np.mean,
        FILTER_RUNS,
    )
