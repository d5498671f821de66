"""Vermunt's hierarchical mixture.

A case is of class k with probability weights[k]. Each of its rows is then in state l with
probability state_probs[k, l], and its answers follow that state's distribution. The paper calls
these pi and theta, and the classes and states G and H.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from math import comb
from typing import Any, ClassVar

import numpy as np

from latentzoo.data.messages import listing, suggestion
from latentzoo.data.nesting import Design, Nested
from latentzoo.data.responses import Responses
from latentzoo.models.base import Model
from latentzoo.models.hierarchical import programs
from latentzoo.models.hierarchical.covariance import KINDS, Covariance, FactorCovariance
from latentzoo.models.hierarchical.emissions import Emissions, ItemLayout
from latentzoo.models.hierarchical.family import HierarchicalFamily, HierarchicalPriors
from latentzoo.models.hierarchical.scales import Scales
from latentzoo.models.regression import Regression

_EFFECTS = ("none", "additive", "full")
_COVARIATES = ("class_covariates", "state_covariates", "mean_covariates")


@dataclass(frozen=True, repr=False)
class HierarchicalMixture(Model):
    """Classes of cases, which differ in how often they are in each state.

    It takes three-way data (`case` and `situation`) or multilevel data (`case` alone), whose items
    are categorical, counts or continuous. `fit.params` holds `weights` (class), `state_probs`
    (class, state), each state's `probs`, `rates`, `means` and `covariances`, and the regressions
    behind them.

    Attributes:
        n_classes: The classes of the cases.
        n_states: The states of a case in a situation. It may be left out with `fixed_membership`.
        situation_effects: On the responses: "none", "additive" (alike in all states) or "full".
        fixed_membership: Whether a case's state is always its class, as in Basford and McLachlan.
        dependent_pairs: Pairs of binary items that stay associated within a state.
        covariance: Of the continuous items within a state: "full", "diagonal", "shared" (one full
            matrix for all states) or "factor".
        n_factors: The number of factors, for "factor".
        state_situation_effects: On the probabilities of the states: "none", "additive" (alike in
            all classes) or "full".
        class_covariates: The covariates of class membership. Any of the data's `covariates` that
            none of these three settings names is one too.
        state_covariates: Those of the states' probabilities.
        mean_covariates: Those of the responses' means, logits and log rates.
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
    priors: HierarchicalPriors = HierarchicalPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")
    _roles: ClassVar = ("weights", "case", "situation", "covariates")
    _nesting: ClassVar = {"dependent_pairs": 2} | dict.fromkeys(_COVARIATES, 1)

    def __post_init__(self) -> None:
        self._set_flag("fixed_membership")
        if self.fixed_membership and self.n_states is None:
            object.__setattr__(self, "n_states", self.n_classes)
        for name in ("n_classes", "n_states", "n_factors"):
            self._set_count(name, 1)
        self._set_choice("situation_effects", _EFFECTS)
        self._set_choice("state_situation_effects", _EFFECTS)
        self._set_choice("covariance", KINDS)
        self._check_priors(HierarchicalPriors)
        for name in _COVARIATES:
            object.__setattr__(self, name, _names(getattr(self, name)))
        object.__setattr__(self, "dependent_pairs", _pairs(self.dependent_pairs))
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

    def _program(self, responses: Responses, marginal: bool, refine: int) -> Callable[[], None]:
        family = self._family_for(responses)
        program = programs.marginal_program if marginal else programs.joint_program
        return program(family, family.scales.design.nest(responses))

    def _family_for(self, responses: Responses) -> HierarchicalFamily:
        self._check_items(responses)
        family = self._family(responses)
        design = family.scales.design
        data = design.nest(responses)
        counted = data.weights > 0
        for name, most, what in [
            ("n_classes", counted.sum(), "cases"),
            ("n_states", data.sizes @ counted, "rows"),
        ]:
            if getattr(self, name) > most:
                raise ValueError(f"{name}={getattr(self, name)} is more than the {most} {what}.")
        rows = counted[data.cases]
        design.for_classes.check_rank(data.class_covariates[counted], None)
        for covariates, values, regression in [
            (design.for_states, data.state_covariates, family.of_states),
            (design.for_means, data.mean_covariates, family.of_responses),
        ]:
            situations = data.situations[rows] if regression.n_situations else None
            covariates.check_rank(values[rows], situations)
        return family

    def _family(self, responses: Responses) -> HierarchicalFamily:
        items, n_classes, n_states = responses.items, self.n_classes, self.n_states
        counts, continuous = (
            tuple(place for place, item in enumerate(items) if item.kind == kind)
            for kind in ("count", "continuous")
        )
        layout = ItemLayout(tuple(len(item.levels) or 1 for item in items), counts, continuous)
        covariance = self._covariance(len(continuous))
        diagonal = covariance is None or covariance.is_diagonal
        emissions = Emissions(layout, self._paired_items(responses), diagonal)
        if self.state_situation_effects != "none" and "situation" not in responses._roles:
            raise ValueError("state_situation_effects needs lz.Responses(frame, situation=...).")
        situated = {self.situation_effects, self.state_situation_effects} != {"none"}
        design = Design.of(responses, self._covariate_names(responses), situated)

        def effects(kind: str, n_covariates: int, wanted: bool = True) -> tuple[int, bool, int]:
            n_situations = len(design.situations) if wanted and kind != "none" else 0
            return n_situations, bool(n_situations) and kind == "full", n_covariates * wanted

        widths = [len(covariates.labels) for covariates in design[1:]]
        on_classes = effects("none", widths[0], n_classes > 1)
        on_states = effects(self.state_situation_effects, widths[1], n_states > 1)
        on_responses = effects(self.situation_effects, widths[2])
        centres, spreads = (
            np.array([getattr(items[place], name) for place in continuous], float)
            for name in ("centre", "spread")
        )
        case_size = len(responses) / responses._roles["case"].iloc[:, 0].nunique()
        return HierarchicalFamily(
            layout,
            n_classes,
            0,
            emissions,
            Regression("class_", "", "class", 1, n_classes, *on_classes, relative=True),
            Regression("state_", "class", "state", n_classes, n_states, *on_states, relative=True),
            Regression("", "state", "term", n_states, emissions.n_terms, *on_responses),
            covariance,
            self.fixed_membership or n_states == 1,
            self.priors,
            2 ** round(np.log2(case_size)),
            Scales(continuous, centres, spreads, design),
        )

    def _covariance(self, n_items: int) -> Covariance | None:
        if self.covariance == "factor":
            most = max(q for q in range(n_items + 1) if (n_items - q) ** 2 >= n_items + q)
            if self.n_factors > most:
                raise ValueError(
                    f"{n_items} continuous item(s) identify at most {most} factor(s), not "
                    f"n_factors={self.n_factors}. Ask for fewer, or for covariance='full'."
                )
            return FactorCovariance(self.n_states, n_items, n_factors=self.n_factors)
        if n_items == 0:
            return None
        if self.covariance == "diagonal":
            return FactorCovariance(self.n_states, n_items)
        return Covariance(self.n_states, n_items, self.covariance == "shared")

    def _paired_items(self, responses: Responses) -> tuple[tuple[int, int], ...]:
        places = {item.name: place for place, item in enumerate(responses.items)}
        for name in (name for pair in self.dependent_pairs for name in pair):
            if name not in places:
                raise ValueError(
                    f"dependent_pairs names {name!r}, which is not an item with answers."
                    f"{suggestion(name, places)} The items are {listing(places, 10)}."
                )
            if len((item := responses.items[places[name]]).levels) != 2:
                fault = f"has {len(item.levels)} level(s)" if item.levels else f"is {item.kind}"
                raise ValueError(f"dependent_pairs takes binary items, but {name!r} {fault}.")
        return tuple((places[first], places[second]) for first, second in self.dependent_pairs)

    def _covariate_names(self, responses: Responses) -> list[tuple[Hashable, ...]]:
        given, lists = responses._roles.get("covariates", ()), [*map(vars(self).get, _COVARIATES)]
        for setting in _COVARIATES:
            if absent := [name for name in getattr(self, setting) if name not in given]:
                raise ValueError(
                    f"{setting} names {listing(absent)}. Declare it in "
                    "lz.Responses(frame, covariates=[...]) too."
                )
        rest = tuple(name for name in given if not any(name in (names or ()) for names in lists))
        return [self.class_covariates + rest, self.state_covariates, self.mean_covariates]

    def _simplest(self) -> Model:
        return replace(self, fixed_membership=False) if self.n_states == 1 else self

    def _prior_lines(self) -> list[str]:
        priors, free = self.priors, self.n_states > 1 and not self.fixed_membership
        lines = [
            (f"weights ~ Dirichlet({priors.weight_concentration:g})", self.n_classes > 1),
            (f"state_probs ~ Dirichlet({priors.state_concentration:g}), for each class", free),
            (f"intercepts, associations ~ Normal(0, {priors.intercept_scale:g})", True),
            (f"effects ~ Normal(0, {priors.effect_scale:g}), centred", True),
            (f"variances ~ InverseGamma({priors.noise_shape:g}, {priors.noise_rate:g})", True),
            (f"loadings ~ Normal(0, {priors.loading_scale:g})", self.covariance == "factor"),
            ("with continuous items and covariates standardised", True),
        ]
        return [line for line, applies in lines if applies]


