"""Families' additions to the generic tuning, and starts that are borrowed from a simpler model."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.inference.tuning.base import LEAST_DEVIATION, Tuning
from latentzoo.inference.tuning.lca import LCATuning
from latentzoo.inference.tuning.mfamd import MFAMDTuning, steep_loadings_warning
from latentzoo.inference.tuning.mlta import SLOPE_LIMIT, steep_slopes_warning
from latentzoo.inference.tuning.pilot import Pilot


@dataclass(frozen=True)
class LimitedSlopes(Tuning):
    """A tuning that limits logit slopes, whose estimates may be infinite. A penalty holds each
    item's slopes to the same length as in the family's own tuning, so that models stay nested."""

    def penalty(self, params: Params) -> Array | float:
        excesses = (jnp.maximum(ratio - 1, 0) for ratio in self._steepness(params).values())
        return sum(25 * (excess**2).sum() for excess in excesses)

    def at_limit(self, params: Params) -> Params:
        steepness = self._steepness(params).items()
        steep = {n: np.broadcast_to(ratio > 0.99, params[n].shape) for n, ratio in steepness}
        return super().at_limit(params) | steep

    def warnings(self, params: Params) -> list[str]:
        flags, program, steep = self.at_limit(params), self.program, []
        for name, flagged in program.expanded({n: flags[n] for n in self._limits(params)}).items():
            places = np.unique(np.nonzero(flagged)[-2])
            steep += [program.labels[program.dims[name][-2]][place] for place in places]
        return ([self._warning(steep)] if steep else []) + super().warnings(params)

    def _limits(self, params: Params) -> dict[str, Any]:
        return {name: SLOPE_LIMIT for name in ("slopes", "level_slopes") if name in params}

    def _warning(self, items: list) -> str:
        return steep_slopes_warning(items)

    def _steepness(self, params: Params) -> Params:
        """Return the squared length of each item's free slopes, divided by the squared limit."""
        return {
            name: (self.program.is_free(name) * (params[name] / limit) ** 2).sum(-1, keepdims=True)
            for name, limit in self._limits(params).items()
        }


@dataclass(frozen=True)
class LimitedLoadings(LimitedSlopes):
    """A tuning that limits MFAMD's loadings, relative to the noise for a continuous item."""

    def _limits(self, params: Params) -> dict[str, Any]:
        mfamd, noise = MFAMDTuning(self.program), params["noise"]
        noise = noise.min(0) if noise.ndim > 1 else noise  # the least over the groups
        return {"loadings": (mfamd.limits * mfamd.latents.error_scales(noise))[:, None]}

    def _warning(self, items: list) -> str:
        return steep_loadings_warning(items)


@dataclass(frozen=True)
class ChainTuning(Tuning):
    @classmethod
    def relative(cls, program: SizedModel) -> Tuning:
        """Return the tuning of an LCA that takes all the waves as independent rows."""
        apart: dict[str, Any] = {"n_situations": None, "in_waves": False}
        layout = replace(program.layout, n_covariates=(), **apart)
        return LCATuning(SizedModel(layout, program.model._within))


@dataclass(frozen=True)
class GrowthTuning(Tuning):
    def is_spurious(self, params: Params, n_units: float) -> bool:
        """Return whether the noise variance has collapsed. It may validly be 0 at as many times as
        the random effects have dimensions, since they can take its place there."""
        noise, least = params["noise_variances"], LEAST_DEVIATION**2
        if "time" not in self.program.dims["noise_variances"] or "covariances" not in params:
            return bool(noise.min() < least)
        ranks = (np.linalg.eigvalsh(params["covariances"]) > least).sum(-1)
        return bool(noise.min() < least**1.5 or ((noise < least).sum(-1) > ranks.min()).any())

    def warnings(self, params: Params) -> list[str]:
        note = (
            "Some noise variance is as good as 0, so the random effects alone account for the "
            "outcome at that time. Fit fewer classes, or a simpler noise=."
        )
        return [note] if params["noise_variances"].min() < 1e-4 else []


@dataclass(frozen=True)
class BorrowedStarts:
    """A `StartSource` that adapts the starts of a `relative`, a tuned model whose parameters have
    the same names, to the constraints. The `pilot` gives the other parameters, and some starts."""

    tuning: Tuning
    relative: Tuning
    source: Any
    pilot: Pilot

    @property
    def can_move(self) -> bool:
        return self.pilot.can_move

    def fresh(self, index: int) -> Params:
        if index % 4 == 3:
            return self.pilot.fresh(index)
        return self._completed(self.source.fresh(index))

    def moved(self, index: int, solution: Params) -> Params:
        if index % 2:
            return self.pilot.moved(index // 2, solution)
        pooled = self.tuning.program.pooled(solution)
        moved = self.source.moved(index // 2, {n: pooled[n] for n in self.relative.program.names})
        return self._completed(moved)

    def _completed(self, params: Params) -> Params:
        """Return the relative's `params`, with the pilot's values for missing or invalid ones."""
        rest = self.pilot.centre
        borrowed = {
            name: np.broadcast_to(values, rest[name].shape) for name, values in params.items()
        }
        found = self.tuning.to_free(rest | borrowed, 1e-3)
        return self.tuning.from_free(np.where(np.isfinite(found), found, self.tuning.to_free(rest)))
