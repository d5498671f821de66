"""Densities and means of one row's answers at an observed site, with missing answers left out.

A distribution over several answers together can leave out some of them only if it is multivariate
normal, or has the methods `log_marginal` and `conditional_probs`, as `Pair` does.
"""

from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from latentzoo.backend.coding import at_least, take
from latentzoo.backend.layout import Layout
from latentzoo.backend.reading.sites import innermost_support, is_stock
from latentzoo.data.messages import warn

_LEAST_PROBABILITY = 1e-30
_LEAST_LOG = -1e4
_MOST_UNROLLED = 8  # items of a multivariate normal
NORMALS = dist.MultivariateNormal, dist.LowRankMultivariateNormal


class Observed(NamedTuple):
    """An observed site. For the first three kinds, the log-density is linear in the features."""

    name: str
    columns: np.ndarray  # the item that each element of the site's value holds
    shape: tuple[int, ...]  # of its value, for one row
    kind: Literal["levels", "normal", "poisson", "other", "joint"]
    n_joined: int  # the number of answers that one draw gives jointly
    takes_gaps: bool
    is_discrete: bool
    has_levels: bool  # whether its support is a few whole numbers
    cost: float  # rough nanoseconds to compute all levels' log-probabilities with gradients
    answer_cost: float  # the same for the log-probability of one row's own answers

    @classmethod
    def of(
        cls, name: str, fn: Any, columns: np.ndarray, shape: tuple[int, ...], layout: Layout
    ) -> "Observed":
        sizes = np.array(layout.sizes)[columns]
        kinds = {layout.kinds[column] for column in columns}
        kind: Any = "other"
        if fn.event_shape:
            kind = "joint"
        elif (sizes > 1).all():
            kind = "levels"
        elif is_stock(fn, dist.Normal) and kinds == {"continuous"}:
            kind = "normal"
        elif is_stock(fn, dist.Poisson) and kinds == {"count"}:
            kind = "poisson"
        takes_gaps = kind != "joint" or is_stock(fn, *NORMALS) or hasattr(fn, "log_marginal")
        usual = 10.0 * np.where(sizes > 1, sizes - 1, 2).sum() + 2.0 * sum(fn.event_shape) ** 2
        costs = fn.costs(sizes) if hasattr(fn, "costs") else (usual, usual)
        support = innermost_support(fn)
        has_levels = support is dist.constraints.boolean or (
            support.is_discrete and hasattr(support, "upper_bound")
        )
        n_joined = int(np.prod(fn.event_shape))
        return cls(
            name, columns, shape, kind, n_joined, takes_gaps, fn.is_discrete, has_levels, *costs
        )

    @property
    def is_tabulated(self) -> bool:
        return self.kind in ("levels", "normal", "poisson")

    def flat(self, values: Any) -> Float[Array, " column"]:
        """Broadcast a distribution's argument to one number for each of the site's columns."""
        return jnp.broadcast_to(values, self.shape).ravel()

    def own(self, values: Array | None) -> Any:
        """Return the site's columns of a row's (item,) `values`, in the shape of the site."""
        return None if values is None else take(values, self.columns).reshape(self.shape)


def log_prob(site: Observed, fn: Any, values: Array, answered: Array | None) -> Float[Array, ""]:
    """Return the log-density of a row's (item,) `values`, over the items that it `answered`; None
    stands for all."""
    values, answered = site.own(values), site.own(answered)
    values = values.astype(int if fn.is_discrete else float)
    if is_stock(fn, dist.BernoulliLogits):
        logits, asked = site.flat(fn.logits), site.flat(True if answered is None else answered)
        return (values.ravel() * asked * logits).sum() - softplus_sum(logits, asked * 1.0, -1)
    if is_stock(fn, *NORMALS) and answered is not None and values.shape[-1] <= _MOST_UNROLLED:
        return _normal_with_gaps(fn, values, answered)
    if is_stock(fn, *NORMALS):
        whitener, residuals, count = _whitened(fn, values, answered)
        if answered is None:  # over many rows, the first term is one matrix product
            means = jnp.broadcast_to(fn.loc, values.shape)
            white = whitener @ values[..., None] - whitener @ means[..., None]
        else:
            white = whitener @ residuals[..., None]
        squares = (white**2).sum() + count * np.log(2 * np.pi)
        return jnp.log(jnp.linalg.diagonal(whitener)).sum() - squares / 2
    if answered is None:
        return fn.log_prob(values).sum()
    if hasattr(fn, "log_marginal"):
        return fn.log_marginal(values, answered).sum()
    return jnp.where(answered.all(tuple(range(-fn.event_dim, 0))), fn.log_prob(values), 0).sum()


