"""The optimiser's coordinates for MCLT.

They describe the traits in working axes, in which their second moments start as the identity. An
item's slopes are then angles that reach `LOGIT_LIMIT` at a right angle. The covariances there are
common @ contrasts @ common.T, so a direction in which every class collapses is an ordinary zero of
`common`. The parameters are given in the axes of the contrasts.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.inference.tuning import angles as steepness
from latentzoo.inference.tuning.base import simplex
from latentzoo.inference.tuning.canonical_axes import block_unit
from latentzoo.inference.tuning.mclt_limits import (
    LOGIT_LIMIT,
    VARIANCE_FLOOR,
    joint_slopes,
    second_moments,
    split_slopes,
)
from latentzoo.inference.tuning.rows import PROBIT_SCALE, FamilyTuning
from latentzoo.models.contrasts import Contrasts, in_basis, transformed

_PROBIT_LIMIT = LOGIT_LIMIT / PROBIT_SCALE
_ITEM_VARIANCE = 0.15  # a typical p (1 - p)


@dataclass(frozen=True)
class MCLTCoordinates(FamilyTuning):
    @property
    def contrasts(self) -> Contrasts:
        return self.program.model._contrasts

    @property
    def n_blocks(self) -> int:
        return self.program.layout.n_blocks

    @property
    def shapes(self) -> Shapes:
        classes, traits = self.contrasts.n_classes, self.contrasts.n_traits
        shapes: Shapes = {
            "angles": (self.program.layout.n_logits, traits + bool(self.n_blocks)),
            "means": (classes, traits),
            "common": (traits, traits),
            "block_means": (self.n_blocks,),
            "block_roots": (self.n_blocks,),
        }
        return super().shapes | self.contrasts.shapes | shapes

    def coordinates(self, params: Params, floor: float) -> Params:
        params = in_basis(params, self.contrasts.common_part(params["covariances"]))
        parts = self.contrasts.of(params["covariances"])
        n_traits = self.contrasts.n_traits
        factor = np.linalg.cholesky(second_moments(params))
        parts["common"] = np.linalg.inv(factor[:n_traits, :n_traits])
        working = in_basis(params, np.linalg.inv(parts["common"]))
        parts["block_means"] = parts["block_roots"] = np.zeros(0)
        if self.n_blocks:
            scale = np.sqrt(second_moments(params)[-1, -1])
            least = VARIANCE_FLOOR / block_unit(params["block_slopes"]) ** 2
            excess = np.maximum(params["block_variances"] - least, floor * least)
            parts["block_means"] = params["block_means"] / scale
            parts["block_roots"] = np.sqrt(excess) / scale
            working |= self._block_effects(parts) | {"block_slopes": params["block_slopes"] * scale}
        white = joint_slopes(working) @ np.linalg.cholesky(second_moments(working))
        parts["angles"] = steepness.to_angles(white / PROBIT_SCALE, _PROBIT_LIMIT, floor)
        return parts | super().coordinates(params, floor) | {"means": working["means"]}

    def sites(self, parts: Params) -> dict[str, Any]:
        params = self.parameters(parts)
        values = parts | params | self.program.on_classes.sample_sites(params)
        if self.n_blocks:
            values["block_deviations"] = params["block_variances"] ** 0.5
        return {name: values[name] for name in self.program.sample_sites}

    def parameters(self, parts: Params) -> Params:
        xp = parts["means"].__array_namespace__()
        contrasts = self.contrasts.covariances(parts, xp)
        working = self._working(parts, contrasts)
        own = {
            "slopes": working["slopes"] @ parts["common"],
            "means": working["means"] @ xp.linalg.inv(parts["common"]).T,
            "covariances": contrasts,
        }
        return working | super().parameters(parts) | own

    def rough_information(self, parts: Params) -> Params:
        working = self._working(parts, self.contrasts.covariances(parts, jnp))
        weights, slopes = working["weights"], working["slopes"]
        # A row measures its traits with an error, which adds to their own covariance.
        error = jnp.linalg.inv(_ITEM_VARIANCE * slopes.T @ slopes + 0.1 * np.eye(slopes.shape[1]))
        precisions = jnp.linalg.diagonal(jnp.linalg.inv(working["covariances"] + error))
        of_blocks = jnp.zeros(0)
        if self.n_blocks:
            noise = 1 / (_ITEM_VARIANCE * (working["block_slopes"] ** 2).sum() + 0.1)
            of_blocks = 1 / (self.n_blocks * (working["block_variances"] + noise))
        each = {
            "angles": 0.5,
            "means": weights[:, None] * precisions,
            "common": (weights @ precisions)[:, None],
            "block_means": of_blocks,
            "block_roots": of_blocks,
        }
        for name, shape in self.contrasts.shapes.items():
            shares = weights if shape[0] > 1 else jnp.ones(1)
            each[name] = 0.2 * shares.reshape(-1, *[1] * (len(shape) - 1))
        return super().rough_information(parts) | each

    def _working(self, parts: Params, contrasts: AnyArray) -> Params:
        xp = contrasts.__array_namespace__()
        params = self._block_effects(parts) | {
            "weights": simplex(parts["weights"]),
            "means": parts["means"],
            "covariances": transformed(contrasts, parts["common"]),
        }
        white = PROBIT_SCALE * steepness.from_angles(parts["angles"], _PROBIT_LIMIT)[0]
        slopes = white @ xp.linalg.inv(xp.linalg.cholesky(second_moments(params)))
        params |= split_slopes(slopes, self.contrasts.n_traits)
        if self.n_blocks:
            least = VARIANCE_FLOOR / block_unit(params["block_slopes"]) ** 2
            params["block_variances"] = params["block_variances"] + least
        return params

    def _block_effects(self, parts: Params) -> Params:
        if not self.n_blocks:
            return {}
        return {"block_means": parts["block_means"], "block_variances": parts["block_roots"] ** 2}
