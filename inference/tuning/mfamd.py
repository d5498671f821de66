"""Tuning for MFAMD.

The optimiser's parameters describe the answers rather than the latent responses, so that each
hardly depends on the others. The means become `places`, in standard deviations of their latent
response, and the loadings become angles. The thresholds become square roots of the overall shares
of an item's levels, and the noise becomes the log of an item's standard deviation within classes.
Shifting an item's means and shares together changes nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from scipy.special import ndtr, ndtri

from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.data.messages import listing
from latentzoo.inference.tuning import rotation
from latentzoo.inference.tuning.base import LEAST_DEVIATION, is_certain, squared_distances
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import BAND_EDGES, BAND_MIDDLES, banded
from latentzoo.inference.tuning.transforms import from_angles, latent_deviations, simplex, to_angles
from latentzoo.models.latents import Latents

LOADING_LIMIT = 6.0
"""The greatest length of a categorical latent response's loadings under maximum likelihood."""

CONTINUOUS_LIMIT = 30.0
"""The greatest length of a continuous item's loadings, as a multiple of its noise."""

_LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class MFAMDTuning(RowTuning):
    @cached_property
    def latents(self) -> Latents:
        return Latents(self.program.layout)

    @property
    def shapes(self) -> Shapes:
        return super().shapes | {"thresholds": (int(self._levels.sum()),)}

    @cached_property
    def limits(self) -> np.ndarray:
        return np.where(self.latents.sizes == 1, CONTINUOUS_LIMIT, LOADING_LIMIT)

    @cached_property
    def pooled(self) -> np.ndarray:
        """Return which latent responses have thresholds or noise, so that classes share a scale."""
        latents = self.latents
        return np.isin(np.arange(len(latents)), [*latents.graded, *latents.continuous])

    def slopes(self, params: Params) -> np.ndarray:
        """Return the loadings divided by the standard deviation of the noise."""
        return params["loadings"] / self.latents.error_scales(params["noise"])[:, None]

    def parameters(self, parts: Params) -> Params:
        xp, latents = parts["means"].__array_namespace__(), self.latents
        weights, places = simplex(parts["weights"]), parts["means"]
        slopes, stretch = from_angles(parts["loadings"], self.limits)
        typical = weights @ stretch
        noise = (LEAST_DEVIATION + xp.exp(parts["noise"])) / typical[latents.continuous]

        shares = xp.where(self._levels, self._level_roots(parts) ** 2 + _LEAST_SHARE, 0)
        below = shares.cumsum(1)[:, :-1] / shares.sum(1, keepdims=True)
        special = scipy.special if xp is np else jax.scipy.special
        overall = (typical * xp.sqrt(1 + weights @ places**2))[latents.graded, None]
        cuts = overall * special.ndtri(xp.where(self._levels[:, 1:], below, 0.5))
        latent, level = latents.thresholds
        scales = xp.where(self.pooled, xp.where(latents.sizes == 1, 1, typical), stretch)
        return super().parameters(parts) | {
            "means": places * scales - latents.spread(cuts[:, 0], latents.graded, 0.0),
            "loadings": slopes * latents.error_scales(noise)[:, None],
            "thresholds": (cuts - cuts[:, :1])[latents.graded.searchsorted(latent), level - 1],
            "noise": noise,
        }

    def coordinates(self, params: Params, floor: float) -> Params:
        latents, graded = self.latents, self.latents.graded
        weights, means = params["weights"], params["means"]
        angles = to_angles(self.slopes(params), self.limits, floor)
        stretch = from_angles(angles, self.limits)[1]
        typical, middle = weights @ stretch, weights @ means
        farthest = -ndtri(floor) if floor else np.inf
        places = np.where(self.pooled, means, np.clip(means / stretch, -farthest, farthest))
        places[:, graded] = ((means - middle) / typical)[:, graded]

        overall = typical * np.sqrt(1 + weights @ places**2)
        edges = (latents.edges(params["thresholds"]) - middle[:, None]) / overall[:, None]
        shares = np.diff(ndtr(edges[graded]))[self._levels]
        spreads = params["noise"] * typical[latents.continuous] - LEAST_DEVIATION
        return super().coordinates(params, floor) | {
            "means": places,
            "loadings": angles,
            "thresholds": np.sqrt(np.maximum(shares - _LEAST_SHARE, floor)),
            "noise": np.log(np.maximum(spreads, max(floor, TINY))),
        }

    def rough_information(self, parts: Params) -> Params:
        latents, weights, places = self.latents, simplex(parts["weights"])[:, None], parts["means"]
        # A close fit to the information of a probit, phi^2 / (Phi (1 - Phi)).
        of_probits = weights * jnp.where(self.pooled, 0.8, 0.64 * jnp.exp(-0.39 * places**2) + 0.01)
        variances = latents.error_scales(LEAST_DEVIATION + jnp.exp(parts["noise"])) ** 2
        of_levels = 4 / jnp.where(self._levels, self._level_roots(parts) ** 2, 0).sum(1)
        return super().rough_information(parts) | {
            "means": of_probits / variances,
            "loadings": of_probits[..., None],
            "thresholds": of_levels[np.nonzero(self._levels)[0]],
            "noise": 2.0,
        }

    def at_limit(self, params: Params) -> Params:
        latents, deviations = self.latents, self.latents.deviations(params)
        length = np.linalg.norm(self.slopes(params), axis=-1, keepdims=True)
        steep = length > 0.99 * self.limits[:, None]
        # A mean is at its limit if its class lies on one side of every threshold with certainty.
        edges = latents.edges(params["thresholds"]) - params["means"][..., None]
        certain = is_certain(ndtr(edges / deviations[..., None]))
        first_unused = certain[..., 1].all(0)
        noiseless = steep.any((0, 2)) | (deviations.min(0) < 2 * LEAST_DEVIATION)
        latent, level = latents.thresholds
        return {
            "means": (certain.all(-1) | first_unused) & (latents.sizes > 1),
            "loadings": np.broadcast_to(steep, params["loadings"].shape),
            "thresholds": certain.all(0)[latent, level] | first_unused[latent],
            "noise": noiseless[latents.continuous],
        }

    def warnings(self, params: Params) -> list[str]:
        limits, latents = self.at_limit(params), self.latents
        steep = limits["loadings"].any((0, 2))
        steep[latents.continuous] |= limits["noise"]
        if not steep.any():
            return []
        items = np.unique(latents.item_of[steep])
        return [steep_loadings_warning(self.item_names(items))]

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        def profile(these: Params) -> tuple[np.ndarray, np.ndarray]:
            means, deviations = these["means"], self.latents.deviations(these)
            centred = means - (these["weights"][..., None] * means).sum(-2, keepdims=True)
            scores = means / latent_deviations(these["loadings"])
            place = np.where(self.pooled, centred / deviations, 2 * np.tanh(scores / 2))
            return 0.4 * place, 0.3 * these["loadings"] / deviations[..., None]

        (place, spread), (target_place, target_spread) = profile(params), profile(reference)
        apart = squared_distances(place, target_place)
        if self.program.n_traits == 0:
            return apart
        return apart + rotation.distance(spread[..., None, :, :, :], target_spread[:, None])

    def replace_classes(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        # An ordinal mean only has a meaning beside its own thresholds.
        graded, sizes = self.latents.graded, self.latents.sizes
        old, new = (
            self.latents.edges(these["thresholds"])[graded, sizes[graded] - 1]
            for these in (solution, replacement)
        )
        factors = 1 if redrawn.all() else self.latents.spread(old / new, graded, 1.0)
        rescaled = replacement | {"means": replacement["means"] * factors}
        return super().replace_classes(solution, rescaled, redrawn)

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        latents, coding = self.latents, banded(self.program.layout)
        table = coding.by_item(shares, 0)[:, latents.item_of]
        overall = table.mean(0)
        # Give each level a typical latent value. A class's place is the mean of those values.
        scores = ndtri(np.clip(overall.cumsum(1) - overall / 2, 1e-6, 1 - 1e-6))
        if latents.continuous.size:
            scores[latents.continuous, : len(BAND_MIDDLES)] = BAND_MIDDLES
        # A nominal item's other levels divide up -log P(first level), which is exact for two.
        of_latents = table[:, np.arange(len(latents)), latents.level_of]
        first = np.clip(table[..., 0], 1e-6, 1 - 1e-6)
        single = -ndtri(np.clip(first ** (of_latents / (1 - first)), 1e-6, 1 - 1e-6))
        places = np.where(self.pooled, (table * scores).sum(-1), single)

        by_response = np.zeros((self.program.n_traits, len(coding.item_of)))
        by_response[:, coding.others] = axes.T
        by_level = coding.by_item(by_response, 0)[:, latents.item_of]
        chosen = np.arange(table.shape[-1]) == latents.level_of[:, None]
        slopes = (by_level * np.where(self.pooled[:, None], scores * overall**0.5, chosen)).sum(-1)
        slopes = slopes.T + 0.2 * rng.standard_normal((*places.shape, self.program.n_traits))
        parts = {
            "weights": np.ones(len(places)),
            "means": places,
            "loadings": to_angles(slopes, self.limits, 0.1),
            "thresholds": np.sqrt(overall[latents.graded][np.nonzero(self._levels)]),
            "noise": np.full(len(latents.continuous), -0.3 * np.log(len(places))),
        }
        return self.parameters(self.split(np.zeros(self.n_coordinates)) | parts)

    def shares(self, params: Params) -> np.ndarray:
        latents, coding = self.latents, banded(self.program.layout)
        noise = latents.error_scales(params["noise"])
        deviations = noise * latent_deviations(self.slopes(params))
        edges, shares = latents.edges(params["thresholds"]), []
        for item, size in enumerate(coding.sizes):
            places = np.flatnonzero(latents.item_of == item)
            means, scales = params["means"][:, places], deviations[:, places]
            if size == 1:
                shares.append(np.ones((self.program.n_classes, 1)))
            elif item in latents.nominal:
                hazards = TINY - scipy.special.log_ndtr(-means / scales)
                total = hazards.sum(1, keepdims=True)
                shares += [np.exp(-total), -np.expm1(-total) * hazards / total]
            else:
                cuts = BAND_EDGES if places[0] in latents.continuous else edges[places[0], 1:size]
                shares.append(np.diff(ndtr((cuts - means) / scales), prepend=0, append=1))
        return np.hstack(shares)

    @cached_property
    def _levels(self) -> np.ndarray:
        """Return which levels exist, as (latent response with thresholds, level)."""
        sizes = self.latents.sizes[self.latents.graded]
        return np.arange(sizes.max(initial=2)) < sizes[:, None]

    def _level_roots(self, parts: Params) -> AnyArray:
        """Return the square roots of the levels' shares, as an array that `_levels` masks."""
        return parts["thresholds"][self._levels.cumsum().reshape(self._levels.shape) - 1]


def steep_loadings_warning(items: list) -> str:
    return (
        f"The loadings of {listing(items)} reached their limit, or their noise its floor: class "
        "and traits decide these answers almost without error, as when one item implies another or "
        "a class is small. Fit a smaller model, or use method='map' or 'hmc', whose priors keep "
        "the parameters finite."
    )
