"""The distributions that a model of one's own is made of. Each describes one vector."""

from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxid.base.arrays import first_of
from jaxid.base.errors import InputError
from jaxid.numerics.random_numbers import plain_poisson
from jaxid.numerics.small import (
    congruence,
    decorrelate,
    diagonal,
    diagonal_matrix,
    is_covariance,
    matvec,
    outer,
    square_root,
)
from jaxid.numerics.tolerances import NO_VARIANCE, Rounding

# A value without variance is at its mean if it is this near.
_SAME_POINT = Rounding(1e-12)


Value = Float[Array, " n"]
Mask = Bool[Array, " n"]


class Distribution(Protocol):
    """`log_prob` gives one number, or one for each of several independent entries."""

    def sample(self, key: PRNGKeyArray) -> Array: ...

    def log_prob(self, value: Array) -> Array: ...


def _vectors(owner: str, **given: ArrayLike) -> list[Value]:
    """The arguments as vectors of one length."""
    arrays = [jnp.atleast_1d(jnp.asarray(value, float)) for value in given.values()]
    if any(a.ndim > 1 for a in arrays) or len({len(a) for a in arrays} - {1}) > 1:
        shapes = " and ".join(f"{name} {a.shape}" for name, a in zip(given, arrays, strict=True))
        raise InputError(f"{owner} takes numbers or vectors of one length, not {shapes}.")
    return list(jnp.broadcast_arrays(*arrays))


def _observed_sum(terms: Value, observed: Mask | None) -> Float[Array, ""]:
    return jnp.sum(terms if observed is None else jnp.where(observed, terms, 0))


