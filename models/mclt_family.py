"""MCLT as the fitters see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve
from jaxtyping import Array
from scipy.special import expit, logit

from latentzoo.data.items import Item
from latentzoo.data.messages import listing
from latentzoo.models import mclt_axes, mclt_em, mclt_limits, rotation, structure_step
from latentzoo.models.base import Priors
from latentzoo.models.coding import AnyArray
from latentzoo.models.contrasts import Contrasts
from latentzoo.models.family import Params, TraitPrior
from latentzoo.models.logistic import PROBIT_SCALE, LogisticFamily, Statistics
from latentzoo.models.mclt_blocks import block_effects
from latentzoo.models.mclt_chart import Chart
from latentzoo.models.mclt_limits import LOGIT_LIMIT, VARIANCE_FLOOR, joint_slopes, logit_variances
from latentzoo.models.sites import sample_normal, sample_weights
from latentzoo.models.structures import Structure

_constrain = jax.jit(structure_step.constrain)


@dataclass(frozen=True, kw_only=True)
class MCLTPriors(Priors):
    """Priors in axes where the classes' typical covariance is the identity.

    Dirichlet on the weights; normal on the slopes, the means, and the logarithms of the volumes and
    shapes; half-normal on the blocks' standard deviations, where their means are standard normal.
    """

    weight_concentration: float = 2.0
    slope_scale: float = 2.0
    mean_scale: float = 4.0
    volume_scale: float = 1.0
    shape_scale: float = 1.0
    block_scale: float = 1.0


def count_parameters(n_classes: int, n_traits: int, n_items: int, n_blocks: int) -> int:
    """All but the covariances' parameters, less those that a change of axes takes away."""
    of_blocks = n_items + 2 * n_blocks - 1 if n_blocks else 0
    return n_classes - 1 + n_traits * (n_items + n_classes - n_traits) + of_blocks


