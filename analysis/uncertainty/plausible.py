"""Random draws of the rows' latent variables and missing answers, for analyses downstream."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.axes import site_columns
from latentzoo.data.messages import whole_number
from latentzoo.data.responses import Responses
from latentzoo.inference.draws import stack
from latentzoo.inference.problems.completion import completed, latent_draws
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.replicates import has_gaps_at_random, some_draws
from latentzoo.inference.running.threads import in_float64


@in_float64
def plausible_values(fit: Fit, data: Any = None, *, n: int = 20, seed: int = 0) -> pd.DataFrame:
    """Draw each row's class and traits from their distribution given its answers.

    Unlike `predict` and `trait_scores`, they vary as much as the true values do. Analyse each set,
    and combine the results by Rubin's rules. They know only what is in the model, so they weaken
    the relation to any other variable: make it a covariate, or use `three_step_outcomes`.

    Args:
        fit: Any fit but one of `LLS` by "moments". From a posterior, each set comes from another
            draw; from a point estimate, they leave out the uncertainty of the parameters.
        data: A table with the fitted items; by default the training data.
        n: The number of sets.
        seed: The seed of the simulation.

    Returns:
        A DataFrame by `imputation` and row: the `class`, and `trait_0` and so on; or LLS's scores
        on the types. The families for cases have the class of each case. A `Program` with its own
        names has a column for each number of each latent site, and a line for each case if they all
        belong to cases.

    Example:
        >>> lz.plausible_values(trait_fit, n=5).groupby("imputation").var()
    """
    n, rng = whole_number("n", n, 1), _generator(seed)
    if fit.log_likelihood is None:
        raise ValueError("The moments give the scores no distribution. Fit with method='ml'.")
    responses, sets = fit._like(data), []
    problem = fit._problem(responses)
    for params in some_draws(fit, n):
        if not fit._program.has_standard_form:
            sets.append(_by_site(problem, responses, params, rng))
            continue
        if isinstance(fit, HierarchicalFit):
            shares = fit._with_draws(stack([params])).predict_proba(data)
            classes = shares.columns[_choices(shares.to_numpy(), rng)]
            sets.append(pd.DataFrame({"class": classes}, shares.index))
            continue
        drawn = latent_draws(problem, params, np.arange(len(responses)), rng)
        kind, site = ("type", "scores") if "scores" in drawn else ("trait", "traits")
        columns = {"class": fit._coordinates["class"][drawn["class"]]} if "class" in drawn else {}
        for at, name in enumerate(fit._coordinates[kind]):
            columns[f"{kind}_{name}"] = drawn[site][:, at]
        sets.append(pd.DataFrame(columns, responses.index))
    return pd.concat(sets, keys=range(n), names=["imputation"])


@in_float64
def multiple_imputations(fit: Fit, data: Any = None, *, n: int = 20, seed: int = 0) -> pd.DataFrame:
    """Fill the gaps at random several times, each from its distribution given the row's answers.

    Args:
        fit: Any fit. From a posterior, each copy comes from another draw; from a point estimate,
            they leave out the uncertainty of the parameters. So do those of LLS's moments and of
            its gaps="level", which are drawn at each row's mean scores.
        data: A table with the fitted items; by default the training data.
        n: The number of copies.
        seed: The seed of the simulation.

    Returns:
        A DataFrame of the items by `imputation` and row, without gaps.

    Example:
        >>> copies = lz.multiple_imputations(fit, n=5)
        >>> (copies["crime"] == "y").groupby("imputation").mean()
    """
    responses = fit._like(data)
    copies = [
        responses._decode(c.T, responses.index) for c in _completions(fit, responses, n, seed)
    ]
    return pd.concat(copies, keys=range(n), names=["imputation"])


@in_float64
def imputation_errors(fit: Fit, data: Any = None, *, n: int = 200, seed: int = 0) -> pd.DataFrame:
    """How unsure each value of `fit.impute` is.

    Args:
        fit: Any fit.
        data: A table with the fitted items; by default the training data.
        n: The number of `multiple_imputations` from which the standard deviations are taken.
        seed: The seed of that simulation.

    Returns:
        A DataFrame in the shape of `fit.impute`, with 0 for an answer. For a gap it has the
        probability that the likeliest level is wrong, or a number's standard deviation.

    Example:
        >>> lz.imputation_errors(fit).max()
    """
    (responses, expected, of_row), coding = fit._expectations(data), fit._coding
    errors = 1 - coding.by_item(expected, 0.0).max(-1)[of_row]
    gaps, n = ~coding.answered(responses._codes), whole_number("n", n, 2)
    if gaps[:, coding.measured].any():
        means = coding.by_item(expected, 0.0)[of_row][:, coding.measured, 0]
        copies = (codes[:, coding.measured] for codes in _completions(fit, responses, n, seed))
        errors[:, coding.measured] = np.sqrt(sum((copy - means) ** 2 for copy in copies) / n)
    return pd.DataFrame(np.where(gaps, errors, 0), responses.index, responses._item_index)


def _generator(seed: int) -> np.random.Generator:
    """Return a random generator whose stream differs from that of data simulated with this seed."""
    return np.random.default_rng([whole_number("seed", seed, 0), 32])


def _by_site(problem: Any, responses: Responses, params: Params, rng: Any) -> pd.DataFrame:
    """Return one draw of every latent site of a user's program."""
    program, columns = problem.program, dict[str, Any]()
    drawn = latent_draws(problem, params, np.arange(len(responses)), rng)
    for role in dict.fromkeys(site.role for site in program.hierarchy.latents):
        sites, values = program.hierarchy.of(role), drawn[role]
        if sites[0].values:
            lowest = [site.values.start for site in sites for _ in range(site.size)]
            values = program.hierarchy.digits(role)[values] + lowest
        names = [name for site in sites for name in site_columns(program, site)]
        columns |= dict(zip(names, values.T, strict=True))
    table = pd.DataFrame(columns, responses.index)
    if not program.layout.is_nested or program.hierarchy.of("state", "traits"):
        return table
    data = problem.data
    return table.iloc[data.source[data.firsts]].set_axis(data.labels).iloc[data.appearance]


def _completions(fit: Fit, responses: Responses, n: int, seed: int) -> Iterator[np.ndarray]:
    """Yield `n` copies of the (row, item) codes, with the gaps filled at random."""
    n, rng = whole_number("n", n, 1), _generator(seed)
    if has_gaps_at_random(fit):
        problem = fit._problem(responses)
        for params in some_draws(fit, n):
            yield completed(problem, params, np.arange(len(responses)), rng)
        return
    _, expected, of_row = fit._expectations(responses)  # for LLS, at each row's mean scores
    probs, codes = fit._coding.by_item(expected, 0.0)[of_row], responses._codes
    for _ in range(n):
        yield np.where(fit._coding.answered(codes), codes, _choices(probs, rng))


def _choices(probs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    edges = probs.cumsum(-1)
    return (edges < edges[..., -1:] * rng.random((*probs.shape[:-1], 1))).sum(-1)
