"""Distributions of answers that NumPyro lacks, accurate far into the tails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtri
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from latentzoo.backend.coding import peak
from latentzoo.backend.normal import FAR, cdf, log_interval, mirrored, safe_log, tail

UNBOUNDED = 1e6
"""Stands in for an infinite end of an interval, and keeps gradients finite."""

_REACH = 6.0  # how far `log_choices` integrates on either side of the largest mean

PAIR_CELLS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)], np.int8)
"""The four cells of a pair of binary items, as the two answers and their product."""


class OrderedProbit(dist.Distribution):
    """The ordered probit: level k if a Normal(`centre`, 1) lies between `edges` k and k + 1."""

    pytree_data_fields = ("centre", "edges")
    _error: Any = dist.Normal

    def __init__(self, centre: Array, edges: Float[Array, "... edge"]) -> None:
        self.centre, self.edges = centre, edges
        super().__init__(jnp.broadcast_shapes(centre.shape, edges.shape[:-1]))

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:
        return constraints.integer_interval(0, self.edges.shape[-1] - 2)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        latent = self.centre + self._error().sample(key, sample_shape + self.batch_shape)
        return (latent[..., None] > self.edges[..., 1:]).sum(-1)

    def log_prob(self, value: Array) -> Array:
        chosen = jnp.asarray(value)[..., None] == np.arange(self.edges.shape[-1] - 1)
        lower, upper = ((chosen * e).sum(-1) for e in (self.edges[..., :-1], self.edges[..., 1:]))
        return self._between(lower - self.centre, upper - self.centre)

    @property
    def level_log_probs(self) -> Float[Array, "... level"]:
        centres = self.centre[..., None]
        return self._between(self.edges[..., :-1] - centres, self.edges[..., 1:] - centres)

    def costs(self, sizes: np.ndarray) -> tuple[float, float]:
        """Estimate the nanoseconds needed for the log-probabilities of items with these numbers of
        levels: first for all their levels, and then for one level of each item."""
        return 50.0 * sizes.sum(), 50.0 * len(sizes)

    def _between(self, lower: Array, upper: Array) -> Array:
        return log_interval(lower, upper)


class OrderedLogit(OrderedProbit):
    """The ordered logit, which is `OrderedProbit` with a standard logistic error."""

    _error = dist.Logistic

    def _between(self, lower: Array, upper: Array) -> Array:
        ends = jax.nn.log_sigmoid(upper) + jax.nn.log_sigmoid(-lower)
        return ends + safe_log(-jnp.expm1(lower - upper))


class MultinomialProbit(dist.CategoricalLogits):
    """The multinomial probit, from independent normals with these `means` and variance 1. The
    answer is k if the k-th of them is the largest, or 0 if all are negative."""

    def __init__(self, means: Float[Array, "... latent"]) -> None:
        super().__init__(log_choices(means))

    def costs(self, sizes: np.ndarray) -> tuple[float, float]:
        integrals = sum(25.0 * (size - 1) * choice_nodes(size - 1) for size in sizes)
        return integrals + 50 * sizes.sum(), integrals + 50 * len(sizes)


class Pair(dist.Distribution):
    """The joint distribution of two categorical answers, given their table's cell `logits`."""

    pytree_data_fields = ("logits",)

    def __init__(self, logits: Float[Array, "... level level"]) -> None:
        self.logits = logits
        super().__init__(logits.shape[:-2], (2,))

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> Any:
        levels = constraints.integer_interval(0, self.logits.shape[-1] - 1)
        return constraints.independent(levels, 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        cells = jax.random.categorical(key, self._cells, shape=sample_shape + self.batch_shape)
        return jnp.asarray(self._levels)[cells]

    def log_prob(self, value: Array) -> Array:
        return jnp.where(self._possible(value, True), self._cells, 0).sum(-1)

    def log_marginal(self, value: Array, answered: Array) -> Array:
        """Return the log-probability, with any missing answer summed out."""
        return jnp.log((self._possible(value, answered) * jnp.exp(self._cells)).sum(-1) + 1e-37)

    def conditional_probs(self, value: Array, answered: Array) -> Float[Array, "... 2 level"]:
        """Return the probabilities of each item's levels, given the pair's observed answers."""
        masses = jax.nn.softmax(jnp.where(self._possible(value, answered), self._cells, -jnp.inf))
        table = masses.reshape(masses.shape[:-1] + self.logits.shape[-2:])
        return jnp.stack([table.sum(-1), table.sum(-2)], -2)

    @property
    def _levels(self) -> np.ndarray:
        """Return the two levels of each cell, as (cell, 2)."""
        return np.indices(self.logits.shape[-2:], np.int32).reshape(2, -1).T

    @property
    def _cells(self) -> Float[Array, "... cell"]:
        return jax.nn.log_softmax(self.logits.reshape(*self.batch_shape, -1))

    def _possible(self, value: Array, answered: Any) -> Array:
        unseen = ~jnp.broadcast_to(answered, value.shape)[..., None, :]
        return ((value[..., None, :] == self._levels) | unseen).all(-1)


def truncated_normal(key: Array, lower: Array, upper: Array) -> Array:
    """Draw standard normals between the bounds, by inverting the CDF."""
    sign, lower, upper = mirrored(lower, upper)
    least = jnp.finfo(lower.dtype).eps
    uniform = jax.random.uniform(key, lower.shape, lower.dtype, least, 1 - least)
    below = cdf(lower)
    near = ndtri(below + uniform * (cdf(upper) - below))

    _, hazard, growth, share = tail(lower, upper)
    decay = -jnp.log1p(-uniform * share)
    far = upper - 2 * decay / (hazard + jnp.sqrt(hazard**2 + 2 * growth * decay))
    return sign * jnp.clip(jnp.where(upper < -FAR, far, near), lower, upper)


def choice_nodes(n_latents: int) -> int:
    """Return the number of quadrature nodes. More normals need more: their maximum is narrower."""
    return min(22 + 2 * n_latents, 48)


@jax.jit
def log_choices(means: Float[Array, "... latent"]) -> Float[Array, "... 1+latent"]:
    """Return log P(all are negative), then log P(each is the largest and positive), for independent
    normals with these `means` and variance 1.

    Gauss-Legendre quadrature integrates the largest one's density times the others' CDFs.
    """
    nodes, weights = np.polynomial.legendre.leggauss(choice_nodes(means.shape[-1]))
    top = peak(means)
    start = jnp.maximum(top - _REACH, 0)
    half = (jnp.maximum(top, 0) + _REACH - start) / 2
    excess = (start + half * (nodes + 1))[..., None, :] - means[..., None]
    log_below = jnp.log(cdf(excess))
    density = jnp.exp(log_below.sum(-2, keepdims=True) - log_below - excess**2 / 2)
    winners = safe_log(half * (density * weights).sum(-1) / np.sqrt(2 * np.pi))
    none = log_interval(jnp.full_like(means, -UNBOUNDED), -means).sum(-1, keepdims=True)
    return jnp.concatenate([none, winners], axis=-1)
