"""The lowest of several local minima, and when to stop looking for more.

Starts are tried in turn. Each is screened against the best minimum so far: its search ends as soon
as it joins that one, or settles well above it. The default stops early while the starts agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.numerics import lapack
from jaxid.numerics.small import outer
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Bounds, Vector, blocked, unit_scale
from jaxid.optimise.incumbent import RIVAL_LOSS, SAME_LOSS, Incumbent
from jaxid.optimise.objective import Minimum

LocalSearch = Callable[[Vector, Incumbent], Minimum]

# The search ends once so many starts have reached a sharp minimum, and none has gone elsewhere.
_AGREEING_IF_SHARP = 2

# A minimum is sharp if its least determined direction has the information of so many observations.
# False minima mostly have parameters that cancel or idle, and so are not.
_SHARP = 10.0

# An unfinished search displaces a minimum only by this much. A spare pair of poles gains less by
# running to the unit circle at a peak of the noise. With over `_NOTABLE`, it is named as a rival.
_WORTH_FAILING, _NOTABLE = 5.0, 0.5

# A start without a finite loss is tried again half as far out, at most so many times.
_MOST_RETREATS = 6


@storable
class Starts(NamedTuple):
    """What the starts of a search came to.

    Attributes:
        tried: The number of starts, the model's own included. It is 0 if it was not recorded.
        reached: How many of them ended at the fit's maximum.
        rival: The free parameters at the highest other maximum within 2 of the fit's
            log-likelihood, `(k,)`; the fit's own if there is none.
        rival_gap: How much lower its log-likelihood is; infinite if there is none. It is
            negative if the rival is no maximum, but the end of a search that did not converge.
    """

    tried: Int[Array, "*batch"]
    reached: Int[Array, "*batch"]
    rival: Float[Array, "*batch k"]
    rival_gap: Float[Array, "*batch"]


class Proposals(NamedTuple):
    """A supply of further starts."""

    # From the start's number (the first is 1), standard normal numbers, and the best minimum.
    start: Callable[[Int[Array, ""], Vector, Minimum], Vector]
    most: int  # starts that the default search tries, with the model's own
    agreeing: int  # starts that must reach a minimum that is not sharp, for the search to end early
    # Whether they are estimates from the data. One that lies within the confidence region of a
    # sharp minimum then needs no search.
    estimated: bool = False
    # Whether a minimum looks false. Agreement on such a one does not end the search.
    doubtful: Callable[[Minimum], Bool[Array, ""]] | None = None


class Tally(NamedTuple):
    best: Minimum
    tried: Int[Array, ""]
    reached: Int[Array, ""]  # the best
    level: Int[Array, ""]  # ended as low as the best, there or elsewhere
    retreats: Int[Array, ""]  # of the next start
    rival: Vector
    rival_value: Float[Array, ""]

    @staticmethod
    def blank(like: Minimum) -> "Tally":
        zero, infinity = jnp.array(0), jnp.array(jnp.inf, float)
        nothing = jax.tree.map(jnp.zeros_like, like)
        nothing = nothing._replace(value=infinity, status=nothing.status + Status.STALLED.value)
        return Tally(nothing, zero, zero, zero, zero, nothing.x, infinity)

    def begun_at(self, minimum: Minimum) -> "Tally":
        """With this as the only minimum that counts so far."""
        one, fresh = jnp.array(1), Tally.blank(minimum)
        tried = jnp.maximum(self.tried, 1)
        return fresh._replace(best=minimum, tried=tried, reached=one, level=one)

    @property
    def starts(self) -> Starts:
        gap = self.rival_value - self.best.value
        near = gap < RIVAL_LOSS
        rival = jnp.where(near, self.rival, self.best.x)
        return Starts(self.tried, self.reached, rival, jnp.where(near, gap, jnp.inf))


@dataclass(frozen=True, eq=False)
class Multistart:
    """The plan of a search. It has a row of `normals` for each start that it may try."""

    proposals: Proposals
    normals: Float[Array, "starts k"]
    exhaustive: bool  # it tries them all
    bounds: Bounds
    n_obs: Int[Array, ""]
    redundancy: int = 0

    def run(self, search: LocalSearch, own: Vector) -> Tally:
        """Search from the model's `own` start, and then from others."""
        search = jax.jit(search)
        unknown = Incumbent.none(own)
        blank = Tally.blank(jax.eval_shape(search, own, unknown))
        if len(self.normals) == 1:
            return blank.begun_at(search(own, unknown))

        def step(tally: Tally) -> Tally:
            first = tally.tried == 0
            start = lax.cond(first, lambda _: own, self.next_start, tally)
            found = self.screened(search, start, Incumbent.of(tally.best), tally.best)
            return choose(first, tally.begun_at(found), self.after(tally, found)[0])

        return lax.while_loop(lambda tally: (tally.tried == 0) | self.going(tally), step, blank)

    def next_start(self, tally: Tally) -> Vector:
        share, best = 0.5**tally.retreats, tally.best
        start = self.proposals.start(tally.tried, share * self.normals[tally.tried], best)
        start = jnp.where(jnp.isfinite(start), start, best.x)
        if self.proposals.estimated:  # these need not depend on the normal numbers
            start = share * start + (1 - share) * best.x
        return jnp.clip(start, *self.bounds)

    def screened(
        self, search: LocalSearch, start: Vector, incumbent: Incumbent, best: Minimum
    ) -> Minimum:
        """The minimum that a start leads to."""
        if self.redundancy or not self.proposals.estimated:
            return search(start, incumbent)
        inside = incumbent.converged & (incumbent.squared_distance(start) < len(start))
        inside &= self._is_sharp(best)  # along a flat direction the region holds other minima
        return lax.cond(inside, lambda: best, lambda: search(start, incumbent))

    def after(self, tally: Tally, found: Minimum) -> tuple[Tally, Bool[Array, ""]]:
        """The tally with one more search, and whether that has displaced the best."""
        incumbent = Incumbent.of(tally.best)
        same = incumbent.is_at(found.x, found.value, self.redundancy)
        level, wins = same | incumbent.is_level_with(found.value), self._displaces(found, incumbent)
        best, loser = choose(wins, (found, tally.best), (tally.best, found))
        notable = (loser.value < best.value - _NOTABLE) & ~self._runs_away(loser)
        rivals = (loser.status == Status.CONVERGED) | notable
        rivals &= ~same & (loser.value < tally.rival_value)
        counted = Tally(
            best=best,
            tried=tally.tried + 1,
            reached=jnp.where(wins & ~same, 1, tally.reached + same),
            level=jnp.where(wins & ~level, 1, tally.level + level),
            retreats=jnp.array(0),
            rival=jnp.where(rivals, loser.x, tally.rival),
            rival_value=jnp.where(rivals, loser.value, tally.rival_value),
        )
        retreat = ~jnp.isfinite(found.value) & (tally.retreats < _MOST_RETREATS)
        retreat &= jnp.isfinite(tally.best.value)
        return choose(retreat, tally._replace(retreats=tally.retreats + 1), counted), wins

    def going(self, tally: Tally) -> Bool[Array, ""]:
        more = tally.tried < len(self.normals)
        if self.exhaustive:
            return more
        unanimous = tally.level == tally.tried
        sharp = unanimous & self._is_sharp(tally.best)
        needed = jnp.where(sharp, _AGREEING_IF_SHARP, self.proposals.agreeing)
        unsure = tally.level < needed
        if self.proposals.doubtful is not None:
            unsure |= self.proposals.doubtful(tally.best)
        # Where the model's own start has no loss, the user must hear of that.
        return more & unsure & jnp.isfinite(tally.best.value)

    def _displaces(self, found: Minimum, incumbent: Incumbent) -> Bool[Array, ""]:
        """Among equal minima the earlier stands, unless only the later one converged."""
        converged = found.status == Status.CONVERGED
        margin = jnp.where(converged & ~incumbent.converged, -SAME_LOSS, SAME_LOSS)
        unfinished = jnp.where(self._runs_away(found), jnp.inf, _WORTH_FAILING)
        margin = jnp.where(incumbent.converged & ~converged, unfinished, margin)
        return incumbent.value - found.value > margin

    def _runs_away(self, unfinished: Minimum) -> Bool[Array, ""]:
        """A likelihood that grows without limit, as a variance runs to 0, has no maximum there."""
        pressing = blocked(unfinished.x, self.bounds, unfinished.local).any()
        return pressing | ~jnp.isfinite(unfinished.distance)

    def _is_sharp(self, minimum: Minimum) -> Bool[Array, ""]:
        information = minimum.local.information
        scale = unit_scale(information)
        least = lapack.eigh(information * outer(scale, scale))[0][self.redundancy]
        inside = ~blocked(minimum.x, self.bounds, minimum.local).any()
        return (minimum.status == Status.CONVERGED) & inside & (least * self.n_obs > _SHARP)
