"""Tuning for MCLT.

The fitters work in whichever axes suit them, under the least constrained structure that is the same
model. The axes in which the covariances have the named structure are found afterwards.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.special import expit, logit

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.inference.tuning import mclt_em, mclt_limits, structure_step
from latentzoo.inference.tuning.base import squared_distances
from latentzoo.inference.tuning.mclt_coordinates import MCLTCoordinates
from latentzoo.inference.tuning.mclt_limits import LOGIT_LIMIT, VARIANCE_FLOOR, logit_variances
from latentzoo.inference.tuning.rows import PROBIT_SCALE, LogisticTuning, Statistics


@dataclass(frozen=True)
class MCLTTuning(MCLTCoordinates, LogisticTuning):
    @classmethod
    def suits(cls, program: SizedModel) -> bool:
        return not program.layout.item_models

    # Variational EM.

    @property
    def constraints(self) -> np.ndarray:
        return structure_step.encode(self.contrasts.structure)

    def maximize_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Array]:
        return mclt_em.maximize(params, statistics, constraints)

    def em_rates(self, params: Params) -> Params:
        return mclt_em.rates(params)

    def unbounded(self, params: Params) -> Params:
        xp = params["means"].__array_namespace__()
        diagonal = np.eye(self.contrasts.n_traits, dtype=bool)
        factors = xp.linalg.cholesky(params["covariances"])
        logs = {"covariances": xp.where(diagonal, xp.log(xp.where(diagonal, factors, 1)), factors)}
        if self.n_blocks:
            logs["block_variances"] = xp.log(params["block_variances"])
        return params | logs

    def bounded(self, values: Params) -> Params:
        xp = values["means"].__array_namespace__()
        diagonal = np.eye(self.contrasts.n_traits, dtype=bool)
        logged = values["covariances"]
        factors = xp.where(diagonal, xp.exp(logged * diagonal), logged)
        variances = {"covariances": factors @ factors.mT}
        if self.n_blocks:
            variances["block_variances"] = xp.exp(values["block_variances"])
        return values | variances

    # Starts, and limits.

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """Start from the leading directions of the classes' logits, and random ones for further
        traits."""
        logits = 1.2 * logit(shares[:, self.program.layout.others])
        slopes = PROBIT_SCALE * axes + 0.3 * rng.standard_normal(axes.shape)
        directions = np.linalg.svd(logits, full_matrices=False).Vh[: self.contrasts.n_traits].T
        leading = slice(self.contrasts.n_traits - directions.shape[1], self.contrasts.n_traits)
        slopes[:, leading] = 0.5 * np.sqrt(len(slopes)) * directions + 0.1 * slopes[:, leading]
        values = {
            name: (1 if name == "orientations" else 0.2) * rng.standard_normal(shape)
            for name, shape in self.contrasts.shapes.items()
        }
        params = mclt_limits.split_slopes(slopes, self.contrasts.n_traits)
        if count := self.n_blocks:
            params["block_means"] = 0.5 * rng.standard_normal(count)
            params["block_variances"] = np.exp(0.2 * rng.standard_normal(count))
        return params | {
            "means": np.linalg.lstsq(params["slopes"], logits.T)[0].T,
            "covariances": self.contrasts.covariances(values, np),
        }

    def replace_classes(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        """Replace some classes. All share their slopes, so new ones are placed in the solution's
        traits."""
        if redrawn.all():
            return replacement
        placed = np.linalg.lstsq(solution["slopes"], _median_logits(replacement).T)[0].T
        typical = solution["covariances"][solution["weights"].argmax()]
        effects = {name: solution[name] for name in self.program.on_classes.dims}
        parts = {
            "means": np.where(redrawn[:, None], placed, solution["means"]),
            "covariances": np.where(redrawn[:, None, None], typical, solution["covariances"]),
        }
        return solution | super().replace_classes(effects, replacement, redrawn) | parts

    def shares(self, params: Params) -> np.ndarray:
        return self.program.layout.probabilities(_median_logits(params) / _stretch(params))

    def penalty(self, params: Params) -> Array:
        return mclt_limits.penalty(params)

    def at_limit(self, params: Params) -> Params:
        flags = mclt_limits.reached(params)
        flags["block_slopes"] = flags["slopes"]
        names = flags.keys() & params.keys()
        return {name: np.broadcast_to(flags[name], params[name].shape[::-1]).T for name in names}

    def warnings(self, params: Params) -> list[str]:
        flags, notes = mclt_limits.reached(params), super().warnings(params)
        if collapsed := list(compress(self.program.labels["class"], flags["covariances"])):
            notes.append(
                f"The covariance of class {listing(collapsed)} collapsed in some direction, and is "
                f"held at the floor of {VARIANCE_FLOOR:g}. Its rows do not vary that way, as when "
                "a trait only stands in for the items' intercepts or there are too many traits."
            )
        if len(steep := self.program.layout.varying[flags["slopes"]]):
            notes.append(
                f"The logits of {listing(self.item_names(steep))} reached the limit of "
                f"{LOGIT_LIMIT:g}: the traits decide these answers almost without error. Read the "
                "slopes as 'very steep', or use method='map' or 'hmc' to keep them finite."
            )
        if self.n_blocks and (limited := flags["block_means"] | flags["block_variances"]).any():
            held = [self.program.layout.blocks[block] for block in np.flatnonzero(limited)]
            notes.append(
                f"The effect of block {listing(held)} is held at a "
                f"limit, most often its variance at the floor of {VARIANCE_FLOOR:g}. That is "
                "common in small blocks, whose rows need no more than one effect for all."
            )
        return notes

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        def profile(these: Params) -> np.ndarray:
            stretch = _stretch(these)
            probs = expit(_median_logits(these) / stretch)
            spreads = np.sqrt((1 - stretch**-2) * probs * (1 - probs))
            return np.concatenate([np.arcsin(np.sqrt(probs)), spreads], axis=-1)

        return squared_distances(profile(params), profile(reference))


def _median_logits(params: Params) -> np.ndarray:
    return params["means"] @ params["slopes"].mT


def _stretch(params: Params) -> np.ndarray:
    """Return about how many times a median logit exceeds the log odds averaged over the traits."""
    return np.sqrt(1 + logit_variances(params) / PROBIT_SCALE**2)
