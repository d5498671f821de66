"""Likelihood-ratio tests for the number of classes or traits: by bootstrap, and VLMR."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from latentzoo.analysis.refits import refit_each
from latentzoo.analysis.selection.comparison import check_comparable
from latentzoo.data.messages import warn, whole_number
from latentzoo.data.responses import WEIGHT_ROLES, Responses
from latentzoo.inference.results.curvature import Curvature
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe_fits
from latentzoo.inference.results.replicates import replicates
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.threads import in_float64


class LikelihoodRatioTest(NamedTuple):
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: Twice the alternative's gain in log-likelihood.
        p_value: The share of the tables, simulated and observed, with at least that statistic.
        simulated: The statistic in each simulated table; NaN where a refit failed.

    Example:
        >>> lz.likelihood_ratio_test(lz.fit(lz.LCA(1), votes), fit, n=9).p_value
    """

    statistic: float
    p_value: float
    simulated: np.ndarray


class VLMRTest(NamedTuple):
    """The result of `vlmr_test`.

    Attributes:
        statistic, p_value: Twice the alternative's gain in log-likelihood, and its p-value.
        adjusted_statistic, adjusted_p_value: The same with Lo, Mendell and Rubin's adjustment,
            which divides by 1 + 1 / (further parameters * log N).
        mean, sd: Of the null distribution.

    Example:
        >>> lz.vlmr_test(lz.fit(lz.LCA(1), votes), fit).adjusted_p_value
    """

    statistic: float
    p_value: float
    adjusted_statistic: float
    adjusted_p_value: float
    mean: float
    sd: float


def likelihood_ratio_test(
    null: Fit,
    alternative: Fit,
    n: int = 99,
    *,
    starts: int | None = None,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
) -> LikelihoodRatioTest:
    """Test by parametric bootstrap whether more classes or traits gain more than chance would.

    Args:
        null, alternative: The smaller and the larger model, both fitted by "ml" to the same data.
        n: The number of tables to simulate from the null. Both models are refitted to each.
        starts: By default, each refit searches as its model's own fit did. Given a number, the
            data are refitted with so many starts too, since a harder search finds larger gains.
        seed: The seed of the simulation.
        progress, device, dtype, executor, checkpoint: As in `fit_many`.

    Returns:
        A `LikelihoodRatioTest`.

    Example:
        >>> lz.likelihood_ratio_test(lz.fit(lz.LCA(1), votes), fit, n=9)
    """
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    _check_nested(null, alternative)
    if null._units.is_survey:
        raise ValueError(
            "The test simulates a simple random sample, so it takes no survey weights, strata or "
            "clusters. Use lz.vlmr_test."
        )
    if null._units.name != "row" and not np.isin(null.responses._weights, (0, 1)).all():
        raise ValueError("The test takes no weights for cases. Repeat the cases instead.")
    n, seed, fits = whole_number("n", n, 1), whole_number("seed", seed, 0), [null, alternative]
    options = {} if starts is None else {"starts": whole_number("starts", starts, 1)}
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)

    def statistics(tables: Iterable[Responses]) -> np.ndarray:
        refits = refit_each(fits, tables, resources, "Simulated tables", **options)
        values = np.array([getattr(refit, "log_likelihood", np.nan) for refit in refits])
        return np.maximum(2 * (values[1::2] - values[::2]), 0)

    def observed_and_simulated() -> tuple[float, np.ndarray]:
        same_search = all(fit._options | options == fit._options for fit in fits)
        observed = statistic if same_search else float(statistics([null.responses])[0])
        return observed, statistics(replicates(null, n, seed))

    described = partial(describe_fits, "likelihood_ratio_test", fits, n=n, starts=starts, seed=seed)
    refitted, simulated = resources.run(observed_and_simulated, described)
    if not abs(refitted - statistic) < 0.1:
        warn(
            f"With starts={starts} the data's own statistic is {refitted:.2f} and not "
            f"{statistic:.2f}, so the test is of that. Leave out starts= to search as the fits did."
        )
        statistic = refitted
    if failed := np.isnan(simulated).sum():
        warn(f"{failed} of the {n} refits failed, and count against the alternative.")
    p_value = float(1 + (~(simulated < statistic)).sum()) / (n + 1)
    return LikelihoodRatioTest(statistic, p_value, simulated)


