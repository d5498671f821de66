"""The optimiser's coordinates for MFAMD, and starts in them.

They describe the answers rather than the latent responses, so that each hardly depends on the
others: a mean is in units of its latent's deviation, loadings are angles, an ordinal item's
thresholds follow from the roots of its overall shares, and a continuous item's noise from its
deviation within classes. Shifting an ordinal item's means and shares together changes nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from scipy.special import ndtr, ndtri

from latentzoo.models import steepness
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import TINY, Params, simplex
from latentzoo.models.latents import Latents
from latentzoo.models.mixed import BAND_EDGES, BAND_MIDDLES

LOADING_LIMIT = 6.0
"""The greatest length of a categorical latent's loadings under maximum likelihood."""

CONTINUOUS_LIMIT = 30.0
"""The same for a continuous item, as a multiple of its noise."""

LEAST_SPREAD = 1e-3
"""The smallest deviation of a standardised continuous item within classes."""

_LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class Chart:
    latents: Latents
    n_classes: int
    n_traits: int

    @cached_property
    def limits(self) -> np.ndarray:
        return np.where(self.latents.sizes == 1, CONTINUOUS_LIMIT, LOADING_LIMIT)

    @cached_property
    def pooled(self) -> np.ndarray:
        """Which latents have thresholds or noise, and so one scale for all classes."""
        latents = self.latents
        return np.isin(np.arange(len(latents)), [*latents.graded, *latents.measured])

    def slopes(self, params: Params) -> np.ndarray:
        """The loadings in units of the noise."""
        return params["loadings"] / self.latents.error_scales(params["noise"])[:, None]

    def from_free(self, free: AnyArray) -> Params:
        xp, latents = free.__array_namespace__(), self.latents
        roots, places, angles, level_roots, log_spreads = self._blocks(free)
        weights, (slopes, stretch) = simplex(roots), steepness.from_angles(angles, self.limits)
        typical = weights @ stretch
        noise = (LEAST_SPREAD + xp.exp(log_spreads)) / typical[latents.measured]

        shares = xp.where(self._levels, level_roots**2 + _LEAST_SHARE, 0)
        below = shares.cumsum(1)[:, :-1] / shares.sum(1, keepdims=True)
        special = scipy.special if xp is np else jax.scipy.special
        overall = (typical * xp.sqrt(1 + weights @ places**2))[latents.graded, None]
        cuts = overall * special.ndtri(xp.where(self._levels[:, 1:], below, 0.5))
        latent, level = latents.thresholds
        scales = xp.where(self.pooled, xp.where(latents.sizes == 1, 1, typical), stretch)
        return {
            "weights": weights,
            "means": places * scales - latents.spread(cuts[:, 0], latents.graded, 0.0),
            "loadings": slopes * latents.error_scales(noise)[:, None],
            "thresholds": (cuts - cuts[:, :1])[latents.graded.searchsorted(latent), level - 1],
            "noise": noise,
        }

    def to_free(self, params: Params, floor: float) -> np.ndarray:
        latents, graded = self.latents, self.latents.graded
        weights, means = params["weights"], params["means"]
        angles = steepness.to_angles(self.slopes(params), self.limits, floor)
        stretch = steepness.from_angles(angles, self.limits)[1]
        typical, middle = weights @ stretch, weights @ means
        farthest = -ndtri(floor) if floor else np.inf
        places = np.where(self.pooled, means, np.clip(means / stretch, -farthest, farthest))
        places[:, graded] = ((means - middle) / typical)[:, graded]

        overall = typical * np.sqrt(1 + weights @ places**2)
        edges = (latents.edges(params["thresholds"]) - middle[:, None]) / overall[:, None]
        shares = np.diff(ndtr(edges[graded]))[self._levels]
        spreads = params["noise"] * typical[latents.measured] - LEAST_SPREAD
        blocks = [
            np.sqrt(np.maximum(weights, floor)),
            places,
            angles,
            np.sqrt(np.maximum(shares - _LEAST_SHARE, floor)),
            np.log(np.maximum(spreads, max(floor, TINY))),
        ]
        return np.concatenate(blocks, axis=None)

    def information(self, free: AnyArray) -> AnyArray:
        latents = self.latents
        roots, places, angles, level_roots, log_spreads = self._blocks(free)
        weights = simplex(roots)[:, None]
        # A close fit to the information of a probit, phi^2 / (Phi (1 - Phi)).
        told = weights * jnp.where(self.pooled, 0.8, 0.64 * jnp.exp(-0.39 * places**2) + 0.01)
        variances = latents.error_scales(LEAST_SPREAD + jnp.exp(log_spreads)) ** 2
        of_levels = 4 / jnp.where(self._levels, level_roots**2, 0).sum(1)
        blocks = [
            4 * jnp.ones_like(roots) / (roots @ roots),
            told / variances,
            jnp.broadcast_to(told[..., None], angles.shape),
            of_levels[np.nonzero(self._levels)[0]],
            jnp.full_like(log_spreads, 2),
        ]
        return jnp.concatenate(blocks, axis=None)

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        latents, coding = self.latents, self.latents.coding.coarse
        table = coding.by_item(shares, 0)[:, latents.item_of]
        overall = table.mean(0)
        # Each level's typical latent value. Its mean over a class's shares places the class.
        scores = ndtri(np.clip(overall.cumsum(1) - overall / 2, 1e-6, 1 - 1e-6))
        if latents.measured.size:
            scores[latents.measured, : len(BAND_MIDDLES)] = BAND_MIDDLES
        # A nominal item's levels divide the hazard of its first; for two levels that is exact.
        own = table[:, np.arange(len(latents)), latents.level_of]
        first = np.clip(table[..., 0], 1e-6, 1 - 1e-6)
        single = -ndtri(np.clip(first ** (own / (1 - first)), 1e-6, 1 - 1e-6))
        places = np.where(self.pooled, (table * scores).sum(-1), single)

        by_response = np.zeros((self.n_traits, len(coding.item_of)))
        by_response[:, coding.others] = axes.T
        by_level = coding.by_item(by_response, 0)[:, latents.item_of]
        chosen = np.arange(table.shape[-1]) == latents.level_of[:, None]
        slopes = (by_level * np.where(self.pooled[:, None], scores * overall**0.5, chosen)).sum(-1)
        slopes = slopes.T + 0.2 * rng.standard_normal((*places.shape, self.n_traits))
        blocks = [
            np.full(self.n_classes, self.n_classes**-0.5),
            places,
            steepness.to_angles(slopes, self.limits, 0.1),
            np.sqrt(overall[latents.graded][np.nonzero(self._levels)]),
            np.full(len(latents.measured), -0.3 * np.log(self.n_classes)),
        ]
        return self.from_free(np.concatenate(blocks, axis=None))

    def shares(self, params: Params) -> np.ndarray:
        """The inverse of `initial`, roughly."""
        latents, coding = self.latents, self.latents.coding.coarse
        noise = latents.error_scales(params["noise"])
        deviations = noise * steepness.stretch(self.slopes(params))
        edges, shares = latents.edges(params["thresholds"]), []
        for item, size in enumerate(coding.sizes):
            own = np.flatnonzero(latents.item_of == item)
            means, scales = params["means"][:, own], deviations[:, own]
            if size == 1:
                shares.append(np.ones((self.n_classes, 1)))
            elif item in latents.nominal:
                hazards = TINY - scipy.special.log_ndtr(-means / scales)
                total = hazards.sum(1, keepdims=True)
                shares += [np.exp(-total), -np.expm1(-total) * hazards / total]
            else:
                cuts = BAND_EDGES if own[0] in latents.measured else edges[own[0], 1:size]
                shares.append(np.diff(ndtr((cuts - means) / scales), prepend=0, append=1))
        return np.hstack(shares)

    @cached_property
    def _levels(self) -> np.ndarray:
        """(graded latent, level): which levels exist."""
        sizes = self.latents.sizes[self.latents.graded]
        return np.arange(sizes.max(initial=2)) < sizes[:, None]

    def _blocks(self, free: AnyArray) -> tuple[AnyArray, ...]:
        shape = (self.n_classes, len(self.latents), self.n_traits)
        ends = np.cumsum([shape[0], np.prod(shape[:2]), np.prod(shape), self._levels.sum()])
        roots, places, angles, levels, log_spreads = free.__array_namespace__().split(free, ends)
        table = levels[self._levels.cumsum().reshape(self._levels.shape) - 1]
        return roots, places.reshape(shape[:2]), angles.reshape(shape), table, log_spreads
