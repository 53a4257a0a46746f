"""What is compared with whom. Each contender is a module in contenders/ with the job's function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import problems


class Peer(NamedTuple):
    """Requirements conflict, so each module of contenders/ has an environment of its own."""

    module: str
    requirement: str
    settings: tuple[tuple[str, object], ...] = ()  # further arguments of the job's function
    on_our_jax: bool = False

    def set(self, **settings):
        return self._replace(settings=tuple(settings.items()))


NUMPY = "numpy==2.4.6"
SIPPY = Peer("sippy", "sippy-unipi==1.0.1")
SCIPY = Peer("scipy", "scipy==1.17.1")
JAX_SYSID = Peer("jax_sysid", "jax-sysid==1.1.0")  # it pins a JAX of its own
# A plain name is the peer at its default. The others do what jaxid does, or are at their fastest.
PEERS = {
    "statsmodels": Peer("statsmodels", "statsmodels==0.15.0"),
    "statsforecast": Peer("statsforecast", "statsforecast==2.1.1"),
    "dynamax": Peer("dynamax", "dynamax==1.0.3", on_our_jax=True),
    "cuthbert": Peer("cuthbert", "cuthbert==0.1.1", on_our_jax=True),
    "SIPPY": SIPPY,
    "SIPPY, optimiser": SIPPY.set(ARMAX_mod="OPT"),
    "sysidentpy": Peer("sysidentpy", "sysidentpy==0.9.0"),
    "particles": Peer("particles", "particles==0.4"),
    "jax-sysid": JAX_SYSID,
    "jax-sysid, no penalty": JAX_SYSID.set(penalty=1e-8),
    "scipy": SCIPY,
    "scipy, LSODA": SCIPY.set(solver="LSODA"),
    "R": Peer("r", NUMPY),
    "C": Peer("c", NUMPY),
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


def _ode(starts):
    return Job("ode", partial(problems.predator_prey, starts), ("scipy", "scipy, LSODA"), 1e-4)


def _value(varying=False, batch=1):
    return Job(
        "kalman_value",
        lambda: problems.state_space(4, 2, varying) | {"batch": batch},
        ("C",),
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
    "ARMA(2,2)": _polynomial("ARMA", ("R", "statsmodels", "statsforecast"), 1e-2),
    "ARMAX": _polynomial("ARMAX", ("SIPPY, optimiser",), 1e-2),
    # Iterated least squares is another estimator, so it is held to about the errors of b and c.
    "ARMAX, peer's default": _polynomial("ARMAX", ("SIPPY",), 3e-2),
    "Box-Jenkins": _polynomial("BJ", ("SIPPY",), 1e-2),
    "output-error state space": _polynomial("OE", ("jax-sysid", "jax-sysid, no penalty"), 1e-2),
    "ODE fit": _ode(None),
    "ODE fit, one start": _ode(1),
    "APR, per data set": Job("selection", partial(problems.selection, 100), ("sysidentpy",), 2e-2),
    # Estimates over the truth. The start is 0.2 away, and each side has random numbers of its own.
    "particle EM iteration": Job("particle_em", problems.nonlinear_fit, ("particles",), 3e-2),
    "particle filter, 10,000": Job(
        "particle_filter", partial(problems.nonlinear, 10_000), ("particles",), 1e-2
    ),
    "Poisson regression": Job("regression", partial(problems.counts, 1), ("statsmodels",), 1e-6),
    # Spreads over the standard errors. The peer's 1,000 fits have a Monte Carlo error of 0.022.
    "Poisson bootstrap, per fit": Job(
        "bootstrap", partial(problems.counts, 10_000), ("statsmodels",), 4e-2
    ),
    "1,000 cross-spectra": Job("spectra", problems.spectra, ("scipy",), 1e-10),
}
