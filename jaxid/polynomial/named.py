"""The named cases of `Polynomial`. Each takes its `offset`, `integrate`, `skip` and `initial`."""

from typing import Any

from jaxid.base.stored import storable
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.structure import PerInput


@storable
class ARX(Polynomial):
    """A y = Σ B u(t − nk) + e. `nb=0` gives an autoregression, and `na=0` a FIR filter."""

    def __init__(self, na: int, nb: PerInput = 0, nk: PerInput = 1, **options: Any) -> None:
        super().__init__(na, nb, 0, 0, 0, nk, **options)


@storable
class ARMAX(Polynomial):
    """A y = Σ B u(t − nk) + C e."""

    def __init__(self, na: int, nb: PerInput, nc: int, nk: PerInput = 1, **options: Any) -> None:
        super().__init__(na, nb, nc, 0, 0, nk, **options)


@storable
class OE(Polynomial):
    """Output error: y = Σ B/F u(t − nk) + e."""

    def __init__(self, nb: PerInput, nf: PerInput, nk: PerInput = 1, **options: Any) -> None:
        super().__init__(0, nb, 0, 0, nf, nk, **options)


@storable
class BJ(Polynomial):
    """Box-Jenkins: y = Σ B/F u(t − nk) + C/D e."""

    def __init__(
        self, nb: PerInput, nc: int, nd: int, nf: PerInput, nk: PerInput = 1, **options: Any
    ) -> None:
        super().__init__(0, nb, nc, nd, nf, nk, **options)
