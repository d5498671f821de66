"""The fit of a linear latent structure."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.backend.indicators import Indicators
from latentzoo.data.messages import listing, whole_number
from latentzoo.data.responses import Responses
from latentzoo.inference.draws import leading_shape, stack, unstack
from latentzoo.inference.moments import mixture, readouts
from latentzoo.inference.moments.clustering import representatives
from latentzoo.inference.moments.moments import Moments, Sample, plane_of
from latentzoo.inference.moments.plane import Plane
from latentzoo.inference.moments.scores import locate
from latentzoo.inference.problems.prediction import simulate_each
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.lls import LLS

_MOST_SUPPORT = 20_000  # the most support points of the empirical mixing distribution to sum over
_AVERAGING_BUDGET = 3e10  # on the scale of `DirichletProblem.cost`
_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LLSFit(Fit):
    """A `Fit` in which each row has scores on the pure types, in place of a class.

    `predict_proba` gives each row's grades of membership, which are its scores kept from 0 to 1,
    and `predict` the type in which it has its largest share. After "moments", `score_samples` is
    under the empirical mixing distribution, which flatters a training row with many answers: that
    row's own score is one of its points.

    Attributes:
        log_likelihood: None for "moments", as are the criteria, since that method assumes no
            distribution for the scores. The other methods integrate over Dirichlet scores.

    Example:
        >>> lls_fit.params["basis"], lls_fit.trait_scores()
    """

    model: LLS

    _predict_name = "likeliest_type"
    _proba_name = "score"

    @property
    def n_types(self) -> int:
        """The number of types, as given or as estimated."""
        return self._program.n_classes

    @property
    def n_parameters(self) -> int:
        """The number of free parameters. Those of "moments" are the scores' mean and covariance
        within the plane, and the plane's; choosing a basis adds none."""
        if not self._by_moments:
            return super().n_parameters
        rank = self.n_types - 1
        return self.n_types * self._program.layout.n_logits - rank * (rank - 1) // 2

    def trait_scores(  # type: ignore[override]
        self, data: Any = None, *, constrained: bool | None = None, draws: bool = False
    ) -> Any:
        """Each row's scores on the types. They sum to 1, and use whichever items it answered.

        After "moments" they are least squares, and may be negative for a row beyond the types.
        After the other methods they are posterior means, unless `constrained` is given.

        Args:
            data: The rows; by default those of training.
            constrained: Whether least squares must keep all of a row's probabilities from 0 to 1,
                as it does by default.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A DataFrame of rows by types.
        """
        if draws:
            return by_draw(
                self, lambda one: one.trait_scores(data, constrained=constrained), "score"
            )
        responses = self._like(data)
        if constrained is None and not self._by_moments:
            return self._by_row(responses, self._posterior(responses).scores)
        found = locate(self._plane, self._answers(responses))
        free = constrained is not None and not constrained
        points = found.points if free else found.within(*self._plane)
        return self._by_row(responses, self._as_scores(points))

    @in_float64
    def trait_errors(self, data: Any = None) -> pd.DataFrame:  # type: ignore[override]
        """The posterior standard deviations of each row's scores; not after "moments".

        Args:
            data: The rows; by default those of training.

        Returns:
            A DataFrame in the shape of `trait_scores`.
        """
        if self._by_moments:
            raise ValueError("The moments give the scores no distribution. Fit with method='ml'.")
        problem = self._problem(responses := self._like(data))
        draws, rows = unstack(self._ensemble, _FEWEST_DRAWS), np.arange(len(problem.weights))
        moments = np.zeros((2, len(rows), self.n_types))
        for params in draws:
            for part in problem.latent_posterior(params, rows):
                scores = part.latents["scores"][0]
                moments[:, part.rows] += part.probs @ np.stack([scores, scores**2]) / len(draws)
        return self._by_row(responses, np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 0)))

    def expected_scores(self, data: Any) -> pd.DataFrame:
        """The mean scores of all who give a partial pattern of answers, free of any prior.

        They solve the paper's main system: the training rows that match the pattern answer the
        other items as those mean scores say. So they are for short patterns that many rows share.

        Args:
            data: A table with the fitted items: a row for each pattern, with gaps for other items.

        Returns:
            A DataFrame of rows by types.
        """
        responses = self._like(data)
        points = readouts.conditional_points(self._plane, self._sample, self._answers(responses))
        scores = self._by_row(responses, self._as_scores(points))
        if (unmatched := np.isnan(points[responses._patterns.of_row]).any(1)).any():
            raise ValueError(
                f"No training row both matches row(s) {listing(scores.index[unmatched])} and "
                "answers another item. Leave more items blank, or use trait_scores."
            )
        return scores

    def mixing_distribution(self) -> pd.DataFrame:
        """The scores of each distinct training row, and last its share of the sample, `weight`."""
        weights = self._sample.weights
        table = pd.DataFrame(self._training_scores, columns=self._coordinates["type"])
        table.insert(self.n_types, "weight", weights / weights.sum(), allow_duplicates=True)
        return table[weights > 0].reset_index(drop=True)

    def singular_values(self, count: int | None = None) -> pd.DataFrame:
        """The evidence in the moments for each further type, whatever the method of the fit.

        Args:
            count: The most values to give; by default `n_types` plus 8.

        Returns:
            A DataFrame by number of types: the `singular_value`, and the `threshold` that it must
            pass under the model's `rank_rule`.
        """
        count = self.n_types + 8 if count is None else whole_number("count", count, 1)
        plane = self._plane if self._by_moments else Moments.of(self.model, self.responses).plane
        return readouts.singular_values(self._sample, plane, self.model.rank_rule, count)

    def frequencies(
        self, items: Iterable[Hashable] | None = None, *, coverage: float = 0.95
    ) -> xr.Dataset:
        """The frequency matrix: how often each two responses are given together.

        Args:
            items: The items to include, with up to 4,000 responses in all; by default every item.
            coverage: The level of the intervals.

        Returns:
            A (response, response2) Dataset: the `observed` share of rows that gave both, its Wilson
            interval (`lower`, `upper`) and its `error`, and the matrix `completed` from the plane
            where nothing can be observed. `marginal` has the shares of single responses.
        """
        labels = self._coordinates["response"]
        return readouts.frequencies(self._sample, self._plane, labels, items, coverage)

    @in_float64
    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw new rows from the fitted model; after "moments", at the training rows' scores.

        Args:
            n: The number of rows.
            seed: The seed of the simulation.

        Returns:
            A DataFrame in the data's own labels.
        """
        n, rng = self._simulated_size(n), np.random.default_rng(whole_number("seed", seed, 0))
        draws = stack(unstack(self._ensemble, min(n, _FEWEST_DRAWS)))
        codes = np.concatenate(self._draw(draws, -(-n // leading_shape(draws)[0]), rng))
        return self.responses._decode(rng.permutation(codes)[:n].T, pd.RangeIndex(n))

    @property
    def _by_moments(self) -> bool:
        return self.method == "moments"

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self._program.layout, self.responses)

    @cached_property
    def _plane(self) -> Plane:
        return plane_of(self._reported)[0]

    @cached_property
    def _slopes(self) -> np.ndarray:
        return plane_of(self._reported)[1]

    @cached_property
    def _training_scores(self) -> np.ndarray:
        """Return the scores on the types, as (distinct training row, type)."""
        if not self._by_moments:
            return self._posterior(self.responses).scores
        return self._as_scores(locate(self._plane, self._sample.answers).within(*self._plane))

    def _class_probabilities(self, data: Any) -> pd.DataFrame:
        if not self._by_moments:
            return self.trait_scores(data)
        responses = self._like(data)
        found = locate(self._plane, self._answers(responses))
        scores = self._as_scores(found.within(self._estimate["weights"], self._slopes))
        return self._by_row(responses, np.clip(scores, 0, 1))

    def _log_likelihoods(self, data: Any) -> pd.Series:
        responses = self._like(data)
        scores = self._posterior(responses).log_likelihood[responses._patterns.of_row]
        return pd.Series(scores, responses.index)

    def _memberships(self) -> np.ndarray:
        shares = np.empty((len(self._sample.weights), self.n_types))
        shares[self.responses._patterns.of_row] = self.predict_proba()
        return shares

    def _as_scores(self, points: np.ndarray) -> np.ndarray:
        return self._estimate["weights"] + points @ self._slopes.T

    def _answers(self, responses: Responses) -> Indicators:
        is_training = responses is self.responses
        return (self._sample if is_training else Sample(self._program.layout, responses)).answers

    def _by_row(self, responses: Responses, scores: np.ndarray) -> pd.DataFrame:
        rows = scores[responses._patterns.of_row]
        return pd.DataFrame(rows, responses.index, self._coordinates["type"])

    def _posterior(self, responses: Responses) -> mixture.Posterior:
        if self._by_moments:
            weights = self._sample.weights
            if np.count_nonzero(weights) > _MOST_SUPPORT:
                picks = representatives(weights, _MOST_SUPPORT)
                weights = np.bincount(picks, minlength=len(weights))
            kept = weights > 0
            support = self._training_scores[kept], np.log(weights[kept] / weights.sum())
            return mixture.posterior(self._answers(responses), self._estimate["basis"], *support)
        each = self._by_each_draw(responses, thinned=True)
        terms = np.array([one.log_likelihood for _, one in each])
        log_mean = np.logaddexp.reduce(terms) - np.log(len(terms))
        return mixture.Posterior(log_mean, np.mean([one.scores for _, one in each], axis=0))

    def _by_each_draw(
        self, responses: Responses, thinned: bool
    ) -> list[tuple[Params, mixture.Posterior]]:
        """Return pairs of a draw and the rows' posterior under it. If `thinned`, use only as many
        draws as `_AVERAGING_BUDGET` allows."""
        problem = self._problem(responses)
        if self._draws is None:
            return [(self._estimate, problem.refined(self._estimate)[0])]
        affordable = _AVERAGING_BUDGET / problem.cost(problem.quadrature.resolving(1e4))
        most = int(np.clip(affordable, _FEWEST_DRAWS, 400)) if thinned else None
        draws = unstack(self._ensemble, most)
        level = problem.adequate_level([self._estimate], _AVERAGING_BUDGET / _FEWEST_DRAWS)
        return tracked_map("Draws", lambda one: (one, problem.posterior(one, level)), draws, True)

    def _expectations(self, data: Any) -> tuple[Responses, np.ndarray, np.ndarray]:
        responses = self._like(data)
        if self._by_moments:
            found = locate(self._plane, self._answers(responses), shrunk=True)
            probs = np.maximum(self._plane.at(found.within(*self._plane)), 0)
        else:
            each = self._by_each_draw(responses, thinned=True)
            probs = sum((one.scores @ params["basis"] for params, one in each), np.zeros(()))
        return responses, self._answer_probabilities(probs), responses._patterns.of_row

    def _pointwise(self) -> np.ndarray:
        each = self._by_each_draw(self.responses, thinned=False)
        return np.array([one.log_likelihood for _, one in each])

    def _replicate(self, rows: np.ndarray, seed: int) -> np.ndarray:
        return self._draw(self._ensemble, len(rows), np.random.default_rng(seed))

    def _draw(self, draws: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate `n` rows from each draw, as (draw, row, item) codes."""
        given, weights = {}, self._sample.weights
        if self._by_moments:
            picks = rng.choice(len(weights), (1, n), p=weights / weights.sum())
            given["scores"] = self._training_scores[picks]
        return simulate_each(self._program, draws, n, int(rng.integers(2**31)), {}, given)

    def _answer_probabilities(self, probs: np.ndarray) -> np.ndarray:
        """Return the (..., response) probabilities given an answer, without the gaps' levels."""
        layout, coding = self._program.layout, self._coding
        kept = probs[..., layout.level_of < np.array(coding.sizes)[layout.item_of]] + 1e-300
        return kept / coding.item_totals(kept)
