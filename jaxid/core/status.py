"""How a fit ended."""

from enum import IntEnum


class Status(IntEnum):
    """`fit.status` is a name from here in lower case. Only `CONVERGED` is ok."""

    CONVERGED = 0
    INSEPARABLE = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    NON_FINITE_START = 4
    NOT_A_MINIMUM = 5


EXPLANATIONS = {
    Status.ITERATION_LIMIT: (
        "The optimiser reached its iteration limit{distance}. Raise max_iterations, or start "
        "nearer."
    ),
    Status.STALLED: (
        "The optimiser stalled{distance}. A parameter may be running to the edge of its valid "
        "range, as a variance runs to 0: give it a bound with jid.Param. Otherwise try other "
        "starting values, or several starts."
    ),
    Status.NON_FINITE_START: (
        "The loss or its gradient is not finite at the starting values. Look for a division by "
        "zero, a measurement without variance or an unstable system, and start elsewhere."
    ),
    Status.NOT_A_MINIMUM: (
        "The Hessian is not positive definite, so this point is not a minimum. Try other "
        "starting values, or several starts."
    ),
}
