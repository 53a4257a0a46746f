"""How a fit ended."""

from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """`fit.status` is a name from here in lower case. Only `CONVERGED` is ok.

    A search that ends early has met its `ITERATION_LIMIT`, or has `STALLED`.
    """

    CONVERGED = 0
    INSEPARABLE = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    NON_FINITE_START = 4
    NOT_A_MINIMUM = 5
    NO_DENSITY = 6
    NO_PARTICLE = 7
    EM_UNFINISHED = 8
    TOO_NOISY = 9
    NO_FINITE_ESTIMATE = 10
    NOT_AT_REST = 11
    INVALID_ESTIMATE = 12
    SOLVER_FAILED = 13
    TOO_COARSE = 14
    DRIFT_JUMPS = 15
    MODE_NOT_FOUND = 16


class Explanation(NamedTuple):
    """A method or a model that cannot take the remedy gives its own."""

    cause: str
    remedy: str


EXPLANATIONS = {
    Status.ITERATION_LIMIT: Explanation(
        "The optimiser reached its iteration limit{distance}.",
        "Raise max_iterations, or start nearer.",
    ),
    Status.STALLED: Explanation(
        "The optimiser stalled{distance}.",
        "A parameter may be running to the edge of its valid range, as a variance runs to 0: give "
        "it a bound with jid.Param. Otherwise try other starting values, or more starts.",
    ),
    Status.NON_FINITE_START: Explanation(
        "The loss or its gradient is not finite at the starting values.",
        "Look for a division by zero, a measurement without variance or an unstable system, and "
        "start elsewhere.",
    ),
    Status.NOT_A_MINIMUM: Explanation(
        "The Hessian is not positive definite, so this point is not a minimum.",
        "Try other starting values, or more starts.",
    ),
    Status.NO_DENSITY: Explanation(
        "A state has no noise. Backward smoothing needs a transition density, and a process noise "
        "of 0 is a fixed point of EM; so is an estimated first state without variance.",
        "Start every variance above 0, or use a method without EM, such as jid.ExtendedKalman.",
    ),
    Status.NO_PARTICLE: Explanation(
        "No particle can explain some row, so the likelihood is 0.",
        "jid.particle_filter names the row. Check that reading, or start with wider noise.",
    ),
    Status.EM_UNFINISHED: Explanation(
        "EM had not converged{distance}. It crawls when the process noise is small.",
        "Raise iterations, start from these estimates, or use refine=True.",
    ),
    Status.NO_FINITE_ESTIMATE: Explanation(
        "No finite estimate exists: the fit improves for ever as it drives the expected values of "
        "some zero counts to 0.",
        "Fix a parameter, use a simpler curve, or add conditions that give counts.",
    ),
    Status.NOT_AT_REST: Explanation(
        "The data begin with a long transient, which biases the recursive estimates.",
        "Use jid.MaximumLikelihood, which estimates the initial state.",
    ),
    Status.INVALID_ESTIMATE: Explanation(
        "The method's estimate is not finite, is outside the bounds or the model's valid range, or "
        "has a negative variance.",
        "Try jid.MaximumLikelihood.",
    ),
    Status.SOLVER_FAILED: Explanation(
        "The differential equation cannot be solved at, or just beyond, these values: the state "
        "blows up, leaves the drift's domain, or needs too many steps.",
        "Start nearer, bound the parameters, or use jid.MultipleShooting.",
    ),
    Status.TOO_COARSE: Explanation(
        "rk4 takes too few steps: twice as many change the predictions by more than their noise "
        "allows, so the estimates are biased.",
        "Raise steps, or use jid.ODEModel, which chooses its own.",
    ),
    Status.DRIFT_JUMPS: Explanation(
        "The search failed{distance}, and the drift takes a sign or compares the state, so it may "
        "jump. A derivative does not see when a jump moves.",
        "Make it smooth, as with jnp.tanh(v / width) in place of jnp.sign(v).",
    ),
    Status.MODE_NOT_FOUND: Explanation(
        "The likelihood is approximated around each subject's mode, and not all have a smooth one.",
        "Check those records, start nearer, or take the spread off a parameter that puts a corner "
        "in the likelihood, as a lag does.",
    ),
    Status.TOO_NOISY: Explanation(
        "The particle likelihood is too noisy here to confirm a maximum or give standard errors.",
        "Use more particles, bound the variances, and look for outliers with jid.particle_filter.",
    ),
}