@in_float64
def vlmr_test(null: Fit, alternative: Fit) -> VLMRTest:
    """Test one more class without simulation, after Vuong (1989) and Lo, Mendell and Rubin (2001).

    The null distribution is a weighted sum of chi-squares, which allows for a survey's design. Its
    theory does not quite hold for mixtures, and it rejects a true model more often than its level
    says; `likelihood_ratio_test` does not.

    Args:
        null, alternative: The smaller and the larger model, both fitted by "ml" to the same data.

    Returns:
        A `VLMRTest`.

    Example:
        >>> lz.vlmr_test(lz.fit(lz.LCA(1), votes), fit).p_value
    """
    _check_nested(null, alternative)
    units, statistic = null._units, 2 * (alternative.log_likelihood - null.log_likelihood)
    scores = [Curvature.of(fit).scores(fit) for fit in (alternative, null)]
    root = units.root(np.hstack(scores))
    larger, smaller = (part @ part.T for part in np.hsplit(root, [scores[0].shape[1]]))
    # Vuong's weights are the eigenvalues of larger - smaller. Here each model's robust covariance
    # takes the place of its inverse information, which gives the figures that Mplus prints.
    weights = np.linalg.eigvalsh(larger @ larger - smaller @ smaller) / null.design_effect
    extra = alternative.n_parameters - null.n_parameters
    adjusted = statistic / (1 + 1 / (extra * np.log(units.weights.sum())))
    mean, deviation = float(weights.sum()), float(np.sqrt(2 * weights @ weights))
    p_value, adjusted_p_value = _upper_tail(weights, statistic), _upper_tail(weights, adjusted)
    return VLMRTest(statistic, p_value, float(adjusted), adjusted_p_value, mean, deviation)


def _upper_tail(weights: np.ndarray, value: float) -> float:
    """Return the probability that a weighted sum of chi-squares on one degree of freedom exceeds
    `value`, by Imhof's formula."""
    scale = np.abs(weights).max()
    weights, value = weights / scale, value / scale

    def integrand(u: float) -> float:
        angle = (np.arctan(weights * u).sum() - value * u) / 2
        return np.sin(angle) / (u * np.exp(np.log1p((weights * u) ** 2).sum() / 4))

    if value > 100 + 4 * np.abs(weights).sum():  # the tail is below the integral's error
        return 0.0
    area = scipy.integrate.quad(integrand, 0, np.inf, limit=2000, full_output=True)[0]
    return float(np.clip(0.5 + area / np.pi, 0, 1))


def _check_nested(null: Fit, alternative: Fit) -> None:
    if {null.method, alternative.method} != {"ml"}:
        raise ValueError("The test compares maximised likelihoods: fit both with method='ml'.")
    first, second = null.responses, alternative.responses
    same = first.items == second.items and np.array_equal(first._weights, second._weights)
    if not same or not np.array_equal(first._codes, second._codes, equal_nan=True):
        raise ValueError("The two fits are to different data.")
    for role in (first._roles.keys() | second._roles.keys()) - set(WEIGHT_ROLES):
        columns = [
            table._roles.get(role, pd.DataFrame()).astype(str).to_numpy()
            for table in (first, second)
        ]
        if not np.array_equal(*columns):
            raise ValueError(
                f"The two fits' data must have the same {role}=. To test a covariate, use "
                "lz.odds_ratios."
            )
    check_comparable([null.model, alternative.model], first)
    if null.n_parameters >= alternative.n_parameters:
        raise ValueError(
            "The null comes first, and must have fewer parameters than the alternative."
        )
