"""The kinds of study: any trial, a bootstrap, and a fit of each record."""

import copy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxid.base import limits
from jaxid.base.errors import FitWarning, InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, Record, Records, as_list
from jaxid.estimate import fitting
from jaxid.estimate.result import Fit
from jaxid.execution.program import program
from jaxid.io.chunks import RECORDS
from jaxid.model.interface import Method, Model
from jaxid.numerics.random_numbers import THREEFRY, threefry
from jaxid.trials.devices import Batching
from jaxid.trials.engine import Engine
from jaxid.trials.program import digest, trace
from jaxid.trials.quantities import true_values
from jaxid.trials.study import Study


def monte_carlo(
    trial: Callable[[PRNGKeyArray], PyTree],
    n: int,
    seed: int = 0,
    chunk: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    client: Any = None,
    *,
    truth: PyTree = None,
    memory: float = Engine.memory,
    batching: Batching | None = None,
    progress: bool | None = None,
) -> Study:
    """Run `trial` `n` times. Number `i` gets `fold_in(key(seed), i)`, wherever it runs.

    An array of shape `(...)` from one trial is `(n, ...)` in the study's `results`.

    Args:
        trial: A function of a key that JAX can trace. It returns a `Fit`, a `Derived`, arrays,
            or any pytree of them.
        n: The number of trials.
        seed: The source of all randomness.
        chunk: The trials in one piece of work. By default it follows from `n` and `memory`.
        checkpoint: A folder for finished chunks. The same call resumes from it, with any `n`.
        client: A `dask.distributed.Client` whose workers run the chunks.
        truth: True values for the summary, arranged like the parameters or the result.
        memory: The bytes that trials under way may take on each device.
        batching: "loop" or "vmap". By default a CPU loops and other devices vectorise.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
    """
    if not callable(trial):
        raise InputError(f"trial must be a function of a key, not {type(trial).__name__}.")
    engine = Engine(chunk, checkpoint, client, memory, batching, progress)
    n = require_count("n", n)
    limits.require_at_most("n", n, limits.TRIALS)
    function = partial(_numbered, trial, _seed_data(seed))
    numbers = np.arange(n, dtype=np.uint32)
    if truth is not None:  # a misspelt name shows before the long wait
        shapes = trace(function, numbers[0]).result
        true_values(truth, jax.tree.map(lambda s: np.zeros((1, *s.shape), s.dtype), shapes))
    return Study(engine.map(function, numbers, {"seed": int(seed)}), truth)


