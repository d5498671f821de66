"""Families' additions to the generic tuning, and starts that are borrowed from a simpler model."""

from collections.abc import Callable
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

_CURVE_LIMIT = 8.0  # of a binary outcome's standardised coefficients; about 15 in log odds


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
class ChainTuning(LimitedSlopes):
    @classmethod
    def relative(cls, program: SizedModel) -> Tuning | None:
        """Return the tuning of an LCA that takes all the waves as independent rows."""
        apart: dict[str, Any] = {"n_situations": None, "in_waves": False}
        layout = replace(program.layout, n_covariates=(), **apart)
        return LCATuning(SizedModel(layout, program.model._within)) if program.is_vetted else None


@dataclass(frozen=True)
class GrowthTuning(Tuning):
    """A tuning that limits the curves of categorical outcomes, whose estimates may be infinite."""

    def penalty(self, params: Params) -> Array | float:
        return 25 * (jnp.maximum(self._steepness(params) - 1, 0) ** 2).sum()

    def _steepness(self, params: Params) -> Any:
        """Return the coefficients' squared means and variances at the mean time, over the limit."""
        layout, model = self.program.layout, self.program.model
        if layout.is_measured.all():
            return np.zeros(1)
        limits = np.where(layout.is_measured, np.inf, _CURVE_LIMIT * (np.array(layout.sizes) - 1))
        limits = limits.repeat(model.degree + 1)
        centred = model._from_centred(replace(layout, time_centre=-layout.time_centre), params)
        variances = centred.get("covariances", np.diag(0 / limits)).diagonal(0, -2, -1)
        squares = centred["means"] ** 2, variances
        return jnp.vstack([part.reshape(-1, len(limits)) for part in squares]) / limits**2

    def is_spurious(self, params: Params, n_units: float) -> bool:
        """Return whether the noise variance has collapsed. It may validly be 0 at as many times as
        the random effects have dimensions, since they can take its place there."""
        noise, least = params.get("noise_variances", np.ones(1)), LEAST_DEVIATION**2
        dims = self.program.dims.get("noise_variances", ())
        if "time" not in dims or "covariances" not in params:
            return bool(noise.min() < least)
        rank = (np.linalg.eigvalsh(params["covariances"]) > least).sum(-1).min()
        n_collapsed = (noise < least).sum(tuple(range(dims.index("time"), len(dims))))
        return bool(noise.min() < least**1.5 or (n_collapsed > rank).any())

    def warnings(self, params: Params) -> list[str]:
        notes = []
        if np.min(params.get("noise_variances", 1)) < 1e-4:
            notes.append(
                "Some noise variance is as good as 0, so the random effects alone account for the "
                "outcome at that time. Fit fewer classes, or a simpler noise=."
            )
        if self._steepness(params).max() > 0.99:
            notes.append(
                "Some curve of a categorical outcome is as good as a step or a constant, so its "
                "coefficients are held at a limit. Fit fewer classes, or use method='map' or 'hmc'."
            )
        return notes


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


@dataclass(frozen=True)
class ChainStarts(BorrowedStarts):
    """Starts for latent transitions with classes or traits. Those are drawn at random, since no
    gradient leads away from equal classes or from slopes of 0."""

    rng: Callable[..., np.random.Generator]

    def fresh(self, index: int) -> Params:
        return self._drawn(self.source.fresh(index), self.rng(20, index))

    def moved(self, index: int, solution: Params) -> Params:
        program = self.tuning.program
        pooled = program.pooled(solution) | {"weights": program.shares(solution, "state")}
        states = {name: pooled[name] for name in self.relative.program.names}
        states = states if index % 2 else self.source.moved(index // 2, states)
        return self._drawn(states, self.rng(21, index))

    def _drawn(self, states: Params, rng: np.random.Generator) -> Params:
        """Complete the parameters of the `states` with chains that are more or less persistent."""
        program, shares = self.tuning.program.base, states["weights"]
        *outer, size, _ = program.full_shape("transitions")
        staying = rng.uniform(0, 0.9, (*outer[:1], 1, 1, *[1] * len(outer[1:])))
        moves = rng.dirichlet(np.full(size, 3), (*outer, size))
        drawn = {"transitions": staying * np.eye(size) + (1 - staying) * moves}
        if "state_probs" in program.names:
            drawn["weights"] = np.full(program.n_classes, 1 / program.n_classes)
            drawn["state_probs"] = rng.dirichlet(1 + 10 * shares, program.n_classes)
        if "slopes" in program.names:
            drawn["slopes"] = rng.normal(rng.uniform(0, 0.7), 0.3, program.full_shape("slopes"))
        return self._completed(states | drawn)
