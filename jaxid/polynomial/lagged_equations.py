"""y(t) = Σ ar[i] y(t − 1 − i) + Σ b[j][i] uⱼ(t − nk − i) + offset + e(t), for a vector y."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import Record, Records
from jaxid.numerics import lapack
from jaxid.numerics.information import Residuals
from jaxid.numerics.small import diagonal, matmul, matvec, outer, square_root
from jaxid.polynomial.structure import Params, Structure

Rows = Float[Array, "rows ny"]
Past = Float[Array, "na ny"]  # the latest first


def noise_covariance(p: Params) -> Float[Array, "ny ny"]:
    ny, deviation = len(p["variance"]), jnp.sqrt(p["variance"])
    below = jnp.zeros((ny, ny)).at[np.tril_indices(ny, -1)].set(p.get("correlation", 0.0))
    return (jnp.eye(ny) + below + below.T) * outer(deviation, deviation)


def coefficients(p: Params) -> Float[Array, "regressors ny"]:
    """In the order of `regressors`, and then any offset."""
    own = list(p["ar"].mT) if "ar" in p else []
    offset = [p["offset"][None]] if "offset" in p else []
    return jnp.concatenate([jnp.zeros((0, len(p["variance"]))), *own, *p["b"], *offset])


def from_coefficients(s: Structure, table: Float[Array, "regressors ny"]) -> Params:
    """The inverse of `coefficients`."""
    ny = table.shape[1]
    own, *b, offset = jnp.split(table, np.cumsum([s.na * ny, *s.nb]))
    found = {"ar": own.reshape(s.na, ny, ny).mT, "b": b}
    return found | ({"offset": offset[0]} if s.offset else {})


def unknown_past(s: Structure, data: Data) -> int:
    """How many first rows depend on values from before the record."""
    return max(s.na, s.reach if data.input_before is None else 0)


def used(s: Structure, record: Record) -> Bool[Array, "rows ny"]:
    """The values that the likelihood counts."""
    rows, first = jnp.arange(len(record.data)), max(unknown_past(s, record.data), s.skip[0])
    return record.data.observed & ((rows >= first) & (rows < record.length - s.skip[1]))[:, None]


def _input_before(s: Structure, data: Data) -> Float[Array, " nu"]:
    """An offset implies an operating point, for which 0 would be a poor guess."""
    if data.input_before is not None:
        return data.input_before
    return data.u[0] if s.offset else jnp.zeros(data.u.shape[1])


def _lags(x: Float[Array, "rows ..."], before: Array, first: int, count: int) -> Array:
    """x(t − first), x(t − first − 1), … along a new second axis."""
    rows = jnp.arange(len(x))[:, None] - first - np.arange(count)[None]
    return jnp.concatenate([before[None], x])[jnp.maximum(rows + 1, 0)]


def _input_lags(s: Structure, data: Data) -> list[Float[Array, "rows nb"]]:
    paths = zip(data.u.T, _input_before(s, data), s.nk, s.nb, strict=True)
    return [_lags(*path) for path in paths]


def _outputs(data: Data) -> Rows:
    return jnp.where(data.observed, data.y, 0)


def _output_lags(s: Structure, data: Data) -> Float[Array, "rows na ny"]:
    y = _outputs(data)
    return _lags(y, y[0], 1, s.na)


def regressors(s: Structure, data: Data) -> Float[Array, "rows regressors"]:
    """The earlier outputs, and then the lags of each input."""
    own = _output_lags(s, data).reshape(len(data), s.na * data.y.shape[1])
    return jnp.hstack([own, *_input_lags(s, data)])


def regression(
    s: Structure, records: Records
) -> tuple[Float[Array, "rows regressors"], Rows, Bool[Array, "rows ny"]]:
    """The regressors, the outputs and which of those count, for all records end to end."""
    stacks = records.map(lambda r: (regressors(s, r.data), _outputs(r.data), used(s, r)))
    X, y, counted = (jnp.vstack(list(map(_end_to_end, part))) for part in zip(*stacks, strict=True))
    return X, y, counted


def _end_to_end(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _drive(s: Structure, p: Params, data: Data) -> Rows:
    """The inputs' terms and the offset."""
    offset = jnp.broadcast_to(p.get("offset", 0.0), data.y.shape)
    return sum((x @ b for x, b in zip(_input_lags(s, data), p["b"], strict=True)), offset)


def _echo(p: Params, past: Float[Array, "*rows na ny"]) -> Float[Array, "*rows ny"]:
    """Σ ar[i] y(t − 1 − i)."""
    if not past.shape[-2]:
        return jnp.zeros(past.shape[:-2] + past.shape[-1:])
    ar = jnp.broadcast_to(p["ar"], (*past.shape, past.shape[-1]))
    return jnp.sum(matvec(ar, past), axis=-2)


def _pushed(latest: Array, past: Array, axis: int = 0) -> Array:
    return jnp.concatenate(
        [jnp.expand_dims(latest, axis), lax.slice_in_dim(past, 0, -1, 1, axis)], axis
    )


