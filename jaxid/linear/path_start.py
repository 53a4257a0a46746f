"""Starting values for paths with dead times, from records that are put on one even grid.

Given the denominators and the delays, the output is linear in all else: the numerators, each
record's level and its transient. So a regression scores a denominator, and correlations by the FFT
do so at every delay at once. The best of some drawn denominators then takes the steps of Steiglitz
& McBride (1965) and of Gauss and Newton. Several inputs take turns. Time counts in grid steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.records import Record, Records
from jaxid.execution.marks import engine
from jaxid.linear.discretisation import sample_system
from jaxid.linear.paths import Paths, is_stable, observer_form, product
from jaxid.model.transient import pseudo_inverse
from jaxid.numerics.small import matmul, matvec, solve
from jaxid.numerics.tolerances import Rounding

# In each round an input's denominator meets six rivals: drawn at first, and then steps from it.
_DRAWING_ROUNDS, _STEPPING_ROUNDS = 6, 8
_STEP_LENGTHS = np.array([1, 0.4, 0.1])

# Drawn poles lie between one radian a record and this many a step, with these damping ratios.
_FASTEST, _DAMPING = 2.0, (0.1, 2.0)

# A step may take a pole so many times beyond that range. Further out the data say nothing of it.
_LEEWAY = 3.0

_EXPLAINED = Rounding(1e-10)  # a column is redundant if others leave this share of its energy

Columns = Float[Array, "columns records rows"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shape:
    """What every path is like."""

    poles: int
    zeros: int
    delay: bool
    integrator: bool = False
    oscillating: bool = True


class Grid(NamedTuple):
    """Records at even times, with zeros beyond their ends."""

    y: Float[Array, "records rows"]
    weight: Float[Array, "records rows"]  # the root of the number of measurements nearby
    u: Float[Array, "nu records rows"]  # less `before`
    before: Float[Array, "nu records"]
    step: Float[Array, ""]


class Trial(NamedTuple):
    """How one start differs from another."""

    number: Int[Array, ""]  # chooses the draws
    transient: Bool[Array, ""]  # whether each record has one, or starts in equilibrium
    shortest: Float[Array, " nu"]  # delay, in the data's unit of time
    longest: Float[Array, " nu"]


class Start(NamedTuple):
    paths: Paths
    offset: Float[Array, ""]
    drift: Float[Array, ""]
    variance: Float[Array, ""]


class _Path(NamedTuple):
    denominator: Float[Array, "*nu n+1"]
    pulses: Float[Array, "*nu n+1 rows+1"]
    delay: Int[Array, "*nu"]


def grid_step(records: Records) -> Float[Array, ""]:
    """The longest of the records' mean intervals."""
    spacings = records.map(lambda r: (r.data.t[-1] - r.data.t[0]) / jnp.maximum(r.length - 1, 1))
    return jnp.max(jnp.concatenate(spacings))


def on_grid(records: Records, before: Float[Array, "records nu"]) -> Grid:
    """`before` has each record's inputs before its first row, stack by stack."""
    step = grid_step(records)
    points = jnp.arange(max(len(stack.data) for stack in records.stacks) + 1.0)

    def resampled(record: Record) -> tuple[Array, Array, Array]:
        data, seen = record.data, record.data.observed[:, 0]
        t = (data.t - data.t[0]) / step
        order = jnp.argsort(~seen, stable=True)
        never = jnp.finfo(t.dtype).max ** 0.5
        known = jnp.where(seen, t, never)[order], jnp.where(seen, data.y[:, 0], 0)[order]
        count = jax.ops.segment_sum(1.0 * seen, jnp.round(t).astype(int), len(points) - 1)
        edges = jnp.append(t, len(points))
        changes = (data.u - data.u[:1]) * jnp.diff(edges)[:, None]
        areas = jnp.pad(jnp.cumsum(changes, axis=0), ((1, 0), (0, 0)))
        means = jnp.diff(jax.vmap(jnp.interp, (None, None, 1))(points, edges, areas))
        return jnp.interp(points[:-1], *known), jnp.sqrt(count), means + data.u[0][:, None]

    y, weight, u = map(jnp.concatenate, zip(*records.map(resampled), strict=True))
    return Grid(y, weight, jnp.moveaxis(u - before[..., None], 1, 0), before.T, step)


@engine
def estimate(shape: Shape, grid: Grid, trial: Trial) -> Start:
    """The best paths that a short search finds, in the data's units."""
    level = jnp.sum(grid.weight**2 * grid.y) / jnp.sum(grid.weight**2)
    u = grid.u
    if shape.delay:  # so delays lie midway between rows, away from the likelihood's corners
        u = (u + _delayed(u, jnp.array(1))) / 2
    if shape.integrator:  # its mean over each step; or at the step's start, if no lag follows
        u = jnp.cumsum(u, axis=-1) - (u / 2 if shape.poles else u)
    search = _Search(shape, grid._replace(y=grid.y - level, u=u), trial)
    start = search.start(search.run())
    return start._replace(offset=start.offset + level)


