"""Latent class analysis: within a class, the items are independent."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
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
from latentzoo.backend.parameters.ranges import Range
from latentzoo.data.responses import Responses
from latentzoo.data.settings import as_mapping, as_pairs
from latentzoo.models.base import NO_CONTINUOUS_ITEM, Model, Units
from latentzoo.models.dependence import Dependence, direct_effects, paired_items
from latentzoo.models.distributions import Pair
from latentzoo.models.sites import (
    class_probabilities,
    each,
    level_range,
    level_sites,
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


@dataclass(frozen=True, repr=False)
class LCA(Model):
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
    _built_in: ClassVar = True

    def program(self, answers: Array, layout: Layout, covariates: Array | None = None) -> None:
        """The model. `answers` is (row, item): positions among the levels, counts, or standardised
        measurements. The parameters of a kind of item that the data lack are empty."""
        priors, n_classes, items = self._hyperparameters, self.n_classes, self._items(layout)
        n_continuous, n_counts = len(layout.continuous), len(layout.counts)
        weights = numpyro.sample(
            "weights", dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
        )
        # Nominal items have free probabilities, and ordered ones a shift for each class.
        nominal = sample_levels(
            "probs", items.coding, items.nominal, n_classes, priors.prob_concentration
        )
        of_logits = dist.Normal(0, priors.logit_scale)
        level_logits = numpyro.sample("level_logits", each(of_logits, items.n_ordered_levels))
        shifts = numpyro.sample("shifts", each(of_logits, n_classes, len(items.ordered)))
        probs = numpyro.deterministic("probs", items.probs(nominal, level_logits, shifts))
        probs = items.probs(probs, level_logits, shifts)  # also if a constraint replaces `probs`

        of_means = dist.Normal(0, priors.mean_scale)
        means = numpyro.sample("means", each(of_means, n_classes, n_continuous))
        n_sets = 1 if self.variances == "shared" else n_classes
        of_variances = dist.InverseGamma(priors.noise_shape, priors.noise_rate)
        variances = numpyro.sample("variances", each(of_variances, n_sets, n_continuous))
        of_rates = dist.LogNormal(0, priors.log_rate_scale)
        rates = numpyro.sample("rates", each(of_rates, n_classes, n_counts))
        # Any dependence within a class. Without it, these are empty too.
        ties, n_correlated = Dependence(layout), self._n_correlated(layout)
        correlations = sample_correlations("correlations", n_sets, n_correlated)
        associations = numpyro.sample("associations", each(of_logits, n_classes, ties.n_cells))
        effects = numpyro.sample("direct_effects", each(of_logits, len(layout.direct_effects)))
        membership, pairs = class_probabilities(weights, covariates), ties.pairs

        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(membership))
            moved = ties.shifts(effects, covariates)  # (row, item, level)
            by_item = items.coding.by_item(probs, 0.0) if items.coding.sizes else None
            places = np.maximum(np.cumsum(~layout.is_measured) - 1, 0)  # of the items, in `by_item`
            if len(singles := np.setdiff1d(layout.varying, pairs)):
                own = take(by_item, places[singles], -2)[member]
                if layout.direct_effects:
                    own = own * jax.nn.softmax(moved[..., singles, :])
                    own = own / own.sum(-1, keepdims=True)
                observe("categorical", dist.Categorical(own), answers, singles)
            if len(pairs):
                logits = ties.tables(take(by_item, places, -2), associations)[member]
                logits += moved[..., pairs[:, 0], :, None] + moved[..., pairs[:, 1], None, :]
                observe("pairs", Pair(logits), answers, pairs)
            centres = means[member] + moved[..., layout.continuous, 0]
            if n_correlated:
                factors = jnp.sqrt(variances)[..., None] * jnp.linalg.cholesky(correlations)
                normal = dist.MultivariateNormal(centres, scale_tril=factors[member % n_sets])
                numpyro.sample("continuous", normal, obs=answers[..., layout.continuous])
            elif n_continuous:
                normal = dist.Normal(centres, jnp.sqrt(variances[member % n_sets]))
                observe("continuous", normal, answers, layout.continuous)
            if n_counts:
                own = rates[member] * jnp.exp(moved[..., layout.counts, 0])
                observe("counts", dist.Poisson(own), answers, layout.counts)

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
        own = np.flatnonzero(~layout.is_measured)
        ordered = [
            self.ordered and layout.kinds[k] == "ordinal" and layout.sizes[k] > 2 for k in own
        ]
        return CategoricalItems(layout.subset(own), tuple(np.flatnonzero(ordered).tolist()))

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
        own = {"pairs": ((0, 1),) * pairs, "direct_effects": ((0, 0, 1),) * effects}
        return super()._example_side() | own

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
        return {
            "means": (centres, spreads),
            "variances": (0, spreads**2),
            "covariances": (0, np.outer(spreads, spreads)),
            "direct_effects": (0, Dependence(layout).units),
        }

    def _derived(self, layout: Layout, params: Params) -> Params:
        """Only differences of the ordered items' logits and shifts matter, so they are centred."""
        found, items = {}, self._items(layout)
        if self.ordered and not self._is_chosen("level_logits", "shifts"):
            found = items.centred(params)
        if self.ordered and self.constraints:
            found["probs"] = items.probs(*map(params.get, ("probs", "level_logits", "shifts")))
        if "correlations" in params:
            deviations = params["variances"][..., None] ** 0.5
            found["covariances"] = deviations * params["correlations"] * deviations.mT
        return found

    def _sample_sites(self, layout: Layout, params: Params) -> Params:
        items = self._items(layout)
        return level_sites("probs", items.coding, items.nominal, params.get("probs"))

    def _ranges(self, layout: Layout) -> dict[str, Range | None]:
        items, concentration = self._items(layout), self._hyperparameters.prob_concentration
        return {"probs": level_range("probs", items.coding, items.nominal, concentration)}

    def _settled(self, layout: Layout) -> Params:
        """Without covariance="full", only the dependent pairs are correlated."""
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
        own = layout.n_logits - n_levels + 2 * n_ordered + len(layout.measured)
        own += of_covariance * (not shared) + Dependence(layout).n_cells
        common = n_levels - 2 * n_ordered + of_covariance * shared + len(layout.direct_effects)
        return self.n_classes * (1 + own) - 1 + common, own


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
        """(class, response). The log-probability of an ordered item's level l is, up to a constant,
        `level_logits[l] + l * shifts[class]`."""
        if not self.ordered:
            return nominal
        own = self.coding.subset(self.ordered)
        logs = level_logits[..., None, :] + own.level_of * shifts[..., own.item_of]
        xp = (nominal if isinstance(logs, np.ndarray) else logs).__array_namespace__()
        odds = xp.exp(logs - peak(own.by_item(logs, -np.inf))[..., own.item_of, 0])
        is_ordered = np.isin(self.coding.item_of, self.ordered)
        return xp.where(
            is_ordered, (odds / own.item_totals(odds))[..., is_ordered.cumsum() - 1], nominal
        )

    def centred(self, params: Params) -> Params:
        """Shifts that sum to 0 over the classes, and logits that do over the levels."""
        own, common = self.coding.subset(self.ordered), params["shifts"].mean(-2)
        logits = params["level_logits"] + own.level_of * common[..., own.item_of]
        logits = logits - own.item_totals(logits) / np.array(own.sizes)[own.item_of]
        found = {"level_logits": logits, "shifts": params["shifts"] - common[..., None, :]}
        # What is centred already stays as it is, to the last bit.
        return {n: np.where(abs(v - params[n]) < 1e-12, params[n], v) for n, v in found.items()}
