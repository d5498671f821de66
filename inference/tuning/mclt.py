"""Tuning for MCLT.

The fitters use any convenient basis for the traits, under the least constrained covariance
structure that gives the same model. The basis with the named structure is found afterwards.

The optimiser uses a working basis, in which the traits' second moments start as the identity. An
item's slopes are then angles that reach `LOGIT_LIMIT` at a right angle. The covariances there are
common @ contrasts @ common.T, so a direction in which every class collapses is an ordinary zero of
`common`. The model's parameters are returned in the basis whose covariances are the contrasts.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import expit, logit

from latentzoo.backend import linalg
from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.inference.tuning import mclt_limits, structure_step
from latentzoo.inference.tuning.base import squared_distances
from latentzoo.inference.tuning.mclt_limits import (
    LOGIT_LIMIT,
    VARIANCE_FLOOR,
    block_unit,
    joint_slopes,
    logit_variances,
    second_moments,
    split_slopes,
)
from latentzoo.inference.tuning.rows import LogisticTuning, Statistics
from latentzoo.inference.tuning.transforms import PROBIT_SCALE, from_angles, to_angles
from latentzoo.models.contrasts import Contrasts, in_basis, transformed

_PROBIT_LIMIT = LOGIT_LIMIT / PROBIT_SCALE
_ITEM_VARIANCE = 0.15  # a typical p (1 - p)
_CYCLES = 5  # per M-step, for a structure with no closed form; the next M-step continues from there
_RIDGE = 1e-12  # the mass that keeps an emptied class or block where it was


@dataclass(frozen=True)
class MCLTTuning(LogisticTuning):
    @classmethod
    def suits(cls, program: SizedModel) -> bool:
        return not program.layout.item_models

    @property
    def contrasts(self) -> Contrasts:
        return self.program.model._contrasts

    @property
    def n_blocks(self) -> int:
        return self.program.layout.n_blocks

    # The optimiser's parameters.

    @property
    def shapes(self) -> Shapes:
        shapes = super().shapes
        shapes["common"] = shapes.pop("covariances")[1:]
        return shapes | self.contrasts.shapes

    def coordinates(self, params: Params, floor: float) -> Params:
        params = in_basis(params, self.contrasts.common_part(params["covariances"]))
        parts = super().coordinates(params, floor) | self.contrasts.of(params["covariances"])
        n_traits, moments = self.contrasts.n_traits, second_moments(params)
        basis = np.linalg.cholesky(moments)[:n_traits, :n_traits]
        working = in_basis(params, basis)
        if self.n_blocks:
            scale = np.sqrt(moments[-1, -1])
            least = VARIANCE_FLOOR / block_unit(params["block_slopes"]) ** 2
            excess = np.maximum(params["block_variances"] - least, floor * least)
            parts["block_means"] = working["block_means"] = params["block_means"] / scale
            parts["block_variances"] = np.sqrt(excess) / scale
            working["block_variances"] = parts["block_variances"] ** 2
            working["block_slopes"] = params["block_slopes"] * scale
        white = joint_slopes(working) @ np.linalg.cholesky(second_moments(working))
        parts |= split_slopes(to_angles(white / PROBIT_SCALE, _PROBIT_LIMIT, floor), n_traits)
        return parts | {"means": working["means"], "common": np.linalg.inv(basis)}

    def parameters(self, parts: Params) -> Params:
        xp = parts["means"].__array_namespace__()
        contrasts = self.contrasts.covariances(parts, xp)
        working = self._in_working_axes(parts, contrasts)
        return working | {
            "slopes": working["slopes"] @ parts["common"],
            "means": working["means"] @ xp.linalg.inv(parts["common"]).T,
            "covariances": contrasts,
        }

    def _in_working_axes(self, parts: Params, contrasts: AnyArray) -> Params:
        """Return the parameters in the working basis, given the covariances' `contrasts`."""
        xp, params = contrasts.__array_namespace__(), super().parameters(parts)
        params["covariances"] = transformed(contrasts, parts["common"])
        if self.n_blocks:
            params["block_variances"] = parts["block_variances"] ** 2
        white = PROBIT_SCALE * from_angles(joint_slopes(parts), _PROBIT_LIMIT)[0]
        slopes = white @ xp.linalg.inv(xp.linalg.cholesky(second_moments(params)))
        params |= split_slopes(slopes, self.contrasts.n_traits)
        if self.n_blocks:
            params["block_variances"] += VARIANCE_FLOOR / block_unit(params["block_slopes"]) ** 2
        return params

    def sites(self, parts: Params) -> dict[str, Any]:
        params = self.parameters(parts)
        values = parts | params | self.program.on_classes.sample_sites(params)
        if self.n_blocks:
            values["block_deviations"] = params["block_variances"] ** 0.5
        return {name: values[name] for name in self.program.sample_sites}

    def rough_information(self, parts: Params) -> Params:
        working = self._in_working_axes(parts, self.contrasts.covariances(parts, jnp))
        weights, slopes = working["weights"], working["slopes"]
        # A row measures its traits with an error, which adds to their own covariance.
        error = jnp.linalg.inv(_ITEM_VARIANCE * slopes.T @ slopes + 0.1 * np.eye(slopes.shape[1]))
        precisions = jnp.linalg.diagonal(jnp.linalg.inv(working["covariances"] + error))
        found = {
            "slopes": 0.5,
            "means": weights[:, None] * precisions,
            "common": (weights @ precisions)[:, None],
        }
        if self.n_blocks:
            noise = 1 / (_ITEM_VARIANCE * (working["block_slopes"] ** 2).sum() + 0.1)
            of_blocks = 1 / (self.n_blocks * (working["block_variances"] + noise))
            found |= {"block_slopes": 0.5, "block_means": of_blocks, "block_variances": of_blocks}
        for name, shape in self.contrasts.shapes.items():
            shares = weights if shape[0] > 1 else jnp.ones(1)
            found[name] = 0.2 * shares.reshape(-1, *[1] * (len(shape) - 1))
        return super().rough_information(parts) | found

    # Variational EM.

    @property
    def constraints(self) -> np.ndarray:
        return structure_step.encode(self.contrasts.structure)

    def maximize_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Array]:
        """Make the M-step. Unlike the paper's, its updates of the covariances and block variances
        include the scatter of the posterior means, without which they collapse."""
        n_traits, moments = self.contrasts.n_traits, statistics.moments
        linear, quadratic = statistics.linear, 2 * statistics.quadratic
        matrices = quadratic[..., 1:, 1:].sum(0) + _RIDGE * np.eye(linear.shape[-1] - 1)
        inverses, _ = linalg.invert(jnp.moveaxis(matrices, 0, -1)[None])
        joint = linalg.apply(inverses, linear[..., 1:].sum(0).T[None])[0].T
        slopes = joint[:, :n_traits]

        # EM cannot move a mean along a direction of little variance. Shifting all of a class's
        # traits at once can, and is one more conditional maximum of the same bound.
        residuals = linear[..., 0] - (quadratic[..., 0, 1:] * joint).sum(-1)
        curvatures = (quadratic[..., :1, 0] * slopes).mT @ slopes + _RIDGE * np.eye(n_traits)
        inverses, _ = linalg.invert(curvatures[..., None])
        shift = linalg.apply(inverses, (residuals @ slopes)[..., None])[..., 0]

        traits, sizes = slice(1, n_traits + 1), moments[:, 0, 0] + _RIDGE
        means = (moments[:, 0, traits] + _RIDGE * params["means"]) / sizes[:, None]
        before = params["covariances"] + _squares(params["means"])
        second = (moments[:, traits, traits] + _RIDGE * before) / sizes[:, None, None]
        scatters = mclt_limits.raised_to_floor(second - _squares(means), slopes)
        updated = split_slopes(joint, n_traits) | {
            "means": means + shift,
            "covariances": structure_step.constrain(
                constraints, scatters, sizes, params["covariances"], _CYCLES, 1e-9
            ),
        }
        if statistics.by_block is not None:
            updated |= _block_step(params, statistics.by_block, updated["block_slopes"])
        return updated, jnp.pad(shift, ((0, 0), (0, joint.shape[1] - n_traits)))

    def em_rates(self, params: Params) -> Params:
        """Return EM's rates for the block parameters, from the reliability of a block effect."""
        if "block_means" not in params:
            return {}
        signal = params["block_variances"] * 0.2 * (params["block_slopes"] ** 2).sum()
        reliability = signal / (1 + signal)
        return {"block_means": reliability, "block_variances": reliability**2}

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
        """Start the slopes at the leading singular vectors of the classes' logits, and at random
        for any further traits."""
        logits = 1.2 * logit(shares[:, self.program.layout.others])
        slopes = PROBIT_SCALE * axes + 0.3 * rng.standard_normal(axes.shape)
        directions = np.linalg.svd(logits, full_matrices=False).Vh[: self.contrasts.n_traits].T
        leading = slice(self.contrasts.n_traits - directions.shape[1], self.contrasts.n_traits)
        slopes[:, leading] = 0.5 * np.sqrt(len(slopes)) * directions + 0.1 * slopes[:, leading]
        values = {
            name: (1 if name == "orientations" else 0.2) * rng.standard_normal(shape)
            for name, shape in self.contrasts.shapes.items()
        }
        params = split_slopes(slopes, self.contrasts.n_traits)
        if count := self.n_blocks:
            params["block_means"] = 0.5 * rng.standard_normal(count)
            params["block_variances"] = np.exp(0.2 * rng.standard_normal(count))
        return params | {
            "means": np.linalg.lstsq(params["slopes"], logits.T)[0].T,
            "covariances": self.contrasts.covariances(values, np),
        }

    def replace_classes(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        """Replace some classes, choosing the new means to suit the solution's shared slopes."""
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
        flags, notes = mclt_limits.reached(params), []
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


def _block_step(params: Params, by_block: Array, block_slopes: Array) -> Params:
    """Return the M-step of the blocks' means and variances, within their limits."""
    unit, before = block_unit(block_slopes), params["block_means"]
    sizes = by_block[:, 0] + _RIDGE
    first = (by_block[:, 1] + _RIDGE * before) / sizes
    second = (by_block[:, 2] + _RIDGE * (before**2 + params["block_variances"])) / sizes
    means = jnp.clip(first, -LOGIT_LIMIT / unit, LOGIT_LIMIT / unit)
    variances = unit**2 * (second - 2 * means * first + means**2)
    variances = jnp.clip(variances, VARIANCE_FLOOR, LOGIT_LIMIT**2) / unit**2
    return {"block_means": means, "block_variances": variances}


def _squares(means: Array) -> Array:
    return means[:, :, None] * means[:, None]


def _median_logits(params: Params) -> np.ndarray:
    return params["means"] @ params["slopes"].mT


def _stretch(params: Params) -> np.ndarray:
    """Return about how many times a median logit exceeds the log odds averaged over the traits."""
    return np.sqrt(1 + logit_variances(params) / PROBIT_SCALE**2)