def _seed_data(seed: int) -> np.ndarray:
    if require_count("seed", seed, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return np.asarray(jax.random.key_data(jax.random.key(int(seed), impl=THREEFRY)))


def _numbered(trial: Callable[[PRNGKeyArray], PyTree], seed: np.ndarray, number: Array) -> PyTree:
    return trial(jax.random.fold_in(threefry(seed), number))


@program(2)
def simulate_and_fit(
    system: Model, model: Model, method: Method | None, data: DataLike, key: PRNGKeyArray
) -> Fit:
    """Fit `model` to a sample of `system` at its own values, with the rows and gaps of `data`."""
    sample_key, fit_key = jax.random.split(key)
    drawn = as_list(system.sample(system.params, data, sample_key))
    pairs = zip(drawn, as_list(data), strict=True)
    gapped = [new.with_outputs(jnp.where(old.observed, new.y, jnp.nan)) for new, old in pairs]
    return fitting.fit(model, [replaced(d, _state=None) for d in gapped], method, fit_key)


def _resample_and_fit(model: Model, method: Method, records: Records, key: PRNGKeyArray) -> Fit:
    sample_key, fit_key = jax.random.split(key)
    return fitting.fit(model, model._resampled(records, sample_key), method, fit_key)


def bootstrap(
    fit: Fit,
    data: DataLike,
    n: int = 1000,
    seed: int = 0,
    *,
    by: str | None = None,
    **settings: Any,
) -> Study:
    """Refit `n` samples, starting at the fit's estimates.

    `by="simulation"` draws them from the fitted model, with the times, inputs and gaps of `data`,
    and any initial state that the fit estimated. `by="subjects"` draws the records with
    replacement, and is the default for a `Population`.
    `settings` are those of `monte_carlo`.
    The estimates are the study's truth, and its `interval()` is the percentile interval.
    `results` is a batch of fits, in which each array is `(n, ...)`.
    """
    if not isinstance(fit, Fit) or np.ndim(fit.loglik):
        raise InputError("bootstrap takes one fit, as jid.fit returns it, and then its data.")
    if not np.isfinite(fit.loglik):
        raise InputError(f"This fit has no model to sample from. {fit.message}")
    has_subjects = type(fit.model)._resampled is not Model._resampled
    by = by or ("subjects" if has_subjects else "simulation")
    require_choice("by", by, ("simulation", "subjects"))
    if getattr(fit.method, "criterion", "likelihood") != "likelihood":
        raise InputError(
            "This criterion does not estimate the noise, so the fit cannot be sampled."
        )
    if (factor := fit.history.dispersion) != 1:
        message = (
            f"The samples lack this fit's dispersion of {factor:.3g}, so the bootstrap's "
            "intervals are off by its root. Use fit.confint()."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    model = fit.model.starting_at(fit.params)
    records = as_list(fit._started(fit._matched(data), None, simulation=True))
    trial = partial(simulate_and_fit, model, model, _refitting(fit), records)
    if by == "subjects":
        trial = partial(_resample_and_fit, model, _refitting(fit), model.records(records))
    defaults: dict[str, Any] = {"truth": fit.params}
    if (
        not (model.dynamic or has_subjects) and int(fit.n_obs) <= 1000
    ):  # too little work to loop over
        defaults |= {"batching": "vmap", "chunk": min(require_count("n", n), 500)}
    return monte_carlo(trial, n, seed, **defaults | settings)


def _refitting(fit: Fit) -> Method:
    """A default search whose starts all agreed need not look for other maxima in each sample."""
    if fit.starts is None or fit.starts.reached < fit.starts.tried or fit.method.starts:  # type: ignore[attr-defined]
        return fit.method
    method = copy.copy(fit.method)
    object.__setattr__(method, "starts", 1)
    return method


def fit_each(
    model: Model, data: Sequence[Data], method: Method | None = None, seed: int = 0, **settings: Any
) -> Study:
    """Fit the model to each record separately. `results` is a batch of fits in the same order.

    Each of its arrays is `(records, ...)`. `settings` are those of `monte_carlo`. Records of
    similar length share one compiled program.
    """
    truth = settings.pop("truth", None)
    method = fitting.chosen_method(model, method)
    engine = Engine(**settings)
    records = model.records(data)
    named = as_list(data)[0]
    function = partial(_fit_record, model.shaped_for(records), method, named, _seed_data(seed))
    identity = {"seed": int(seed), RECORDS: _records_digest(records)}
    parts = []
    for place, (stack, members) in enumerate(zip(records.stacks, records.members, strict=True)):
        as_rows = np.asarray if len(members) > 1 else lambda x: np.asarray(x)[None]
        rows = jax.tree.map(as_rows, stack)
        parts.append(engine.map(function, rows, identity, members, f"group-{place}"))
    order = np.argsort(np.concatenate(records.members))
    fits = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
    names = [record.name for record in as_list(data)]
    listed = tuple(name or str(number) for number, name in enumerate(names))
    return Study(fits, truth, _names=listed if any(names) else None)


def _records_digest(records: Records) -> str:
    """Checkpoints hold this, so it lists its arrays: a new field of `Data` must not change it."""
    arrays: list[Any] = []
    for data, length, index in records.stacks:
        clock = data.clock.t, data.clock.intervals, data.clock.slots
        arrays.append((data.y, data.u, clock, data.deviation, length, index, data.input_before))
        arrays.append((data.doses, data.censored))
    return digest(arrays)


def _fit_record(model: Model, method: Method, named: Data, seed: np.ndarray, record: Record) -> Fit:
    alone = Records((record._replace(index=0 * record.index),), ((0,),))
    fit = _numbered(lambda key: fitting.fit(model, alone, method, key), seed, record.index)
    return fit.named_like(named)
