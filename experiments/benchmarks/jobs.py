"""What is compared with whom. Each contender is a module in contenders/ with the job's function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import problems

# Each peer's pip requirements. They conflict, so each gets an environment of its own.
PEERS = {
    "statsmodels": ["statsmodels"],
    "statsforecast": ["statsforecast"],
    "dynamax": ["dynamax"],
    "cuthbert": ["cuthbert"],
    "sippy": ["sippy-unipi"],
    "sysidentpy": ["sysidentpy"],
    "particles": ["particles"],
    "jax_sysid": ["jax-sysid"],
    "scipy": ["scipy"],
    "c": ["numpy"],
}


class Job(NamedTuple):
    """Answers agree if no entry differs by more than `tolerance` × (1 + its size)."""

    function: str
    problem: Callable[[], dict]
    peers: tuple[str, ...]
    tolerance: float


def _gradient(*size, **options):
    problem = partial(problems.state_space, *size, **options)
    return Job("kalman_gradient", problem, ("dynamax", "cuthbert"), 1e-5)


def _ode(starts, solver):
    return Job("ode", partial(problems.predator_prey, starts, solver), ("scipy",), 1e-4)


def _value(varying=False, batch=1):
    return Job(
        "kalman_value",
        lambda: problems.state_space(4, 2, varying) | {"batch": batch},
        ("c",),
        1e-10,
    )


def _polynomial(kind, peers, tolerance):
    return Job("polynomial", partial(problems.polynomial, kind), peers, tolerance)


JOBS = {
    "Kalman gradient 2,1": _gradient(2, 1),
    "Kalman gradient 4,2": _gradient(4, 2),
    "Kalman gradient 8,3": _gradient(8, 3),
    "Kalman gradient 20,5": _gradient(20, 5),
    "Kalman gradient 4,2, R per row": _gradient(4, 2, varying=True),
    "Kalman gradient 4,2, irregular": _gradient(4, 2, irregular=True),
    "Kalman value 4,2": _value(),
    "Kalman value 4,2, R per row": _value(varying=True),
    "Kalman value 4,2, 100 a call": _value(batch=100),
    "grey-box fit": Job("grey_box", problems.grey_box, ("statsmodels",), 1e-3),
    "ARMA(2,2)": _polynomial("ARMA", ("statsmodels", "statsforecast"), 1e-2),
    "ARMAX": _polynomial("ARMAX", ("sippy",), 1e-2),
    "Box-Jenkins": _polynomial("BJ", ("sippy",), 1e-2),
    "output-error state space": _polynomial("OE", ("jax_sysid",), 1e-2),
    "ODE fit": _ode(None, "LSODA"),
    "ODE fit, one start": _ode(1, "LSODA"),
    "ODE fit, one start, RK45": _ode(1, "RK45"),
    "APR, per data set": Job("selection", partial(problems.selection, 100), ("sysidentpy",), 2e-2),
    "particle EM iteration": Job(
        "particle_em", partial(problems.nonlinear, 100, 200), ("particles",), 1e-2
    ),
    "particle filter, 10,000": Job(
        "particle_filter", partial(problems.nonlinear, 10_000), ("particles",), 1e-2
    ),
    "Poisson regression": Job("regression", partial(problems.counts, 1), ("statsmodels",), 1e-6),
    "Poisson bootstrap, per fit": Job(
        "bootstrap", partial(problems.counts, 10_000), ("statsmodels",), 1e-7
    ),
    "1,000 cross-spectra": Job("spectra", problems.spectra, ("scipy",), 1e-10),
}
