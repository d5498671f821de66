"""Where each level of each categorical item stands in a flat array.

A *response* is one level of one item. An item's first level is its reference, and each other level
has a logit against it. A constant item has no other level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any
"""A NumPy or a JAX array. Code that takes one runs on the host without compiling anything."""

Params = dict[str, AnyArray]

TINY = 1e-13
"""The smallest probability that an estimate reaches: its logit is about -30."""

IMPOSSIBLE = -1e30
"""The logit of a level that does not exist. Unlike minus infinity, it keeps gradients finite."""


def cached_indices(method: Callable[[Any], Any]) -> "cached_property[np.ndarray]":
    """Cache a property as an array of int32, which is the same in either of JAX's precisions.

    JAX ties an array that it has traced to the precision of that trace, so a kept array of int64
    would break in the other one.
    """
    return cached_property(wraps(method)(lambda self: np.asarray(method(self), np.int32)))


@dataclass(frozen=True)
class Coding:
    """The responses of items that have `sizes` levels each."""

    sizes: tuple[int, ...]

    @cached_indices
    def varying(self) -> np.ndarray:
        """Return the items that have more than one level."""
        return np.flatnonzero(np.array(self.sizes) > 1)

    @cached_indices
    def item_of(self) -> np.ndarray:
        """Return the item that each response belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_indices
    def level_of(self) -> np.ndarray:
        """Return each response's position among its item's levels."""
        return np.arange(len(self.item_of)) - self.item_of.searchsorted(self.item_of)

    @cached_indices
    def others(self) -> np.ndarray:
        """Return the responses that have a logit."""
        return np.flatnonzero(self.level_of > 0)

    @property
    def n_logits(self) -> int:
        return len(self.others)

    @property
    def n_patterns(self) -> float:
        """Return how many different complete rows there can be."""
        return prod(self.sizes)

    def subset(self, items: AnyArray) -> "Coding":
        return Coding(tuple(self.sizes[item] for item in items))

    def level_logits(self, logits: AnyArray) -> AnyArray:
        """Lay (..., logit) out as (..., item, level), with 0 for each item's first level."""
        return self.by_item(scatter(logits, self.others, len(self.item_of)), IMPOSSIBLE)

    def probabilities(self, logits: AnyArray) -> AnyArray:
        """Return the (..., response) probabilities of every level of every item."""
        xp = logits.__array_namespace__()
        padded = self.level_logits(logits)
        odds = xp.exp(padded - peak(padded))
        return (odds / odds.sum(-1, keepdims=True))[..., self.item_of, self.level_of]

    def by_item(self, values: AnyArray, fill: float) -> AnyArray:
        """Lay (..., response) out as (..., item, level), with `fill` past an item's last level."""
        if min(self.sizes) == max(self.sizes):
            return values.reshape(*values.shape[:-1], len(self.sizes), self.sizes[0])
        place = np.full((len(self.sizes), max(self.sizes)), -1)
        place[self.item_of, self.level_of] = np.arange(len(self.item_of))
        return values.__array_namespace__().where(place >= 0, values[..., place], fill)

    def item_totals(self, values: AnyArray) -> AnyArray:
        """Return, for each response, the sum of the `values` over the levels of its item."""
        return self.by_item(values, 0).sum(-1)[..., self.item_of]


def peak(values: AnyArray) -> AnyArray:
    """Return the largest value along the last axis, as a constant without a gradient.

    The derivative of a maximum looks for the value that equals it. XLA may compute that value twice
    with different rounding, find none, and give NaN.
    """
    top = values.max(-1, keepdims=True)
    return top if isinstance(top, np.ndarray) else jax.lax.stop_gradient(top)


def at_least(values: AnyArray, floor: float) -> AnyArray:
    """Return `maximum(values, floor)`, with a derivative that avoids the NaN noted in `peak`."""
    return jnp.where(values < floor, floor, values)


def take(values: AnyArray, places: AnyArray, axis: int = -1) -> AnyArray:
    """Index `values` along `axis`. Consecutive `places` become a slice, for a faster gradient."""
    places = np.asarray(places, np.int32)
    if len(places) and (np.diff(places) == 1).all():
        places = slice(int(places[0]), int(places[-1]) + 1)
    return values[(slice(None),) * (axis % values.ndim) + (places,)]


def scatter(values: AnyArray, places: AnyArray, size: int, fill: float = 0.0) -> AnyArray:
    """Return a (..., size) array that has `values` at these `places`, and `fill` at the others."""
    xp, source = values.__array_namespace__(), np.zeros(size, np.int32)
    source[places] = 1 + np.arange(len(places))
    padding = xp.full((*values.shape[:-1], 1), fill, values.dtype)
    return take(xp.concat([padding, values], axis=-1), source)
