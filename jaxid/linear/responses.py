"""Impulse, step and frequency responses of a fit, with standard errors by the delta method."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxid.base.arrays import array_module, is_traced, on_device, real_array
from jaxid.base.errors import InputError, require_count
from jaxid.base.stored import storable
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import with_dynamics
from jaxid.execution.program import program
from jaxid.linear import realisation
from jaxid.linear.realisation import Realisable, Realisation
from jaxid.numerics.tolerances import WHOLE_STEP


@storable
class Response(Derived):
    """A response at the times `t`, `(points,)`. `value` and `stderr` are `(points, ny, nu)`."""

    t: Float[Array, " points"]

    @property
    def _single(self) -> bool:
        return False  # its entries mean little without their times


@storable
class FrequencyResponse(eqx.Module):
    """Gain, and unwrapped phase in radians, each with `value` and `stderr`, `(points, ny, nu)`."""

    frequency: Float[Array, " points"]
    gain: Derived
    phase: Derived

    @property
    def value(self) -> Complex[Array, "points ny nu"]:
        """The complex response, `(points, ny, nu)`."""
        return self.gain.value * jnp.exp(1j * self.phase.value)


def realised(fit: Fit, params: PyTree) -> Realisation:
    """The fit's model at these parameters."""
    fit.require_single("A response")
    model, params = with_dynamics(fit.model, params)
    if not isinstance(model, Realisable):
        raise InputError(f"{type(fit.model).__name__} is not a linear dynamic model.")
    return model.realisation(params, len(fit.outputs), len(fit.inputs), fit.dt)


@program()
def at_estimates(fit: Fit) -> Realisation:
    """The fit's model."""
    return realised(fit, fit.params)


def _require_inputs(fit: Fit) -> None:
    if not fit.inputs:
        raise InputError("This model has no input to respond to.")


def _known(fit: Fit, argument: str) -> Realisation:
    if is_traced(fit):
        raise InputError(f"Inside jit or vmap, give {argument}.")
    return jax.device_get(at_estimates(fit))


def _rates(system: Realisation, dt: float) -> np.ndarray:
    """The continuous-time poles that are neither integrators nor instantaneous."""
    poles = np.linalg.eigvals(system.A).astype(complex)
    if system.dt is not None:
        poles = np.log(poles[np.abs(poles) > 1e-3]) / dt
    poles = poles[np.abs(poles) * dt > 1e-9]
    return poles if len(poles) else np.array([-0.2 / dt])


def _points(name: str, values: Numbers) -> Any:
    points = real_array(name, values)
    if points.ndim != 1 or not points.size or not (is_traced(points) or np.isfinite(points).all()):
        raise InputError(f"{name} must be a vector of finite numbers, not {values!r}.")
    return points


def _over_time(fit: Fit, t: Numbers | None, steps: int | None, step: bool) -> Response:
    _require_inputs(fit)
    fit.require_single("A response")
    discrete = at_estimates.eval_shape(fit).dt is not None
    if t is not None and (steps is not None or discrete):
        raise InputError("Give t only for a continuous model, and then without steps.")
    first = 0
    if not is_traced(fit) or (t is None and steps is None):
        system, dt = _known(fit, "t or steps"), float(fit.dt)
        first = int(np.floor(min(float(system.delay.min()), 0) / dt + WHOLE_STEP.share))
        if t is None and steps is None:
            rates = _rates(system, dt)
            slowest = np.maximum(np.abs(rates.real), np.abs(rates) / 20).min()
            end = max(system.delay.max(), 0) + 6 / slowest
            steps = int(np.clip(end / dt, len(system.A) + 5 + system.delay.max() / dt, 2000))
            t = None if discrete else np.linspace(first * dt, end, 200)
    lags = np.arange(first, 0 if steps is None else require_count("steps", steps))
    times = lags * array_module(fit.dt).asarray(fit.dt) if t is None else _points("t", t)
    found = fit._derived_by(_step if step else _impulse, lags if discrete else times)
    return Response(found.value, found.stderr, on_device(times))


def _response(step: bool, fit: Fit, params: PyTree, points: Array) -> Array:
    """At times, or for a discrete model at lags."""
    system = realised(fit, params)
    if system.dt is None:
        return realisation.continuous_response(system, points, step)
    return realisation.discrete_response(system, points, step)


_step, _impulse = partial(_response, True), partial(_response, False)


def impulse_response(fit: Fit, steps: int | None = None, t: Numbers | None = None) -> Response:
    """The response to an impulse of unit area, or in discrete time to a pulse of unit height.

    Its `value` and `stderr` are `(points, ny, nu)`.

    Args:
        fit: A fit of a linear time-invariant model.
        steps: Give the response at lags below this many of the data's intervals. It starts at
            lag 0, or earlier if an output leads its input. By default it spans six time
            constants, but at most 20 cycles or 2,000 discrete steps.
        t: The times, `(points,)`, in place of `steps`, for a continuous model.
    """
    return _over_time(fit, t, steps, step=False)


def step_response(fit: Fit, steps: int | None = None, t: Numbers | None = None) -> Response:
    """The response to a unit step, `(points, ny, nu)`, with the arguments of `impulse_response`."""
    return _over_time(fit, t, steps, step=True)


def _unwrapped(system: Realisation, frequency: Array, angle: Array) -> Array:
    """Each angle on the turn that the phase reaches when followed up from low frequencies."""
    grid = jnp.max(frequency) * np.geomspace(1e-7, 1, 700)
    both = jnp.concatenate([frequency, grid])
    order = jnp.argsort(both)
    passed = jnp.nan_to_num(jnp.angle(realisation.transfer(jax.lax.stop_gradient(system), grid)))
    followed = jnp.unwrap(jnp.concatenate([angle, passed])[order], axis=0)
    return followed[jnp.argsort(order)[: len(frequency)]]


def frequency_response(fit: Fit, frequency: Numbers | None = None) -> FrequencyResponse:
    """Gain and phase, `(points, ny, nu)`, at frequencies in cycles per unit of the data's time.

    By default they run from well below the slowest pole to half the data's sampling rate.
    """
    _require_inputs(fit)
    if frequency is None:
        system, dt = _known(fit, "frequency"), float(fit.dt)
        lowest = min(np.abs(_rates(system, dt)).min() / (60 * np.pi), 0.005 / dt)
        frequency = np.geomspace(lowest, 0.5 / dt, 300)
    fit.require_single("A response")
    points = on_device(_points("frequency", frequency))
    found = fit._derived_by(_polar, points)
    return FrequencyResponse(points, *map(Derived, found.value, found.stderr))


def _polar(fit: Fit, params: PyTree, frequency: Array) -> tuple[Array, Array]:
    system = realised(fit, params)
    G = realisation.transfer(system, frequency)
    gain, phase = realisation.delay_response(system, frequency)
    safe = jnp.where(G == 0, 1, G)  # an input may not reach an output
    size = jnp.where(G == 0, 0, jnp.abs(safe))
    return size * gain[:, None], _unwrapped(system, frequency, jnp.angle(safe)) + phase[:, None]
