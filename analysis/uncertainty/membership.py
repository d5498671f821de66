"""The probability of each class at chosen values of the covariates, with intervals."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from latentzoo.analysis.uncertainty.standard_errors import covariance_root, wald_table
from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Side
from latentzoo.data.frames import as_frame, as_names, column_names
from latentzoo.data.messages import choice, share, warn
from latentzoo.inference.estimation import GIVEN
from latentzoo.inference.results.by_draw import SAMPLE, by_draw
from latentzoo.inference.results.curvature import Curvature
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

_class_log_probs = jax.jit(
    lambda program, *given: program.class_log_probs(*given), static_argnums=0
)


@in_float64
def membership_probabilities(
    fit: Fit,
    at: Any = None,
    *,
    errors: str | None = None,
    coverage: float = 0.95,
    draws: bool = False,
) -> Any:
    """Each class's probability at chosen values of the covariates, before any answer is seen.

    A covariate that `at` leaves out is held at its median or, if it is no number, at its commonest
    level. Every group is shown, unless `at` names some. For latent transitions the classes are
    those of `predict_proba`.

    Args:
        fit: A fit whose classes depend on covariates or groups.
        at: A mapping from columns to one or several values, for all their combinations; or a
            DataFrame with a line for each. With a formula, name the table's own columns.
        errors, coverage: As in `odds_ratios`.
        draws: Whether to give a posterior's probabilities, as a DataArray by chain, draw, row and
            class. The covariates' values are coordinates of the rows.

    Returns:
        A DataFrame by the value of every covariate and by class: the `probability`, its `std_error`
        and its interval, `lower` to `upper`. That is Wald's on the log odds of the class or, for a
        posterior, has equal tails around the mean. A fit from `with_params` has no intervals.

    Example:
        >>> data = lz.Responses(votes.assign(party=party), covariates=["party"])
        >>> lz.membership_probabilities(lz.fit(lz.LCA(2), data), {"party": party.unique()})
    """
    tails = 0.5 + np.array([-0.5, 0.5]) * share("coverage", coverage)
    if errors is not None:
        choice("errors", errors, ["information", "sandwich"])
    values, program, classes = _completed(fit, at), fit._program, fit._coordinates["class"]
    side = _side_data(fit, values)
    for name in values.columns[values.nunique() > 1]:
        (held := values.copy())[name] = values[name].iloc[0]
        if all(np.array_equal(v, side[table]) for table, v in _side_data(fit, held).items()):
            warn(f"By the model's own terms, these probabilities do not depend on {name!r}.")

    def log_probs(params: Params) -> np.ndarray:
        found = _class_log_probs(program, params, side)
        return np.broadcast_to(np.transpose(found), (len(values), len(classes)))

    if fit._draws is not None or draws:
        each = by_draw(fit, lambda one: np.exp(log_probs(one._estimate)), "probability")
        if errors is not None:
            warn("errors= has no effect on a posterior, whose intervals come from its draws.")
        if draws:
            coords = {name: ("row", np.array(column)) for name, column in values.items()}
            return each.rename(dim_0="row", dim_1="class").assign_coords(
                coords | {"class": classes}
            )
        parts = [each.mean(SAMPLE), each.std(SAMPLE), *each.quantile(tails, SAMPLE)]
    else:
        parts = _by_delta_method(fit, log_probs, errors, coverage)
    rows, members = np.divmod(np.arange(len(values) * len(classes)), len(classes))
    index = pd.MultiIndex.from_arrays([*(values[n].iloc[rows] for n in values), classes[members]])
    names = ["probability", "std_error", "lower", "upper"]
    return pd.DataFrame(dict(zip(names, map(np.ravel, parts), strict=True)), index)


def predictors(fit: Fit) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the covariates and the group of the training rows, and their weights. In nested data,
    each case counts by its first row."""
    fit.model._check_code()
    responses, layout = fit._held_rows, fit._program.layout
    roles, rows, weights = responses._given_roles, np.arange(len(responses)), responses._weights
    tables = [roles[role] for role in ("covariates", "group") if role in roles]
    if not tables or fit._program.n_classes < 2 or not fit._program.varies_by_row("class"):
        raise ValueError(
            "This needs two or more classes that depend on covariates or groups. Fit "
            "lz.Responses(frame, covariates=[...]), or see fit.class_sizes."
        )
    if layout.is_nested:
        nested = layout.nest(responses)
        rows, weights = nested.source[nested.firsts], nested.weights
    table = pd.concat([part.reset_index(drop=True) for part in tables], axis=1)
    return table.iloc[rows[weights > 0]], weights[weights > 0]


def _completed(fit: Fit, at: Any) -> pd.DataFrame:
    """Return the combinations that `at` asks for, with a value of every covariate and a group."""
    (training, weights), group = predictors(fit), fit._program.layout.memberships.group
    if at is None or isinstance(at, Mapping):
        at = pd.DataFrame([*product(*map(as_names, (at or {}).values()))], columns=[*(at or {})])
    values = as_frame(at).reset_index(drop=True)
    for name, column in training.drop(columns=column_names(training, "at=", values)).items():
        if group and name == group.name:
            values = values.merge(pd.DataFrame({name: group.levels}), "cross")
        elif column.dtype.kind in "iuf":
            numbers = np.array(column.tolist())
            values[name] = np.quantile(numbers, 0.5, weights=weights, method="inverted_cdf")
        else:
            codes, levels = pd.factorize(column, sort=True)
            values[name] = levels[np.bincount(codes, weights).argmax()]
    return values


def _side_data(fit: Fit, values: pd.DataFrame) -> Side:
    """Encode the `values` as those of the program's arguments that its classes depend on."""
    layout, formula = fit._program.layout, fit._held_rows._formula
    side = layout.memberships._replace(known_class=None).encode(values, len(values))
    if formula:
        values = formula.apply(formula.text, formula.state, values)[1]
    codings: dict[str, Any] = {"covariates": layout.covariates}
    if layout.is_nested:
        codings = {"class_covariates": layout.nesting.for_classes, **layout.nesting.others}
    used = codings.keys() & fit._program.varies_by_row("class")
    return side | {name: codings[name].encode(values) for name in used if codings[name]}


def _by_delta_method(
    fit: Fit, log_probs: Callable[[Params], np.ndarray], errors: str | None, coverage: float
) -> list[Any]:
    """Return the probabilities, their standard errors, and the ends of Wald's intervals."""

    def log_odds(params: Params) -> np.ndarray:
        logs = log_probs(params)
        return (logs - logsumexp(logs[:, None], -1, 1 - np.eye(logs.shape[1]))).ravel()

    odds = log_odds(fit._estimate)
    if fit.method == GIVEN:
        return [expit(odds), *np.full((3, len(odds)), np.nan)]
    curvature = Curvature.of(fit)
    deviations = curvature.deviations(log_odds, covariance_root(fit, curvature, errors))
    if np.isinf(deviations).any():
        warn("The data do not determine some of these probabilities, whose intervals are 0 to 1.")
    ends = expit(wald_table("odds", odds, deviations, coverage, fit._units.df)[["lower", "upper"]])
    return [expit(odds), deviations * expit(odds) * expit(-odds), *ends.to_numpy().T]
