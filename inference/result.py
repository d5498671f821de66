"""`Fit`: what every method returns."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.responses import Responses
from latentzoo.data.weights import Units
from latentzoo.inference import display, export, labels, prediction, storage
from latentzoo.inference.alignment import flatten, stack, unstack
from latentzoo.inference.problem import BaseProblem
from latentzoo.inference.rows import Problem, Room, as_rows
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.separation import Separation
from latentzoo.models.base import Model
from latentzoo.models.family import BaseFamily, Family, Params
from latentzoo.models.marginal import Statistic
from latentzoo.models.membership import WithCovariates, without_covariates
from latentzoo.models.programs import row_cases, row_covariates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model. Made by `lz.fit` or `lz.load`, and never changed afterwards.

    Classes are numbered from 0, largest first. Methods that take `data` default to the training
    rows, return pandas objects on the data's index, and average over the draws if there are any.

    Attributes:
        model: The model that was fitted.
        method: How it was fitted.
        responses: The training data.
        seed: The seed of the fit.
        log_likelihood: The accurate marginal log-likelihood at `params`, whatever the method;
            but LLS by "moments" has None, here and for the criteria.
        log_likelihood_error: A cautious estimate of its error of integration.
        bound: Tipping's lower bound at `params` for "vem" and "svi", else None.
        converged: Whether the optimiser finished, or the chains mixed.
        warnings: Everything that the fit warned about.
    """

    model: Model
    method: str
    responses: Responses
    seed: int
    log_likelihood: float
    log_likelihood_error: float
    bound: float | None
    converged: bool
    warnings: tuple[str, ...]
    _options: dict[str, Any]
    _estimate: Params
    _draws: Params | None
    _sample_stats: dict[str, np.ndarray]
    _starts: pd.DataFrame
    _optima: Params | None  # along a leading axis; files of format version 1 lack them

    @property
    def params(self) -> xr.Dataset:
        """The estimates, or the posterior means, labelled with the user's names."""
        return labels.as_dataset(self._family, self.responses.items, self._reported)

    @property
    def starts(self) -> pd.DataFrame:
        """One row per start: whether it was `fresh` or made from a good solution, the `objective`
        it reached and, if it was continued, which `optimum` that is and how many `hits` it had."""
        return self._starts.copy()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that the starts reached, best first, and how often each was hit."""
        groups = self._starts.groupby("optimum")
        heights = groups["objective"].max()
        columns = {"objective": heights, "below_best": heights.max() - heights}
        return pd.DataFrame(columns | {"hits": groups.size(), "fresh_hits": groups["fresh"].sum()})

    def at_optimum(
        self, optimum: int, *, progress: bool = True, device: Any = None, dtype: Any = "float64"
    ) -> "Fit":
        """A fit of its own at one of `optima`: the same method and options, started there."""
        from latentzoo.inference.fitting import Request, announce, fit_quietly

        resources = Resources.of(progress, device, dtype)
        count = len(self.optima)
        if whole_number("optimum", optimum, 0) >= count:
            raise ValueError(
                f"optimum must be from 0 to {count - 1}, not {optimum}; see fit.optima."
            )
        if optimum == 0:
            return self
        if self._optima is None:
            raise ValueError("This fit was saved with its best optimum only. Fit it again.")
        request = Request.like(self, self.responses)._replace(start=unstack(self._optima)[optimum])
        fit = resources.run(lambda: fit_quietly(request, progress), lambda: {"optimum": optimum})
        announce(fit)
        return fit

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._family.n_parameters

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return self._penalised(2 * self.n_parameters)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the weights as the sample size; lower is better."""
        return self._penalised(self.n_parameters * np.log(self._sample_size))

    @property
    def bic_star(self) -> float:
        """BIC with each class's own parameters charged at that class's size (at least one row)."""
        weights = np.maximum(self._estimate["weights"], min(1, 1 / self._sample_size))
        relief = self._family.n_class_parameters * np.log(weights).sum()
        return self._penalised(self.n_parameters * np.log(self._sample_size) + relief)

    @property
    def adjusted_bic(self) -> float:
        """Sclove's BIC, which takes (N + 2) / 24 for the sample size."""
        return self._penalised(self.n_parameters * np.log((self._sample_size + 2) / 24))

    @property
    def icl(self) -> float:
        """The integrated completed likelihood: BIC plus twice the entropy of the memberships."""
        return self.bic and self.bic + 2 * self._separation.entropy

    @property
    def entropy(self) -> float:
        """Relative entropy: 1 if every class is certain, and 0 if all are always equally likely."""
        most = self._sample_size * np.log(self._family.n_classes)
        return 1 - self._separation.entropy / float(most) if most else 1.0

    @property
    def class_sizes(self) -> pd.Series:
        """Each class's share of the sample. Unlike `weights`, it averages over any covariates."""
        labels = self._coordinates[self._family.dims["weights"][0]]
        return pd.Series(self._separation.sizes, labels, name="share", copy=True)

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's most probable class."""
        shares = self.predict_proba(data)
        return pd.Series(shares.to_numpy().argmax(1), index=shares.index, name="class")

    def predict_proba(self, data: Any = None) -> pd.DataFrame:
        """Each row's probability of each class."""
        responses, found = self._predict(data)
        shares = found.responsibilities[responses._patterns.of_row]
        return pd.DataFrame(shares, responses.index, self._coordinates["class"])

    def score_samples(self, data: Any = None) -> pd.Series:
        """The log-probability of each row's answers, before any weight."""
        responses, found = self._predict(data)
        scores = found.log_likelihood[responses._patterns.of_row]
        return pd.Series(scores, responses.index, name="log_likelihood")

    def trait_scores(self, data: Any = None, *, given_class: int | None = None) -> pd.DataFrame:
        """Each row's posterior mean traits, averaged over its classes or else `given_class`.

        With free slopes a trait means something else in each class, so name the class.
        """
        if given_class is not None and given_class not in range(self._family.n_classes):
            raise ValueError(
                f"given_class must be from 0 to {self._family.n_classes - 1}, not {given_class!r}."
            )
        responses, found = self._predict(data, "traits")
        scores = found.overall if given_class is None else found.expectation[:, int(given_class)]
        traits = self._coordinates["trait"]  # without any block effect, which comes last
        scores = scores[responses._patterns.of_row, : len(traits)]
        return pd.DataFrame(scores, responses.index, traits)

    def impute(self, data: Any = None) -> pd.DataFrame:
        """The items, with each gap filled by its likeliest level, or if continuous its mean."""
        responses, expected, of_row = self._expectations(data)
        coding, codes = self._family.coding, responses._codes
        filled = np.where(coding.answered(codes), codes, coding.best_guess(expected)[of_row])
        return responses._decode(filled.T, responses.index)

    @in_float64
    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw `n` new, complete rows, in the user's labels.

        Each has any block and covariates of a random training row, in the last columns.
        """
        n, seed = whole_number("n", n, 1), whole_number("seed", seed, 0)
        responses, family, patterns = self.responses, self._whole_family, self.responses._patterns
        codes, models = prediction.simulate_mixed(family, self._ensemble, patterns, n, seed)
        frame = responses._decode(codes.T, pd.RangeIndex(n))
        if family.coding.has_blocks and responses._cases and patterns.cases is not None:
            frame[responses._cases.column.name] = responses._cases.labels[patterns.cases[models]]
        if patterns.covariates is not None:
            frame = frame.join(patterns.covariates.iloc[models].set_axis(frame.index))
        return frame

    def summary(self) -> pd.DataFrame:
        """One row per parameter: its estimate or, given draws, its mean, spread and diagnostics."""
        return display.summary(self)

    @in_float64
    def to_arviz(
        self, *, log_likelihood: bool = True, posterior_predictive: bool = False, seed: int = 0
    ) -> Any:
        """The draws in the form that the installed ArviZ takes. A point estimate is a single draw.

        Args:
            log_likelihood: Include each row's marginal log-likelihood by draw, for `az.loo`.
            posterior_predictive: Include a simulated copy of the data for each draw.
            seed: The seed of that simulation.
        """
        seed = whole_number("seed", seed, 0)
        return export.to_arviz(self, log_likelihood, posterior_predictive, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its training data, to a NetCDF file that `lz.load` opens."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @cached_property
    def _family(self) -> BaseFamily:
        return self.model._sized(self.responses)

    @property
    def _row_family(self) -> Family:
        """For what happens within a class, which covariates do not touch."""
        return without_covariates(self._whole_family)

    @property
    def _whole_family(self) -> Family:
        """For whatever takes the rows to be independent."""
        if not isinstance(self._family, Family):
            raise TypeError(
                "This is defined for models that give each row a class and traits of its own, "
                f"and {type(self.model).__name__} is not one."
            )
        return self._family

    @classmethod
    def _begin(
        cls, model: Model, responses: Responses, method: str, **settings: Any
    ) -> tuple[Model, BaseProblem]:
        """The model, with any setting that it leaves to the data filled in, and its problem."""
        family = model._family_for(responses)
        if isinstance(family, WithCovariates) and method not in ("ml", "nuts"):
            raise ValueError(f"Method {method!r} takes no covariates. Use 'ml' or 'nuts'.")
        problem = cls._pose(family, responses, **settings)
        return model, problem.in_standard_units() if isinstance(problem, Problem) else problem

    @classmethod
    def _extent(cls, model: Model, responses: Responses) -> tuple[int, ...]:
        """The sizes that decide the shapes of compiled code; the first grows with the rows."""
        return Room(len(responses._patterns.weights), bool(responses._gap_counts.any()))

    def _penalised(self, charge: float) -> Any:
        """The deviance plus the `charge`, or None if there is no likelihood."""
        return None if self.log_likelihood is None else float(charge) - 2 * self.log_likelihood

    @classmethod
    def _pose(cls, family: Any, responses: Responses, **settings: Any) -> BaseProblem:
        return Problem(family, responses._patterns, **settings)

    @property
    def _units(self) -> Units:
        return self.responses._units

    @property
    def _sample_size(self) -> float:
        return float(self._units.weights.sum())

    @cached_property
    def _separation(self) -> Separation:
        units = self._units
        return Separation.of(self._memberships(), np.bincount(units.places, units.weights))

    @in_float64
    def _memberships(self) -> np.ndarray:
        """(distinct unit, class), at `params`."""
        return self._pose(self._family, self.responses).units_at(self._estimate).memberships

    def _reweighted(self, weights: np.ndarray) -> Responses:
        """The training data, with these weights for its units."""
        return self.responses._with_weights(weights)

    @property
    def _reported(self) -> Params:
        return self._family.report(self._estimate)

    @property
    def _coordinates(self) -> dict[str, pd.Index]:
        return labels.coordinates(self._family, self.responses.items)

    @property
    def _ensemble(self) -> Params:
        """The parameters to average over, along one leading axis."""
        return stack([self._estimate]) if self._draws is None else flatten(self._draws)

    def _like(self, data: Any) -> Responses:
        return self.responses if data is None else self.responses._like(data)

    @in_float64
    def _predict(
        self, data: Any, statistic: Statistic = None
    ) -> tuple[Responses, prediction.Prediction]:
        family, responses = self._whole_family, self._like(data)
        if family.coding.has_blocks and responses._cases is None:
            warn(
                f"The data lack the column {listing(self.responses._roles['case'])}, so each row "
                "is taken to be from a new block."
            )
        rows = as_rows(family, responses._patterns)
        return responses, prediction.predict(family, self._ensemble, rows, statistic)

    def _expectations(self, data: Any) -> tuple[Responses, np.ndarray, np.ndarray]:
        """The data; (distinct row, response) expectations given the answers; each row's place."""
        responses, found = self._predict(data, "responses")
        return responses, found.overall, responses._patterns.of_row

    def _pointwise(self) -> np.ndarray:
        """(draw, distinct unit): the log-likelihood."""
        rows = as_rows(self._whole_family, self.responses._patterns)
        return prediction.pointwise_log_likelihood(self._whole_family, self._ensemble, rows)

    def _replicate(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """(draw, row, item): new codes for these training `rows`."""
        family, responses = self._whole_family, self.responses
        given = row_cases(family, responses), row_covariates(family, responses)
        cases, covariates = (None if part is None else part[rows] for part in given)
        return prediction.simulate_each(family, self._ensemble, len(rows), seed, cases, covariates)
