"""The mixture of latent trait analyzers of Gollini and Murphy, and latent trait analysis.

In class g, item m is 1 with log-odds intercepts[g, m] + slopes[g, m] @ traits. The paper calls
the weights eta, the intercepts b, the slopes w and the traits y. For items of more levels, see
`item_models`.

The program states only the model, and leaves the rest to a fit. That sums over classes, integrates
over the traits by quadrature, leaves missing answers out of the likelihood, and weights the rows.
It then relabels the classes and rotates the traits, since the likelihood identifies neither choice.
"""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import MOST_TRAITS
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.data.settings import ItemTable, as_mapping, check_covariates, item_places
from latentzoo.models import item_models
from latentzoo.models.base import Model, Names, Units, constant_logits
from latentzoo.models.family import Family, check_traits
from latentzoo.models.item_models import ItemModels
from latentzoo.models.linear_intercepts import LinearIntercepts
from latentzoo.models.sites import Part, class_probabilities, latent_regression


@dataclass(frozen=True, kw_only=True)
class MLTAPriors(Priors):
    """The hyperparameters of `MLTA` and `LTA`.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the class weights.
        intercept_scale, slope_scale: The standard deviations of normal priors centred on 0.

    Example:
        >>> lz.MLTA(2, 1, priors=lz.MLTAPriors(slope_scale=1))
    """

    weight_concentration: float = 2.0
    intercept_scale: float = 3.0
    slope_scale: float = 2.0


def mlta(
    answers: Array,
    covariates: Any = None,
    trait_covariates: Any = None,
    *,
    n_classes: int,
    slope_shape: tuple[int, int, int],
    correlated: bool,
    priors: Any,
    item_model: Part,
) -> None:
    """State the mixture of latent trait analyzers.

    The slopes are (class, item, trait), with a length of 1 where shared. `item_model` samples the
    intercepts, and returns a function that observes answers with log odds intercepts + effects.
    """
    n_sets, _, n_traits = slope_shape
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    observe_answers = item_model()
    of_slopes = dist.Normal(0, priors.slope_scale).expand(slope_shape).to_event()
    slopes = numpyro.sample("slopes", of_slopes)
    if correlated:
        uniform = dist.LKJ(n_traits).expand([n_sets]).to_event()
        factors = jnp.linalg.cholesky(numpyro.sample("correlations", uniform))
    membership = class_probabilities(weights, covariates)
    trait_means = latent_regression(trait_covariates, n_traits, n_sets)

    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(membership))
        of_set = member if n_sets > 1 else 0
        of_traits = dist.Normal(trait_means(of_set)).to_event(1)
        if correlated:
            of_traits = dist.MultivariateNormal(trait_means(of_set), scale_tril=factors[of_set])
        traits = numpyro.sample("traits", of_traits)
        effects = jnp.einsum("...it,...t->...i", slopes[of_set], traits)
        observe_answers(answers, effects, traits, member)


