"""A weighted sample of a table's rows that has the table's levels, means and variances."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from latentzoo.data.responses import Responses


def representative_sample(whole: Responses, size: int, rng: np.random.Generator) -> Responses:
    """Return all the distinct rows that count, or about `size` of them whose weights have the same
    sum."""
    patterns = whole._patterns
    weights, row_of = patterns.weights.copy(), np.empty(len(patterns.weights), np.intp)
    row_of[patterns.of_row] = np.arange(len(whole))
    if np.count_nonzero(drawn := weights > 0) > size:
        drawn[patterns.of_row[_examples(whole)]] = False
        if total := weights[drawn].sum():
            weights[drawn] = rng.multinomial(size, weights[drawn] / total) * total / size
            weights[weights > 0] = _raked(whole, row_of[weights > 0], weights[weights > 0])
    return whole._repeated(row_of[weights > 0], weights[weights > 0])


def _columns(whole: Responses) -> Iterator[tuple[np.ndarray, bool]]:
    """Return each item and side column, as floats or as codes; and whether it is a side column."""
    yield from ((codes, False) for codes in whole._columns)
    for name, column in () if (side := whole._side_columns) is None else side.items():
        is_covariate = name in whole._roles.get("covariates", ()) and column.dtype != "category"
        numbers = pd.to_numeric(column, errors="coerce") if is_covariate else None
        is_number = numbers is not None and numbers.notna().all()
        yield (np.asarray(numbers, float) if is_number else pd.factorize(column)[0]), True


def _examples(whole: Responses) -> np.ndarray:
    """Return rows that show each level and gap in each group, and the extremes of each number."""
    counted, roles, rows = np.flatnonzero(whole._weights), whole._roles, []
    group = pd.factorize(roles["group"].iloc[counted, 0])[0] if "group" in roles else 0
    for column, _ in _columns(whole):
        values = pd.Series(column[counted])
        if column.dtype.kind == "f":
            values = values.isna() + 2 * values.eq(values.min()) + 4 * values.eq(values.max())
        keys = pd.Series(pd.factorize(values)[0] + len(values) * group)
        rows.append(counted[~keys.duplicated()])
    return np.concatenate(rows)


def _raked(whole: Responses, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the nearest weights for these `rows` that give the `whole` table's `_moments`."""
    shares, features = whole._weights / whole.sample_size, []
    for values in _moments(whole):
        deviations = values - shares @ values
        if (spread := np.sqrt(shares @ deviations**2)) > 1e-12:
            features.append(deviations[rows] / spread)
    if not features:
        return weights
    table, logs = np.array(features), np.log(weights)

    def dual(tilt: np.ndarray) -> tuple[float, np.ndarray]:
        tilted = logs + tilt @ table
        value = scipy.special.logsumexp(tilted)  # the small penalty keeps the minimum finite
        return value + 1e-8 * tilt @ tilt, table @ np.exp(tilted - value) + 2e-8 * tilt

    tilt = scipy.optimize.minimize(dual, np.zeros(len(table)), jac=True, tol=1e-9).x
    return np.maximum(weights.sum() * scipy.special.softmax(logs + tilt @ table), 1e-12)


def _moments(whole: Responses) -> Iterator[np.ndarray]:
    """Yield the columns whose means decide the scales of numbers and the shares of side columns'
    levels."""
    for column, is_side in _columns(whole):
        if column.dtype.kind == "f":
            centred = np.nan_to_num(column - np.nanmean(column))
            yield from (np.isnan(column), centred, centred**2)
        elif is_side:
            yield from (column == code for code in range(column.max() + 1))
