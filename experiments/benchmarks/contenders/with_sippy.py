import numpy as np
from sippy_unipi import system_identification
from worker import Entry

ORDERS = {"ARMAX": {"ARMAX_orders": [2, 2, 2, 0]}, "BJ": {"BJ_orders": [2, 2, 2, 2, 0]}}


def polynomial(y, u, kind, **settings):
    """The default is iterated least squares for ARMAX, and the optimiser for Box-Jenkins."""

    def answer(found):
        return [np.ravel(found.G.den)[1:3], np.ravel(found.G.num)[:2], np.ravel(found.H.num)[1:3]]

    return Entry(lambda: system_identification(y, u, kind, **ORDERS[kind], **settings), answer)
