"""`Fit`: what every method returns."""

from dataclasses import dataclass
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from latentzoo.backend.marginal import Statistic
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.new_data import encoded_like
from latentzoo.data.responses import SIDE_ROLES, Responses
from latentzoo.inference.estimation import Request, announce, estimate
from latentzoo.inference.problems import prediction
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.registry import latents_of
from latentzoo.inference.results import display, export, labels, storage
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.relabelling import relabelled
from latentzoo.inference.results.result import Result
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.program import Program


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """A fitted model. Made by `lz.fit`, `lz.with_params` or `lz.load`, and never changed.

    Classes are numbered from 0, largest first, unless they are known or constraints tell them
    apart. Methods that take `data` default to the training
    rows, return pandas objects on the data's index, and average over the draws if there are any.

    Attributes:
        model: The model that was fitted.
        method: How it was fitted.
        responses: The training data.
        seed: The seed of the fit.
        log_likelihood: The accurate marginal log-likelihood at `params`, whatever the method;
            but LLS by "moments" has None, here and for the criteria.
        log_likelihood_error: A cautious estimate of its error of integration.
        bound: Tipping's lower bound at `params` for "vem" and "svi", else None. With `draws`, it is
            the bound's maximum.
        pareto_k: For "svi" with `draws`: Pareto's k of the importance ratios that correct the
            guide. Above 0.7, the draws may be far from the posterior. Otherwise None.
        converged: Whether the optimiser finished, or the chains mixed.
        warnings: Everything that the fit warned about.

    Example:
        >>> fit.params["weights"], fit.bic, fit.predict_proba()
    """

    # The names of the DataArrays that `predict` and `predict_proba` return with draws=True.
    _predict_name: ClassVar[str] = "likeliest_class"
    _proba_name: ClassVar[str] = "probability"

    def at_optimum(
        self, optimum: int, *, progress: bool = True, device: Any = None, dtype: Any = "float64"
    ) -> "Fit":
        """Fit again from one of `optima`, with the same method and options.

        Args:
            optimum: Its number in `optima`; 0 is the best.
            progress, device, dtype: As in `lz.fit`.

        Returns:
            The fit at that optimum. A posterior then has draws of that mode alone, and warns so.
        """
        resources = Resources.of(progress, device, dtype)
        count = len(self.optima)
        if whole_number("optimum", optimum, 0) >= count:
            raise ValueError(
                f"optimum must be from 0 to {count - 1}, not {optimum}; see fit.optima."
            )
        if optimum == 0 and [mode[0] for mode in self._modes or [[0]]] == [0]:
            return self
        request = Request.like(self, self.responses)._replace(start=self._at_optimum(optimum))
        request.options.pop("starts", None)
        if self._draws is not None:
            share = self.modes["share"].get(optimum, np.nan)
            request = request._replace(
                one_mode=f"These draws are from around optimum {optimum} alone, whose share of the "
                f"whole posterior is {'unknown or tiny' if np.isnan(share) else f'{share:.2f}'}. "
                "R-hat cannot show the other modes."
            )
        fields = resources.run(lambda: estimate(request, progress), lambda: {"optimum": optimum})
        fit = type(self)(**fields)
        announce(fit)
        return fit

    def predict(self, data: Any = None, *, draws: bool = False) -> Any:
        """Assign each row to its most probable class.

        Args:
            data: A table with the fitted items; by default the training data.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A Series of class numbers, or of the labels of known classes.
        """
        if draws:
            return by_draw(self, lambda one: one.predict(data), self._predict_name)
        return labels.likeliest(self.predict_proba(data))

    def predict_proba(self, data: Any = None, *, draws: bool = False) -> Any:
        """Each row's probability of each class.

        Args:
            data: A table with the fitted items; by default the training data.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A DataFrame of rows by classes.
        """
        if draws:
            return by_draw(self, lambda one: one.predict_proba(data), self._proba_name)
        return self._class_probabilities(data)

    def score_samples(self, data: Any = None, *, draws: bool = False) -> Any:
        """The log-probability of each row's answers, before any weight.

        Args:
            data: A table with the fitted items; by default the training data.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A Series with a value for each row.
        """
        if draws:
            return by_draw(self, lambda one: one.score_samples(data), "log_likelihood")
        return self._log_likelihoods(data).rename("log_likelihood")

    def trait_scores(
        self, data: Any = None, *, given_class: Any = None, draws: bool = False
    ) -> Any:
        """Each row's posterior mean traits.

        Args:
            data: A table with the fitted items; by default the training data.
            given_class: The class to assume; by default the scores are averaged over the row's
                classes. With free slopes a trait means something else in each class, so name one.
            draws: Whether to give a DataArray with the result under each draw of a posterior.

        Returns:
            A DataFrame of rows by traits. For a `Program` whose normal variables all belong to
            cases, it has a line for each case.
        """
        if draws:
            return by_draw(
                self, lambda one: one.trait_scores(data, given_class=given_class), "trait_score"
            )
        return self._by_trait(self._traits(self._like(data), given_class, "traits"))

    def trait_errors(self, data: Any = None, *, given_class: Any = None) -> pd.DataFrame:
        """The posterior standard deviations of each row's traits.

        For a posterior they include the uncertainty of the parameters.

        Args:
            data, given_class: As in `trait_scores`.

        Returns:
            A DataFrame in the shape of `trait_scores`.
        """
        moments = self._traits(self._like(data), given_class, "moments")
        means, squares = np.split(moments.to_numpy(), 2, axis=1)
        errors = np.sqrt(np.maximum(squares - means**2, 0))
        return self._by_trait(pd.DataFrame(errors, moments.index))

    def impute(self, data: Any = None) -> pd.DataFrame:
        """Fill each gap with its likeliest level or, if the item is continuous, its mean.

        Args:
            data: A table with the fitted items; by default the training data.

        Returns:
            A DataFrame of the items, without gaps.
        """
        responses, expected, of_row = self._expectations(data)
        coding, codes = self._coding, responses._codes
        filled = np.where(coding.answered(codes), codes, coding.best_guess(expected)[of_row])
        return responses._decode(filled.T, responses.index)

    @in_float64
    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw new, complete rows from the fitted model.

        Args:
            n: The number of rows.
            seed: The seed of the simulation.

        Returns:
            A DataFrame in the data's own labels. Each row has any block, covariates, group and
            known class of a random training row, in the last columns.
        """
        n, seed = self._simulated_size(n), whole_number("seed", seed, 0)
        responses, program, patterns = self._held_rows, self._row_program, self._held_rows._patterns
        codes, models = prediction.simulate_mixed(program, self._ensemble, patterns, n, seed)
        frame = responses._decode(codes.T, pd.RangeIndex(n))
        if program.layout.n_blocks and responses._cases and patterns.cases is not None:
            frame[responses._cases.column.name] = responses._cases.labels[patterns.cases[models]]
        rows, roles = np.unique(patterns.of_row, return_index=True)[1], responses._given_roles
        for role in filter(roles.__contains__, SIDE_ROLES):
            frame = frame.join(roles[role].iloc[rows[models]].set_axis(frame.index))
        return frame

    def summary(self, var_names: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters, with a row for each number.

        Args:
            var_names: The name of a parameter in `params`, or several. By default all are shown.
            prob: The probability of the intervals, whose tails are equal.

        Returns:
            For a posterior: the `mean`, `sd` and interval, and from chains `ess_bulk`, `r_hat` and
            `ess_tail`. Otherwise the `estimate`; and after "ml", for up to 3,000 parameters, the
            `standard_error` that `lz.standard_errors` gives and Wald's interval.
        """
        return display.summary(self, var_names, prob)

    @in_float64
    def relabel(self, order: Any = None, like: "Fit | None" = None, names: Any = None) -> Self:
        """Reorder the classes, match them to those of another fit, or name them.

        A list is for the classes or, if there is only one, for the types, states or traits. For
        other axes, give a mapping such as `{"state": [...], "trait": [...]}`.

        Args:
            order: The present numbers or names of the classes, in the order that they are to have.
            like: A fit with as many classes and traits, perhaps to other rows. The classes are put
                in its order, the traits are rotated towards its traits, and its names are taken.
            names: A text for each class, in the new order. Tables, plots, the report and the saved
                file then show these.

        Returns:
            A new fit. Its likelihood and its predictions are the same, but for the labels.

        Example:
            >>> fit.relabel(order=[1, 0], names=["right", "left"]).class_sizes
        """
        return relabelled(self, order, like, names)

    @in_float64
    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        posterior_predictive: bool = False,
        prior: bool = False,
        log_prior: bool = False,
        by_item: bool = False,
        seed: int = 0,
    ) -> Any:
        """Export the draws to ArviZ. A point estimate is a single draw.

        Args:
            log_likelihood: Include each row's marginal log-likelihood by draw, for `az.loo`.
            posterior_predictive: Include a copy of the data, with its gaps, from each draw.
            prior: Include 500 draws from the prior and, as `prior_predictive`, a copy from each.
            log_prior: Include each parameter's log prior by draw, for power-scaling sensitivity.
            by_item: Make each item a variable of its own, over the rows that answered it, in place
                of the one (row, item) array "responses". ArviZ's plots for discrete data and its
                LOO-PIT need this. Each item then has the log-likelihood of its whole row or case.
            seed: The seed of the simulations.

        Returns:
            What the installed ArviZ takes: an xarray `DataTree`, or `InferenceData` before 1.0.
        """
        seed = whole_number("seed", seed, 0)
        if seed and not (posterior_predictive or prior):
            warn("seed= has no effect without posterior_predictive=True or prior=True.")
        groups = {
            "posterior": True,
            "log_likelihood": log_likelihood,
            "posterior_predictive": posterior_predictive,
            "prior": prior,
            "log_prior": log_prior,
        }
        return export.to_arviz(self, [name for name in groups if groups[name]], by_item, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its training data, to a NetCDF file that `lz.load` opens.

        Args:
            path: The file to write.

        Returns:
            None.
        """
        storage.write(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @property
    def _row_program(self) -> SizedModel:
        """Return the program, or raise an error unless each row has its own class and traits."""
        if latents_of(self.model, self.responses) != "rows":
            name = "this Program" if isinstance(self.model, Program) else type(self.model).__name__
            raise TypeError(
                "This is defined for models that give each row a class and traits of its own, "
                f"and {name} is not one."
            )
        return self._program

    def _class_place(self, given: Any, argument: str = "given_class") -> int:
        return labels.place(self._coordinates["class"], argument, given)

    def _trait_place(self, given: Any) -> int:
        if not len(traits := self._coordinates["trait"]):
            raise TypeError(f"{self.model!r} has no traits. Use lz.plot_profiles.")
        return labels.place(traits, "trait", given)

    def _like(self, data: Any) -> Responses:
        training = self.responses
        return training if data is None or data is training else encoded_like(training, data)

    @in_float64
    def _predict(
        self, data: Any, statistic: Statistic = None
    ) -> tuple[Responses, prediction.Prediction]:
        program, responses = self._row_program, self._like(data)
        if program.layout.n_blocks and responses._cases is None:
            warn(
                f"The data lack the column {listing(self.responses._roles['case'])}, so each row "
                "is taken to be from a new block."
            )
        patterns = responses._patterns
        found = prediction.predict(program, self._ensemble, as_rows(program, patterns), statistic)
        in_units = found.log_likelihood + program.layout.log_jacobian(patterns.codes)
        return responses, found._replace(log_likelihood=in_units)

    def _class_probabilities(self, data: Any) -> pd.DataFrame:
        responses, found = self._predict(data)
        shares = found.responsibilities[responses._patterns.of_row]
        return pd.DataFrame(shares, responses.index, self._coordinates["class"])

    def _log_likelihoods(self, data: Any) -> pd.Series:
        responses, found = self._predict(data)
        return pd.Series(found.log_likelihood[responses._patterns.of_row], responses.index)

    def _traits(self, responses: Responses, given_class: Any, statistic: Statistic) -> pd.DataFrame:
        """Return the traits' posterior means and, for "moments", the means of their squares."""
        place = None if given_class is None else self._class_place(given_class)
        found = self._predict(responses, statistic)[1]
        values = found.overall if place is None else found.expectation[:, place]
        return pd.DataFrame(values[responses._patterns.of_row], responses.index)

    def _by_trait(self, values: pd.DataFrame) -> pd.DataFrame:
        traits = self._coordinates["trait"]  # without any block effect, which comes last
        return values.iloc[:, : len(traits)].set_axis(traits, axis=1)

    def _expectations(self, data: Any) -> tuple[Responses, np.ndarray, np.ndarray]:
        """Return the encoded data, the (distinct row, response) expectations given the answers,
        and the position of each row among the distinct rows."""
        responses, found = self._predict(data, "responses")
        expected = self._program.layout.in_user_units(found.overall)
        return responses, expected, responses._patterns.of_row