def level_log_probs(fn: Any, shape: tuple[int, ...], sizes: Any) -> Float[Array, "column level"]:
    """Return the log-probability of each level, for a site of this `shape` whose columns have
    `sizes` levels. Entries past a column's size mean nothing."""
    width = int(np.max(sizes))
    if hasattr(type(fn), "level_log_probs"):
        logs = fn.level_log_probs
    elif is_stock(fn, dist.CategoricalLogits):
        logs = jax.nn.log_softmax(fn.logits)
    elif is_stock(fn, dist.CategoricalProbs):
        logs = jnp.log(at_least(fn.probs, _LEAST_PROBABILITY))
    elif is_stock(fn, dist.BernoulliProbs):
        logs = jnp.log(at_least(jnp.stack([1 - fn.probs, fn.probs], -1), _LEAST_PROBABILITY))
    else:
        levels = np.minimum(np.arange(width)[:, None], np.asarray(sizes) - 1).reshape(-1, *shape)
        logs = jnp.moveaxis(fn.log_prob(levels if fn.is_discrete else levels * 1.0), 0, -1)
    logs = at_least(logs[..., :width], _LEAST_LOG)
    return jnp.broadcast_to(logs, (*shape, width)).reshape(-1, width)


def natural_parameters(site: Observed, fn: Any, layout: Layout) -> tuple[Array, Array, Array]:
    """Return the natural parameters of a tabulated site, flattened: the coefficients of its first
    and second sufficient statistics, and then each item's log normalising constant."""
    if site.kind == "normal":
        centres, spreads = layout.scales[:, layout.measured.searchsorted(site.columns)]
        means, scales = (site.flat(fn.loc) - centres) / spreads, site.flat(fn.scale)
        precisions = (spreads / scales) ** 2
        normalisers = means**2 * precisions / 2 + jnp.log(np.sqrt(2 * np.pi) * scales)
        return means * precisions, -precisions / 2, normalisers
    if site.kind == "poisson":
        rates = site.flat(fn.rate)
        return jnp.log(at_least(rates, _LEAST_PROBABILITY)), jnp.ones_like(rates), rates
    if is_stock(fn, dist.BernoulliLogits):
        logits = site.flat(fn.logits)
        return logits, jnp.zeros(0), softplus_sum(logits[None], 1.0, 0)
    coding = layout.subset(site.columns)
    logs = level_log_probs(fn, site.shape, coding.sizes)
    places = coding.item_of * (logs.shape[1] - 1) + coding.level_of - 1
    logits = (logs[:, 1:] - logs[:, :1]).ravel()
    return take(logits, places[coding.others]), jnp.zeros(0), -logs[:, 0]


def expectations(
    site: Observed, fn: Any, layout: Layout, values: Array | None, answered: Array | None
) -> Float[Array, " response"]:
    """Return the probability of each level of the site's items, or a measured item's mean.

    Given a row's `values`, a jointly distributed answer is conditioned on those `answered`.
    """
    coding, measured = layout.subset(site.columns), layout.is_measured[site.columns]
    if site.kind != "joint" and not measured.any():
        probs = jnp.exp(level_log_probs(fn, site.shape, coding.sizes))
        return probs[coding.item_of, coding.level_of]
    if site.kind == "joint" and hasattr(fn, "conditional_probs"):
        known = site.own(answered) if answered is not None else np.zeros(site.shape, bool)
        probs = fn.conditional_probs(known * (0 if values is None else site.own(values)), known)
        probs = jnp.broadcast_to(probs, (*site.shape, probs.shape[-1]))
        return probs.reshape(len(site.columns), -1)[coding.item_of, coding.level_of]
    try:
        if not measured.all():
            raise NotImplementedError
        means = fn.loc if isinstance(fn, dist.StudentT | dist.Cauchy) else fn.mean
    except NotImplementedError:
        raise ValueError(
            f"This needs the probabilities or the mean of each answer, which the "
            f"{type(fn).__name__} at the site {site.name!r} does not give for its items."
        ) from None
    if is_stock(fn, *NORMALS) and values is not None and answered is not None:
        whitener, residuals, _ = _whitened(fn, site.own(values), site.own(answered))
        means += (fn.covariance_matrix @ whitener.mT @ whitener @ residuals[..., None])[..., 0]
    return site.flat(means)


