"""Person fit: how well each row's answers agree with its own class and traits."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from latentzoo.analysis.checks.nodes import check_items
from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Side
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.responses import Responses
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

_ROWS = 256  # in one compiled call
_LEAST_VARIANCE = 10**-2.5  # of an answer, as in mirt, lest one surprise outweigh all the rest
_RIDGE = 1e-8  # added to the information, in case a row's answers say nothing of some trait


@in_float64
def person_fit(fit: Fit, data: Any = None) -> pd.DataFrame:
    """Find the rows whose answers are unlikely, even at their own class and traits.

    A row is taken in its likeliest class, at Warm's weighted likelihood estimate of its traits. It
    is judged on the items that it answered, and its weight plays no part.

    Args:
        fit: A fit of classes or traits to binary and ordinal items. A posterior is checked at the
            maximum of the likelihood.
        data: A table with the fitted items; by default the training data.

    Returns:
        A DataFrame by row. `lz_star` is Snijders' standardised log-likelihood, which is negative
        for erratic answers, and `p_value` its lower tail, allowing for skewness. Both are NaN if
        a row has no more answers than traits. `infit` and `outfit` are as in `item_fit`.

    Example:
        >>> lz.person_fit(trait_fit).nsmallest(5, "p_value")
    """
    from scipy.stats import pearson3

    check_items(fit, "lz.person_fit", ordered=True)
    responses = fit._like(data)
    (statistic, skewness, *sums), _ = at_scores(fit._at_maximum, responses)
    statistic = np.where(sums[3] > fit._program.n_traits, statistic, np.nan)
    table = {"lz_star": statistic, "p_value": pearson3.cdf(statistic, skewness)}
    of_patterns = pd.DataFrame(table | mean_squares(sums))
    return of_patterns.iloc[responses._patterns.of_row].set_axis(responses.index)


def mean_squares(sums: Any) -> dict[str, np.ndarray]:
    """Return infit and outfit, from the sums of their numerators and then their denominators."""
    infit, outfit = sums[:2] / np.where(sums[3], sums[2:], np.nan)
    return {"infit": infit, "outfit": outfit}


def at_scores(fit: Fit, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Return each distinct row's statistic, skewness and sums for `mean_squares`, and then the
    weighted sums for each item."""
    program, patterns = fit._program, responses._patterns
    found, side = fit._predict(responses, "traits")[1], program.layout.side_data(patterns)
    members, by_row, by_item = found.responsibilities.argmax(1), [], np.zeros(())
    given = members, found.expectation[np.arange(len(members)), members], patterns.codes, side
    for rows in np.split(np.arange(len(members)), range(_ROWS, len(members), _ROWS)):
        padded = jax.tree.map(itemgetter(np.resize(rows, _ROWS)), given)
        results = _at_score(program.unconstrained, fit._estimate, *padded)
        moments, terms = (np.asarray(part)[: len(rows)] for part in results)
        by_row.append(np.hstack([moments, terms.sum(-1)]))
        by_item = by_item + np.tensordot(patterns.weights[rows], terms, 1)
    return np.vstack(by_row).T, by_item


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0))
def _at_score(
    program: SizedModel, params: Params, member: Array, start: Array, codes: Array, side: Side
) -> tuple[Array, Array]:
    """Find a row's weighted likelihood estimate by Fisher's scoring. Return Snijders' statistic and
    its skewness there, and each item's terms in the sums for `mean_squares`."""
    layout = program.layout
    chosen, asked = codes[layout.item_of] == layout.level_of, codes[layout.item_of] >= 0

    def log_probs(traits: Array) -> tuple[Array, Array]:
        fns = program.distributions(params, {"class": member, "traits": traits}, side)
        return (jnp.log(program.expectations(fns) + 1e-100),) * 2

    def objective(traits: Array) -> tuple[Array, tuple]:
        slopes, logs = jax.jacfwd(log_probs, has_aux=True)(traits)
        information = asked * jnp.exp(logs) * slopes.T @ slopes + _RIDGE * jnp.eye(len(traits))
        return chosen @ logs + jnp.linalg.slogdet(information)[1] / 2, (logs, slopes, information)

    def improved(state: tuple) -> tuple:
        best, traits, step, count = state
        (value, parts), gradient = jax.value_and_grad(objective, has_aux=True)(traits + step)
        onward = 0.7 * jnp.linalg.solve(parts[-1], gradient)
        taken = value, traits + step, onward / jnp.maximum(jnp.linalg.norm(onward), 1), count + 1
        halved = best, traits, step / 2, count + 1
        return jax.tree.map(partial(jnp.where, value > best), taken, halved)

    def is_moving(state: tuple) -> Array:
        return (state[3] == 0) | ((state[3] < 200) & (jnp.linalg.norm(state[2]) > 1e-6))

    traits = jax.lax.while_loop(is_moving, improved, (-jnp.inf, start, 0 * start, 0))[1]
    logs, slopes, information = objective(traits)[1]
    probs = asked * jnp.exp(logs)
    deviations = layout.level_of - layout.item_totals(probs * layout.level_of)
    squares, variances = (layout.by_item(p * deviations**2, 0).sum(-1) for p in (chosen, probs))
    counted = (codes >= 0) & (np.array(layout.sizes) > 1)
    variances = jnp.maximum(variances, _LEAST_VARIANCE)
    sums = jnp.array([squares, squares / variances, counted * variances, counted])
    # The part of the log-likelihood that the estimate of the traits absorbs is regressed out.
    terms = logs - layout.item_totals(probs * logs)
    terms -= slopes @ jnp.linalg.solve(information, probs * terms @ slopes)
    terms /= jnp.sqrt(probs @ terms**2)
    return jnp.array([chosen @ terms, probs @ terms**3]), sums
