"""The fit of a hierarchical mixture."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from latentzoo.data.messages import whole_number
from latentzoo.data.nesting import Nested
from latentzoo.data.responses import Responses
from latentzoo.data.weights import Units
from latentzoo.inference.alignment import unstack
from latentzoo.inference.hierarchical import prediction
from latentzoo.inference.hierarchical.problem import NestedProblem
from latentzoo.inference.result import Fit
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import Model
from latentzoo.models.family import Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Panel, extent

_AVERAGING_BUDGET = 4e8  # rows by draws; past this, an average takes evenly spaced draws
_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HierarchicalFit(Fit):
    """A `Fit` whose classes belong to cases, and whose states to their rows.

    `predict`, `predict_proba` and `score_samples` give a line for each case, in the order in which
    the cases first appear, and the criteria count cases. States are numbered from 0, commonest
    first.
    """

    def predict_proba(self, data: Any = None) -> pd.DataFrame:
        """Each case's probability of each class."""
        _, nested, found = self._posterior(data)
        order = nested.appearance
        return pd.DataFrame(found.classes[order], nested.labels[order], self._coordinates["class"])

    def score_samples(self, data: Any = None) -> pd.Series:
        """The log-probability of all of each case's answers, before any weight."""
        _, nested, found = self._posterior(data)
        order = nested.appearance
        return pd.Series(found.log_likelihood[order], nested.labels[order], name="log_likelihood")

    def predict_state(self, data: Any = None) -> pd.Series:
        """Each row's most probable state."""
        shares = self.predict_state_proba(data)
        return pd.Series(shares.to_numpy().argmax(1), index=shares.index, name="state")

    def predict_state_proba(self, data: Any = None) -> pd.DataFrame:
        """Each row's probability of each state, given all the answers of its case."""
        responses, nested, found = self._posterior(data)
        shares = nested.unsorted(found.states)
        return pd.DataFrame(shares, responses.index, self._coordinates["state"])

    @in_float64
    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw `n` new cases, numbered from 0, as a long table without gaps.

        Each has the rows, situations and covariates of a random training case.
        """
        rng, family = np.random.default_rng(whole_number("seed", seed, 0)), self._family
        weights, responses = self._nested.weights, self.responses
        picks = rng.choice(len(weights), whole_number("n", n, 1), p=weights / weights.sum())
        data, draws = self._nested.take(picks), unstack(self._ensemble, _FEWEST_DRAWS)
        chosen = rng.integers(len(draws), size=n)[data.cases]
        codes = np.zeros(data.codes.shape)
        for draw in np.unique(chosen):
            drawn = prediction.simulate(
                family, draws[draw], data, jax.random.key(rng.integers(2**31))
            )
            codes[chosen == draw] = drawn[chosen == draw]
        index = pd.RangeIndex(len(codes))
        given = [
            responses._roles[role].iloc[data.source].set_axis(index)
            for role in ("situation", "covariates")
            if role in responses._roles
        ]
        cases = pd.DataFrame({data.labels.name: data.cases})
        return pd.concat([cases, *given, responses._decode(codes.T, index)], axis=1)

    @cached_property
    def _family(self) -> HierarchicalFamily:
        family = self.model._family(self.responses)
        assert isinstance(family, HierarchicalFamily)
        return family

    @cached_property
    def _nested(self) -> Nested:
        return self._family.scales.design.nest(self.responses)

    @classmethod
    def _pose(cls, family: Any, responses: Responses, **settings: Any) -> NestedProblem:
        return NestedProblem(family, family.scales.design.nest(responses), **settings)

    @classmethod
    def _extent(cls, model: Model, responses: Responses) -> tuple[int, ...]:
        family = model._family_for(responses)
        assert isinstance(family, HierarchicalFamily)
        return extent(family, family.scales.design.nest(responses))

    @property
    def _units(self) -> Units:
        data, order = self._nested, self._nested.appearance
        kind = self.responses._weight_kind
        return Units("case", data.labels[order], data.weights[order], order, kind)

    def _reweighted(self, weights: np.ndarray) -> Responses:
        data = self._nested
        of_rows = weights[np.argsort(data.appearance)][data.cases]
        return self.responses._with_weights(data.unsorted(of_rows))

    @cached_property
    def _reported(self) -> Params:
        reported = self._family.report(self._estimate)
        if self._draws is not None:  # these are not linear in the parameters
            draws = self._family.report(self._ensemble)
            reported |= {name: draws[name].mean(0) for name in draws.keys() - self._family.own_dims}
        return reported

    @in_float64
    def _posterior(
        self, data: Any, with_means: bool = False
    ) -> tuple[Responses, Nested, prediction.Prediction]:
        family, responses = self._family, self._like(data)
        nested = self._nested if data is None else family.scales.design.nest(responses)
        draws = unstack(self._ensemble, max(_FEWEST_DRAWS, int(_AVERAGING_BUDGET / len(responses))))
        panel = Panel.of(family, nested).on_device()
        return responses, nested, prediction.predict(family, draws, panel, with_means)

    def _expectations(self, data: Any) -> tuple[Responses, np.ndarray, np.ndarray]:
        responses, nested, found = self._posterior(data, with_means=True)
        emissions = self._family.emissions
        places = range(emissions.n_terms)[emissions.normal_terms]
        expected = emissions.by_response(self._family.scales.restored(found.means, places))
        return responses, expected, np.argsort(nested.source)

    def _pointwise(self) -> np.ndarray:
        panel = Panel.of(self._family, self._nested).on_device()

        def one(params: Params) -> np.ndarray:
            return prediction.predict(self._family, [params], panel).log_likelihood

        return np.array(tracked_map("Log-likelihood", one, unstack(self._ensemble), shown=True))

    def _replicate(self, rows: np.ndarray, seed: int) -> np.ndarray:
        draws, data = unstack(self._ensemble), self._nested
        keys = jax.random.split(jax.random.key(seed), len(draws))
        places = np.argsort(data.source)[rows]
        codes = np.empty((len(draws), len(rows), data.codes.shape[1]), data.codes.dtype)
        for draw, (params, key) in enumerate(zip(draws, keys, strict=True)):
            codes[draw] = prediction.simulate(self._family, params, data, key)[places]
        return codes
