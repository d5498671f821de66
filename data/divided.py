"""A table whose rows are divided among processes, none of which holds them all.

Each process sends the others a weighted sample of its rows. Together these settle the items' levels
and the covariates' scales, and serve for starting values.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import scipy

from latentzoo.data.items import GAP, Column, Item, Kind, infer_item
from latentzoo.data.messages import LatentZooWarning, listing
from latentzoo.data.responses import SIDE_ROLES, Responses, as_responses
from latentzoo.data.weights import Weighting

SAMPLE_SIZE = 100_000
"""The total number of rows in the subsamples that the processes send each other."""


class Summary(NamedTuple):
    """The subsample, counts and notes that one process sends the others about its rows."""

    sample: Responses
    declared: Mapping[Hashable, Kind]
    n_rows: int
    n_empty: int
    notes: list[str]


def own_responses(data: Any) -> Responses:
    """Read this process's rows without warnings, since an item that none answered may be answered
    elsewhere."""
    with warnings.catch_warnings(action="ignore", category=LatentZooWarning):
        local = as_responses(data)
    if local._formula:
        raise ValueError("local_rows=True takes no formula. Add its terms to the table as columns.")
    others = [f"{role}=" for role in local._roles if role not in ("weights", *SIDE_ROLES)]
    if others or local._weighting.kind == "survey":
        raise ValueError(
            "local_rows=True takes independent rows, with at most frequency weights, and these "
            f"data have {', '.join(others) or 'survey weights'}. Give each process the whole table."
        )
    return local


def summarise(local: Responses, size: int, rng: np.random.Generator) -> Summary:
    sample = _representative_sample(local, size, rng)
    return Summary(sample, local._declared, len(local), local._n_empty, local._input_notes)


def joined(summaries: Sequence[Summary]) -> Responses:
    """Join all the processes' subsamples into one table, with every level that any has."""
    samples, declared = [summary.sample for summary in summaries], summaries[0].declared
    first, weights = samples[0], np.concatenate([sample._weights for sample in samples])
    for number, other in enumerate(summaries):
        if differing := _columns(summaries[0]) ^ _columns(other):
            raise ValueError(
                f"Processes 0 and {number} differ in the column(s) "
                f"{listing(sorted({name for name, _ in differing}, key=str))}. Each must pass the "
                "same columns, with the same types and roles."
            )
    items = [_item(name, declared.get(name), samples, weights) for name in first._missing]
    answered = [item for item in items if item is not None]
    roles = {
        role: pd.concat([_stacked([s._roles[role][n] for s in samples]) for n in frame], axis=1)
        for role, frame in first._roles.items()
    }
    missing = {
        name: tuple(code for code in codes if all(code in s._missing[name] for s in samples))
        for name, codes in first._missing.items()
    }
    codes = np.vstack([_codes(sample, answered) for sample in samples])
    weighting, index = Weighting(weights, "frequency"), pd.RangeIndex(len(weights))
    whole = Responses._restore(answered, codes, index, weighting, missing, roles)
    whole._labels = {name: text for s in samples for name, text in s._labels.items()}
    whole._own_codes = first._own_codes
    for note in dict.fromkeys(note for summary in summaries for note in summary.notes):
        numbers = [number for number, summary in enumerate(summaries) if note in summary.notes]
        whole._input_notes.append(f"In process {listing(numbers)}: {note}")
    return whole


def with_items(local: Responses, items: Sequence[Item]) -> Responses:
    """Return this process's rows, recoded by the levels pooled over all the processes."""
    if local.items == items:
        return local
    codes = _codes(local, items)
    return Responses._restore(
        items, codes, local.index, local._weighting, local._missing, local._roles
    )


def _columns(summary: Summary) -> set[tuple[Hashable, str]]:
    """Return each column's name, and its role or declared type."""
    items = [(name, summary.declared.get(name, "item")) for name in summary.sample._missing]
    return {
        *items,
        *((name, role) for role, frame in summary.sample._roles.items() for name in frame),
    }


def _item(
    name: Hashable, kind: Kind | None, samples: Sequence[Responses], weights: np.ndarray
) -> Item | None:
    """Return the item as inferred from all the processes' rows, or None if nobody answered."""
    seen = [item for sample in samples for item in sample.items if item.name == name]
    kinds, levels = {item.kind for item in seen}, {level for item in seen for level in item.levels}
    complete = [item for item in seen if len(item.levels) == len(levels)]
    if not seen or (complete and "continuous" not in kinds):
        return next(iter(complete), None)
    kind = kind or min(kinds & {"continuous", "ordinal"}, default=None)
    answers = _stacked([_answers(sample, name) for sample in samples])
    return infer_item(Column.parse(name, answers), kind, None, weights)


def _answers(sample: Responses, name: Hashable) -> pd.Series:
    for item, codes in zip(sample.items, sample._columns, strict=True):
        if item.name == name:
            return pd.Series(item.levels).reindex(codes) if item.categorical else pd.Series(codes)
    return pd.Series(np.nan, range(len(sample)))


