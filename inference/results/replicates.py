"""Copies of the training data, simulated from a fit."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.data.responses import Responses
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.problems.completion import completed
from latentzoo.inference.results.result import Result
from latentzoo.inference.running.threads import in_float64

_MOST_CELLS = 2**28


def has_gaps_at_random(fit: Result) -> bool:
    """Return whether the fit takes gaps to be missing at random. LLS's method of moments takes them
    to be missing completely at random, and with gaps="level" they are answers themselves."""
    return fit.log_likelihood is not None and not fit.model._models_gaps


def respondents(fit: Result) -> tuple[np.ndarray, Responses]:
    """Return the positions and the table of the training rows that have weight. A row with a
    frequency of three becomes three rows."""
    responses, units = fit.responses, fit._units
    if units.name != "row":
        return np.arange(len(responses)), responses
    if (cells := units.counts.sum() * len(responses.items)) > _MOST_CELLS:
        raise ValueError(f"A simulated copy can have {_MOST_CELLS:,} answers, not {cells:,}.")
    rows = np.repeat(np.arange(len(responses)), units.counts)
    return rows, responses._repeated(rows, units.weights[rows] / units.counts[rows])


def replicates(fit: Result, count: int, seed: int, with_gaps: bool = True) -> Iterator[Responses]:
    """Simulate `count` copies of the data, with its blocks, situations and covariates. For a
    posterior, each comes from a different draw."""
    (rows, observed), rng = respondents(fit), np.random.default_rng(seed)
    kept = fit._coding.answered(observed._codes) | (fit.model._models_gaps or not with_gaps)
    for params in some_draws(fit, count):
        one = fit if fit._draws is None else fit._with_draws(stack([params]))
        codes = in_float64(one._replicate)(rows, int(rng.integers(2**31)))[0]
        yield _with_codes(observed, np.where(kept, codes, observed._codes))


def completions(fit: Result, count: int, seed: int) -> Iterator[Responses]:
    """Yield the `respondents` with gaps filled at random, under the same draws as `replicates`."""
    (rows, observed), problem = respondents(fit), fit._problem()
    rng = np.random.default_rng([seed, 1])
    for params in some_draws(fit, count):
        yield _with_codes(observed, in_float64(completed)(problem, params, rows, rng))


def some_draws(fit: Result, count: int) -> Iterator[Params]:
    """Yield `count` evenly spaced draws, repeated in turn if the fit has fewer."""
    return islice(cycle(unstack(fit._ensemble, count)), count)


def _with_codes(observed: Responses, codes: np.ndarray) -> Responses:
    """Return the table with `codes` as its answers. A row that had none keeps its weight of 0."""
    within = observed._weighting.within
    if not (counted := observed._weights > 0).all():
        within = counted * (1.0 if within is None else within)
    return observed._with(codes.astype(observed._codes.dtype), within=within)
