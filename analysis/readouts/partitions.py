"""What a posterior says about the grouping of the rows, whatever the classes are called."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from latentzoo.data.messages import whole_number
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

_MOST_DRAWS = 1000
_MOST_PAIRED = 10_000  # rows
_MOST_CELLS = 2e7  # in the (row, draw, class) array from which a partition's loss is computed
_STREAM = 33


@in_float64
def occupied_classes(fit: Fit, *, seed: int = 0) -> pd.Series:
    """The posterior of the number of classes that hold at least one row, or case.

    With many classes and a small `weight_concentration`, the prior empties those that the data do
    not need (Rousseau and Mengersen, 2011), so this estimates the number of classes.

    Args:
        fit: A posterior with classes.
        seed: The seed for drawing the rows' classes, under each of up to 1,000 draws.

    Returns:
        A Series with the probability of each number, from 1.

    Example:
        >>> sparse = lz.LCA(8, priors=lz.LCAPriors(weight_concentration=0.01))
        >>> lz.occupied_classes(lz.fit(sparse, votes, "gibbs"))
    """
    numbers = [one.any(0).sum() for one in _drawn_classes(fit, "occupied_classes", seed)]
    index = pd.RangeIndex(1, fit._program.n_classes + 1, name="n_occupied")
    shares = np.bincount(numbers, minlength=index.stop)[1:] / len(numbers)
    return pd.Series(shares, index, name="probability")


def co_clustering(fit: Fit, data: Any = None) -> pd.DataFrame:
    """The posterior probability that each two rows, or cases, are in the same class.

    Args:
        fit: A posterior with classes. Up to 400 of its draws are averaged over.
        data: Up to 10,000 rows or cases with the fitted items; by default the training data.

    Returns:
        A square DataFrame, with 1 on its diagonal.

    Example:
        >>> lz.co_clustering(lz.fit(lz.LCA(3), votes, "gibbs"), votes.head())
    """
    _check_classes(fit, "co_clustering")
    responses = fit._like(data)
    draws = unstack(fit._ensemble, 400)
    each = (fit._with_draws(stack([one])).predict_proba(responses) for one in draws)
    if len(first := next(each)) > _MOST_PAIRED:
        raise ValueError(
            f"A matrix of {len(first):,} by {len(first):,} would take "
            f"{8e-9 * len(first) ** 2:,.1f} GB. Pass at most {_MOST_PAIRED:,} rows or cases, as in "
            "data=frame.sample(2000), or use lz.partition."
        )
    shares = np.hstack([first, *each])
    together = shares @ (shares.T * (first.shape[1] / shares.shape[1]))
    np.fill_diagonal(together, 1)
    return pd.DataFrame(together, first.index, first.index)


@in_float64
def partition(fit: Fit, *, seed: int = 0) -> pd.Series:
    """Group the rows, or cases, so as to minimise the expected variation of information.

    This estimate of Wade and Ghahramani (2018) does not depend on the classes' labels, and chooses
    its own number of groups. Rows with the same answers stay together.

    Args:
        fit: A posterior with classes.
        seed: The seed for drawing the rows' classes, under each of up to 200 draws.

    Returns:
        A Series of groups, numbered from 0 by their sizes. They need not be the fit's classes.

    Example:
        >>> lz.partition(lz.fit(lz.LCA(3), votes, "gibbs")).value_counts()
    """
    units, size = fit._units, len(fit._units.totals) * fit._program.n_classes
    count = int(np.clip(_MOST_CELLS / size, 20, 200))
    drawn = np.stack([*_drawn_classes(fit, "partition", seed, count)], 1, dtype=np.float32)
    likeliest = fit._memberships().argmax(1)
    starts = [likeliest, 0 * likeliest, *drawn[:, :: drawn.shape[1] // 3 + 1].argmax(-1).T]
    groups = min((_improved(start.copy(), drawn) for start in starts), key=lambda pair: pair[0])[1]
    # Rows of weight 0, such as those without answers, join the group most like their class.
    counted, n_classes = drawn.any((1, 2)), drawn.shape[-1]
    groups[~counted] = _tables(groups, drawn).sum(1).argmax(0)[likeliest[~counted]]
    ranks = np.argsort(np.argsort(-np.bincount(groups, units.totals, n_classes), kind="stable"))
    return pd.Series(ranks[groups][units.places], units.index, name="group")


def _check_classes(fit: Fit, name: str) -> None:
    fit._check_draws(name)
    if fit._class_axis != "class":
        raise TypeError(f"{name} is for classes, and in {fit.model!r} a row is a blend of types.")


def _drawn_classes(fit: Fit, name: str, seed: int, most: int = _MOST_DRAWS) -> Iterator[np.ndarray]:
    """Yield, for each draw, the (distinct row or case, class) counts of sampled memberships."""
    _check_classes(fit, name)
    rng, units = np.random.default_rng([whole_number("seed", seed, 0), _STREAM]), fit._units
    counts, problem = np.bincount(units.places, units.counts).astype(int), fit._problem()
    for params in unstack(fit._ensemble, most):
        shares = problem.units_at(params).memberships
        yield rng.multinomial(counts, shares / shares.sum(1, keepdims=True))


def _tables(groups: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Cross-tabulate the groups with each draw's classes, as (group, draw, class) counts."""
    return np.stack([drawn[groups == k].sum(0, dtype=float) for k in range(drawn.shape[-1])])


def _losses(tables: np.ndarray) -> np.ndarray:
    """Return each group's term of the expected variation of information, times the number of rows
    and up to a constant."""
    sizes = tables[..., 0, :].sum(-1)
    return xlogy(sizes, sizes) - 2 * xlogy(tables, tables).sum(-1).mean(-1)


def _improved(groups: np.ndarray, drawn: np.ndarray) -> tuple[float, np.ndarray]:
    """Move rows and merge groups while that lowers the loss. Return the loss and the groups."""
    tables, before = _tables(groups, drawn), np.inf
    while (loss := (losses := _losses(tables)).sum()) < before - 1e-6:
        before = loss
        for row, classes in enumerate(drawn):
            tables[old := groups[row]] -= classes
            losses[old], with_row = _losses(tables[old]), _losses(tables + classes)
            groups[row] = new = (with_row - losses).argmin()
            tables[new], losses[new] = tables[new] + classes, with_row[new]
        for one, other in combinations(range(len(tables)), 2):
            if _losses(merged := tables[one] + tables[other]) < _losses(tables[[one, other]]).sum():
                tables[one], tables[other], groups[groups == other] = merged, 0, one
    return loss, groups