def _stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """Concatenate the columns. Categoricals stay so, even if their categories differ."""
    whole = pd.concat(columns, ignore_index=True)
    return (
        whole.astype("category") if any(column.dtype == "category" for column in columns) else whole
    )


def _codes(local: Responses, items: Sequence[Item]) -> np.ndarray:
    known = {
        item.name: (item, codes) for item, codes in zip(local.items, local._columns, strict=True)
    }

    def recoded(item: Item) -> np.ndarray:
        old, codes = known.get(item.name) or (Item(item.name, "binary"), np.full(len(local), GAP))
        if not old.categorical:
            return codes
        return Column(item.name, list(old.levels), codes, local.index).encode(item, "all levels")

    return np.stack([*map(recoded, items)]).T


class AbsentRows(Responses):
    """A stand-in for training data that were divided among processes. It holds the items and the
    number of rows, and raises an error on any attempt to read the rows."""

    def __init__(self, sample: Responses, n_rows: int, n_empty: int) -> None:
        vars(self).update({name: getattr(sample, name) for name in _OF_ALL_ROWS})
        self._roles = {role: frame[:0] for role, frame in sample._roles.items()}
        self._weighting, self._sample = Weighting(np.zeros(0)), sample
        self._n_rows, self._n_empty = n_rows, n_empty

    def _refuse(self) -> NoReturn:
        raise ValueError(
            "This needs the training rows, which a fit with local_rows=True does not hold. Pass "
            "the rows as data= where that is taken, or fit the whole table in one process with "
            "init=fit."
        )

    _columns = _index = property(_refuse)

    @property
    def sample_size(self) -> float:
        return self._sample.sample_size

    def _extremes(self, place: int) -> tuple[float, float]:
        return self._sample._extremes(place)

    def __len__(self) -> int:
        return self._n_rows

    def __repr__(self) -> str:
        return f"Responses: {len(self):,} rows that were divided among processes, and are not kept"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>"


_OF_ALL_ROWS = ("_items", "_labels", "_missing", "_own_codes", "_wide", "_cases", "_notes")


# A weighted subsample of rows with the same levels, means and variances as the whole table


def _representative_sample(whole: Responses, size: int, rng: np.random.Generator) -> Responses:
    """Return the distinct rows with a positive weight. If there are more than `size`, return a
    random subsample of about that many, reweighted to the same total weight."""
    patterns = whole._patterns
    weights, row_of = patterns.weights.copy(), np.empty(len(patterns.weights), np.intp)
    row_of[patterns.of_row] = np.arange(len(whole))
    if np.count_nonzero(drawn := weights > 0) > size:
        drawn[patterns.of_row[_examples(whole)]] = False
        if total := weights[drawn].sum():
            weights[drawn] = rng.multinomial(size, weights[drawn] / total) * total / size
            weights[weights > 0] = _raked(whole, row_of[weights > 0], weights[weights > 0])
    return whole._repeated(row_of[weights > 0], weights[weights > 0])


def _variables(whole: Responses) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each item and column of side data, as floats or codes, and whether it is side data."""
    yield from ((codes, False) for codes in whole._columns)
    for name, column in () if (side := whole._side_columns) is None else side.items():
        is_covariate = name in whole._roles.get("covariates", ()) and column.dtype != "category"
        numbers = pd.to_numeric(column, errors="coerce") if is_covariate else None
        is_number = numbers is not None and numbers.notna().all()
        yield (np.asarray(numbers, float) if is_number else pd.factorize(column)[0]), True


def _examples(whole: Responses) -> np.ndarray:
    """Return the positions of rows that a subsample must keep: within each group, one for each
    level of a column, one for its gaps, and one for each extreme of a numeric column."""
    counted, roles, rows = np.flatnonzero(whole._weights), whole._roles, []
    group = pd.factorize(roles["group"].iloc[counted, 0])[0] if "group" in roles else 0
    for column, _ in _variables(whole):
        values = pd.Series(column[counted])
        if column.dtype.kind == "f":
            values = values.isna() + 2 * values.eq(values.min()) + 4 * values.eq(values.max())
        keys = pd.Series(pd.factorize(values)[0] + len(values) * group)
        rows.append(counted[~keys.duplicated()])
    return np.concatenate(rows)


def _raked(whole: Responses, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rake the `weights` of these `rows`, so that the `_moments` match the `whole` table's."""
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
    """Yield the columns whose means raking must match: the gap indicator, deviations and squared
    deviations of each numeric column, and the indicator of each level of the side data."""
    for column, is_side in _variables(whole):
        if column.dtype.kind == "f":
            centred = np.nan_to_num(column - np.nanmean(column))
            yield from (np.isnan(column), centred, centred**2)
        elif is_side:
            yield from (column == code for code in range(column.max() + 1))
