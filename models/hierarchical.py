"""Vermunt's hierarchical mixture.

A case is of class k with probability weights[k]. Each of its rows is then in state l with
probability state_probs[k, l], and its answers follow that state's distribution. The paper calls
these pi and theta, and the classes and states G and H.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.linalg import helmert

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout, level_labels
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.ranges import ZeroSums
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.reading.sites import computed
from latentzoo.data.nesting import Design
from latentzoo.data.responses import Responses
from latentzoo.data.settings import (
    as_mapping,
    as_pairs,
    check_apart,
    check_covariates,
    item_places,
)
from latentzoo.models.base import Model, Units
from latentzoo.models.family import NO_CONTINUOUS_ITEM, Family
from latentzoo.models.sites import Part, each
from latentzoo.models.terms import Terms, state_covariances

_EFFECTS = ("none", "additive", "full")
_COVARIATES = ("class_covariates", "state_covariates", "mean_covariates")


@dataclass(frozen=True, kw_only=True)
class HierarchicalPriors(Priors):
    """The hyperparameters of `HierarchicalMixture`, for standardised measurements and covariates.

    Args:
        weight_concentration, state_concentration: Of symmetric Dirichlet priors on the class
            weights and on each class's probabilities of the states.
        intercept_scale, effect_scale, loading_scale: Of normal priors centred on 0. The first also
            serves the associations.
        noise_shape, noise_rate: Of the inverse gamma prior on a variance. A full covariance matrix
            has the inverse Wishart prior under which its variances have this one.

    Example:
        >>> lz.HierarchicalMixture(2, 3, priors=lz.HierarchicalPriors(effect_scale=1))
    """

    weight_concentration: float = 2.0
    state_concentration: float = 1.0
    intercept_scale: float = 3.0
    effect_scale: float = 2.0
    loading_scale: float = 1.0
    noise_shape: float = 1.0
    noise_rate: float = 0.02


def hierarchical_mixture(
    answers: Array,
    situation: Array,
    covariates: Any = None,
    state_covariates: Any = None,
    *,
    n_classes: int,
    n_states: int | None,
    priors: Any,
    class_regression: Part,
    state_regression: Part,
    item_model: Part,
) -> None:
    """State the hierarchical mixture. The data's first two dimensions are (case, situation).

    Without `n_states`, a row's state is its case's class. The regressions sample the effects on the
    classes and on the states, and `item_model` returns the function that observes the answers.
    """
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    if n_states:
        of_states = dist.Dirichlet(np.full(n_states, priors.state_concentration))
        state_probs = numpyro.sample("state_probs", of_states.expand([n_classes]).to_event())
    on_classes, on_states = class_regression(), state_regression()
    observe_answers = item_model()

    with numpyro.plate("case", answers.shape[0], dim=-2):
        logits = jnp.log(weights) + (0 if covariates is None else on_classes(covariates[:, :1]))
        state = member = numpyro.sample("class", dist.Categorical(logits=logits))
        with numpyro.plate("situation", answers.shape[1], dim=-1):
            if n_states:
                logits = jnp.log(state_probs)[member] + on_states(
                    state_covariates, member, situation
                )
                state = numpyro.sample("state", dist.Categorical(logits=logits))
            observe_answers(answers, member, state, situation)


@dataclass(frozen=True, repr=False)
class HierarchicalMixture(Family):
    """Classes of cases, which differ in how often they are in each state.

    It takes three-way data (`case` and `situation`) or multilevel data (`case` alone), whose items
    are categorical, counts or continuous. `fit.params` holds `weights` (class), `state_probs`
    (class, state), each state's `probs`, `rates`, `means` and `covariances`, and the regressions
    behind them.

    Args:
        n_classes: The classes of the cases.
        n_states: The states of a case in a situation. It may be left out with `fixed_membership`.
        situation_effects: On the responses: "none", "additive" (alike in all states) or "full".
        fixed_membership: Whether a case's state is always its class, as in Basford and McLachlan.
        dependent_pairs: Pairs of binary items that stay associated within a state.
        covariance: Of the continuous items within a state: "full", "diagonal", "shared" (one full
            matrix for all states), "shared_diagonal" or "factor".
        n_factors: The number of factors, for "factor".
        state_situation_effects: On the probabilities of the states: "none", "additive" (alike in
            all classes) or "full".
        class_covariates: The covariates of class membership. Any of the data's `covariates` that
            none of these three settings names is one too.
        state_covariates: Those of the states' probabilities.
        mean_covariates: Those of the responses' means, logits and log rates.
        class_effects: Whether a case's class shifts those too, alike in all states.
        attribute_covariates: Predictors whose value differs by item, as {predictor: {item:
            column}}. Each has one slope in each state, `attribute_effects`: a mixture of
            regressions.
        priors: `lz.HierarchicalPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> panel = lz.Responses(votes.assign(group=np.arange(len(votes)) // 5), case="group")
        >>> lz.fit(lz.HierarchicalMixture(2, 2), panel, starts=4)
    """

    n_classes: int
    n_states: int = None  # type: ignore[assignment]
    situation_effects: str = "additive"
    fixed_membership: bool = False
    dependent_pairs: tuple[tuple[Hashable, Hashable], ...] = ()
    _: KW_ONLY
    covariance: str = "full"
    n_factors: int = 1
    state_situation_effects: str = "none"
    class_covariates: tuple[Hashable, ...] = ()
    state_covariates: tuple[Hashable, ...] = ()
    mean_covariates: tuple[Hashable, ...] = ()
    class_effects: bool = False
    attribute_covariates: Mapping[Hashable, Mapping[Hashable, Hashable]] | None = None
    priors: HierarchicalPriors | Mapping[str, Any] = HierarchicalPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")
    _roles: ClassVar = (*Model._roles, "case_weights", "case", "situation")
    _nesting: ClassVar = {"dependent_pairs": 2} | dict.fromkeys(_COVARIATES, 1)
    _beyond_the_function: ClassVar = (*_COVARIATES, "attribute_covariates")

    function = staticmethod(hierarchical_mixture)

    def program(  # type: ignore[override]
        self,
        answers: Array,
        layout: Layout,
        situation: Array,
        class_covariates: Array,
        state_covariates: Array,
        mean_covariates: Array,
        attribute_covariates: Any = None,
    ) -> None:
        """Run the model's `function` on the data."""
        keywords = self._keywords(layout, mean_covariates, attribute_covariates)
        type(self).function(answers, situation, class_covariates, state_covariates, **keywords)

    def _keywords(self, layout: Layout, *item_covariates: Any) -> dict[str, Any]:
        priors, (on_classes, on_states, _) = self._hyperparameters, self._regressions(layout)
        return {
            "n_classes": self.n_classes,
            "n_states": self.n_states if self._has_states else None,
            "priors": priors,
            "class_regression": partial(on_classes.sample, priors.effect_scale),
            "state_regression": partial(on_states.sample, priors.effect_scale),
            "item_model": partial(self._item_model, layout, *item_covariates),
        }

    def _item_model(
        self, layout: Layout, covariates: Any = None, attributes: Any = None
    ) -> Callable[..., None]:
        """Sample the items' parameters, and return the function that observes a row's answers."""
        priors, terms = self._hyperparameters, Terms(layout)
        on_terms = self._regressions(layout)[2].sample(priors.effect_scale)
        of_terms = dist.Normal(0, priors.intercept_scale)
        intercepts = numpyro.sample("intercepts", each(of_terms, self.n_states, len(terms)))
        associations = numpyro.sample("associations", each(of_terms, len(layout.pairs)))
        covariances = terms.sample_covariances(
            self.covariance, self.n_states, self.n_factors, priors
        )
        of_effects = dist.Normal(0, priors.effect_scale)
        if self.class_effects:  # they sum to 0 over the classes
            basis = helmert(self.n_classes)
            contrasts = numpyro.sample("class_contrasts", each(of_effects, len(basis), len(terms)))
            class_effects = computed(
                "class_effects",
                basis.T @ contrasts,
                lambda params: {"class_contrasts": basis @ params["class_effects"]},
                lambda: ZeroSums((-2,), prior=of_effects, sources=("class_contrasts",)),
            )
        if self.attribute_covariates:
            of_slopes = each(of_effects, self.n_states, len(self.attribute_covariates))
            slopes = numpyro.sample("attribute_effects", of_slopes)

        def observe_answers(answers: Array, member: Array, state: Array, situation: Array) -> None:
            predictors = intercepts[state] + on_terms(covariates, state, situation)
            if self.class_effects:
                predictors += class_effects[member]
            if self.attribute_covariates:
                values = jnp.tensordot(attributes, terms.attribute_table, 1)
                predictors += (slopes[state][..., None] * values).sum(-2)
            terms.observe(answers, predictors, associations, covariances, state)

        return observe_answers

    def __post_init__(self) -> None:
        self._set_flag("fixed_membership")
        if self.fixed_membership and self.n_states is None:
            object.__setattr__(self, "n_states", self.n_classes)
        for name in ("n_classes", "n_states", "n_factors"):
            self._set_count(name, 1)
        self._set_choice("situation_effects", _EFFECTS)
        self._set_choice("state_situation_effects", _EFFECTS)
        self._set_choice("covariance", ("full", "diagonal", "shared", "shared_diagonal", "factor"))
        self._set_priors()
        for name in _COVARIATES:
            self._set_names(name)
        object.__setattr__(self, "dependent_pairs", as_pairs(self.dependent_pairs))
        check_apart(self.dependent_pairs)
        self._set_flag("class_effects")
        nested = partial(as_mapping, "attribute_covariates", example="{'price': {'tea': 'x'}}")
        predictors = nested(
            self.attribute_covariates, value=partial(nested, value=lambda value: value)
        )
        object.__setattr__(self, "attribute_covariates", predictors)
        if self.class_effects and not self._has_states:
            raise ValueError("class_effects=True needs several states, and no fixed_membership.")
        if self.n_states == 1 and self.n_classes > 1 and not self.fixed_membership:
            raise ValueError(
                "Classes differ only in their states, so n_states=1 allows only n_classes=1. Ask "
                "for more states."
            )
        if self.fixed_membership and self.n_states != self.n_classes:
            raise ValueError("With fixed_membership=True, n_states must equal n_classes.")
        if self.fixed_membership and (
            self.state_covariates or self.state_situation_effects != "none"
        ):
            raise ValueError(
                "With fixed_membership=True a case's state is its class, so there can be no "
                "state_covariates or state_situation_effects."
            )
        if self.n_factors > 1 and self.covariance != "factor":
            raise ValueError("n_factors needs covariance='factor'.")

    @property
    def _has_states(self) -> bool:
        """Return whether rows have a latent state that is distinct from their case's class."""
        return self.n_states > 1 and not self.fixed_membership

    def _regressions(self, layout: Layout) -> tuple[Regression, Regression, Regression]:
        """Return the regressions for the classes' log odds, the states', and the items' `Terms`."""

        def effects(kind: str, n_covariates: int, wanted: bool = True) -> tuple[int, bool, int]:
            n_situations = (layout.n_situations or 0) if wanted and kind != "none" else 0
            return n_situations, bool(n_situations) and kind == "full", n_covariates * wanted

        widths = [n for _, n in layout.n_covariates]
        n_classes, n_states = self.n_classes, self.n_states
        on_states = effects(self.state_situation_effects, widths[1], n_states > 1)
        on_terms = effects(self.situation_effects, widths[2])
        return (
            Regression.on_classes(n_classes, widths[0] * (n_classes > 1)),
            Regression("state_", "class", "state", n_classes, n_states, *on_states, relative=True),
            Regression("", "state", "term", n_states, len(Terms(layout)), *on_terms),
        )

    def _layout(self, responses: Responses) -> Layout:
        n_items = sum(item.kind == "continuous" for item in responses.items)
        most = max(q for q in range(n_items + 1) if (n_items - q) ** 2 >= n_items + q)
        if self.covariance == "factor" and self.n_factors > most:
            raise ValueError(
                f"{n_items} continuous item(s) identify at most {most} factor(s), not "
                f"n_factors={self.n_factors}. Ask for fewer, or for covariance='full'."
            )
        pairs = self._paired_items(responses)
        if self.state_situation_effects != "none" and "situation" not in responses._roles:
            raise ValueError("state_situation_effects needs lz.Responses(frame, situation=...).")
        situated = {self.situation_effects, self.state_situation_effects} != {"none"}
        names, columns = self._covariate_names(responses), self._attribute_columns
        design = Design.of(responses, names, situated, attribute_covariates=columns)
        covariates = design.for_classes, design.for_states, design.for_means
        tables = dict(zip(_COVARIATES, covariates, strict=True)) | design.others
        case_size = len(responses) / responses._roles["case"].iloc[:, 0].nunique()
        return Layout.of(
            responses,
            design=design,
            n_covariates=tuple((name, len(table.labels)) for name, table in tables.items()),
            direct_effects=self._attribute_effects(responses, design),
            n_situations=len(design.situations),
            case_size=2 ** round(np.log2(case_size)),
            pairs=pairs,
        )

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        idle = {} if layout.continuous.size else {"covariance": NO_CONTINUOUS_ITEM}
        if not layout.n_situations and self.situation_effects == "full":
            idle["situation_effects"] = "the data have no two values of situation=."
        if self.n_states == 1:
            idle["state_covariates"] = idle["state_situation_effects"] = "there is one state."
        return idle

    def _example_side(self) -> dict[str, Any]:
        widths = 1, len(self.state_covariates), len(self.mean_covariates)
        return {
            "n_covariates": tuple(zip(_COVARIATES, widths, strict=True)),
            "n_situations": 2,
            "pairs": ((0, 1),) * bool(self.dependent_pairs),
        }

    def _paired_items(self, responses: Responses) -> tuple[tuple[int, ...], ...]:
        pairs = [item_places(responses, "dependent_pairs", pair) for pair in self.dependent_pairs]
        for item in (responses.items[place] for pair in pairs for place in pair):
            if len(item.levels) != 2:
                fault = f"has {len(item.levels)} level(s)" if item.levels else f"is {item.kind}"
                raise ValueError(f"dependent_pairs takes binary items, but {item.name!r} {fault}.")
        return tuple(pairs)

    def _covariate_names(self, responses: Responses) -> list[tuple[Hashable, ...]]:
        lists = {setting: getattr(self, setting) for setting in _COVARIATES}
        lists["attribute_covariates"] = self._attribute_columns
        lists = {name: check_covariates(responses, name, given) for name, given in lists.items()}
        named = sum(lists.values(), ())
        rest = tuple(name for name in responses._roles.get("covariates", ()) if name not in named)
        return [
            lists["class_covariates"] + rest,
            lists["state_covariates"],
            lists["mean_covariates"],
        ]

    @property
    def _attribute_columns(self) -> tuple[Hashable, ...]:
        named = (self.attribute_covariates or {}).values()
        return tuple(dict.fromkeys(column for columns in named for column in columns.values()))

    def _attribute_effects(self, responses: Responses, design: Design) -> tuple:
        """Return (predictor, column, item, ratio) for each column of `attribute_covariates`. The
        first three are positions; the ratio is of the column's standard deviation to the item's."""
        found, columns = [], self._attribute_columns
        for number, own in enumerate((self.attribute_covariates or {}).values()):
            table = design.others["attribute_covariates"]
            places = item_places(responses, "attribute_covariates", own)
            n_levels = {len(responses.items[place].levels) for place in places}
            if len(table.labels) > len(columns) or not n_levels <= {0, 2}:
                raise ValueError(
                    "attribute_covariates takes columns of numbers, for items that are binary, "
                    "continuous or counts."
                )
            for place, column in zip(places, map(columns.index, own.values()), strict=True):
                ratio = table.spreads[column] / (responses.items[place].spread or 1)
                found.append((number, column, place, float(ratio)))
        return tuple(found)

    def _dims(self, layout: Layout) -> Dims:
        on_classes, on_states, on_terms = self._regressions(layout)
        continuous, by_item = len(layout.continuous) > 0, ("state", "continuous")
        has_noise = continuous and self.covariance in ("diagonal", "factor")

        def used(*kinds: tuple[str, tuple[str, ...], Any]) -> Dims:
            return {name: dims for name, dims, wanted in kinds if wanted}

        return (
            {"weights": ("class",), "state_probs": ("class", "state")}
            | used(
                ("probs", ("state", "response"), not layout.is_measured.all()),
                ("rates", ("state", "count"), len(layout.counts)),
                ("means", by_item, continuous),
                ("covariances", (*by_item, "continuous2"), continuous),
            )
            | (on_classes.dims | on_states.dims | {"intercepts": ("state", "term")} | on_terms.dims)
            | used(
                ("class_effects", ("class", "term"), self.class_effects),
                ("attribute_effects", ("state", "predictor"), self.attribute_covariates),
                ("associations", ("pair",), layout.pairs),
                ("loadings", (*by_item, "factor"), self.covariance == "factor"),
                ("noise_variances", by_item, has_noise),
            )
        )

    def _labels(self, layout: Layout) -> dict[str, Any]:
        items, design = layout.items, layout.nesting
        counts = [items[place].name for place in layout.counts]
        continuous = [items[place].name for place in layout.continuous]
        return {
            "state": range(self.n_states),
            "situation": design.situations,
            "term": level_labels(items, 1) + [str(name) for name in counts + continuous],
            "count": counts,
            "continuous": continuous,
            "continuous2": continuous,
            "pair": [f"{items[a].name}:{items[b].name}" for a, b in layout.pairs],
            "predictor": self.attribute_covariates or (),
            "covariate": design.for_means.labels,
            "state_covariate": design.for_states.labels,
            "class_covariate": design.for_classes.labels,
        }

    def _units(self, layout: Layout) -> Units:
        design, (centres, spreads) = layout.nesting, layout.standardisation[:, layout.continuous]
        of_terms = layout.standardisation[:, Terms(layout).item_of]
        return super()._units(layout) | {
            "intercepts": tuple(of_terms),
            "means": (centres, spreads),
            "situation_effects": (0, of_terms[1]),
            "class_effects": (0, of_terms[1]),
            "attribute_effects": (0, 1 / Terms(layout).attribute_units),
            "covariate_effects": (0, of_terms[1] / design.for_means.spreads[:, None]),
            "state_covariate_effects": (0, 1 / design.for_states.spreads[:, None]),
            "covariances": (0, np.outer(spreads, spreads)),
            "loadings": (0, spreads[:, None]),
            "noise_variances": (0, spreads**2),
        }

    def _derived(self, layout: Layout, params: Params) -> Params:
        terms = Terms(layout)
        means = terms.means_by_situation(params).mean(-2)
        fixed = np.eye(self.n_classes) * np.ones_like(params["weights"])[..., None]
        return {
            "state_probs": params.get("state_probs", fixed),
            "probs": terms.by_response(means)[..., ~layout.is_measured[layout.item_of]],
            "rates": means[..., terms.of_counts],
            "means": params["intercepts"][..., terms.of_continuous],
            "covariances": state_covariances(params),
        }

    def _constants(self, n_classes: int) -> list[str]:
        return super()._constants(n_classes) + ["state_probs"] * (not self._has_states)

    def _count(self, layout: Layout) -> tuple[int, int]:
        regressions, n_items = self._regressions(layout), len(layout.continuous)
        of_factors = self.n_factors * n_items - self.n_factors * (self.n_factors - 1) // 2
        sizes = {"diagonal": n_items, "shared_diagonal": n_items, "factor": n_items + of_factors}
        of_covariance = sizes.get(self.covariance, n_items * (n_items + 1) // 2)
        shared = self.covariance.startswith("shared")
        total = self.n_classes - 1 + self.n_states * len(Terms(layout)) + len(layout.pairs)
        total += self.n_classes * (self.n_states - 1) * self._has_states
        total += sum(regression.n_effects for regression in regressions)
        total += of_covariance * (1 if shared else self.n_states)
        total += (self.n_classes - 1) * len(Terms(layout)) * self.class_effects
        total += self.n_states * len(self.attribute_covariates or ())
        own = regressions[1 if self._has_states else 2]
        of_class = (own.n_terms - own.relative) * (own.n_situations if own.by_group else 1)
        return total, of_class + of_covariance * (not self._has_states and not shared)

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return (("state",), ("class",)) if self._has_states else (("class", "state"),)

    @property
    def _trait_axes(self) -> tuple[str, ...]:
        return ("factor",) if self.covariance == "factor" else super()._trait_axes

    def _simplest(self) -> Model:
        return replace(self, fixed_membership=False) if self.n_states == 1 else self
