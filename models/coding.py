"""How categorical answers become the columns that the kernel multiplies.

An item's first level is its reference, and each other level has a logit against it. With `chosen`
the indicators of those other levels, a row's log-probability is linear in its features:

    log p(row) = chosen @ logits - answered @ log_normalisers

A gap is zero in both parts. A constant item has no other level, and takes no part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

AnyArray = Any
"""A NumPy or a JAX array. Code that takes one runs on the host without compiling anything."""


def cached_indices(method: Callable[[Any], Any]) -> "cached_property[np.ndarray]":
    """A cached array of int32, which is the same in either of JAX's precisions.

    JAX ties an array that it has traced to the precision of that trace, so a kept array of int64
    would break in the other one.
    """
    return cached_property(wraps(method)(lambda self: np.asarray(method(self), np.int32)))


@dataclass(frozen=True)
class Coding:
    """The layout of items that have `sizes` levels each."""

    sizes: tuple[int, ...]

    @cached_indices
    def varying(self) -> np.ndarray:
        """The items that have more than one level."""
        return np.flatnonzero(np.array(self.sizes) > 1)

    @cached_indices
    def item_of(self) -> np.ndarray:
        """For each response (a level of an item), its item."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_indices
    def level_of(self) -> np.ndarray:
        """For each response, its position among its item's levels."""
        return np.concatenate([np.arange(size) for size in self.sizes])

    @cached_indices
    def others(self) -> np.ndarray:
        """The responses that have a logit."""
        return np.flatnonzero(self.level_of > 0)

    @property
    def n_logits(self) -> int:
        return len(self.others)

    @property
    def n_patterns(self) -> float:
        """How many different complete rows there can be."""
        return prod(self.sizes)

    @property
    def has_blocks(self) -> bool:
        return False

    @property
    def measured(self) -> np.ndarray:
        """The continuous items."""
        return np.zeros(0, int)

    @property
    def coarse(self) -> "Coding":
        """The layout with any continuous items cut into bands."""
        return self

    def coarsen(self, codes: np.ndarray) -> np.ndarray:
        """The `codes` in that layout."""
        return codes

    def answered(self, codes: AnyArray) -> AnyArray:
        """(row, item): where there is no gap."""
        return codes >= 0

    def features(self, codes: AnyArray, gaps: bool) -> AnyArray:
        """(row, feature): chosen, then answered if there may be `gaps`, then a column of ones."""
        xp = codes.__array_namespace__()
        blocks = [codes[:, self.item_of[self.others]] == self.level_of[self.others]]
        if gaps:
            blocks.append(codes[:, self.varying] >= 0)
        return xp.concat([*blocks, xp.ones((len(codes), 1), bool)], axis=1).astype(np.uint8)

    def with_blocks(self, features: AnyArray, cases: AnyArray) -> AnyArray:
        """Add the rows' `cases` to their features, if the model has a use for them."""
        return features

    def cases(self, features: AnyArray) -> AnyArray:
        """What `with_blocks` added, or None."""
        return None

    def split(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Chosen and answered. Without gaps, the column of ones stands for every item."""
        chosen, rest = features[..., : self.n_logits], features[..., self.n_logits :]
        return chosen, rest if rest.shape[-1] == 1 else rest[..., :-1]

    def table(
        self, logits: Float[Array, "node logit"], log_weights: Float[Array, " node"], width: int
    ) -> Float[Array, "node feature"]:
        """The table whose product with `width` features is log p(row, node)."""
        normalisers = self.log_normalisers(logits)
        if width == self.n_logits + 1:
            return jnp.column_stack([logits, log_weights - normalisers.sum(-1)])
        return jnp.column_stack([logits, -normalisers, log_weights])

    def log_prob(self, logits: Float[Array, "... logit"], features: Array) -> Float[Array, "..."]:
        """The log-probability of `features`, which broadcast against the `logits`."""
        chosen, answered = self.split(features.astype(logits.dtype))
        if max(self.sizes) == 2 and not self.measured.size:
            return (chosen * logits).sum(-1) - softplus_sum(logits, answered, -1)
        normalisers = answered * self.log_normalisers(logits)
        if normalisers.shape[-1] == logits.shape[-1]:
            return (chosen * logits - normalisers).sum(-1)
        return (chosen * logits).sum(-1) - normalisers.sum(-1)

    def sample(self, key: Array, logits: Float[Array, "... logit"]) -> Array:
        """(..., item): codes drawn at random."""
        return jax.random.categorical(key, self.level_logits(logits))

    def log_normalisers(self, logits: Float[Array, "... logit"]) -> Float[Array, "... item"]:
        """For each varying item, minus the log-probability of its first level."""
        if max(self.sizes) == 2:
            return _softplus(logits)
        return jax.nn.logsumexp(self.level_logits(logits)[..., self.varying, :], axis=-1)

    def level_logits(self, logits: AnyArray) -> AnyArray:
        """(..., item, level): 0 for the first level, and -inf past an item's last."""
        xp = logits.__array_namespace__()
        padded = xp.concat([xp.zeros((*logits.shape[:-1], 1), logits.dtype), logits], axis=-1)
        place = np.cumsum(self.level_of > 0) * (self.level_of > 0)
        return self.by_item(padded[..., place], -np.inf)

    def probabilities(self, logits: AnyArray) -> AnyArray:
        """(..., response): the probability of every level of every item."""
        xp = logits.__array_namespace__()
        padded = self.level_logits(logits)
        odds = xp.exp(padded - padded.max(-1, keepdims=True))
        return (odds / odds.sum(-1, keepdims=True))[..., self.item_of, self.level_of]

    def expectations(self, logits: AnyArray) -> AnyArray:
        """(..., response): `probabilities`, with its mean in the one place of a continuous item."""
        return self.probabilities(logits)

    def best_guess(self, expectations: np.ndarray) -> np.ndarray:
        """(..., item): the code of the likeliest level, or a continuous item's mean."""
        return self.by_item(expectations, -1).argmax(-1)

    def by_item(self, values: AnyArray, fill: float) -> AnyArray:
        """Lay (..., response) out as (..., item, level), with `fill` past an item's last level."""
        if min(self.sizes) == max(self.sizes):
            return values.reshape(*values.shape[:-1], len(self.sizes), self.sizes[0])
        place = np.full((len(self.sizes), max(self.sizes)), -1)
        place[self.item_of, self.level_of] = np.arange(len(self.item_of))
        return values.__array_namespace__().where(place >= 0, values[..., place], fill)

    def item_totals(self, values: AnyArray) -> AnyArray:
        """(..., response): the sum of `values` over the levels of each response's item."""
        return self.by_item(values, 0).sum(-1)[..., self.item_of]


def _log_product(factors: Array, axis: int) -> Array:
    """The sum of the logarithms of `factors` from 1 to 2, by one logarithm for many of them."""
    size, most = factors.shape[axis], int(jnp.finfo(factors.dtype).maxexp) - 1
    parts = jnp.split(factors, list(range(most, size, most)), axis)
    return sum((jnp.log(part.prod(axis)) for part in parts), jnp.zeros((), factors.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def softplus_sum(logits: Array, answered: Array, axis: int) -> Array:
    """The sum of log(1 + exp(logits)) over the `answered` items, which are 0 or 1."""
    factors = 1 + answered * jnp.exp(-jnp.abs(logits))
    return (answered * jnp.maximum(logits, 0)).sum(axis) + _log_product(factors, axis)


@softplus_sum.defjvp
def _softplus_sum_jvp(axis: int, point: Any, tangents: Any) -> tuple[Array, Array]:
    logits, answered = point
    slope = answered * jax.nn.sigmoid(logits)
    return softplus_sum(logits, answered, axis), (slope * tangents[0]).sum(axis)


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