@dataclass(frozen=True)
class MCLTFamily(LogisticFamily):
    """Holds the varying items only. `n_traits` includes the block effect, as a last trait.

    The fitters work in whichever axes suit them, under the widest structure that is the same
    model. `orient` then finds the axes in which the covariances have the named one.
    """

    structure: Structure
    priors: MCLTPriors
    blocks: tuple = field(compare=False)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        dims = {
            "weights": ("class",),
            "slopes": ("item", "trait"),
            "means": ("class", "trait"),
            "covariances": ("class", "trait", "trait2"),
        }
        of_blocks = {"block_slopes": "item", "block_means": "block", "block_variances": "block"}
        return dims | {name: (dim,) for name, dim in of_blocks.items() if self.blocks}

    @cached_property
    def widest(self) -> Self:
        return replace(self, structure=Structure(*"VVV"), priors=MCLTPriors())

    @property
    def _n_own(self) -> int:
        """The traits besides the block effect."""
        return self.n_traits - bool(self.blocks)

    @cached_property
    def _contrasts(self) -> Contrasts:
        size = self.n_classes, self._n_own
        return Contrasts(self.structure.widest(*size), *size)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self._contrasts, self.coding.n_logits, len(self.blocks))

    def sample_parameters(self) -> Params:
        priors, n_items = self.priors, self.coding.n_logits
        scales = {"volumes": priors.volume_scale, "shapes": priors.shape_scale, "orientations": 1.0}
        values = {
            name: sample_normal(name, scales[name], shape)
            for name, shape in self._contrasts.shapes.items()
        }
        if "orientations" in values:
            # The axes stay uniform, and the sampler stays away from singular matrices.
            skew = values["orientations"].mT @ values["orientations"] - np.eye(self._n_own)
            numpyro.factor("nearly_orthogonal", -3 * (skew**2).sum())
        covariances = self._contrasts.covariances(values, jnp)
        params = {
            "weights": sample_weights(self.n_classes, priors.weight_concentration),
            "slopes": sample_normal("slopes", priors.slope_scale, (n_items, self._n_own)),
            "means": sample_normal("means", priors.mean_scale, (self.n_classes, self._n_own)),
            "covariances": numpyro.deterministic("covariances", covariances),
        }
        if count := len(self.blocks):
            prior = dist.HalfNormal(priors.block_scale).expand([count]).to_event()
            params["block_slopes"] = sample_normal("block_slopes", priors.slope_scale, (n_items,))
            params["block_means"] = sample_normal("block_means", 1.0, (count,))
            params["block_variances"] = numpyro.sample("block_deviations", prior) ** 2
        return params

    def coefficients(self, params: Params) -> Array:
        padded = jnp.pad(joint_slopes(params), ((0, 0), (1, 0)))
        return jnp.broadcast_to(padded, (self.n_classes, *padded.shape))

    def logits(self, params: Params, traits: Array) -> Array:
        return traits @ joint_slopes(params).T

    def trait_prior(self, params: Params, cases: AnyArray = None) -> TraitPrior:
        means, factors = params["means"], jnp.linalg.cholesky(params["covariances"])
        identities = jnp.broadcast_to(np.eye(self._n_own), factors.shape)
        precisions = cho_solve((factors, True), identities)
        if not self.blocks:
            return TraitPrior(means[..., None], factors[..., None], precisions[..., None])
        mean, variance = block_effects(params, cases)
        last = np.arange(self.n_traits) == self._n_own

        def bordered(matrices: Array, corner: Array) -> Array:
            padded = jnp.pad(matrices, ((0, 0), (0, 1), (0, 1)))[..., None]
            return jnp.where(np.outer(last, last)[..., None], corner, padded)

        means = jnp.where(last[:, None], mean, jnp.pad(means, ((0, 0), (0, 1)))[..., None])
        return TraitPrior(
            means, bordered(factors, jnp.sqrt(variance)), bordered(precisions, 1 / variance)
        )

    def median_logits(self, params: Params) -> np.ndarray:
        return params["means"] @ params["slopes"].mT

    def sites(self, params: Params) -> Params:
        return self._sites(params, self._contrasts.of(params["covariances"]))

    def sites_at(self, free: Array) -> Params:
        parts = self._chart.parts(free)
        values = {name: parts[name] for name in self._contrasts.shapes}
        return self._sites(self.from_free(free), values)

    def _sites(self, params: Params, contrasts: Params) -> Params:
        sites = {name: params[name] for name in params.keys() - {"covariances", "block_variances"}}
        if self.blocks:
            sites["block_deviations"] = params["block_variances"] ** 0.5
        return sites | contrasts

    @property
    def n_parameters(self) -> int:
        size = self.n_classes, self._n_own
        others = count_parameters(*size, self.coding.n_logits, len(self.blocks))
        return others + self.structure.n_oblique(*size)

    @property
    def n_class_parameters(self) -> int:
        return self._n_own + self.structure.n_own(self.n_classes, self._n_own)

    # Variational EM.

    @property
    def constraints(self) -> np.ndarray:
        return structure_step.encode(self._contrasts.structure)

    def maximise_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Array]:
        return mclt_em.maximise(params, statistics, constraints)

    def em_rates(self, params: Params) -> Params:
        return mclt_em.rates(params)

    def unbounded(self, params: Params) -> Params:
        xp, diagonal = params["means"].__array_namespace__(), np.eye(self._n_own, dtype=bool)
        factors = xp.linalg.cholesky(params["covariances"])
        logs = {"covariances": xp.where(diagonal, xp.log(xp.where(diagonal, factors, 1)), factors)}
        if self.blocks:
            logs["block_variances"] = xp.log(params["block_variances"])
        return params | logs

    def bounded(self, values: Params) -> Params:
        xp, diagonal = values["means"].__array_namespace__(), np.eye(self._n_own, dtype=bool)
        factors = xp.where(
            diagonal, xp.exp(values["covariances"] * diagonal), values["covariances"]
        )
        variances = {"covariances": factors @ factors.mT}
        if self.blocks:
            variances["block_variances"] = xp.exp(values["block_variances"])
        return values | variances

    # Starts, and the optimiser's coordinates.

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """The leading directions of the classes' logits, and random ones for any further traits."""
        logits = 1.2 * logit(shares[:, self.coding.others])
        slopes = PROBIT_SCALE * axes + 0.3 * rng.standard_normal(axes.shape)
        directions = np.linalg.svd(logits, full_matrices=False).Vh[: self._n_own].T
        leading = slice(self._n_own - directions.shape[1], self._n_own)
        slopes[:, leading] = 0.5 * np.sqrt(len(slopes)) * directions + 0.1 * slopes[:, leading]
        values = {
            name: (1 if name == "orientations" else 0.2) * rng.standard_normal(shape)
            for name, shape in self._contrasts.shapes.items()
        }
        params = mclt_limits.split_slopes(slopes, self._n_own)
        if count := len(self.blocks):
            params["block_means"] = 0.5 * rng.standard_normal(count)
            params["block_variances"] = np.exp(0.2 * rng.standard_normal(count))
        return params | {
            "weights": np.full(self.n_classes, 1 / self.n_classes),
            "means": np.linalg.lstsq(params["slopes"], logits.T)[0].T,
            "covariances": self._contrasts.covariances(values, np),
        }

    def graft(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        """The classes share their slopes, so new ones are placed in the solution's own traits."""
        if redrawn.all():
            return replacement
        placed = np.linalg.lstsq(solution["slopes"], self.median_logits(replacement).T)[0].T
        typical = solution["covariances"][solution["weights"].argmax()]
        return solution | {
            "means": np.where(redrawn[:, None], placed, solution["means"]),
            "covariances": np.where(redrawn[:, None, None], typical, solution["covariances"]),
        }

    def shares(self, params: Params) -> np.ndarray:
        return self.coding.probabilities(self.median_logits(params) / _stretch(params))

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        return self._chart.to_free(params, floor)

    def from_free(self, free: AnyArray) -> Params:
        return self._chart.from_free(free)

    def information(self, free: AnyArray) -> AnyArray:
        return self._chart.information(free)

    def penalty(self, params: Params) -> Array:
        return mclt_limits.penalty(params)

    def at_limit(self, params: Params) -> Params:
        flags = mclt_limits.reached(params)
        flags |= {"block_slopes": flags["slopes"]}
        masks = {
            name: np.broadcast_to(flags.get(name, False), values.shape[::-1]).T
            for name, values in params.items()
        }
        return {name: mask != 0 for name, mask in self.report(masks).items()}

    def cautions(self, params: Params, names: list) -> list[str]:
        flags, notes = mclt_limits.reached(params), []
        if len(collapsed := np.flatnonzero(flags["covariances"])):
            notes.append(
                f"The covariance of class {listing(collapsed)} collapsed in some direction, and is "
                f"held at the floor of {VARIANCE_FLOOR:g}. Its rows do not vary that way, as when "
                "a trait only stands in for the items' intercepts or there are too many traits."
            )
        if len(steep := self.coding.varying[flags["slopes"]]):
            notes.append(
                f"The logits of {listing(names[item] for item in steep)} reached the limit of "
                f"{LOGIT_LIMIT:g}: the traits decide these answers almost without error. Read the "
                "slopes as 'very steep', or use method='nuts', whose prior keeps them finite."
            )
        if self.blocks and len(
            held := np.flatnonzero(flags["block_means"] | flags["block_variances"])
        ):
            notes.append(
                f"The effect of block {listing(self.blocks[block] for block in held)} is held at a "
                f"limit, most often its variance at the floor of {VARIANCE_FLOOR:g}. That is "
                "common in small blocks, whose rows need no more than one effect for all."
            )
        return notes

    # The changes that leave the likelihood as it is.

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        def profile(these: Params) -> np.ndarray:
            stretch = _stretch(these)
            probs = expit(self.median_logits(these) / stretch)
            spreads = np.sqrt((1 - stretch**-2) * probs * (1 - probs))
            return np.concatenate([np.arcsin(np.sqrt(probs)), spreads], axis=-1)

        return ((profile(reference)[:, None] - profile(params)[..., None, :, :]) ** 2).sum(-1)

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        return mclt_axes.orient(self.structure, params, reference)

    def turns(self, sites: Params) -> list[Params]:
        if self._contrasts.structure[1:] == ("V", "E"):  # the common axes are the traits' own
            return []
        still = {name: 0 * values for name, values in sites.items()}
        return [
            still
            | {name: sites[name] @ generator for name in ("slopes", "means")}
            | self._contrasts.turned(sites, generator)
            for (generator,) in rotation.generators(1, self._n_own)
        ]

    def average(self, draws: Params) -> Params:
        """A mean of covariances loses their structure, so take the closest that have it."""
        mean = super().average(draws)
        plain, structure = mean["covariances"], structure_step.encode(self.structure)
        return mean | {
            "covariances": np.asarray(_constrain(structure, plain, mean["weights"], plain))
        }

    # The parameters as users see them.

    def correlations(self, reported: Params) -> np.ndarray:
        covariances = reported["covariances"]
        deviations = np.sqrt(np.linalg.diagonal(covariances))[..., None, :]
        shared = reported["slopes"][..., None, :, :] @ covariances
        return shared / deviations / np.sqrt(1 + logit_variances(reported))[..., None]

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        traits = list(range(self._n_own))
        return {"trait": traits, "trait2": traits, "block": list(self.blocks)}

    def report(self, params: Params) -> Params:
        slopes = joint_slopes(params)
        full = np.zeros((*slopes.shape[:-2], len(self.coding.sizes), self.n_traits))
        full[..., self.coding.varying, :] = slopes
        return params | mclt_limits.split_slopes(full, self._n_own)

    def recover(self, reported: Params) -> Params:
        slopes = joint_slopes(reported)[..., self.coding.varying, :]
        return reported | mclt_limits.split_slopes(slopes, self._n_own)


def _stretch(params: Params) -> np.ndarray:
    """About how much a median logit exceeds the log-odds averaged over the traits."""
    return np.sqrt(1 + logit_variances(params) / PROBIT_SCALE**2)
