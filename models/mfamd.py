"""The mixture of factor analyzers for mixed data of McParland and others.

Behind the answers are latent responses. In class g they are independent normals around
means[g] + loadings[g] @ traits, where the traits are standard normal.

- A binary or ordinal item has one, of variance 1. Thresholds cut it into the item's levels. The
  first is 0 and is not reported, so a binary item has no free threshold.
- A nominal item has one for each level but its first, of variance 1. The answer is the level whose
  latent response is largest, or the first level if all are negative.
- A continuous item is its own latent response, with the standard deviation `noise`.
- A constant item has none.

The paper calls the weights pi, the means mu, the loadings Lambda, the thresholds gamma and the
traits theta.

The program states only the model, and leaves the rest to a fit. That sums over classes, integrates
over the traits by quadrature, leaves missing answers out of the likelihood, and weights the rows.
It then relabels the classes and rotates the traits, since the likelihood identifies neither choice.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import take
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.ranges import Range
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import MOST_TRAITS
from latentzoo.backend.reading.sites import computed
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_covariates
from latentzoo.models.base import Units
from latentzoo.models.distributions import MultinomialProbit, OrderedProbit
from latentzoo.models.family import Family, check_traits
from latentzoo.models.latents import Latents
from latentzoo.models.sites import Part, class_probabilities, each, latent_regression, observe


@dataclass(frozen=True, kw_only=True)
class MFAMDPriors(Priors):
    """The hyperparameters of `MFAMD`. Continuous items are standardised for these.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the class weights.
        mean_scale, loading_scale: The standard deviations of normal priors centred on 0.
        gap_scale: Of the half-normal prior on the gap between two thresholds.
        noise_shape, noise_rate: Of the inverse gamma prior on a residual variance.

    Example:
        >>> lz.MFAMD(2, 1, priors=lz.MFAMDPriors(loading_scale=1))
    """

    weight_concentration: float = 2.0
    mean_scale: float = 3.0
    loading_scale: float = 1.5
    gap_scale: float = 2.0
    noise_shape: float = 1.0
    noise_rate: float = 0.05


def mfamd(
    answers: Array,
    covariates: Any = None,
    trait_covariates: Any = None,
    *,
    loading_shape: tuple[int, int, int],
    priors: Any,
    item_model: Part,
) -> None:
    """State the mixture of factor analyzers for mixed data.

    The loadings are (class, latent response, trait). `item_model` samples the thresholds and the
    noise, and returns the function that observes the answers, given their latent responses' means.
    """
    n_classes, n_latents, n_traits = loading_shape
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    of_means = dist.Normal(0, priors.mean_scale).expand([n_classes, n_latents]).to_event()
    means = numpyro.sample("means", of_means)
    of_loadings = dist.Normal(0, priors.loading_scale).expand(loading_shape).to_event()
    loadings = numpyro.sample("loadings", of_loadings)
    observe_answers = item_model()
    membership = class_probabilities(weights, covariates)
    trait_means = latent_regression(trait_covariates, n_traits, n_classes)

    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(membership))
        traits = numpyro.sample("traits", dist.Normal(trait_means(member)).to_event(1))
        centres = means[member] + jnp.einsum("...lt,...t->...l", loadings[member], traits)
        observe_answers(answers, centres)


@dataclass(frozen=True, repr=False)
class MFAMD(Family):
    """A mixture of factor analyzers for binary, ordinal, nominal and continuous items.

    Unless `Responses` says otherwise, whole numbers are ordinal and text is nominal. The
    parameters are `weights` (class), `means` (class, latent), `loadings` (class, latent, trait),
    `thresholds` (threshold) and the continuous items' residual deviations, `noise` (continuous).

    Args:
        n_classes: The number of classes.
        n_traits: The number of traits, or factors, within a class: up to 10.
        trait_scale: "free" estimates `trait_means` and `trait_variances`, on the scale of anchor
            items that `Fixed` holds. "fixed" keeps the traits standard normal. So does None, but
            with a warning if there are anchors.
        trait_covariates: Covariates that shift the traits' means, by `trait_covariate_effects`
            (class, trait_covariate, trait). Only the other covariates act on the classes.
        priors: `lz.MFAMDPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> lz.fit(lz.MFAMD(1, 1), votes).params["loadings"]
    """

    n_classes: int
    n_traits: int
    _: KW_ONLY
    trait_scale: Literal["fixed", "free"] | None = None
    trait_covariates: tuple[Hashable, ...] = ()
    priors: MFAMDPriors | Mapping[str, Any] = MFAMDPriors()

    _numeric_kinds: ClassVar = ("continuous",)
    _anchors: ClassVar = (("means",), ("loadings",))
    _nesting: ClassVar = {"trait_covariates": 1}
    _beyond_the_function: ClassVar = ("trait_scale", "trait_covariates")

    function = staticmethod(mfamd)

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        latents, priors = Latents(layout), self._hyperparameters
        return {
            "loading_shape": (self.n_classes, len(latents), self.n_traits),
            "priors": priors,
            "item_model": partial(_item_model, latents, priors),
        }

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 0, MOST_TRAITS)
        self._set_names("trait_covariates")
        self._set_priors()
        if self.trait_scale is not None:
            self._set_choice("trait_scale", ("fixed", "free"))

    def _layout(self, responses: Responses) -> Layout:
        on_traits = check_covariates(responses, "trait_covariates", self.trait_covariates)
        layout = Layout.of(responses, on_traits)
        check_traits(self.n_traits, len(Latents(layout)), "latent response(s) of these items")
        return layout

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        of_rows = responses._weights
        counted = np.sign(of_rows) if responses._weighting.kind == "survey" else of_rows
        lone = [
            f"{item.name}={item.levels[code]}"
            for item, column in zip(responses.items, responses._columns, strict=True)
            if len(item.levels) > 1
            for code in np.flatnonzero(np.bincount(column + 1, counted)[1:] == 1)
        ]
        advice = "The parameters of such a level are barely determined; consider merging it."
        notes = super()._warnings(program, responses)
        return [*notes, f"Chosen only once: {listing(lone)}. {advice}"] if lone else notes

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        idle = () if self.n_traits else ("trait_scale", "trait_covariates")
        return dict.fromkeys(idle, "there are no traits.")

    def _dims(self, layout: Layout) -> Dims:
        return {
            "weights": ("class",),
            "means": ("class", "latent"),
            "loadings": ("class", "latent", "trait"),
            "thresholds": ("threshold",),
            "noise": ("continuous",),
        }

    def _labels(self, layout: Layout) -> dict[str, Any]:
        latents = Latents(layout)
        items = [layout.items[item] for item in latents.item_of]
        return {
            "latent": [
                f"{item.name}={item.levels[level]}" if item.kind == "nominal" else item.name
                for item, level in zip(items, latents.level_of, strict=True)
            ],
            "threshold": latents.threshold_labels,
            "continuous": [items[at].name for at in latents.continuous],
        }

    def _units(self, layout: Layout) -> Units:
        """Return, by parameter, the (shift, multiplier) from standardised to original units."""
        centres, spreads = layout.standardisation[:, Latents(layout).item_of]
        noise = layout.standardisation[1, layout.continuous]
        of_latents = {"means": (centres, spreads), "loadings": (0, spreads[:, None])}
        return super()._units(layout) | of_latents | {"noise": (0, noise)}

    def _count(self, layout: Layout) -> tuple[int, int]:
        """Count the free parameters: all but covariates' effects, and those specific to a class."""
        latents, rotations = Latents(layout), self.n_traits * (self.n_traits - 1) // 2
        by_class = len(latents) * (1 + self.n_traits) - rotations
        shared = latents.n_free_thresholds + len(latents.continuous)
        return self.n_classes * (1 + by_class) - 1 + shared, by_class


def _item_model(latents: Latents, priors: MFAMDPriors) -> Callable[..., None]:
    """Sample the thresholds and the noise, and return the function that observes the answers."""
    thresholds = latents.sample_thresholds(priors.gap_scale)
    of_variances = partial(dist.InverseGamma, priors.noise_shape, priors.noise_rate)
    variances = numpyro.sample("noise_variances", each(of_variances(), len(latents.continuous)))
    root = dist.transforms.PowerTransform(0.5)
    noise = computed(
        "noise",
        jnp.sqrt(variances),
        lambda params: {"noise_variances": params["noise"] ** 2},
        lambda: Range(
            prior=dist.TransformedDistribution(of_variances(), root), sources=("noise_variances",)
        ),
    )

    def observe_answers(answers: Array, centres: Array) -> None:
        if len(ordered := latents.ordered):  # binary and ordinal
            edges = latents.edges(thresholds)[ordered]  # (item, -inf, 0, ..., inf)
            levels = OrderedProbit(take(centres, ordered), edges)
            observe("ordered", levels, answers, latents.item_of[ordered])
        for n_levels, nominal in latents.choices_by_size.items():  # (item, n_levels - 1)
            choices = MultinomialProbit(centres[..., nominal])  # by a numerical integral
            observe(f"nominal_{n_levels}", choices, answers, latents.item_of[nominal[:, 0]])
        if len(continuous := latents.continuous):
            values = dist.Normal(take(centres, continuous), noise)
            observe("continuous", values, answers, latents.item_of[continuous])

    return observe_answers
