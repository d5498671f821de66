"""The fields of a fit, and the statistics of the training data that follow from them."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.divided import AbsentRows
from latentzoo.data.messages import warn, whole_number
from latentzoo.data.responses import Responses
from latentzoo.data.units import Units
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.design_effects import mean_design_effect
from latentzoo.inference.draws import flatten, leading_shape, stack, unstack
from latentzoo.inference.estimation import Request, estimate, model_as_fitted, pose, units_of
from latentzoo.inference.problems import prediction
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.psis import Loo
from latentzoo.inference.registry import latents_of, uses_priors
from latentzoo.inference.results import labels
from latentzoo.inference.results.separation import Separation
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import Model
from latentzoo.models.program import WithoutCode

MOST_BYTES = 4e9
"""The largest size allowed for an array with a value for each draw and row."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The part of a `Fit` that is displayed, exported and saved."""

    model: Model
    method: str
    responses: Responses
    seed: int
    log_likelihood: float
    log_likelihood_error: float
    bound: float | None
    pareto_k: float | None = None
    converged: bool
    warnings: tuple[str, ...]
    _options: dict[str, Any]
    _estimate: Params
    _draws: Params | None
    _sample_stats: dict[str, np.ndarray]
    _starts: pd.DataFrame
    _optima: Params | None  # stacked along a first dimension; files of format version 1 lack them
    _modes: list[list[Any]] | None = None  # as in `Outcome`, if they are known
    _from_program: dict[str, Any] | None = None  # saved figures that need the user's code
    _chosen_device: str | None = None  # for predictions; files do not keep it
    _names: dict[str, list[str]] = field(default_factory=dict)  # from `relabel`, by dimension
    _summed_separation: Separation | None = None  # over the rows of all processes, for `local_rows`

    @property
    def params(self) -> xr.Dataset:
        """The estimates, or the posterior means, labelled with the user's names."""
        return labels.as_dataset(self._program, self._reported)

    @property
    def starts(self) -> pd.DataFrame:
        """One row per start: whether it was `fresh` or made from a good solution, the `objective`
        it reached and, if it was continued, which `optimum` that is and how many `hits` it had."""
        return self._starts.copy()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that the starts reached, best first, and how often each was hit."""
        groups = self._starts.groupby("optimum")
        objectives = groups["objective"].max()
        columns = {"objective": objectives, "below_best": objectives.max() - objectives}
        return pd.DataFrame(columns | {"hits": groups.size(), "fresh_hits": groups["fresh"].sum()})

    @property
    def modes(self) -> pd.DataFrame:
        """A posterior's modes, by their numbers in `optima`: each one's `share` of the posterior,
        and that estimate's standard `error`. Optima between which the chains move count as one."""
        self._check_draws("fit.modes")
        table = pd.DataFrame(
            self._modes or [[0, None, None]], columns=["optimum", "share", "error"]
        )
        return table.set_index("optimum").astype(float)

    @property
    def n_parameters(self) -> int:
        """Return the number of free parameters."""
        return self._counts[0]

    @cached_property
    @in_float64
    def design_effect(self) -> float:
        """How many times survey weights, strata and clusters multiply the variance of an estimate,
        on average over the parameters. The criteria multiply their penalty by it, and divide the
        sample size by it."""
        if not self._has_rows:
            return 1.0
        if "design_effect" in (stored := self._from_program or {}):
            return stored["design_effect"]
        if self.log_likelihood is None or not self._units.is_survey:
            return self._units.weighting_effect
        fit = self._at_maximum
        return mean_design_effect(fit._problem(), self._units, fit._estimate)

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. For a posterior or its mode, it and the other
        criteria are those of maximum likelihood, which is fitted when one is first asked for."""
        return self._penalised(2 * self.n_parameters)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the weights as the sample size; lower is better.
        Nested data count by cases, but latent transitions with more waves than cases by rows."""
        return self._penalised(self.n_parameters * np.log(self._effective_size))

    @property
    def bic_star(self) -> float:
        """BIC with each class's own parameters charged at that class's size (at least one row)."""
        weights = np.maximum(self._at_maximum._weights, min(1, 1 / self._effective_size))
        relief = (self._counts[1] * np.log(weights)).sum()
        return self._penalised(self.n_parameters * np.log(self._effective_size) + relief)

    @property
    def adjusted_bic(self) -> float:
        """Sclove's BIC, which takes (N + 2) / 24 for the sample size."""
        return self._penalised(self.n_parameters * np.log((self._effective_size + 2) / 24))

    @property
    def icl(self) -> float:
        """The integrated completed likelihood: BIC plus twice the entropy of the memberships."""
        return self.bic and self.bic + 2 * self._at_maximum._total_entropy

    @property
    def entropy(self) -> float:
        """Relative entropy: 1 if every class is certain, and 0 if all are always equally likely."""
        return self._separation.relative_entropy

    @property
    def class_sizes(self) -> pd.Series:
        """Each class's share of the sample. Unlike `weights`, it averages over any covariates."""
        labels = self._coordinates[self._class_axis]
        return pd.Series(self._separation.sizes, labels, name="share", copy=True)

    @property
    def _has_rows(self) -> bool:
        """Return whether the fit holds its training data, which with `local_rows` it does not."""
        return not isinstance(self.responses, AbsentRows)

    @property
    def _held_rows(self) -> Responses:
        """Return the training data or, with `local_rows`, the subset of rows that the processes
        shared. It sets the model's levels and scales, and must not be used for statistics."""
        return self.responses._sample if isinstance(self.responses, AbsentRows) else self.responses

    @property
    def _has_rows_and_code(self) -> bool:
        return self._has_rows and not isinstance(self._program, WithoutCode)

    @cached_property
    def _program(self) -> SizedModel:
        program = model_as_fitted(self.model, self.method, self._options)._sized(self._held_rows)
        if self._names:
            first = self._names.get("state") if program.class_is_first_state else None
            chosen = self._names | ({"class": first} if first else {})
            vars(program := copy(program))["chosen_labels"] = chosen
        return program

    @cached_property
    def _coding(self) -> Layout:
        """Return the layout of the user's answers, without any levels for gaps."""
        layout = self._program.layout
        return Layout(tuple(len(item.levels) or 1 for item in layout.items), layout.kinds)

    def _check_draws(self, what: str) -> None:
        if self._draws is None:
            raise ValueError(
                f"{what} needs a posterior, and method {self.method!r} gave a point estimate. Fit "
                "with method='hmc', or use lz.bootstrap."
            )

    def _simulated_size(self, n: Any, rows_each: float = 1) -> int:
        """Return the `n` of `simulate`, or raise an error if the table would be too large."""
        n = whole_number("n", n, 1)
        if (size := 8 * n * rows_each * (1 + len(self.responses.items))) > 4 * MOST_BYTES:
            raise ValueError(
                f"n={n:,} would take about {size / 1e9:,.0f} GB. Simulate fewer, or in parts with "
                "different seeds."
            )
        return n

    def _with_draws(self, draws: Params) -> Self:
        """Return a copy of the fit with other `draws`, stacked along their first dimension."""
        mean = {name: values.mean(0) for name, values in draws.items()}
        fit = replace(
            self, _estimate=mean, _draws=stack([draws]), _sample_stats={}, _summed_separation=None
        )
        shared = ("_program", "_coding", "_coordinates", *["_units"] * self._has_rows)
        vars(fit).update({name: getattr(self, name) for name in shared}, _at_maximum=fit)
        return fit

    def _in_group(self, place: int) -> Self:
        """Return a copy of the fit whose read-outs are for one group."""
        fit, program = copy(self), copy(self._program)
        vars(program)["layout"] = replace(program.layout, shown_group=place)
        vars(fit)["_program"] = program
        return fit

    @cached_property
    @in_float64
    def _loo(self) -> Loo:
        self._check_draws("LOO")
        if (size := 8 * len(self._units.totals) * leading_shape(self._ensemble)[0]) > MOST_BYTES:
            raise ValueError(
                f"LOO would take {size / 1e9:.0f} GB. Fit fewer draws, or compare by 'bic'."
            )
        return Loo.of(self._units, self._pointwise())

    @cached_property
    def _checks(self) -> dict[str, str]:
        """Return a sentence on each predictive check made so far, by the name of its statistic."""
        return {}

    @property
    def _as_start(self) -> xr.Dataset:
        """Return this fit's parameters as starting values. For a posterior with several modes, take
        the largest mode's optimum, since the overall mean would lie between the modes."""
        if not self._has_modes:
            return self.params
        return self._at_optimum(self.modes.index[0])

    def _at_optimum(self, optimum: int) -> xr.Dataset:
        if self._optima is None:
            raise ValueError("This fit was saved with its best optimum only. Fit it again.")
        reported = self._program.report(unstack(self._optima)[optimum])
        return labels.as_dataset(self._program, reported)

    def _problem(self, responses: Responses | None = None) -> Any:
        with_prior = uses_priors(self.method, self._options)
        return pose(
            self._program, responses or self.responses, with_prior=with_prior, seed=self.seed
        )

    @cached_property
    @in_float64
    def _alignment(self) -> Alignment:
        return self._problem(self._held_rows).alignment(self._estimate)

    @property
    def _counts(self) -> Any:
        """Return the number of free parameters, and how many belong to each class alone."""
        return self._from_program["counts"] if self._from_program else stated_counts(self._program)

    @property
    def _weights(self) -> np.ndarray:
        """Return the probabilities of the classes, at the covariates' means."""
        if self._from_program and isinstance(self._program, WithoutCode):
            return np.array(self._from_program["weights"])
        return self._program.class_weights(self._estimate)

    @property
    def _class_axis(self) -> str:
        return "type" if latents_of(self.model, self.responses) == "scores" else "class"

    @cached_property
    @in_float64
    def _at_maximum(self) -> Self:
        """Return the fit by maximum likelihood, if this one used priors and can be refitted."""
        if not (uses_priors(self.method, self._options) and self._has_rows_and_code):
            return self
        options = {name: v for name, v in self._options.items() if name == "starts"}
        request = Request(self.model._with_own_priors(), self.responses, "ml", self.seed, options)
        try:
            fit = type(self)(**estimate(request))
        except (FloatingPointError, ValueError) as error:
            warn(
                f"Criteria and residuals are at `params`, since maximum likelihood failed: {error}"
            )
            return self
        return fit if fit.log_likelihood > self.log_likelihood - 0.1 else self

    @property
    def _maximum(self) -> float:
        """Return the log-likelihood that the information criteria are computed from."""
        return (self._from_program or {}).get("maximum") or self._at_maximum.log_likelihood

    def _penalised(self, charge: float) -> Any:
        """Return the deviance plus the penalty `charge`, which is multiplied by the design effect.
        Return None if there is no likelihood."""
        if self.log_likelihood is None:
            return None
        return self.design_effect * float(charge) - 2 * self._maximum

    @cached_property
    def _units(self) -> Units:
        return units_of(self._program, self.responses)

    @property
    def _effective_size(self) -> float:
        """Return the sample size for the information criteria, divided by the design effect. Markov
        chains count by rows instead of cases if there are more waves than cases, and so does any
        model of a single case."""
        n_rows = self.responses.sample_size
        size = float(self._units.weights.sum()) if self._program.layout.is_nested else n_rows
        is_long = (self._program.has_chain or size <= 1) and n_rows / size > size
        return (n_rows if is_long else size) / self.design_effect

    @cached_property
    def _separation(self) -> Separation:
        return self._summed_separation or Separation.of(self._memberships(), self._units.totals)

    @property
    def _total_entropy(self) -> float:
        """Return the entropy of all the class memberships, summed over the rows or cases."""
        return self._separation.entropy

    @in_float64
    def _memberships(self) -> np.ndarray:
        """Return each distinct row's or case's class probabilities, averaged over `_points`."""
        problem, points = self._problem(), self._points
        each = (problem.units_at(params).memberships for params in points)
        return sum(each, np.zeros(())) / len(points)

    @property
    def _has_modes(self) -> bool:
        return sum(mode[1] > 0.005 for mode in self._modes or ()) > 1

    @property
    def _points(self) -> list[Params]:
        """Return the estimate in a list or, if the posterior has several modes, up to 100 draws."""
        return unstack(self._ensemble, 100) if self._has_modes else [self._estimate]

    def _warn_of_modes(self, what: str) -> None:
        if self._has_modes:
            warn(f"{what} at the mean of several modes. See fit.modes and fit.at_optimum.")

    def _reweighted(self, weights: np.ndarray) -> Responses:
        """Return the training data with these weights for its rows or cases."""
        return self.responses._with(values=weights)

    @cached_property
    def _reported(self) -> Params:
        program = self._program
        reported = program.report(self._estimate)
        if self._draws is not None and (derived := reported.keys() - set(program.names)):
            draws = program.report(self._ensemble)  # these are not linear in the parameters
            reported |= {name: draws[name].mean(0) for name in derived}
        return reported

    @cached_property
    def _coordinates(self) -> dict[str, pd.Index]:
        return labels.coordinates(self._program)

    @property
    def _ensemble(self) -> Params:
        """Return all the draws, or the point estimate as one draw, along a first dimension."""
        return stack([self._estimate]) if self._draws is None else flatten(self._draws)

    def _pointwise(self) -> np.ndarray:
        """Return the log-likelihood, as (draw, distinct row or case)."""
        program, patterns = self._program, self.responses._patterns
        terms = prediction.pointwise_log_likelihood(
            program, self._ensemble, as_rows(program, patterns)
        )
        return terms + program.layout.log_jacobian(patterns.codes)

    def _replicate(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """Simulate new codes for these training `rows` from each draw, as (draw, row, item)."""
        side = self._program.layout.side_data(self.responses._rows)
        side = {name: values[None, rows] for name, values in side.items()}
        return prediction.simulate_each(self._program, self._ensemble, len(rows), seed, side)