@dataclass(frozen=True, repr=False)
class MLTA(Family):
    """A mixture of latent trait analyzers, for categorical items. With no traits it is LCA.

    The parameters are `weights` (class), `intercepts` (class, item) and `slopes` (class, item,
    trait). If any item has more than two levels, the intercepts are (class, level).

    Args:
        n_classes: The number of classes.
        n_traits: The number of traits within a class: up to 10, and fewer than the items.
        slopes: "free" (each class has its own), "shared" (by the classes) or "rasch" (one trait,
            and one slope for every item and class).
        item_model: "graded", "gpcm", "rating_scale", "nominal" or "3pl" for all the items that it
            suits, or a mapping from items to those. By default binary items are "2pl", nominal ones
            "nominal", and all others "graded". Rating scale items have an `easiness` (class, item)
            each, and share their `thresholds` (class, threshold).
        pattern: A mapping from each trait's name to the items that load on it. The other slopes are
            held at 0, and the traits have `correlations` (class, trait, trait2).
        trait_scale: "free" estimates `trait_means` and `trait_variances`, on the scale of anchor
            items that `Fixed` holds. "fixed" keeps the traits standard normal. So does None, but
            with a warning if there are anchors.
        trait_covariates: Covariates that shift the traits' means, by `trait_covariate_effects`
            (class, trait_covariate, trait). Only the other covariates act on the classes.
        item_covariates: A table with a line for each item, for the linear logistic test model. An
            item's easiness is then `mean_easiness` plus `item_covariate_effects`.
        priors: `lz.MLTAPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> lz.fit(lz.MLTA(2, 1, slopes="shared"), votes, starts=4)
    """

    n_classes: int
    n_traits: int
    slopes: Literal["free", "shared", "rasch"] = "free"
    _: KW_ONLY
    item_model: str | Mapping[Hashable, str] | None = None
    pattern: Mapping[Hashable, Any] | None = None
    trait_scale: Literal["fixed", "free"] | None = None
    trait_covariates: tuple[Hashable, ...] = ()
    item_covariates: Any = None
    priors: MLTAPriors | Mapping[str, Any] = MLTAPriors()

    _anchors: ClassVar = (("intercepts", "easiness", "mean_easiness"), ("slopes", "level_slopes"))
    _nesting: ClassVar = {"trait_covariates": 1, "item_covariates": 2}
    _beyond_the_function: ClassVar = ("pattern", "trait_scale", "trait_covariates")

    function = staticmethod(mlta)

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        priors, shape = self._hyperparameters, self._slope_shape(len(layout.varying))
        scales = priors.intercept_scale, priors.slope_scale
        return {
            "n_classes": self.n_classes,
            "slope_shape": shape,
            "correlated": self._is_correlated,
            "priors": priors,
            "item_model": partial(ItemModels(layout).sample, *scales, shape, self.n_classes),
        }

    @property
    def _is_correlated(self) -> bool:
        return self.pattern is not None and self.n_traits > 1

    def _slope_shape(self, n_items: int) -> tuple[int, int, int]:
        """Return the slopes' (class, item, trait) shape, with a length of 1 where shared."""
        n_sets = self.n_classes if self.slopes == "free" else 1
        return n_sets, 1 if self.slopes == "rasch" else n_items, self.n_traits

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 0, MOST_TRAITS)
        self._set_priors()
        if self.trait_scale is not None:
            self._set_choice("trait_scale", ("fixed", "free"))
        self._set_choice("slopes", ("free", "shared", "rasch"))
        self._set_names("trait_covariates")
        if self.item_covariates is not None:
            table = ItemTable.of("item_covariates", self.item_covariates)
            object.__setattr__(self, "item_covariates", table)
        object.__setattr__(self, "item_model", item_models.checked_setting(self.item_model))
        pattern = as_mapping("pattern", self.pattern, "{'anxiety': ['worry', 'tense']}")
        object.__setattr__(self, "pattern", pattern)
        if pattern and len(pattern) != self.n_traits:
            raise ValueError(f"n_traits={self.n_traits}, but pattern names {listing(pattern)}.")
        if self.slopes == "rasch" and self.n_traits > 1:
            raise ValueError(
                f"Rasch slopes allow one trait, not n_traits={self.n_traits}: equal slopes cannot "
                "tell traits apart. Use slopes='shared' for more."
            )

    def _layout(self, responses: Responses) -> Layout:
        on_traits = check_covariates(responses, "trait_covariates", self.trait_covariates)
        kinds = item_models.chosen(self.item_model, responses)
        layout = Layout.of(responses, on_traits, item_models=kinds)
        if self.item_covariates:
            table = self.item_covariates
            layout = replace(layout, item_table=table.lines(responses, *table.scales))
        LinearIntercepts(layout).check(list(self.item_covariates or ()))
        check_traits(self.n_traits, len(layout.varying), "item(s) that vary")
        if self.slopes == "rasch" and self.n_traits and "nominal" in layout.item_models:
            raise ValueError(
                "Rasch slopes need levels with an order, which a nominal item lacks. Give it in "
                "lz.Responses(frame, ordinal={...})."
            )
        for trait, names in (self.pattern or {}).items():
            if np.isin(layout.varying, item_places(responses, "pattern", names)).sum() < 2:
                raise ValueError(
                    f"The trait {trait!r} is not identified by fewer than two items that vary."
                )
        if (loads := self._loads(layout)) is not None and not loads.any(1).all():
            raise ValueError(
                "pattern gives "
                f"{listing(layout.items[k].name for k in layout.varying[~loads.any(1)])} no "
                "trait. Add each to one, or leave it out with items=[...]."
            )
        return layout

    def _loads(self, layout: Layout) -> np.ndarray | None:
        """Return whether `pattern` lets each item load on each trait, or None without a pattern."""
        names = [layout.items[k].name for k in layout.varying]
        traits = (self.pattern or {}).values()
        return np.array([[name in items for items in traits] for name in names]) if traits else None

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        idle: Names = () if self.n_traits else ("slopes", "trait_scale", "trait_covariates")
        if idle and "rating_scale" not in layout.item_models:
            idle += ("item_model",)
        return dict.fromkeys(idle, "there are no traits.")

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        layout, notes = program.layout, super()._warnings(program, responses)
        guessed = layout.varying[ItemModels(layout).items("3pl")]
        notes += item_models.doubtful_keys(layout.items[place] for place in guessed)
        return notes + LinearIntercepts(layout).warnings(self.item_model)

    def _example_side(self) -> dict[str, Any]:
        kinds = ("2pl", "rating_scale") if self.item_model == "rating_scale" else ()
        table = ((0.0,), (1.0,)) if self.item_covariates else ()
        return super()._example_side() | {"item_models": kinds, "item_table": table}

    def _dims(self, layout: Layout) -> Dims:
        dims: Dims = {
            "weights": ("class",),
            "intercepts": ("class", "item"),
            "slopes": ("class", "item", "trait"),
        }
        dims |= {"correlations": ("class", "trait", "trait2")} if self._is_correlated else {}
        return dims | ItemModels(layout).dims("class") | LinearIntercepts(layout).dims

    def _labels(self, layout: Layout) -> dict[str, Any]:
        traits = dict.fromkeys(("trait", "trait2"), self.pattern) if self.pattern else {}
        linear = {"item_covariate": self.item_covariates or ()} | LinearIntercepts(layout).labels
        return traits | ItemModels(layout).labels() | linear

    def _derived(self, layout: Layout, params: Params) -> Params:
        linear = LinearIntercepts(layout)
        return {"intercepts": linear.intercepts(params)} if linear.dims else {}

    def _settled(self, layout: Layout) -> Params:
        return ItemModels(layout).settled(self._loads(layout)) if self.n_traits else {}

    def _units(self, layout: Layout) -> Units:
        """Return, by parameter, the (shift, multiplier) to the reported scale. The shift gives an
        intercept of 30 or -30 to an item that everybody answered alike."""
        of_items: Units = {}
        if max(layout.sizes) == 2:
            of_items["intercepts"] = (constant_logits(layout), 1)
        if self.item_covariates:
            of_items["item_covariate_effects"] = (0, 1 / self.item_covariates.scales[1])
        return super()._units(layout) | of_items

    def _count(self, layout: Layout) -> tuple[int, int]:
        """Count the free parameters: all but covariates' effects, and those specific to a class."""
        n_sets, n_slopes, n_traits = self._slope_shape(len(layout.varying))
        in_a_set = n_slopes * n_traits - n_traits * (n_traits - 1) // 2  # less the rotations
        n_intercepts = LinearIntercepts(layout).n_free
        total = self.n_classes * (1 + n_intercepts) - 1 + n_sets * in_a_set
        total += layout.item_models.count("3pl")
        return total, n_intercepts + in_a_set * (self.slopes == "free")

    def _simplest(self) -> Model:
        moot = self.n_traits == 0 or (self.n_classes == 1 and self.slopes == "shared")
        return replace(self, slopes="free") if moot else self


@dataclass(frozen=True, repr=False)
class LTA(MLTA):
    """Latent trait analysis: MLTA with one class, also called item response theory.

    Args:
        n_traits, slopes, item_model, pattern, trait_scale: As in `MLTA`.
        trait_covariates, item_covariates, priors, constraints: Likewise.

    Example:
        >>> lz.fit(lz.LTA(1, priors={"slopes": dist.Normal(0, 1)}), votes, method="map")
    """

    n_classes: int = field(default=1, init=False)
