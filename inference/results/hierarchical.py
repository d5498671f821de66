"""The fit of a model whose rows are nested in cases."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend import nested_posterior
from latentzoo.data.messages import share, whole_number
from latentzoo.data.nesting import Nested
from latentzoo.data.responses import SIDE_ROLES, Responses
from latentzoo.inference.draws import unstack
from latentzoo.inference.problems.nested import Prediction
from latentzoo.inference.results import forecasts, labels
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.separation import Separation
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import in_float64

_AVERAGING_BUDGET = 4e8  # rows times draws; past this, an average takes evenly spaced draws
_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HierarchicalFit(Fit):
    """A `Fit` whose classes belong to cases, and whose states to their rows.

    It is that of `HierarchicalMixture`, `LatentTransition`, `GrowthMixture`, and of a `Program` for
    data with `case=`.

    `predict`, `predict_proba` and `score_samples` take cases in the same form as the training data.
    They give a line for each case, from all of its answers, in the order in which the cases first
    appear. The criteria count cases. States are numbered from 0, commonest first.

    Attributes:
        model, method, responses: These and all the others are as in `Fit`.

    Example:
        >>> cube = (votes == "y").to_numpy(int).reshape(435, 4, 4)  # case, situation, attribute
        >>> lz.fit(lz.HierarchicalMixture(2, 2), cube, starts=2).predict_state()
    """

    @property
    def state_entropy(self) -> float:
        """The relative entropy of the rows' states. `entropy` is that of the cases' classes, and
        `icl` counts both."""
        return self._state_separation.relative_entropy

    def predict_state(self, data: Any = None, *, draws: bool = False) -> Any:
        """Each row's most probable state.

        Args:
            data: Cases in the same form as the training data, which are the default.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A Series of the states' numbers, or of their names.
        """
        if draws:
            return by_draw(self, lambda one: one.predict_state(data), "likeliest_state")
        return labels.likeliest(self.predict_state_proba(data))

    def predict_state_proba(self, data: Any = None, *, draws: bool = False) -> Any:
        """Each row's probability of each state, given all the answers of its case.

        Args:
            data: Cases in the same form as the training data, which are the default.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A DataFrame of rows by states.
        """
        self._check_states()
        if draws:
            return by_draw(self, lambda one: one.predict_state_proba(data), "probability")
        responses, nested, found = self._posterior(data)
        shares = nested.unsorted(found.states)
        return pd.DataFrame(shares, responses.index, self._coordinates["state"])

    @in_float64
    def forecast(self, times: Any, data: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """Each case's outcomes, and any states, at later times, given all of its answers.

        A continuous outcome or a count has a prediction interval for a new value. It covers the
        case's class, random effects and state, the noise, and for a posterior the parameters. The
        interval of a probability covers the parameters alone: by the draws, or the delta method.

        Args:
            times: The times of a `GrowthMixture`, or the waves of a `LatentTransition`. Beyond
                evenly spaced waves they go on in whole steps; otherwise each is one more step.
            data: Cases in the same form as the training data, which are the default. A row without
                answers gives the covariates at its time; otherwise they keep their latest values.
            prob: The probability of the intervals, whose tails are equal.

        Returns:
            A Dataset of `expected`, `lower` and `upper` (case, time, response), where a response is
            a level's probability or an outcome's value. A chain adds `state_probs`, `state_lower`
            and `state_upper` (case, time, state).

        Example:
            >>> scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
            >>> lz.fit(lz.GrowthMixture(1), scores).forecast([4, 5]).to_dataframe()
        """
        return forecasts.forecast(self, times, self._like(data), share("prob", prob))

    @in_float64
    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw new cases, each with the rows, situations and covariates of a random training case.

        Args:
            n: The number of cases.
            seed: The seed of the simulation.

        Returns:
            A long DataFrame without gaps, with the cases numbered from 0.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        weights, responses = self._nested.weights, self.responses
        n = self._simulated_size(n, len(responses) / len(weights))
        picks = rng.choice(len(weights), n, p=weights / weights.sum())
        data, draws = self._nested.take(picks), unstack(self._ensemble, _FEWEST_DRAWS)
        chosen = rng.integers(len(draws), size=n)[data.cases]
        codes, problem = np.zeros(data.codes.shape), replace(self._problem(), data=data)
        for draw in np.unique(chosen):
            drawn = problem.simulate(draws[draw], jax.random.key(rng.integers(2**31)))
            codes[chosen == draw] = drawn[chosen == draw]
        index = pd.RangeIndex(len(codes))
        given = [
            responses._given_roles[role].iloc[data.source].set_axis(index)
            for role in ("situation", "time", *SIDE_ROLES)
            if role in responses._roles
        ]
        cases = pd.DataFrame({data.labels.name: data.cases})
        return pd.concat([cases, *given, responses._decode(codes.T, index)], axis=1)

    def _check_states(self) -> None:
        if "state" not in self._coordinates:
            raise TypeError(
                f"{type(self.model).__name__} has no states: a case is in one class at all times. "
                "Use fit.predict() or fit.predict_proba()."
            )

    def _class_probabilities(self, data: Any) -> pd.DataFrame:
        _, nested, found = self._posterior(data)
        shares = pd.DataFrame(found.classes, nested.labels, self._coordinates["class"])
        return shares.iloc[nested.appearance]

    def _log_likelihoods(self, data: Any) -> pd.Series:
        _, nested, found = self._posterior(data)
        return pd.Series(found.log_likelihood, nested.labels).iloc[nested.appearance]

    def _traits(self, responses: Responses, given_class: Any, statistic: Any) -> pd.DataFrame:
        """Return the traits by row or, if only the cases have traits, by case."""
        if not len(traits := self._coordinates["trait"]):
            _ = self._row_program  # raises the error for a family without traits
        if given_class is not None:
            raise ValueError("given_class= is for models of independent rows.")
        _, nested, found = self._posterior(responses, nested_posterior.moments)
        values = found.expectation[:, : len(traits) * (1 + (statistic == "moments"))]
        if self._program.n_traits:
            return pd.DataFrame(nested.unsorted(values), responses.index)
        return pd.DataFrame(values[nested.firsts], nested.labels).iloc[nested.appearance]

    @cached_property
    def _nested(self) -> Nested:
        return self._program.layout.nest(self.responses)

    @cached_property
    @in_float64
    def _state_separation(self) -> Separation:
        states = self._nested.unsorted(self._problem().predict(self._points).states)
        return Separation.of(states, self.responses._weights)

    @property
    def _total_entropy(self) -> float:
        has_states = "state" in self._program.outline.latents
        of_states = self._state_separation.entropy if has_states else 0
        return self._separation.entropy * (not self._program.class_is_first_state) + of_states

    @property
    def _case_of_row(self) -> np.ndarray:
        """Return the position of each row's case among the `_units`."""
        data = self._nested
        return data.unsorted(np.argsort(data.appearance)[data.cases])

    def _reweighted(self, weights: np.ndarray) -> Responses:
        return super()._reweighted(weights[self._case_of_row])

    @in_float64
    def _posterior(self, data: Any, statistic: Any = None) -> tuple[Responses, Nested, Prediction]:
        problem = self._problem(responses := self._like(data))
        draws = unstack(self._ensemble, max(_FEWEST_DRAWS, int(_AVERAGING_BUDGET / len(responses))))
        return responses, problem.data, problem.predict(draws, statistic)

    def _expectations(self, data: Any) -> tuple[Responses, np.ndarray, np.ndarray]:
        responses, nested, found = self._posterior(data, nested_posterior.responses)
        expected = self._program.layout.in_user_units(found.expectation)
        return responses, expected, np.argsort(nested.source)

    def _pointwise(self) -> np.ndarray:
        draws, problem = unstack(self._ensemble), self._problem()
        level = problem.prediction_level(draws[0])

        def some(first: int) -> np.ndarray:
            return np.array([*problem.pointwise(draws[first : first + 250], level)])

        return np.vstack(tracked_map("Log-likelihood", some, range(0, len(draws), 250), shown=True))

    def _replicate(self, rows: np.ndarray, seed: int) -> np.ndarray:
        draws, data, problem = unstack(self._ensemble), self._nested, self._problem()
        keys = jax.random.split(jax.random.key(seed), len(draws))
        places = np.argsort(data.source)[rows]
        codes = np.empty((len(draws), len(rows), data.codes.shape[1]), data.codes.dtype)
        for draw, (params, key) in enumerate(zip(draws, keys, strict=True)):
            codes[draw] = problem.simulate(params, key)[places]
        return codes
