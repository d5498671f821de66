"""The optimiser's coordinates for MCLT.

They describe the traits in working axes, in which their second moments start as the identity. An
item's slopes are then angles that reach `LOGIT_LIMIT` at a right angle. The covariances there are
common @ contrasts @ common.T, so a direction in which every class collapses is an ordinary zero of
`common`. The parameters are given in the axes of the contrasts.
"""

from dataclasses import dataclass
from math import prod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.models import steepness
from latentzoo.models.coding import AnyArray
from latentzoo.models.contrasts import Contrasts, transformed
from latentzoo.models.family import Params, simplex
from latentzoo.models.logistic import PROBIT_SCALE
from latentzoo.models.mclt_axes import in_basis
from latentzoo.models.mclt_limits import (
    LOGIT_LIMIT,
    VARIANCE_FLOOR,
    block_unit,
    joint_slopes,
    second_moments,
    split_slopes,
)

_PROBIT_LIMIT = LOGIT_LIMIT / PROBIT_SCALE
_ITEM_VARIANCE = 0.15  # a typical p (1 - p)


@dataclass(frozen=True)
class Chart:
    contrasts: Contrasts
    n_items: int
    n_blocks: int

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        classes, traits = self.contrasts.n_classes, self.contrasts.n_traits
        shapes = self.contrasts.shapes | {
            "roots": (classes,),
            "angles": (self.n_items, traits + bool(self.n_blocks)),
            "means": (classes, traits),
            "common": (traits, traits),
        }
        return shapes | dict.fromkeys(("block_means", "block_roots"), (self.n_blocks,))

    def parts(self, free: AnyArray) -> Params:
        parts = {}
        for name, shape in self._shapes.items():
            parts[name], free = free[: prod(shape)].reshape(shape), free[prod(shape) :]
        return parts

    def to_free(self, params: Params, floor: float) -> np.ndarray:
        params = in_basis(params, self.contrasts.common_part(params["covariances"]))
        parts = self.contrasts.of(params["covariances"])
        n_traits = self.contrasts.n_traits
        parts["common"] = np.linalg.inv(
            np.linalg.cholesky(second_moments(params))[:n_traits, :n_traits]
        )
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
        parts |= {"roots": np.sqrt(np.maximum(params["weights"], floor)), "means": working["means"]}
        return np.concatenate([parts[name] for name in self._shapes], axis=None)

    def from_free(self, free: AnyArray) -> Params:
        xp, parts = free.__array_namespace__(), self.parts(free)
        contrasts = self.contrasts.covariances(parts, xp)
        working = self._working(parts, contrasts)
        return working | {
            "slopes": working["slopes"] @ parts["common"],
            "means": working["means"] @ xp.linalg.inv(parts["common"]).T,
            "covariances": contrasts,
        }

    def information(self, free: Array) -> Array:
        parts = self.parts(free)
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
            "roots": 4 / (parts["roots"] @ parts["roots"]),
            "angles": jnp.array(0.5),
            "means": weights[:, None] * precisions,
            "common": weights @ precisions,
            "block_means": of_blocks,
            "block_roots": of_blocks,
        }
        for name, shape in self.contrasts.shapes.items():
            each[name] = 0.2 * (weights if shape[0] > 1 else jnp.ones(1))
        return jnp.concatenate(
            [jnp.broadcast_to(each[name].T, shape[::-1]).T for name, shape in self._shapes.items()],
            axis=None,
        )

    def _working(self, parts: Params, contrasts: AnyArray) -> Params:
        xp = contrasts.__array_namespace__()
        params = self._block_effects(parts) | {
            "weights": simplex(parts["roots"]),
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
