"""The latent normal responses behind a table of mixed items, in the order of the columns.

An ordered item has one, cut into levels by thresholds of which the first is 0. A nominal item has
one for each level but its first. A continuous item is its own, and a constant item has none.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Params, cached_indices, scatter
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.ranges import Ordered
from latentzoo.backend.reading.sites import computed
from latentzoo.models.distributions import UNBOUNDED
from latentzoo.models.sites import each


@dataclass(frozen=True)
class Latents:
    """The map from latent responses, or "latents", to items. Sets of latents are index arrays."""

    layout: Layout

    @property
    def nominal(self) -> tuple[int, ...]:
        """Return the items whose levels have no order."""
        return tuple(self.layout.of_kind("nominal").tolist())

    @cached_indices
    def item_of(self) -> np.ndarray:
        """Return the item of each latent response."""
        counts = np.zeros(len(self.layout.sizes), int)
        counts[self.layout.varying], counts[self.layout.measured] = 1, 1
        counts[list(self.nominal)] = [self.layout.sizes[item] - 1 for item in self.nominal]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_indices
    def level_of(self) -> np.ndarray:
        """Return the level of each latent of a nominal item, and 1 for the other latents."""
        return 1 + np.arange(len(self)) - self.item_of.searchsorted(self.item_of)

    @cached_indices
    def sizes(self) -> np.ndarray:
        """Return the number of levels of each latent's item."""
        return np.array(self.layout.sizes)[self.item_of]

    @cached_indices
    def choices(self) -> np.ndarray:
        """Return the latents of nominal items."""
        return np.flatnonzero(np.isin(self.item_of, self.nominal))

    @cached_indices
    def ordered(self) -> np.ndarray:
        """Return the latents of binary and ordinal items."""
        return np.setdiff1d(np.flatnonzero(self.sizes > 1), self.choices)

    @cached_indices
    def graded(self) -> np.ndarray:
        """Return the latents that have free thresholds."""
        return self.ordered[self.sizes[self.ordered] > 2]

    @cached_indices
    def continuous(self) -> np.ndarray:
        """Return the latents of continuous items."""
        return np.flatnonzero(self.sizes == 1)

    @property
    def thresholds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each free threshold's latent, and the level above it."""
        pairs = [(at, level) for at in self.graded for level in range(2, self.sizes[at])]
        latent, level = np.array(pairs, int).reshape(-1, 2).T
        return latent, level

    @property
    def n_free_thresholds(self) -> int:
        return len(self.thresholds[0])

    def __len__(self) -> int:
        return len(self.item_of)

    def edges(self, thresholds: AnyArray) -> AnyArray:
        """Return the (latent, edge) cut points. Level k of an ordered item lies between edges k and
        k + 1."""
        xp = thresholds.__array_namespace__()
        place = np.full((len(self), self.sizes[self.ordered].max(initial=2) + 1), 2)
        place[:, :2], place[self.thresholds] = [0, 1], 3 + np.arange(len(thresholds))
        return xp.concat([xp.asarray([-UNBOUNDED, 0, UNBOUNDED]), thresholds])[place]

    def gaps(self, thresholds: AnyArray) -> AnyArray:
        """Return how far each free threshold lies above the one before it."""
        latent, level = self.thresholds
        return thresholds - self.edges(thresholds)[latent, level - 1]

    def from_gaps(self, gaps: Array) -> Array:
        """Return the inverse of `gaps`: each item's cumulative sums."""
        table = jnp.zeros((len(self), self.sizes.max())).at[self.thresholds].set(gaps)
        return table.cumsum(1)[self.thresholds]

    def sample_thresholds(self, scale: float) -> Array:
        """Sample the free thresholds, each of which adds a half-normal step to the one before."""
        of_gaps, site = each(dist.HalfNormal(scale), self.n_free_thresholds), "threshold_gaps"
        return computed(
            "thresholds",
            self.from_gaps(numpyro.sample(site, of_gaps)),
            lambda params: {site: self.gaps(params["thresholds"])},
            lambda: Ordered(self.thresholds[0], scale, positive=True, sources=(site,)),
        )

    @property
    def threshold_labels(self) -> list[str]:
        items = [self.layout.items[item] for item in self.item_of]
        return [
            f"{items[at].name}={items[at].levels[level - 1]}|{items[at].levels[level]}"
            for at, level in zip(*self.thresholds, strict=True)
        ]

    def spread(self, values: AnyArray, at: np.ndarray, fill: float) -> AnyArray:
        """Return a (..., latent) array with `values` at the positions `at` and `fill` elsewhere."""
        return scatter(values, at, len(self), fill)

    def error_scales(self, noise: AnyArray) -> AnyArray:
        """Return each latent's residual standard deviation: `noise` if continuous, or else 1."""
        return self.spread(noise, self.continuous, 1.0)

    def deviations(self, params: Params) -> np.ndarray:
        """Return the latents' within-class standard deviations, as (..., class, latent)."""
        noise = self.error_scales(params["noise"])
        return np.sqrt(noise[..., None, :] ** 2 + (params["loadings"] ** 2).sum(-1))

    @property
    def choices_by_size(self) -> dict[int, np.ndarray]:
        """Return, by number of levels, the (item, latent) positions of nominal items' latents."""
        sizes = self.sizes[self.choices]
        return {
            size: self.choices[sizes == size].reshape(-1, size - 1) for size in np.unique(sizes)
        }
