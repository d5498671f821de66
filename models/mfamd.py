"""The mixture of factor analyzers for mixed data of McParland and others.

In class g, the latent responses are normal around means[g] + loadings[g] @ traits. The paper calls
the weights pi, the means mu, the loadings Lambda, the thresholds gamma and the traits theta.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import ndtr

from latentzoo.data.items import Item
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.models import probit, rotation, steepness
from latentzoo.models.base import Model, Priors, check_traits
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import Family, Params, is_certain
from latentzoo.models.latents import Latents
from latentzoo.models.mfamd_chart import LEAST_SPREAD, Chart
from latentzoo.models.mixed import MixedCoding
from latentzoo.models.quadrature import MOST_TRAITS
from latentzoo.models.sites import sample_normal, sample_weights


@dataclass(frozen=True, kw_only=True)
class MFAMDPriors(Priors):
    """Dirichlet weights, normal means and loadings centred on 0, half-normal gaps between
    thresholds, and inverse-gamma noise variances. Continuous items are standardised for these."""

    weight_concentration: float = 2.0
    mean_scale: float = 3.0
    loading_scale: float = 1.5
    gap_scale: float = 2.0
    noise_shape: float = 1.0
    noise_rate: float = 0.05


@dataclass(frozen=True, repr=False)
class MFAMD(Model):
    """A mixture of factor analyzers for binary, ordinal, nominal and continuous items.

    Undeclared whole numbers are ordinal, and text is nominal unless its order is declared. The
    parameters are `weights` (class), `means` (class, latent), `loadings` (class, latent, trait),
    `thresholds` (threshold) and the continuous items' residual deviations, `noise` (continuous).
    """

    n_classes: int
    n_traits: int
    _: KW_ONLY
    priors: MFAMDPriors = MFAMDPriors()

    _numeric_kinds: ClassVar = ("continuous",)

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 0, MOST_TRAITS)
        self._check_priors(MFAMDPriors)

    def _family(self, responses: Responses) -> Family:
        latents = Latents.of(responses.items)
        check_traits(self.n_traits, len(latents), "latent response(s) of these items")
        return MFAMDFamily(latents.coding, self.n_classes, self.n_traits, latents, self.priors)

    def _cautions(self, responses: Responses) -> list[str]:
        weights = responses._weights
        counted = np.sign(weights) if responses._weight_kind == "survey" else weights
        lone = [
            f"{item.name}={item.levels[code]}"
            for item, column in zip(responses.items, responses._columns, strict=True)
            if len(item.levels) > 1
            for code in np.flatnonzero(np.bincount(column + 1, counted)[1:] == 1)
        ]
        advice = "The parameters of such a level are barely determined; consider merging it."
        return [f"Chosen only once: {listing(lone)}. {advice}"] if lone else []

    def _prior_lines(self) -> list[str]:
        priors = self.priors
        lines = [
            (f"weights ~ Dirichlet({priors.weight_concentration:g})", self.n_classes > 1),
            (f"means ~ Normal(0, {priors.mean_scale:g})", True),
            (f"loadings ~ Normal(0, {priors.loading_scale:g})", self.n_traits > 0),
            (f"gaps between thresholds ~ HalfNormal({priors.gap_scale:g})", True),
            (f"noise ** 2 ~ InverseGamma({priors.noise_shape:g}, {priors.noise_rate:g})", True),
            ("with continuous items standardised", True),
        ]
        return [line for line, applies in lines if applies]


@dataclass(frozen=True)
class MFAMDFamily(Family):
    """Holds continuous items in standard units, and reports them in the user's."""

    latents: Latents
    priors: MFAMDPriors

    dims: ClassVar = {
        "weights": ("class",),
        "means": ("class", "latent"),
        "loadings": ("class", "latent", "trait"),
        "thresholds": ("threshold",),
        "noise": ("continuous",),
    }
    slope_name: ClassVar = "loadings"

    def recoded(self, coding: Coding) -> "MFAMDFamily":
        return replace(self, coding=coding, latents=replace(self.latents, coding=coding))

    def sample_parameters(self) -> Params:
        priors, latents = self.priors, self.latents
        shape = (self.n_classes, len(latents), self.n_traits)
        params = {
            "weights": sample_weights(self.n_classes, priors.weight_concentration),
            "means": sample_normal("means", priors.mean_scale, shape[:2]),
            "loadings": sample_normal("loadings", priors.loading_scale, shape),
            "thresholds": jnp.zeros(0),
            "noise": jnp.zeros(0),
        }
        if count := len(latents.thresholds[0]):
            prior = dist.HalfNormal(priors.gap_scale).expand([count]).to_event()
            thresholds = latents.from_gaps(numpyro.sample("threshold_gaps", prior))
            params["thresholds"] = numpyro.deterministic("thresholds", thresholds)
        if count := len(latents.measured):
            prior = dist.InverseGamma(priors.noise_shape, priors.noise_rate).expand([count])
            params["noise"] = jnp.sqrt(numpyro.sample("noise_variances", prior.to_event()))
        return params

    def logits(self, params: Params, traits: Array) -> Array:
        means = params["means"][:, None] + traits @ params["loadings"].mT
        return self.latents.logits(means, params["thresholds"], params["noise"])

    def log_conditional(self, params: Params, traits: Array, features: Array) -> Array:
        means = params["means"][:, None] + jax.lax.collapse(traits, 1, -1) @ params["loadings"].mT
        means = means.reshape(*traits.shape[:-1], -1)
        return self.latents.log_prob(means, params["thresholds"], params["noise"], features)

    def sites(self, params: Params) -> Params:
        sites = {name: params[name] for name in ("weights", "means", "loadings")}
        gaps = self.latents.gaps(params["thresholds"])
        return sites | {"threshold_gaps": gaps, "noise_variances": params["noise"] ** 2}

    @property
    def n_parameters(self) -> int:
        shared = len(self.latents.thresholds[0]) + len(self.latents.measured)
        return self.n_classes * (1 + self.n_class_parameters) - 1 + shared

    @property
    def n_class_parameters(self) -> int:
        return len(self.latents) * (1 + self.n_traits) - self.n_traits * (self.n_traits - 1) // 2

    @property
    def trait_information(self) -> float:
        return super().trait_information + 10 * len(self.latents.measured)

    @property
    def node_cost(self) -> float:
        nodes = sum(
            probit.choice_nodes(size - 1) for size in self.latents.sizes[self.latents.choices]
        )
        return float(50 * len(self.coding.item_of) + 25 * nodes)

    @property
    def row_node_cost(self) -> float:
        return self.node_cost - 50 * self.coding.n_logits + 100 * len(self.latents.measured)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.latents, self.n_classes, self.n_traits)

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        return self._chart.initial(rng, shares, axes)

    def graft(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        # An ordinal mean only has a meaning beside its own thresholds.
        graded, sizes = self.latents.graded, self.latents.sizes
        old, new = (
            self.latents.edges(these["thresholds"])[graded, sizes[graded] - 1]
            for these in (solution, replacement)
        )
        factors = 1 if redrawn.all() else self.latents.spread(old / new, graded, 1.0)
        return super().graft(
            solution, replacement | {"means": replacement["means"] * factors}, redrawn
        )

    def shares(self, params: Params) -> np.ndarray:
        return self._chart.shares(params)

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        return self._chart.to_free(params, floor)

    def from_free(self, free: AnyArray) -> Params:
        return self._chart.from_free(free)

    def information(self, free: AnyArray) -> AnyArray:
        return self._chart.information(free)

    def deviations(self, params: Params) -> np.ndarray:
        """(..., class, latent): the standard deviations of the latent responses within a class."""
        noise = self.latents.error_scales(params["noise"])
        return np.sqrt(noise[..., None, :] ** 2 + (params["loadings"] ** 2).sum(-1))

    def at_limit(self, params: Params) -> Params:
        latents, deviations = self.latents, self.deviations(params)
        length = np.linalg.norm(self._chart.slopes(params), axis=-1, keepdims=True)
        steep = length > 0.99 * self._chart.limits[:, None]
        # Each edge of each class is either certain or not; a mean needs one that is not.
        edges = latents.edges(params["thresholds"]) - params["means"][..., None]
        certain = is_certain(ndtr(edges / deviations[..., None]))
        first_unused = certain[..., 1].all(0)
        latent, level = latents.thresholds
        return {
            "weights": np.zeros(self.n_classes, bool),
            "means": (certain.all(-1) | first_unused) & (latents.sizes > 1),
            "loadings": np.broadcast_to(steep, params["loadings"].shape),
            "thresholds": certain.all(0)[latent, level] | first_unused[latent],
            "noise": (steep.any((0, 2)) | (deviations.min(0) < 2 * LEAST_SPREAD))[latents.measured],
        }

    def cautions(self, params: Params, names: list) -> list[str]:
        limits, latents = self.at_limit(params), self.latents
        steep = limits["loadings"].any((0, 2))
        steep[latents.measured] |= limits["noise"]
        if not steep.any():
            return []
        items = np.unique(latents.item_of[steep])
        return [
            f"The loadings of {listing(names[item] for item in items)} reached their limit, or "
            "their noise its floor: class and traits decide these answers almost without error, as "
            "when one item implies another or a class is small. Fit a smaller model, or use "
            "method='nuts', whose priors keep the parameters finite."
        ]

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        def profile(these: Params) -> tuple[np.ndarray, np.ndarray]:
            means, deviations = these["means"], self.deviations(these)
            centred = means - (these["weights"][..., None] * means).sum(-2, keepdims=True)
            scores = means / steepness.stretch(these["loadings"])
            place = np.where(self._chart.pooled, centred / deviations, 2 * np.tanh(scores / 2))
            return 0.4 * place, 0.3 * these["loadings"] / deviations[..., None]

        (place, spread), (target_place, target_spread) = profile(params), profile(reference)
        apart = ((target_place[:, None] - place[..., None, :, :]) ** 2).sum(-1)
        if self.n_traits == 0:
            return apart
        return apart + rotation.distance(spread[..., None, :, :, :], target_spread[:, None])

    def correlations(self, reported: Params) -> np.ndarray:
        return reported["loadings"] / self.deviations(reported)[..., None]

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        latents = self.latents
        own = [items[item] for item in latents.item_of]
        return {
            "latent": [
                f"{item.name}={item.levels[level]}" if item.kind == "nominal" else item.name
                for item, level in zip(own, latents.level_of, strict=True)
            ],
            "threshold": [
                f"{own[at].name}={own[at].levels[level - 1]}|{own[at].levels[level]}"
                for at, level in zip(*latents.thresholds, strict=True)
            ],
            "continuous": [own[at].name for at in latents.measured],
        }

    def report(self, params: Params) -> Params:
        return params | {
            name: shift + factor * params[name] for name, (shift, factor) in self._units.items()
        }

    def recover(self, reported: Params) -> Params:
        return reported | {
            name: _unscaled(reported[name], *units) for name, units in self._units.items()
        }

    @property
    def _units(self) -> dict[str, tuple[AnyArray, np.ndarray]]:
        """The shift and the factor that put a parameter in the user's units."""
        centres, spreads = np.zeros(len(self.latents)), np.ones(len(self.latents))
        measured = self.latents.measured
        if isinstance(self.coding, MixedCoding):
            centres[measured], spreads[measured] = self.coding.centres, self.coding.spreads
        return {
            "means": (centres, spreads),
            "loadings": (0, spreads[:, None]),
            "noise": (0, spreads[measured]),
        }


def _unscaled(values: AnyArray, shift: AnyArray, factor: np.ndarray) -> AnyArray:
    """Invert shift + factor * x to the last bit, so that a saved fit reports what it did."""
    xp, found = values.__array_namespace__(), (values - shift) / factor
    for _ in range(3):
        excess = shift + factor * found - values
        found = xp.where(excess == 0, found, xp.nextafter(found, xp.copysign(xp.inf, -excess)))
    return found
