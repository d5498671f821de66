"""Odds ratios of class membership, against any reference class."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.analysis.uncertainty.standard_errors import covariance_root, wald_table
from latentzoo.backend.parameters.sized import EFFECTS
from latentzoo.data.messages import choice, warn
from latentzoo.inference.draws import leading_shape
from latentzoo.inference.results import labels
from latentzoo.inference.results.curvature import Curvature
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.family import Family


@in_float64
def odds_ratios(
    fit: Fit,
    reference: Any = 0,
    *,
    errors: str | None = None,
    coverage: float = 0.95,
    draws: bool = False,
) -> Any:
    """What one unit of each covariate does to the odds of each class against a reference class.

    Args:
        fit: A fit to `Responses(..., covariates=[...])`.
        reference: The class to compare with.
        errors: "information" or "sandwich", which is the default for a survey. With clusters, the
            intervals and tests take Student's t with the design's degrees of freedom.
        coverage: The level of the intervals.
        draws: Whether to give a posterior's odds ratios, as a DataArray by chain, draw, class and
            covariate.

    Returns:
        A DataFrame by class and covariate: the log odds ratio, `coefficient`, its `std_error` and
        `p_value`, and the `odds_ratio` with its interval, `lower` to `upper`. For a posterior they
        come from the draws, and `prob_positive` is the probability that the covariate raises the
        odds. Its `p_value` is no test: it is twice the smaller share of draws on one side of 0,
        with one draw added to each side, so that it is never below 2 / (draws + 2).

    Example:
        >>> data = lz.Responses(votes.assign(party=party), covariates=["party"])
        >>> lz.odds_ratios(lz.fit(lz.LCA(2), data))
    """
    program = fit._program
    if not isinstance(fit.model, Family) and program.layout.n_covariates:
        raise TypeError(
            "A Program has its own coefficients: see fit.params and lz.standard_errors."
        )
    if EFFECTS not in program.dims:
        raise ValueError(
            "This fit has no covariates on its classes. Fit lz.Responses(frame, covariates=[...]), "
            "or use lz.three_step_covariates."
        )
    classes = fit._coordinates["class"]
    reference = reference_place(classes, reference)
    if "group" in program.dims[EFFECTS]:
        raise ValueError("The effects differ by group: see fit.params and lz.standard_errors.")
    names, others = list(fit._coordinates["class_covariate"]), classes.delete(reference)
    if errors is not None:
        choice("errors", errors, ["information", "sandwich"])
    if draws:
        fit._check_draws("draws=True")
    if fit._draws is not None:
        if errors is not None:
            warn("errors= has no effect on a posterior, whose intervals come from its draws.")
        logs = contrasts(program.report(fit._ensemble)[EFFECTS], reference)
        if draws:
            chain, draw = map(np.arange, leading_shape(fit._draws, 2))
            coords = {"chain": chain, "draw": draw, "class": list(others), "covariate": names}
            ratios = np.exp(logs).reshape(len(chain), len(draw), len(others), -1)
            return xr.DataArray(ratios, coords, list(coords), "odds_ratio")
        table = odds_table(logs.mean(0), logs.std(0), names, others, coverage)
        table["lower"], table["upper"] = np.exp(
            np.quantile(logs, [0.5 - coverage / 2, 0.5 + coverage / 2], axis=0)
        )
        fewer = np.minimum((logs > 0).sum(0), (logs < 0).sum(0))
        p_value = 2 * (fewer + 1) / (len(logs) + 2)
        return table.assign(p_value=p_value, prob_positive=(logs > 0).mean(0))
    curvature, reported = Curvature.of(fit), program.report(fit._estimate)
    places = labels.from_vector(program, np.arange(len(curvature.spread)))[EFFECTS]
    root = curvature.spread @ covariance_root(fit, curvature, errors)
    deviations = np.linalg.norm(contrasts(root.T[:, places], reference), axis=0)
    if (loose := curvature.undetermined[places].any(1)).any():
        warn(f"The data do not determine the effect of {np.array(names)[loose].tolist()}.")
        deviations[np.tile(loose, program.n_classes - 1)] = np.inf
    coefficients = contrasts(reported[EFFECTS], reference)
    return odds_table(coefficients, deviations, names, others, coverage, fit._units.df)


def odds_table(
    coefficients: np.ndarray,
    errors: np.ndarray,
    names: list,
    classes: pd.Index,
    coverage: float,
    df: float = np.inf,
) -> pd.DataFrame:
    """Tabulate Wald tests and intervals of log odds ratios, which are ordered as by `contrasts`."""
    table = wald_table("coefficient", coefficients, errors, coverage, df)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["coefficient", "lower", "upper"]])
    tests = table[["coefficient", "std_error", "p_value"]]
    index = pd.MultiIndex.from_product([classes, names], names=["class", "covariate"])
    return tests.join(ratios.rename(columns={"coefficient": "odds_ratio"})).set_axis(index)


def reference_place(classes: pd.Index, reference: Any) -> int:
    if len(classes) == 1:
        raise ValueError("With one class there is nothing to compare.")
    return labels.place(classes, "reference", reference)


def contrasts(effects: np.ndarray, reference: int) -> np.ndarray:
    """Turn (..., covariate, class) effects into differences from the `reference` class. The last
    two dimensions are flattened into one, ordered by class and then by covariate."""
    others = np.delete(effects - effects[..., [reference]], reference, axis=-1)
    return others.mT.reshape(*effects.shape[:-2], -1)
