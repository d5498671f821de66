"""The latent normal responses behind a table of mixed items, in the order of the columns.

An ordered item has one, cut into levels by thresholds of which the first is 0. A nominal item has
one for each level but its first. A continuous item is its own, and a constant item has none.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from latentzoo.data.items import Item
from latentzoo.models import probit
from latentzoo.models.coding import AnyArray, Coding, cached_indices
from latentzoo.models.mixed import MixedCoding, natural_parameters


@dataclass(frozen=True)
class Latents:
    """The layout of the items of `coding`, of which those listed in `nominal` have no order."""

    coding: Coding
    nominal: tuple[int, ...]

    @classmethod
    def of(cls, items: Sequence[Item]) -> "Latents":
        sizes = tuple(max(len(item.levels), 1) for item in items)
        measured = [(k, it.centre, it.spread) for k, it in enumerate(items) if not it.categorical]
        coding = MixedCoding(sizes, *zip(*measured, strict=True)) if measured else Coding(sizes)
        return cls(coding, tuple(k for k, item in enumerate(items) if item.kind == "nominal"))

    @cached_indices
    def item_of(self) -> np.ndarray:
        """For each latent, its item."""
        counts = np.zeros(len(self.coding.sizes), int)
        counts[self.coding.varying], counts[self.coding.measured] = 1, 1
        counts[list(self.nominal)] = [self.coding.sizes[item] - 1 for item in self.nominal]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_indices
    def level_of(self) -> np.ndarray:
        """For each latent of a nominal item, its level; 1 for the others."""
        return 1 + np.arange(len(self)) - self.item_of.searchsorted(self.item_of)

    @cached_indices
    def sizes(self) -> np.ndarray:
        """For each latent, its item's number of levels."""
        return np.array(self.coding.sizes)[self.item_of]

    @cached_indices
    def choices(self) -> np.ndarray:
        """The latents of nominal items."""
        return np.flatnonzero(np.isin(self.item_of, self.nominal))

    @cached_indices
    def ordered(self) -> np.ndarray:
        """The latents of binary and ordinal items."""
        return np.setdiff1d(np.flatnonzero(self.sizes > 1), self.choices)

    @cached_indices
    def graded(self) -> np.ndarray:
        """The latents that have free thresholds."""
        return self.ordered[self.sizes[self.ordered] > 2]

    @cached_indices
    def measured(self) -> np.ndarray:
        """The latents of continuous items."""
        return np.flatnonzero(self.sizes == 1)

    @property
    def thresholds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each free threshold, its latent and the level above it."""
        pairs = [(at, level) for at in self.graded for level in range(2, self.sizes[at])]
        latent, level = np.array(pairs, int).reshape(-1, 2).T
        return latent, level

    def __len__(self) -> int:
        return len(self.item_of)

    def edges(self, thresholds: AnyArray) -> AnyArray:
        """(latent, edge): level k of an ordered item lies between its edges k and k + 1."""
        xp = thresholds.__array_namespace__()
        place = np.full((len(self), self.sizes[self.ordered].max(initial=2) + 1), 2)
        place[:, :2], place[self.thresholds] = [0, 1], 3 + np.arange(len(thresholds))
        return xp.concat([xp.asarray([-probit.UNBOUNDED, 0, probit.UNBOUNDED]), thresholds])[place]

    def gaps(self, thresholds: AnyArray) -> AnyArray:
        """How far each free threshold lies above the one before it."""
        latent, level = self.thresholds
        return thresholds - self.edges(thresholds)[latent, level - 1]

    def from_gaps(self, gaps: Array) -> Array:
        table = jnp.zeros((len(self), self.sizes.max())).at[self.thresholds].set(gaps)
        return table.cumsum(1)[self.thresholds]

    def spread(self, values: AnyArray, at: np.ndarray, fill: float) -> AnyArray:
        """(..., latent): `values` at the latents `at`, and `fill` at the others."""
        xp, place = values.__array_namespace__(), np.zeros(len(self), int)
        place[at] = 1 + np.arange(len(at))
        return xp.concat([xp.full((*values.shape[:-1], 1), fill), values], axis=-1)[..., place]

    def error_scales(self, noise: AnyArray) -> AnyArray:
        """(..., latent): the continuous items' `noise`, and 1 for the other latents."""
        return self.spread(noise, self.measured, 1.0)

    def logits(
        self, means: Float[Array, "... latent"], thresholds: Array, noise: Array
    ) -> Float[Array, "... logit"]:
        """The distribution of the answers, given the means of the latent responses."""
        coding = self.coding
        responses = np.flatnonzero(np.isin(coding.item_of, self.item_of[self.ordered]))
        latent = self.item_of.searchsorted(coding.item_of[responses])
        level, edges = coding.level_of[responses], self.edges(thresholds)
        ends = (edges[latent, level + step] - means[..., latent] for step in (0, 1))
        parts, order = [probit.log_interval(*ends)], [responses]
        for group in self._choice_groups():
            parts.append(probit.log_choices(means[..., group]).reshape(*means.shape[:-1], -1))
            order.append(np.flatnonzero(np.isin(coding.item_of, self.item_of[group])))

        place = np.zeros(len(coding.item_of), int)
        place[np.concatenate(order)] = np.arange(sum(map(len, order)))
        log_probs, first = (
            jnp.concatenate(parts, -1),
            coding.others - coding.level_of[coding.others],
        )
        logits = log_probs[..., place[coding.others]] - log_probs[..., place[first]]
        return jnp.concatenate([logits, natural_parameters(means[..., self.measured], noise)], -1)

    def log_prob(
        self,
        means: Float[Array, "cls row node latent"],
        thresholds: Array,
        noise: Array,
        features: Array,
    ) -> Float[Array, "cls row node"]:
        """What `logits` give for the rows' own answers, without the work for the other levels."""
        coding, n_others = self.coding, len(self.coding.others)
        chosen, answered = coding.split(features.astype(means.dtype)[:, None])
        if answered.shape[-1] > 1:
            owners = np.append(coding.varying, coding.measured)
            answered = answered[..., np.argmax(self.item_of[:, None] == owners, axis=1)]
        answered = jnp.broadcast_to(answered, (len(features), 1, len(self)))
        levels = (coding.item_of[:, None] == self.item_of) * coding.level_of[:, None]
        codes = (chosen[..., :n_others] @ levels[coding.others]).round().astype(int)

        at, edges = self.ordered, self.edges(thresholds)
        ends = (edges[at, codes[..., at] + step] - means[..., at] for step in (0, 1))
        total = (answered[..., at] * probit.log_interval(*ends)).sum(-1)
        for group in self._choice_groups():
            log_probs, at = jax.nn.log_softmax(probit.log_choices(means[..., group])), group[:, 0]
            picked = jax.nn.one_hot(codes[..., at], log_probs.shape[-1]) * answered[..., at, None]
            total += (picked * log_probs).sum((-2, -1))
        if isinstance(coding, MixedCoding):
            at, values = self.measured, chosen[..., n_others : n_others + len(noise)]
            densities = norm.logpdf(values, means[..., at], noise) - np.log(coding.spreads)
            total += (answered[..., at] * densities).sum(-1)
        return total

    def _choice_groups(self) -> Iterator[np.ndarray]:
        """The (item, latent) latents of the nominal items that have equally many levels."""
        sizes = self.sizes[self.choices]
        return (self.choices[sizes == size].reshape(-1, size - 1) for size in np.unique(sizes))