def _run(p: Params, drive: Rows, past: Past, measured: Rows | None = None) -> Rows:
    """Each row from those before it, for which any `measured` values that are not NaN stand."""
    if not len(past):
        return drive

    def step(past: Past, row: tuple[Array, Array | None]) -> tuple[Past, Array]:
        push, known = row
        y = push + _echo(p, past)
        return _pushed(y if known is None else jnp.where(jnp.isnan(known), y, known), past), y

    return lax.scan(step, past, (drive, measured))[1]


def _at_rest(s: Structure, p: Params, data: Data) -> Past:
    """In equilibrium with the earlier input. An integrator has none, and starts at 0."""
    ny = data.y.shape[1]
    if not s.na:
        return jnp.zeros((0, ny))
    paths = zip(p["b"], _input_before(s, data), strict=True)
    held = sum((jnp.sum(b, axis=0) * u for b, u in paths), p.get("offset", jnp.zeros(ny)))
    level = lapack.solve(jnp.eye(ny) - jnp.sum(p["ar"], axis=0), held)
    return jnp.broadcast_to(jnp.where(jnp.isfinite(level).all(), level, 0), (s.na, ny))


def _variances(s: Structure, p: Params, steps: int) -> Float[Array, "steps ny"]:
    """Of the errors 1 to `steps` rows ahead: the diagonal of Σ Ψᵢ cov(e) Ψᵢᵀ."""
    ny = len(p["variance"])
    if not s.na:
        return jnp.broadcast_to(p["variance"], (steps, ny))
    covariance = noise_covariance(p)

    def step(past: Float[Array, "na ny ny"], _: None) -> tuple[Array, Array]:
        following = jnp.sum(matmul(p["ar"], past), axis=0)
        return _pushed(following, past), diagonal(matmul(matmul(past[0], covariance), past[0].T))

    first = jnp.zeros((s.na, ny, ny)).at[0].set(jnp.eye(ny))
    return jnp.cumsum(lax.scan(step, first, length=steps)[1], axis=0)


def errors(s: Structure, p: Params, record: Record) -> Residuals:
    """Of the one-step predictions."""
    data, counted = record.data, used(s, record)
    error = _drive(s, p, data) + _echo(p, _output_lags(s, data)) - _outputs(data)
    covariance = jnp.broadcast_to(noise_covariance(p), (*error.shape, error.shape[1]))
    return Residuals(jnp.where(counted, error, 0), covariance, counted)


def _response(s: Structure, p: Params, record: Record, noise: Rows | float = 0.0) -> Rows:
    """What came before a record acts as pulses in its first rows. Their sizes are its state."""
    data = record.data
    drive = _drive(s, p, data) + noise
    if data._state is not None:
        pulses = data._state.reshape(-1, drive.shape[1])[: len(drive)]
        drive = drive.at[: len(pulses)].add(pulses)
    return jnp.where(record.real[:, None], _run(p, drive, _at_rest(s, p, data)), 0)


def simulated(s: Structure, p: Params, record: Record) -> Prediction:
    """Without `ar` there is no state, and rows that need unknown inputs have infinite variance."""
    var = jnp.where(record.real[:, None], _variances(s, p, len(record.data)), 0)
    unknown = jnp.arange(len(var)) < (0 if s.na else unknown_past(s, record.data))
    return Prediction(_response(s, p, record), jnp.where(unknown[:, None], jnp.inf, var))


def sampled(s: Structure, p: Params, record: Record, key: PRNGKeyArray) -> Rows:
    normal = jax.random.normal(key, record.data.y.shape)
    return _response(s, p, record, normal @ square_root(noise_covariance(p)).T)


def predicted(s: Structure, p: Params, record: Record, horizon: int) -> Prediction:
    """Rows with too short a past have infinite variance."""
    data = record.data
    drive, ahead = _drive(s, p, data), min(horizon, len(data)) if s.na else 1

    def further(_: int, past: Float[Array, "rows na ny"]) -> Array:
        """Each row's past, with one more of its latest values predicted in place of measured."""
        following = _pushed(drive + _echo(p, past), past, axis=1)
        return jnp.concatenate([past[:1], following[:-1]])

    past = _output_lags(s, data)
    past = lax.fori_loop(1, ahead, further, past) if ahead > 1 else past
    known = jnp.arange(len(data)) >= unknown_past(s, data) + ahead - 1
    var = jnp.where(known[:, None], _variances(s, p, ahead)[-1:], jnp.inf)
    return Prediction(drive + _echo(p, past), var)


def forecast(s: Structure, p: Params, record: Record, steps: int) -> Prediction:
    """The last `steps` rows, which have no measurements, from those before."""
    data, first = record.data, record.length - steps
    rows = jnp.arange(len(data))
    mean = _run(p, _drive(s, p, data), _output_lags(s, data)[0], data.y)
    var = _variances(s, p, steps)[jnp.clip(rows - first, 0, steps - 1)]
    known = (jnp.minimum(rows, first) if s.na else rows) >= unknown_past(s, data)
    ahead = ((rows >= first) & record.real)[:, None]
    var = jnp.where(known[:, None], var, jnp.inf)
    return Prediction(jnp.where(ahead, mean, 0), jnp.where(ahead, var, 0))
