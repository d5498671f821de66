"""Latent class analysis: within a class, the items are independent."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Coding, Params, peak, take
from latentzoo.backend.layout import Layout, level_labels
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.data.responses import Responses
from latentzoo.data.settings import as_mapping, as_pairs
from latentzoo.models.base import Units
from latentzoo.models.dependence import Dependence, direct_effects, paired_items
from latentzoo.models.distributions import Pair
from latentzoo.models.family import NO_CONTINUOUS_ITEM, Family
from latentzoo.models.sites import (
    Part,
    class_probabilities,
    each,
    observe,
    sample_correlations,
    sample_levels,
)


@dataclass(frozen=True, kw_only=True)
class LCAPriors(Priors):
    """The hyperparameters of `LCA`. Continuous items are standardised for these.

    Args:
        weight_concentration, prob_concentration: Of symmetric Dirichlet priors on the class weights
            and on a nominal item's probabilities.
        logit_scale, mean_scale, log_rate_scale: Of normal priors centred on 0, on an ordered item's
            logits and shifts, associations and direct effects; on a mean; and on a log rate.
        noise_shape, noise_rate: Of the inverse gamma prior on a variance.

    Example:
        >>> lz.LCA(3, priors=lz.LCAPriors(prob_concentration=2))
    """

    weight_concentration: float = 2.0
    prob_concentration: float = 1.0
    logit_scale: float = 2.0
    mean_scale: float = 3.0
    log_rate_scale: float = 3.0
    noise_shape: float = 1.0
    noise_rate: float = 0.02


def lca(
    answers: Array, covariates: Any = None, *, n_classes: int, priors: Any, item_model: Part
) -> None:
    """State latent class analysis. `item_model` samples each class's probabilities, means,
    variances and rates, and returns the function that observes the answers of a class."""
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    observe_answers = item_model()
    membership = class_probabilities(weights, covariates)

    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(membership))
        observe_answers(answers, member, covariates)


@dataclass(frozen=True, repr=False)
class LCA(Family):
    """Latent class analysis of categorical items, and latent profiles of measurements and counts.

    Its parameters are `weights` (class) and `probs` (class, response); for continuous items `means`
    and `variances`, for counts `rates`, and for ordered items `level_logits` and `shifts`.
    Dependence within a class adds `correlations` and `covariances`, `associations` (class, pair)
    or `direct_effects` (effect).

    Args:
        n_classes: The number of classes.
        ordered: Whether items declared ordinal keep their order. A class then shifts the log odds
            of every level against the one below by one amount. Otherwise they are nominal.
        variances: Of a continuous item within the classes: "free", or "shared" by them.
        covariance: Of the continuous items: "diagonal", or "full". `variances` then says whether
            the classes share the whole matrix.
        dependent_pairs: Pairs of categorical items with log odds ratios of their own in each class,
            or pairs of continuous ones with a correlation.
        direct_effects: A mapping from covariates to items whose log odds, means or log rates they
            shift, alike in all classes.
        priors: `lz.LCAPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> lz.fit(lz.LCA(3), votes).params["weights"]
    """

    n_classes: int
    _: KW_ONLY
    ordered: bool = False
    variances: str = "free"
    covariance: str = "diagonal"
    dependent_pairs: tuple[tuple[Hashable, Hashable], ...] = ()
    direct_effects: Mapping[Hashable, Any] | None = None
    priors: LCAPriors | Mapping[str, Any] = LCAPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")
    _nesting: ClassVar = {"dependent_pairs": 2}
    _relative: ClassVar = ("level_logits", "shifts")

    function = staticmethod(lca)

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        settings = {"n_classes": self.n_classes, "priors": self._hyperparameters}
        return settings | {"item_model": partial(self._item_model, layout)}

    def _item_model(self, layout: Layout) -> Callable[..., None]:
        """Sample the items' parameters, and return the function that observes the answers. The
        parameters are empty arrays for any kind of item that the data lack."""
        priors, n_classes, items = self._hyperparameters, self.n_classes, self._items(layout)
        # Ordered items have a shift for each class, and nominal ones free probabilities.
        of_logits = dist.Normal(0, priors.logit_scale)
        level_logits = numpyro.sample("level_logits", each(of_logits, items.n_ordered_levels))
        shifts = numpyro.sample("shifts", each(of_logits, n_classes, len(items.ordered)))
        with_ordered = partial(items.probs, level_logits=level_logits, shifts=shifts)
        probs = sample_levels(
            "probs", items.coding, items.nominal, n_classes, priors.prob_concentration, with_ordered
        )
        n_continuous = len(layout.continuous)
        n_sets = 1 if self.variances == "shared" else n_classes
        of_variances = dist.InverseGamma(priors.noise_shape, priors.noise_rate)
        priors_by_name = {
            "means": each(dist.Normal(0, priors.mean_scale), n_classes, n_continuous),
            "variances": each(of_variances, n_sets, n_continuous),
            "rates": each(dist.LogNormal(0, priors.log_rate_scale), n_classes, len(layout.counts)),
        }
        params = {name: numpyro.sample(name, prior) for name, prior in priors_by_name.items()}
        params["probs"] = with_ordered(probs)  # again, since a constraint may have replaced them
        if n_correlated := self._n_correlated(layout):
            params["correlations"] = sample_correlations("correlations", n_sets, n_correlated)
        of_pairs = each(of_logits, n_classes, Dependence(layout).n_cells)
        params["associations"] = numpyro.sample("associations", of_pairs)
        of_effects = each(of_logits, len(layout.direct_effects))
        params["direct_effects"] = numpyro.sample("direct_effects", of_effects)
        return partial(_observe_class, layout, items.coding, params)

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_flag("ordered", " Name the items in lz.Responses(frame, ordinal=[...]).")
        self._set_choice("variances", ("free", "shared"))
        self._set_choice("covariance", ("diagonal", "full"))
        object.__setattr__(self, "dependent_pairs", as_pairs(self.dependent_pairs))
        effects = as_mapping("direct_effects", self.direct_effects, "{'age': ['item']}")
        object.__setattr__(self, "direct_effects", effects)
        self._set_priors()

    def _n_correlated(self, layout: Layout) -> int:
        paired = len(Dependence(layout).pairs) < len(layout.pairs)
        size = len(layout.continuous) * (self.covariance == "full" or paired)
        return size * (size > 1)

    def _items(self, layout: Layout) -> "CategoricalItems":
        categorical = np.flatnonzero(~layout.is_measured)
        ordered = [
            self.ordered and layout.kinds[k] == "ordinal" and layout.sizes[k] > 2
            for k in categorical
        ]
        return CategoricalItems(layout.subset(categorical), tuple(np.flatnonzero(ordered).tolist()))

    def _layout(self, responses: Responses) -> Layout:
        layout = Layout.of(responses, pairs=paired_items(responses, self.dependent_pairs))
        effects = direct_effects(responses, layout, self.direct_effects or {}, self.ordered)
        layout = replace(layout, direct_effects=effects)
        if self.ordered and not self._items(layout).ordered:
            raise ValueError(
                "ordered=True needs an ordinal item of three or more levels. Declare them in "
                "lz.Responses(frame, ordinal=[...])."
            )
        return layout

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        if not layout.continuous.size:
            return dict.fromkeys(("variances", "covariance"), NO_CONTINUOUS_ITEM)
        return {"covariance": "only one item is continuous."} if len(layout.continuous) < 2 else {}

    def _example_side(self) -> dict[str, Any]:
        pairs, effects = bool(self.dependent_pairs), bool(self.direct_effects)
        example = {"pairs": ((0, 1),) * pairs, "direct_effects": ((0, 0, 1),) * effects}
        return super()._example_side() | example

    def _dims(self, layout: Layout) -> Dims:
        kinds = [
            ("probs", ("class", "response"), not layout.is_measured.all()),
            ("level_logits", ("level",), self.ordered),
            ("shifts", ("class", "ordinal"), self.ordered),
            ("means", ("class", "continuous"), layout.continuous.size),
            ("variances", ("class", "continuous"), layout.continuous.size),
            ("rates", ("class", "count"), layout.counts.size),
            ("correlations", ("class", "continuous", "continuous2"), self._n_correlated(layout)),
            ("covariances", ("class", "continuous", "continuous2"), self._n_correlated(layout)),
            ("associations", ("class", "pair"), len(Dependence(layout).pairs)),
            ("direct_effects", ("effect",), layout.direct_effects),
        ]
        return {"weights": ("class",)} | {name: dims for name, dims, used in kinds if used}

    def _labels(self, layout: Layout) -> dict[str, Any]:
        categorical = [item for item in layout.items if item.categorical]
        ordered = [categorical[place] for place in self._items(layout).ordered]
        continuous = [layout.items[place].name for place in layout.continuous]
        return Dependence(layout).labels() | {
            "level": level_labels(ordered),
            "ordinal": [item.name for item in ordered],
            "continuous": continuous,
            "continuous2": continuous,
            "count": [layout.items[place].name for place in layout.counts],
        }

    def _units(self, layout: Layout) -> Units:
        centres, spreads = layout.standardisation[:, layout.continuous]
        return super()._units(layout) | {
            "means": (centres, spreads),
            "variances": (0, spreads**2),
            "covariances": (0, np.outer(spreads, spreads)),
            "direct_effects": (0, Dependence(layout).units),
        }

    def _derived(self, layout: Layout, params: Params) -> Params:
        """Return the derived parameters: any covariances, and the ordered items' probabilities,
        logits and shifts. The last two are centred, since only their differences matter."""
        found, items = {}, self._items(layout)
        if self.ordered and not self._is_chosen("level_logits", "shifts"):
            found = items.centred(params)
        if self.ordered and self.constraints:
            found["probs"] = items.probs(*map(params.get, ("probs", "level_logits", "shifts")))
        if "correlations" in params:
            deviations = params["variances"][..., None] ** 0.5
            found["covariances"] = deviations * params["correlations"] * deviations.mT
        return found

    def _settled(self, layout: Layout) -> Params:
        """Return the correlations with 0 where they are fixed and NaN where free. Without
        covariance="full", only those of the dependent pairs are free."""
        if not (layout.pairs and self._n_correlated(layout)):
            return {}
        free = np.eye(len(layout.sizes), dtype=bool) | (self.covariance == "full")
        for first, second in layout.pairs:
            free[first, second] = free[second, first] = True
        free = free[np.ix_(layout.continuous, layout.continuous)]
        return {"correlations": np.where(free, np.nan, 0)} if not free.all() else {}

    def _count(self, layout: Layout) -> tuple[int, int]:
        n_ordered, n_levels = len(self._items(layout).ordered), self._items(layout).n_ordered_levels
        size = self._n_correlated(layout)
        of_covariance = len(layout.continuous) + size * (size - 1) // 2
        shared = self.variances == "shared"
        by_class = layout.n_logits - n_levels + 2 * n_ordered + len(layout.measured)
        by_class += of_covariance * (not shared) + Dependence(layout).n_cells
        common = n_levels - 2 * n_ordered + of_covariance * shared + len(layout.direct_effects)
        return self.n_classes * (1 + by_class) - 1 + common, by_class


def _observe_class(
    layout: Layout,
    coding: Coding,
    params: Params,
    answers: Array,
    member: Any,
    covariates: Any,
    moved: Any = None,
) -> None:
    """Observe the answers of rows or waves in class `member`, at one site per kind of item. `moved`
    gives (row, item, level) shifts of the log odds and means, in place of the direct effects'."""
    ties, n_axes, variances = Dependence(layout), 1 + layout.in_waves, params["variances"]
    pairs, of_set = ties.pairs, member % len(variances)
    is_moved = moved is not None or layout.direct_effects
    moved = ties.shifts(params["direct_effects"], covariates) if moved is None else moved
    by_item = coding.by_item(params["probs"], 0.0) if coding.sizes else None
    places = np.maximum(np.cumsum(~layout.is_measured) - 1, 0)  # of the items, in `by_item`
    if len(singles := np.setdiff1d(layout.varying, pairs)):
        probs = take(by_item, places[singles], -2)[member]
        if is_moved:
            probs = probs * jax.nn.softmax(moved[..., singles, :])
            probs = probs / probs.sum(-1, keepdims=True)
        observe("categorical", dist.Categorical(probs), answers, singles, n_axes)
    if len(pairs):
        logits = ties.tables(take(by_item, places, -2), params["associations"])[member]
        logits += moved[..., pairs[:, 0], :, None] + moved[..., pairs[:, 1], None, :]
        observe("pairs", Pair(logits), answers, pairs)
    centres = params["means"][member] + moved[..., layout.continuous, 0]
    if "correlations" in params:
        factors = jnp.sqrt(variances)[..., None] * jnp.linalg.cholesky(params["correlations"])
        normal = dist.MultivariateNormal(centres, scale_tril=factors[of_set])
        observe("continuous", normal, answers, layout.continuous, 0)
    elif len(layout.continuous):
        normal = dist.Normal(centres, jnp.sqrt(variances[of_set]))
        observe("continuous", normal, answers, layout.continuous, n_axes)
    if len(layout.counts):
        rates = params["rates"][member] * jnp.exp(moved[..., layout.counts, 0])
        observe("counts", dist.Poisson(rates), answers, layout.counts, n_axes)


@dataclass(frozen=True)
class CategoricalItems:
    """An LCA's categorical items, of which those at the positions `ordered` keep their order."""

    coding: Coding
    ordered: tuple[int, ...]

    @property
    def nominal(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.coding.sizes)), self.ordered)

    @property
    def n_ordered_levels(self) -> int:
        return sum(self.coding.subset(self.ordered).sizes)

    def probs(self, nominal: AnyArray, level_logits: AnyArray, shifts: AnyArray) -> AnyArray:
        """Return the (class, response) probabilities. The log-probability of an ordered item's
        level l is, up to a constant, `level_logits[l] + l * shifts[class]`."""
        if not self.ordered:
            return nominal
        ordered = self.coding.subset(self.ordered)
        logs = level_logits[..., None, :] + ordered.level_of * shifts[..., ordered.item_of]
        xp = (nominal if isinstance(logs, np.ndarray) else logs).__array_namespace__()
        odds = xp.exp(logs - peak(ordered.by_item(logs, -np.inf))[..., ordered.item_of, 0])
        is_ordered = np.isin(self.coding.item_of, self.ordered)
        return xp.where(
            is_ordered, (odds / ordered.item_totals(odds))[..., is_ordered.cumsum() - 1], nominal
        )

    def centred(self, params: Params) -> Params:
        """Centre the shifts over the classes, and the logits over the levels."""
        ordered, common = self.coding.subset(self.ordered), params["shifts"].mean(-2)
        logits = params["level_logits"] + ordered.level_of * common[..., ordered.item_of]
        logits = logits - ordered.item_totals(logits) / np.array(ordered.sizes)[ordered.item_of]
        found = {"level_logits": logits, "shifts": params["shifts"] - common[..., None, :]}
        # Values that are already centred are kept exactly, without rounding error.
        return {n: np.where(abs(v - params[n]) < 1e-12, params[n], v) for n, v in found.items()}