def deviations(site: Observed, fn: Any) -> Float[Array, " column"]:
    if is_stock(fn, *NORMALS):
        return site.flat(jnp.linalg.diagonal(fn.scale_tril))
    if isinstance(fn, dist.Normal | dist.StudentT | dist.Laplace | dist.Logistic | dist.Cauchy):
        return site.flat(fn.scale * 1.0)
    with suppress(NotImplementedError):
        return site.flat(jnp.sqrt(fn.variance))
    return site.flat(np.nan)


def sample(site: Observed, fn: Any, layout: Layout, key: Array) -> Float[Array, " column"]:
    """Draw the site's answers. A user's class that has its own `log_prob` but inherits `sample`
    would give the answers of another model, so its levels are drawn by their probabilities."""
    methods = {"log_prob", "sample"}
    own = next(kind for kind in type(fn).__mro__ if methods & vars(kind).keys())
    if "sample" not in vars(own) and not own.__module__.startswith("numpyro."):
        if site.kind == "levels":
            sizes = np.array(layout.sizes)[site.columns]
            exists = np.arange(sizes.max()) < sizes[:, None]
            logs = level_log_probs(fn, site.shape, sizes)
            return jax.random.categorical(key, jnp.where(exists, logs, -jnp.inf))
        warn(
            f"{own.__name__} at the site {site.name!r} has its own log_prob but inherits sample, "
            "so simulated answers may follow another model. Give it a sample method too."
        )
    return fn.expand(site.shape[: len(site.shape) - fn.event_dim]).sample(key).ravel()


def _normal_with_gaps(fn: Any, values: Array, answered: Array) -> Float[Array, ""]:
    """Return a multivariate normal log-density, as a sum over answers given the earlier ones. The
    elimination is written out to vectorise over rows, which LAPACK would take one at a time."""
    size, whole, errors = values.shape[-1], fn.scale_tril @ fn.scale_tril.mT, values - fn.loc
    left = {(i, j): whole[..., i, j] for i in range(size) for j in range(i + 1)}
    residuals, total = [errors[..., k] for k in range(size)], jnp.zeros(())
    for k in range(size):
        precision = answered[..., k] / left[k, k]
        total += residuals[k] ** 2 * precision + answered[..., k] * jnp.log(2 * np.pi * left[k, k])
        for i in range(k + 1, size):
            residuals[i] -= (slope := left[i, k] * precision) * residuals[k]
            left |= {(i, j): left[i, j] - slope * left[j, k] for j in range(k + 1, i + 1)}
    return -total.sum() / 2


def _whitened(fn: Any, values: Array, answered: Array | None) -> tuple[Array, Array, Any]:
    """Return the inverse Cholesky factor, the residuals, and the number of answers. A missing item
    becomes an independent one of variance 1 and residual 0."""
    factor, identity = fn.scale_tril, np.eye(values.shape[-1])
    residuals, count = values - fn.loc, jnp.asarray(values.size)
    if answered is not None:
        both = answered[..., None] & answered[..., None, :]
        factor = jnp.linalg.cholesky(jnp.where(both, factor @ factor.mT, identity))
        residuals, count = answered * residuals, answered.sum()
    factor = jnp.broadcast_to(factor, (*values.shape, len(identity)))
    inverse = solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True)
    return inverse, residuals, count


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def softplus_sum(logits: Array, answered: Any, axis: int) -> Array:
    """Return the sum of log(1 + exp(logits)) over the items where `answered` is 1 and not 0."""
    factors = 1 + answered * jnp.exp(-jnp.abs(logits))
    # Each factor lies in [1, 2], so multiply as many as cannot overflow, and take one logarithm.
    most = int(jnp.finfo(factors.dtype).maxexp) - 1
    parts = jnp.split(factors, list(range(most, factors.shape[axis], most)), axis)
    positive = (answered * jnp.maximum(logits, 0)).sum(axis)
    return sum((jnp.log(part.prod(axis)) for part in parts), positive)


@softplus_sum.defjvp
def _softplus_sum_jvp(axis: int, point: Any, tangents: Any) -> tuple[Array, Array]:
    logits, answered = point
    slope = answered * jax.nn.sigmoid(logits)
    return softplus_sum(logits, answered, axis), (slope * tangents[0]).sum(axis)
