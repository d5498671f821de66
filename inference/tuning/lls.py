"""Tuning for LLS, which starts from the method of moments and optimises square roots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latentzoo.backend.coding import TINY, Params
from latentzoo.inference.moments import basis
from latentzoo.inference.moments.clustering import spread_rows
from latentzoo.inference.moments.moments import Moments
from latentzoo.inference.tuning.base import is_certain, squared_distances
from latentzoo.inference.tuning.rows import FamilyTuning
from latentzoo.inference.tuning.transforms import level_probs, simplex

CONCENTRATION_LIMITS = (1e-3, 1e3)


@dataclass(frozen=True)
class LLSTuning(FamilyTuning):
    def coordinates(self, params: Params, floor: float) -> Params:
        low, high = CONCENTRATION_LIMITS
        above = np.clip(params["concentration"], low + floor, 0.999 * high) - low
        return super().coordinates(params, floor) | {
            "basis": np.sqrt(np.maximum(params["basis"], floor)),
            "concentration": np.sqrt(above / (1 - above / (high - low))),
        }

    def parameters(self, parts: Params) -> Params:
        (low, high), square = CONCENTRATION_LIMITS, parts["concentration"] ** 2
        concentration = low + square / (1 + square / (high - low))
        return super().parameters(parts) | {
            "basis": level_probs(self.program.layout, parts["basis"]),
            "concentration": concentration if self.program.n_classes > 1 else 0 * square + 1,
        }

    def rough_information(self, parts: Params) -> Params:
        totals = self.program.layout.item_totals(parts["basis"] ** 2 + TINY)
        return super().rough_information(parts) | {
            "basis": 4 * simplex(parts["weights"])[:, None] / totals,
            "concentration": self.program.n_classes / (parts["concentration"] ** 2 + 0.05),
        }

    def at_limit(self, params: Params) -> Params:
        (low, high), value = CONCENTRATION_LIMITS, params["concentration"]
        held = np.array(not 1.1 * low < value < 0.9 * high)
        return {"basis": is_certain(params["basis"]), "concentration": held}

    def warnings(self, params: Params) -> list[str]:
        if not self.at_limit(params)["concentration"]:
            return []
        low = params["concentration"] < 1
        meaning = "every row is of one type" if low else "all rows are alike"
        return [
            f"The concentration reached its limit, where {meaning}. Standard errors take that as "
            "known and are too small; method='hmc' allows for it."
        ]

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        return squared_distances(np.sqrt(params["basis"]), np.sqrt(reference["basis"]))


class MomentStarts:
    """Starts for LLS: first the moment estimate, then other choices of pure types in its plane."""

    can_move = False

    def __init__(self, moments: Moments, rng: Callable[..., np.random.Generator]) -> None:
        self._moments, self._rng = moments, rng

    def fresh(self, index: int) -> Params:
        moments, rng = self._moments, self._rng(1, index)
        plane, cloud = moments.plane, moments.cloud
        params = moments.params(moments.types(rng))
        if index and plane.n_types > 1:
            picks = spread_rows(rng, cloud, moments.sample.weights, plane.n_types)
            types = cloud[picks] + 0.1 * rng.standard_normal((plane.n_types, cloud.shape[1]))
            params["basis"] = np.clip(plane.at(basis.to_boundary(plane, types)), 0, 1)
            params["weights"] = np.full(plane.n_types, 1 / plane.n_types)
        # Move the start off the boundary, which an optimiser would be slow to leave.
        weights = np.maximum(params["weights"], 0.2 / plane.n_types)
        return {
            "weights": weights / weights.sum(),
            "concentration": np.clip(params["concentration"], 0.3, 50),
            "basis": 0.98 * params["basis"] + 0.02 * plane.centre,
        }

    def moved(self, index: int, solution: Params) -> Params:
        return self.fresh(index)
