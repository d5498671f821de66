"""Tuning for MLTA and LTA.

The optimiser's parameters are angles. One gives an item's marginal probability in a class, which
hardly depends on its slopes. The others give its correlations with the traits, and reach
`SLOPE_LIMIT` at a right angle. A further one gives a 3PL item's chance of guessing.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from latentzoo.backend import linalg
from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.inference.tuning import rotation
from latentzoo.inference.tuning.base import is_certain, squared_distances
from latentzoo.inference.tuning.rows import LogisticTuning, Statistics
from latentzoo.inference.tuning.transforms import (
    PROBIT_SCALE,
    from_angles,
    latent_deviations,
    simplex,
    to_angles,
)

SLOPE_LIMIT = 10.0
"""The greatest length of an item's vector of slopes under maximum likelihood."""

_TIED_AXES = {"free": (), "shared": (0,), "rasch": (0, 1)}
_PROBIT_LIMIT = SLOPE_LIMIT / PROBIT_SCALE


@dataclass(frozen=True)
class MLTATuning(LogisticTuning):
    @classmethod
    def suits(cls, program: SizedModel) -> bool:
        layout = program.layout
        others = set(layout.item_models) - {"2pl", "3pl"}
        return not (others or layout.item_table or "correlations" in program.dims)

    def coordinates(self, params: Params, floor: float) -> Params:
        parts = super().coordinates(params, floor)
        if "guessing" in params:
            parts["guessing"] = np.arcsin(np.sqrt(np.clip(params["guessing"], floor, 1 - floor)))
        return parts | {
            "intercepts": np.arcsin(np.sqrt(np.clip(_marginals(params)[0], floor, 1 - floor))),
            "slopes": to_angles(params["slopes"] / PROBIT_SCALE, _PROBIT_LIMIT, floor),
        }

    def parameters(self, parts: Params) -> Params:
        xp = parts["slopes"].__array_namespace__()
        slopes, stretch = from_angles(parts["slopes"], _PROBIT_LIMIT)
        probs = xp.sin(parts["intercepts"]) ** 2
        params = super().parameters(parts)
        if "guessing" in parts:
            params["guessing"] = (1 - TINY) * xp.sin(parts["guessing"]) ** 2
        return params | {
            "intercepts": xp.log((probs + TINY) / (1 - probs + TINY)) * stretch,
            "slopes": PROBIT_SCALE * slopes,
        }

    def rough_information(self, parts: Params) -> Params:
        weights, probs = simplex(parts["weights"])[:, None], jnp.sin(parts["intercepts"]) ** 2
        of_slopes = self._pool(weights * (probs * (1 - probs) + 0.005) * PROBIT_SCALE**2)
        own = {"intercepts": 4 * weights, "slopes": of_slopes[..., None], "guessing": 2.0}
        return super().rough_information(parts) | own

    def at_limit(self, params: Params) -> Params:
        steep = np.linalg.norm(params["slopes"], axis=-1, keepdims=True) > 0.99 * SLOPE_LIMIT
        flags = {"intercepts": is_certain(_marginals(params)[0]), "slopes": steep}
        return flags | {name: is_certain(params[name]) for name in params.keys() & {"guessing"}}

    def warnings(self, params: Params) -> list[str]:
        flags = self.program.expanded(self.at_limit(params))["slopes"]
        steep = self.item_names(np.flatnonzero(flags.any((0, 2))))
        return [steep_slopes_warning(steep)] if steep else []

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        def profile(these: Params) -> tuple[np.ndarray, np.ndarray]:
            probs, loadings = _marginals(these)
            return np.arcsin(np.sqrt(probs)), loadings * np.sqrt(probs * (1 - probs))[..., None]

        (angles, spread), (target_angles, target_spread) = profile(params), profile(reference)
        apart = squared_distances(angles, target_angles)
        if self.program.model.slopes != "free" or not self.program.n_traits:
            return apart
        return apart + rotation.distance(spread[..., None, :, :, :], target_spread[:, None])

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        slopes = PROBIT_SCALE * axes + 0.3 * rng.standard_normal((len(shares), *axes.shape))
        if self.program.model.slopes == "rasch":
            slopes = np.ones_like(slopes)
        slopes = slopes[tuple(map(slice, self.shapes["slopes"]))]
        probs = shares[:, self.program.layout.others]
        guessed = np.flatnonzero(np.array(self.program.layout.item_models, str) == "3pl")
        guessing = probs.min(0)[guessed] * rng.uniform(0.05, 0.7, len(guessed))
        probs[:, guessed] = (probs[:, guessed] - guessing) / (1 - guessing)
        intercepts = np.log(probs / (1 - probs)) * _stretch(slopes)
        return {"intercepts": intercepts, "slopes": slopes, "guessing": guessing}

    def shares(self, params: Params) -> np.ndarray:
        return self.program.layout.probabilities(params["intercepts"] / _stretch(params["slopes"]))

    def em_rates(self, params: Params) -> Params:
        # An intercept's rate is its true curvature over the bound's, and is small at the extremes.
        squares = params["intercepts"] ** 2
        xi = np.sqrt(squares + (params["slopes"] ** 2).sum(-1) + 1e-9)
        rates = 1 - squares / xi**2 * (1 - xi / np.sinh(np.minimum(xi, 30)))
        return {"intercepts": np.where(xi < 22, rates, 1)}

    def maximize_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, None]:
        # Eliminating the intercepts leaves a quadratic in the slopes, which is summed over those
        # that are shared. The ridge only matters in a class that has emptied.
        ridge = 1e-12 * np.eye(self.program.n_traits + 1)
        linear, quadratic = statistics.linear, 2 * statistics.quadratic + ridge
        constant, cross = quadratic[..., :1, 0], quadratic[..., 1:, 0]
        means = cross / constant
        matrices = self._pool(quadratic[..., 1:, 1:] - means[..., None] * cross[..., None, :])
        targets = self._pool(linear[..., 1:] - means * linear[..., :1])
        inverses, _ = linalg.invert(jnp.moveaxis(matrices, 1, -1))
        slopes = linalg.apply(inverses, targets.mT).mT
        intercepts = linear[..., 0] / constant[..., 0] - (means * slopes).sum(-1)
        return {"intercepts": intercepts, "slopes": slopes}, None

    def _pool(self, values: AnyArray) -> AnyArray:
        """Sum a (class, item, ...) array over the classes or items that share their slopes."""
        return values.sum(_TIED_AXES[self.program.model.slopes], keepdims=True)


def steep_slopes_warning(items: list) -> str:
    return (
        f"The slopes of {listing(items)} reached the limit of {SLOPE_LIMIT:g}: the traits decide "
        "these answers almost without error, as when one item implies another or a class is small. "
        "Read them as 'very steep', or use method='map' or 'hmc', whose prior keeps them finite."
    )


def _stretch(slopes: np.ndarray) -> np.ndarray:
    """Return about how many times an intercept exceeds the log odds averaged over the traits."""
    return latent_deviations(slopes / PROBIT_SCALE)


def _marginals(params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Return approximate item probabilities by class, and items' correlations with the traits."""
    stretch = _stretch(params["slopes"])
    probs = np.exp(-np.logaddexp(0, -params["intercepts"] / stretch))
    return probs, params["slopes"] / (PROBIT_SCALE * stretch[..., None])