class Normal(eqx.Module):
    """A normal distribution. An entry whose variance is 0 is known exactly.

    Args:
        mean: A number, or `(n,)`.
        var: The variances of independent entries: one number, or `(n,)`.
        cov: The covariance matrix, `(n, n)`, in place of `var`.
    """

    mean: Value
    spread: Float[Array, "n ..."]  # var or cov

    def __init__(
        self, mean: ArrayLike, var: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        if (var is None) == (cov is None):
            raise InputError("Normal needs either var or cov, as in jid.Normal(0.0, var=1.0).")
        if var is not None:
            self.mean, self.spread = _vectors("Normal", mean=mean, var=var)
            return
        self.spread = jnp.atleast_2d(jnp.asarray(cov, float))
        self.mean = _vectors("Normal", mean=mean, cov=self.spread[0])[0]
        if self.spread.shape != 2 * self.mean.shape:
            raise InputError(
                f"Normal's cov has shape {self.spread.shape}; it must be {2 * self.mean.shape}."
            )

    @property
    def independent(self) -> bool:
        """Whether it was given by `var`."""
        return self.spread.ndim == self.mean.ndim

    @property
    def var(self) -> Value:
        """The variance of each entry, `(n,)`."""
        return self.spread if self.independent else diagonal(self.spread)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance matrix, `(n, n)`."""
        return diagonal_matrix(self.spread) if self.independent else self.spread

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether no variance is negative, in any direction."""
        return jnp.all(self.spread >= 0) if self.independent else is_covariance(self.spread)

    def widened(self, var: Value) -> "Normal":
        """The distribution after independent noise of variance `var`, `(n,)`, is added."""
        if self.independent:
            return Normal(self.mean, var=self.spread + var)
        return Normal(self.mean, cov=self.spread + diagonal_matrix(var))

    def from_standard(self, noise: Value) -> Value:
        """The sample that these standard normal numbers, `(n,)`, give."""
        if self.independent:
            return self.mean + jnp.sqrt(self.spread) * noise
        return self.mean + matvec(jnp.where(self.valid, square_root(self.spread), jnp.nan), noise)

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw, `(n,)`."""
        return self.from_standard(jax.random.normal(key, self.mean.shape))

    def decorrelated(self, observed: Mask | None) -> tuple[Float[Array, "n n"] | None, Value]:
        """The map to independent entries, `(n, n)` or None, and their variances, `(n,)`."""
        if self.independent:
            return None, self.spread
        cov = self.spread if observed is None else self.spread * outer(observed, observed)
        T, variance = decorrelate(cov)
        variance = jnp.where(variance > NO_VARIANCE.share * diagonal(cov), variance, 0)
        return T, jnp.where(self.valid, variance, jnp.nan)

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log density of the `observed` entries of `value`, `(n,)`; by default all."""
        T, variance = self.decorrelated(observed)
        error = value - self.mean if T is None else matvec(T, value - self.mean)
        safe = jnp.where(variance == 0, 1, variance)
        density = -0.5 * (error**2 * (1 / safe) + jnp.log(2 * jnp.pi * safe))
        point = jnp.where(jnp.abs(error) <= _SAME_POINT.share * jnp.abs(value), 0, -jnp.inf)
        terms = jnp.where(variance == 0, point, density)
        return _observed_sum(terms, observed)

    def expected_log_prob(self, mean: Value, cov: Float[Array, "n n"]) -> Float[Array, ""]:
        """The mean of `log_prob` over values with these moments, `(n,)` and `(n, n)`."""
        T, variance = self.decorrelated(None)
        scatter = diagonal(cov if T is None else congruence(T, cov))
        penalty = jnp.sum(scatter / jnp.where(variance == 0, jnp.inf, variance)) / 2
        return self.log_prob(mean) - penalty


class Poisson(eqx.Module):
    """Independent counts whose means are `rate`: a number, or `(n,)`."""

    rate: Value

    def __init__(self, rate: ArrayLike) -> None:
        (self.rate,) = _vectors("Poisson", rate=rate)

    @property
    def mean(self) -> Value:
        """The rate, `(n,)`."""
        return self.rate

    @property
    def var(self) -> Value:
        """Also the rate, `(n,)`."""
        return self.rate

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw as floats, `(n,)`. NaN where the rate is negative."""
        return jnp.where(self.rate >= 0, plain_poisson(key, self.rate), jnp.nan)

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log probability of the `observed` entries of `value`, `(n,)`; by default all."""
        counted = (value > 0) & (True if observed is None else observed)
        logarithm = jnp.log(jnp.where(counted, self.rate, 1))
        terms = value * logarithm - self.rate - special.gammaln(value + 1)
        possible = (value >= 0) & (value == jnp.round(value)) & (self.rate >= 0)
        terms = jnp.where(possible, terms, -jnp.inf)
        return _observed_sum(terms, observed)


class StudentT(eqx.Module):
    """Independent entries loc + scale × t, for noise with outliers.

    Args:
        df: The degrees of freedom. Like the others, a number or `(n,)`.
        loc: The centre.
        scale: The width. The variance is scale² df / (df − 2), and infinite for df ≤ 2.
    """

    df: Value
    loc: Value
    scale: Value

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.df, self.loc, self.scale = _vectors("StudentT", df=df, loc=loc, scale=scale)

    @property
    def mean(self) -> Value:
        """The centre, `(n,)`."""
        return self.loc

    @property
    def var(self) -> Value:
        """The variance of each entry, `(n,)`."""
        return self.scale**2 * self.df / jnp.maximum(self.df - 2, 0)

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw, `(n,)`. NaN where the scale is negative."""
        draw = self.loc + self.scale * jax.random.t(key, self.df, self.loc.shape)
        return jnp.where(self.scale >= 0, draw, jnp.nan)

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log density of the `observed` entries of `value`, `(n,)`; by default all."""
        terms = stats.t.logpdf((value - self.loc) / self.scale, self.df) - jnp.log(self.scale)
        return _observed_sum(terms, observed)


class LogNormal(eqx.Module):
    """Independent positive entries whose logarithms are normal, as an assay's often are.

    Args:
        median: A number, or `(n,)`.
        var: The variance of the logarithm. Its root is about the coefficient of variation.
    """

    median: Value
    log_var: Value

    def __init__(self, median: ArrayLike, var: ArrayLike) -> None:
        self.median, self.log_var = _vectors("LogNormal", median=median, var=var)

    @property
    def mean(self) -> Value:
        """The mean of each entry itself, `(n,)`."""
        return self.median * jnp.exp(self.log_var / 2)

    @property
    def var(self) -> Value:
        """The variance of each entry itself, `(n,)`."""
        return self.mean**2 * jnp.expm1(self.log_var)

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw, `(n,)`."""
        return self.median * jnp.exp(Normal(0.0, var=self.log_var).sample(key))

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log density of the `observed` entries of `value`, `(n,)`; by default all."""
        normal, logs = on_normal_scale(self, value)
        terms = stats.norm.logpdf(logs, normal.mean, jnp.sqrt(self.log_var)) - logs
        return _observed_sum(jnp.where((value > 0) & (self.median > 0), terms, -jnp.inf), observed)


class Binomial(eqx.Module):
    """Independent counts of successes in `n` trials, each with the probability `p`."""

    n: Value
    p: Value

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        self.n, self.p = _vectors("Binomial", n=n, p=p)

    @property
    def mean(self) -> Value:
        """n p, `(n,)`."""
        return self.n * self.p

    @property
    def var(self) -> Value:
        """n p (1 − p), `(n,)`."""
        return self.mean * (1 - self.p)

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw as floats, `(n,)`."""
        return jax.random.binomial(key, self.n, self.p)

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log probability of the `observed` entries of `value`, `(n,)`; by default all."""
        failures = self.n - value
        ways = special.gammaln(self.n + 1) - special.gammaln(value + 1)
        ways -= special.gammaln(jnp.maximum(failures, 0) + 1)
        terms = ways + _times_log(value, self.p) + _times_log(failures, 1 - self.p)
        possible = _is_count(value) & (failures >= 0) & (self.p >= 0) & (self.p <= 1)
        return _observed_sum(jnp.where(possible, terms, -jnp.inf), observed)


class NegativeBinomial(eqx.Module):
    """Independent counts with this `mean`, and the variance mean + mean² / `size`."""

    mean: Value
    size: Value

    def __init__(self, mean: ArrayLike, size: ArrayLike) -> None:
        self.mean, self.size = _vectors("NegativeBinomial", mean=mean, size=size)

    @property
    def var(self) -> Value:
        """The variance of each entry, `(n,)`."""
        return self.mean + self.mean**2 / self.size

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw as floats, `(n,)`."""
        first, second = jax.random.split(key)
        return Poisson(self.mean * jax.random.gamma(first, self.size) / self.size).sample(second)

    def log_prob(self, value: Value, observed: Mask | None = None) -> Float[Array, ""]:
        """The log probability of the `observed` entries of `value`, `(n,)`; by default all."""
        mean, size = self.mean, self.size
        ways = special.gammaln(value + size) - special.gammaln(size) - special.gammaln(value + 1)
        terms = ways + _times_log(value, mean / (mean + size)) - size * jnp.log1p(mean / size)
        possible = _is_count(value) & (mean >= 0) & (size > 0)
        return _observed_sum(jnp.where(possible, terms, -jnp.inf), observed)


COUNTS = Poisson, Binomial, NegativeBinomial
_OWN = Normal | Poisson | StudentT | LogNormal | Binomial | NegativeBinomial


def _is_count(value: Value) -> Mask:
    return (value >= 0) & (value == jnp.round(value))


def _times_log(count: Value, share: Value) -> Value:
    return count * jnp.log(jnp.where(count > 0, share, 1))


def _log(x: Value) -> Value:
    """−inf from 0 down, with a slope of 0 there."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), jnp.where(x <= 0, -jnp.inf, jnp.nan))


def on_normal_scale(distribution: Distribution, value: Value) -> tuple[Normal, Value]:
    """A `LogNormal` and its value as logarithms; any other by its moments."""
    if isinstance(distribution, LogNormal):
        return Normal(_log(distribution.median), var=distribution.log_var), _log(value)
    return as_normal(distribution), value


def only_observed(distribution: Any, observed: Mask) -> Any:
    """With harmless numbers in the entries that are missing, whose own may have no gradient."""
    if not isinstance(distribution, _OWN):
        return distribution
    masks = {1: observed, 2: outer(observed, observed)}
    harmless: dict[int, Any] = {1: 0.5, 2: jnp.eye(len(observed))}
    return jax.tree.map(lambda x: jnp.where(masks[x.ndim], x, harmless[x.ndim]), distribution)


def require_support(family: type, y: np.ndarray) -> None:
    """Raise `InputError` for a measurement that this kind of distribution never gives."""
    wrong, problem = np.zeros_like(y, bool), ""
    if issubclass(family, COUNTS):
        wrong, problem = (y < 0) | (y % 1 > 0), f"A {family.__name__} count is whole and at least 0"
    if issubclass(family, LogNormal):
        wrong = y <= 0
        problem = "A LogNormal value is above 0, or else censored with the assay's limit as its y"
    if (place := first_of(np.argwhere(wrong))) is not None:
        raise InputError(f"{problem}, but row {place[-2]} (from 0) has {y[tuple(place)]:g}.")


def draw(distribution: Distribution, key: PRNGKeyArray) -> Value:
    """A sample, as a vector of floats."""
    return jnp.atleast_1d(jnp.asarray(distribution.sample(key), float))


def log_density(distribution: Distribution, value: Value, observed: Mask | None = None) -> Array:
    """Of the observed entries. NaN if some are missing and a joint density cannot omit them."""
    if isinstance(distribution, _OWN):
        kept = distribution if observed is None else only_observed(distribution, observed)
        return kept.log_prob(value, observed)
    terms = jnp.asarray(distribution.log_prob(value), float)
    if observed is None:
        return jnp.sum(terms)
    if terms.shape == value.shape:
        return jnp.sum(jnp.where(observed, terms, 0))
    return jnp.where(observed.all(), jnp.sum(terms), jnp.where(observed.any(), jnp.nan, 0))


def has_moments(distribution: Any) -> bool:
    return all(eqx.is_array_like(getattr(distribution, name, None)) for name in ("mean", "var"))


def noise_size(distribution: Any) -> Value | None:
    """What grows as the variance does, for the distributions that can be widened at will."""
    if isinstance(distribution, StudentT):
        return distribution.scale**2
    if isinstance(distribution, LogNormal):
        return distribution.log_var
    widens = has_moments(distribution) and not isinstance(distribution, COUNTS)
    return jnp.atleast_1d(distribution.var) if widens else None


def as_normal(distribution: Any) -> Normal:
    """The normal distribution with the same mean and variance."""
    if isinstance(distribution, Normal):
        return distribution
    if not has_moments(distribution):
        raise InputError(
            f"{type(distribution).__name__} has no mean and var, so it needs particles. Pass "
            "key=jax.random.key(0), and fit with jid.ParticleEM."
        )
    return Normal(distribution.mean, var=distribution.var)


def fisher_coordinates(distribution: Distribution, value: Value, observed: Mask) -> Array:
    """A vector whose Jacobian J in any parameters gives their information as Jᵀ J.

    Where no formula is known it is the log density, whose slope has the right square on average.
    """

    def weight(variance: Value) -> Value:
        usable = observed & (variance > 0)
        return lax.stop_gradient(jnp.where(usable, lax.rsqrt(jnp.where(usable, variance, 1)), 0))

    distribution = only_observed(distribution, observed)
    if isinstance(distribution, Poisson | Binomial):
        return distribution.mean * weight(distribution.var)
    if isinstance(distribution, LogNormal):
        distribution = on_normal_scale(distribution, value)[0]
    if not isinstance(distribution, Normal):
        return log_density(distribution, value, observed)[None]
    T, variance = distribution.decorrelated(observed)
    if T is None:
        mean, spread = weight(variance) * distribution.mean, weight(variance) ** 2 * variance
    else:
        W = weight(variance)[:, None] * lax.stop_gradient(T)
        mean, spread = matvec(W, distribution.mean), congruence(W, distribution.spread)
    return jnp.concatenate([mean, spread.ravel() * 0.5**0.5])