def identification_cautions(family: HierarchicalFamily, data: Nested, names: list) -> list[str]:
    """What counting alone shows about whether `data` determine the parameters."""
    answered = family.coding.answered(data.codes) & (data.weights > 0)[data.cases, None]
    most, cautions = int(np.bincount(data.cases, answered.any(1)).max()), []
    n_classes, n_states = family.n_classes, family.n_states
    check = "lz.identifiability(fit) checks this."
    plain = not (family.fixed_membership or family.of_states.dims or family.of_classes.dims)
    if most < 3 and n_classes > 1:
        cautions.append(
            f"No case has more than {most} row(s). With fewer than three situations the classes "
            f"are often not identified; {check}"
        )
    elif plain and n_classes * n_states > comb(most + n_states - 1, most):
        cautions.append(
            f"{most} situations cannot identify {n_classes} classes of {n_states} states. Fit "
            f"fewer classes; {check}"
        )
    if family.n_parameters >= (n_patterns := family.coding.n_patterns ** min(most, 64)):
        cautions.append(
            f"The model has {family.n_parameters} parameters, but a case has only {n_patterns} "
            "patterns of answers, so it is not identified. Fit fewer classes or states."
        )
    if family.of_responses.n_situations:
        labels = family.scales.design.situations
        known = data.situations + 1
        counts = np.array([np.bincount(known, column, len(labels) + 1) for column in answered.T])
        if unasked := [(names[m], labels[r]) for m, r in np.argwhere(counts[:, 1:] == 0)]:
            cautions.append(
                f"These items have no answer in a situation, so their effects there are not "
                f"identified, though they are counted as parameters: {listing(unasked)}."
            )
    return cautions


def _names(given: Any) -> tuple[Hashable, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = given if several else [] if given is None else [given]
    return tuple(name.item() if isinstance(name, np.generic) else name for name in names)


def _pairs(given: Any) -> tuple[tuple[Hashable, ...], ...]:
    pairs = tuple(map(_names, _names(given)))
    for pair in pairs:
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                "dependent_pairs takes pairs of two different binary items, as in "
                f"[('a', 'b'), ('c', 'd')], not {pair!r}."
            )
    names = [name for pair in pairs for name in pair]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"{listing(repeated)} is in more than one of the dependent_pairs.")
    return pairs