@dataclass(frozen=True, eq=False)
class _Search:
    shape: Shape
    grid: Grid
    trial: Trial

    @property
    def span(self) -> Int[Array, ""]:
        """Of the longest record, whatever its padding."""
        return jnp.max((self.grid.weight > 0) * jnp.arange(self.grid.y.shape[1])[None]) + 1

    def run(self) -> _Path:
        nu, n = len(self.grid.u), self.shape.poles
        rounds = _DRAWING_ROUNDS + _STEPPING_ROUNDS if n else 2
        draws = np.random.default_rng(0).random((rounds * nu + 1, 2 * len(_STEP_LENGTHS), n))
        draws = (draws + self.trial.number * draws[-1:]) % 1

        def turn(number: Array, paths: _Path) -> _Path:
            """The first path is this turn's, and then goes last."""
            grid = self.grid._replace(u=jnp.roll(self.grid.u, -number, axis=0))
            limits = (jnp.roll(x, -number) for x in (self.trial.shortest, self.trial.longest))
            search = _Search(self.shape, grid, Trial(*self.trial[:2], *limits))
            rivals = jax.vmap(self.drawn)(draws[number])
            if n:
                drawing = number < nu * _DRAWING_ROUNDS
                rivals = lax.cond(drawing, lambda _: rivals, search.stepped, paths)
            best = search.best(paths, jnp.vstack([paths.denominator[0], rivals]))
            return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), paths, best)

        middle = self.drawn(jnp.full(n, 0.5))
        first = _Path(middle, _pulses(middle, self.grid.y.shape[1]), jnp.array(0))
        paths = jax.tree.map(lambda x: jnp.stack([x] * nu), first)
        return lax.fori_loop(0, rounds * nu, turn, paths)

    def drawn(self, uniform: Float[Array, " n"]) -> Float[Array, " n+1"]:
        """A denominator from numbers between 0 and 1."""
        rates = _FASTEST * (_FASTEST * self.span) ** -uniform
        pairs, denominator = len(uniform) // 2 if self.shape.oscillating else 0, jnp.ones(1)
        for rate, share in zip(rates[:pairs], uniform[pairs:], strict=False):
            damping = _DAMPING[0] ** share * _DAMPING[1] ** (1 - share)
            denominator = product(denominator, jnp.array([1, 2 * damping * rate, rate**2]))
        for rate in rates[2 * pairs :]:
            denominator = product(denominator, jnp.array([1, rate]))
        return denominator

    def forced(self, paths: _Path, u: Float[Array, "paths records rows"]) -> Columns:
        """What each coefficient of the numerators adds to the output."""
        found = jax.vmap(_filtered)(paths.pulses[:, -self.shape.zeros - 1 :], u)
        return jax.vmap(_delayed)(found, paths.delay).reshape(-1, *self.grid.y.shape)

    def free(self, pulses: Float[Array, "paths n+1 rows+1"]) -> Float[Array, "columns rows"]:
        """What each record has its own share of: a level, any ramp, and the transients."""
        rows = self.grid.y.shape[1]
        trend = np.arange(float(rows))[None] ** np.arange(1 + self.shape.integrator)[:, None]
        return jnp.vstack([trend, self.trial.transient * pulses[:, 1:, 1:].reshape(-1, rows)])

    def best(self, paths: _Path, denominators: Float[Array, "rivals n+1"]) -> _Path:
        """The best denominator and delay for the first input, with the other paths as they are."""
        (y, weight, u, _, step), rest = self.grid, jax.tree.map(lambda x: x[1:], paths)
        rows = y.shape[1]
        others = weight[None] * self.forced(rest, u[1:]) if len(u) > 1 else u[1:]
        delays = jnp.arange(max(rows // 2, 1) if self.shape.delay else 1)
        longest = jnp.minimum(self.trial.longest[0] / step, self.span / 2)
        allowed = (delays <= longest) & (
            delays + 1 >= jnp.minimum(self.trial.shortest[0] / step, longest)
        )
        # A periodic input leaves delays nearly tied. A prior of 1 / delay prefers the shortest.
        prior = (1.0 + delays) ** (2 / jnp.sum(weight**2))

        def scored(denominator: Array) -> tuple[Array, _Path]:
            pulses = _pulses(denominator, rows)
            free = weight[:, None] * self.free(paths.pulses.at[0].set(pulses))[None]
            forced = _filtered(pulses[-self.shape.zeros - 1 :], u[0])
            loss = prior * _squares_left(weight * y, forced, weight, free, others, len(delays))
            loss = jnp.where(allowed & self.is_sound(denominator) & ~jnp.isnan(loss), loss, jnp.inf)
            return jnp.min(loss), _Path(denominator, pulses, jnp.argmin(loss))

        losses, found = lax.map(scored, denominators)
        return jax.tree.map(lambda x: x[jnp.argmin(losses)], found)

    def is_sound(self, denominator: Float[Array, " n+1"]) -> Bool[Array, ""]:
        """Whether it is stable, with the sums of its rates and its time constants in range."""
        if not (n := self.shape.poles):
            return jnp.array(True)
        rates, times = denominator[1], denominator[-2] / denominator[-1]
        within = (rates < _LEEWAY * n * _FASTEST) & (times < _LEEWAY * n * self.span)
        return is_stable(denominator) & within

    def stepped(self, paths: _Path) -> Float[Array, "rivals n+1"]:
        """Steps from the first denominator. Its coefficient i moves the output x by −sⁿ⁻ⁱ x / D.

        Gauss and Newton take the simulated x, and Steiglitz and McBride the measured one.
        """
        y, terms = self.grid.y, self.shape.zeros + 1
        forced, free = self.forced(paths, self.grid.u), self.free(paths.pulses)
        shared, own = _regression(self.grid, forced, free)
        parts = shared[:, None, None] * forced
        transient = slice(1 + self.shape.integrator, 1 + self.shape.integrator + self.shape.poles)
        simulated = jnp.sum(parts[:terms], axis=0) + own[:, transient] @ free[transient]
        measured = simulated + y - jnp.sum(parts, axis=0) - own @ free

        def steps(x: Float[Array, "records rows"]) -> Array:
            midway = (x + jnp.append(x[:, 1:], x[:, -1:], axis=1)) / 2
            slopes = -_filtered(paths.pulses[0, 1:], midway)
            change = _regression(self.grid, jnp.concatenate([forced, slopes]), free)[0][
                len(forced) :
            ]
            return paths.denominator[:1] + _STEP_LENGTHS[:, None] * jnp.append(0, change)[None]

        return jnp.concatenate(lax.map(steps, jnp.stack([simulated, measured])))

    def start(self, paths: _Path) -> Start:
        (y, weight, u, before, step), n = self.grid, self.shape.poles
        forced, free = self.forced(paths, u), self.free(paths.pulses)
        shared, own = _regression(self.grid, forced, free)
        left = weight * (y - jnp.tensordot(shared, forced, 1) - own @ free)
        squares = jnp.sum(left**2) + jnp.finfo(y.dtype).eps * jnp.sum((weight * y) ** 2)
        numerator, shares = (
            shared.reshape(len(u), -1),
            jnp.sum(weight**2, axis=1) / jnp.sum(weight**2),
        )
        held = (numerator[:, -1] / paths.denominator[:, -1]) @ before
        # The inputs from before a record explain part of its level, or of an integrator's ramp.
        bias = shares @ (own[:, int(self.shape.integrator)] - held)
        powers = step ** -np.arange(n + 1.0)
        numerator *= powers[None, -self.shape.zeros - 1 :] / step ** int(self.shape.integrator)
        delay = (paths.delay + 0.5) * step if self.shape.delay else None
        found = Paths(numerator, paths.denominator * powers[None], delay)
        offset = own[0] @ free[:, 0] if self.shape.integrator else bias
        return Start(found, offset, bias / step, squares / jnp.sum(weight**2))


def _pulses(denominator: Float[Array, " n+1"], rows: int) -> Float[Array, "n+1 rows+1"]:
    """The responses of sⁿ / D, …, 1 / D to a unit input that lasts one step."""
    pulse, n = np.eye(1, rows + 1), len(denominator) - 1
    if not n:
        return jnp.asarray(pulse)
    A, scale = observer_form(denominator)
    sampled = sample_system(A.T, jnp.eye(n, 1), None, jnp.ones(1))

    def advanced(bit: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        """Column k becomes Aᵏ B, by the binary digits of k."""
        power, states = known
        odd = jnp.arange(rows)[None] >> bit & 1
        return matmul(power, power), jnp.where(odd, matmul(power, states), states)

    first = sampled.A[0], jnp.broadcast_to(sampled.B[0], (n, rows))
    _, states = lax.fori_loop(0, rows.bit_length(), advanced, first)
    lagged = jnp.pad(scale[:, None] * states, ((0, 0), (1, 0)))
    return jnp.vstack([pulse - denominator[None, 1:] @ lagged, lagged])


def _filtered(pulses: Float[Array, "columns rows+1"], x: Float[Array, "records rows"]) -> Columns:
    rows = x.shape[1]
    spectrum = partial(jnp.fft.rfft, n=2 * rows)
    return jnp.fft.irfft(spectrum(pulses)[:, None] * spectrum(x)[None])[..., :rows]


def _delayed(x: Float[Array, "... rows"], steps: Int[Array, ""]) -> Float[Array, "... rows"]:
    rows = x.shape[-1]
    padded = jnp.concatenate([jnp.zeros_like(x), x], axis=-1)
    return lax.dynamic_slice_in_dim(padded, rows - steps, rows, axis=-1)


def _orthonormal(basis: Float[Array, "n terms"]) -> Float[Array, "n terms"]:
    """Rows with the same span, of which the redundant ones are 0."""

    def added(i: Array, done: Array) -> Array:
        new = basis[i] - (done @ basis[i]) @ done
        energy = jnp.sum(new**2)
        needed = energy > _EXPLAINED.share * jnp.sum(basis[i] ** 2)
        return done.at[i].set(jnp.where(needed, new * lax.rsqrt(energy), 0))

    return lax.fori_loop(0, len(basis), added, jnp.zeros_like(basis))


def _without(own: Float[Array, "records n rows"], columns: Columns) -> Columns:
    """What each record's orthonormal columns leave of these."""
    return columns - jnp.einsum("crn,rnt->crt", jnp.einsum("rnt,crt->crn", own, columns), own)


def _regression(
    grid: Grid, shared: Columns, free: Float[Array, "n rows"]
) -> tuple[Float[Array, " columns"], Float[Array, "records n"]]:
    """The output's coefficients on columns that the records share, and on each one's own."""
    own = grid.weight[:, None] * free[None]
    columns = grid.weight[None] * jnp.concatenate([grid.y[None], shared])
    on_own = jnp.einsum("rnt,crt->crn", jax.vmap(pseudo_inverse)(own), columns)
    left = (columns - jnp.einsum("crn,rnt->crt", on_own, own)).reshape(len(columns), -1)
    new = jnp.sum(left**2, axis=1) > _EXPLAINED.share * jnp.sum(columns**2, axis=(1, 2))
    coefficients = pseudo_inverse(new[1:, None] * left[1:]) @ left[0]
    return coefficients, on_own[0] - jnp.tensordot(coefficients, on_own[1:], 1)


def _squares_left(
    y: Float[Array, "records rows"],
    forced: Columns,
    weight: Float[Array, "records rows"],
    free: Float[Array, "records n rows"],
    others: Columns,
    delays: int,
) -> Float[Array, " delays"]:
    """By a regression of y on `forced` at each delay, on `free` and on `others`.

    All but `forced` have their weights already.
    """

    def products(fixed: Float[Array, "i records rows"], moving: Columns) -> Array:
        """Σₜ fixed(t) moving(t − delay), as (delays, records, i, columns)."""
        if delays == 1:
            return jnp.einsum("irt,crt->ric", fixed, moving)[None]
        spectrum = partial(jnp.fft.rfft, n=2 * weight.shape[1])
        lagged = jnp.fft.irfft(spectrum(fixed)[:, None] * spectrum(moving).conj()[None])
        return lagged[..., :delays].transpose(3, 2, 0, 1)

    own, k = jax.vmap(_orthonormal)(free), len(forced)
    y, others = _without(own, y[None]), _without(own, others)
    if len(others):
        others = _orthonormal(others.reshape(len(others), -1)).reshape(others.shape)
        y -= jnp.tensordot(jnp.tensordot(y[0], others, ((0, 1), (1, 2))), others, 1)[None]
    energy = jnp.sum(forced**2, axis=(1, 2), keepdims=True)
    forced = forced * lax.rsqrt(jnp.where(energy > 0, energy, 1))
    pairs = (forced[:, None] * forced[None]).reshape(k * k, *weight.shape)
    gram = jnp.sum(products(weight[None] ** 2, pairs), axis=1).reshape(delays, k, k)
    found = products(weight[None] * jnp.concatenate([y, others, own.swapaxes(0, 1)]), forced)
    shared, on_own = jnp.sum(found[:, :, : 1 + len(others)], axis=1), found[:, :, 1 + len(others) :]
    taken = jnp.concatenate([shared[:, 1:], on_own.reshape(delays, -1, k)], axis=1)
    gram += _EXPLAINED.share * np.eye(k)[None] - jnp.sum(taken[..., None] * taken[:, :, None], 1)
    explained = matvec(shared[:, :1], jax.vmap(solve)(gram, shared[:, 0]))[:, 0]
    return jnp.abs(jnp.sum(y**2) - explained)
