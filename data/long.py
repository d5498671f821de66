"""Turn a table with a line for each answer into one with a column for each item."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.frames import column_names
from latentzoo.data.items import GAP, Column, Item, as_number, tidy
from latentzoo.data.messages import listing


def widened(
    long: pd.DataFrame, row: Any, item: Hashable, response: Hashable, others: list[Hashable]
) -> pd.DataFrame:
    """Return the wide table: the `others` columns, and then a column for each item."""
    keys = column_names(long, "row=", row)
    named = [*keys, *column_names(long, "item=", [item])]
    if not keys or len({*named, *column_names(long, "response=", [response])}) <= len(named):
        raise ValueError("row=, item= and response= must name different columns.")
    for name in named:
        if (blank := (labels := Column.parse(name, long[name])).positions == GAP).any():
            raise ValueError(f"Column {name!r} is empty in line(s) {listing(long.index[blank])}.")
        if len(labels.answers) < long[name].nunique():
            spellings = long[name].groupby(labels.positions).unique()
            raise ValueError(
                f"Column {name!r} spells one label as {listing(max(spellings, key=len))}. Make "
                "them alike, as with .astype(str).str.strip()."
            )
    by_row = long[keys].reset_index(drop=True).groupby(keys, sort=False, observed=True)
    rows = by_row.ngroup().to_numpy()
    items, names = pd.factorize(long[item], sort=getattr(long[item].dtype, "ordered", False))
    firsts = np.unique(rows, return_index=True)[1]
    index = long[keys].iloc[firsts].set_index(keys).index
    for name in others:
        values = pd.factorize(long[name])[0]
        if len(varying := np.unique(rows[values != values[firsts][rows]])):
            raise ValueError(
                f"Column {name!r} must be the same in all the lines of a row, but differs within "
                f"{listing(keys)} {listing(index[varying])}."
            )
    answered = np.flatnonzero(Column.parse(response, long[response]).positions != GAP)
    if (again := pd.Index(rows[answered] * len(names) + items[answered]).duplicated()).any():
        pairs = long[named].iloc[answered[again]].drop_duplicates().itertuples(False, None)
        raise ValueError(
            f"There is more than one answer for these values of {listing(named)}: "
            f"{listing(pairs)}. Keep one of each, or add the column of occasions to row=."
        )
    lines = pd.Series(answered).groupby(items[answered]).indices
    columns = [long[name].array[firsts] for name in others]
    for place in range(len(names)):
        own = answered[lines.get(place, [])]
        source = np.full(len(index), -1)
        source[rows[own]] = np.arange(len(own))
        columns.append(_compact(long[response].iloc[own]).array.take(source, allow_fill=True))
    wide = pd.DataFrame(dict(enumerate(columns)), copy=False)
    wide.index, wide.columns = index, pd.Index([*others, *names], tupleize_cols=False)
    return wide


def skipped_scores(items: Sequence[Item], response: Hashable) -> list[str]:
    """Return a warning about items that skip a score which other items have."""
    scored = [it for it in items if it.kind != "nominal" and {*map(type, it.levels)} == {int}]
    scale = sorted({level for item in scored for level in item.levels})
    names = [
        item.name
        for item in scored
        if scale.index(max(item.levels)) - scale.index(min(item.levels)) >= len(item.levels)
    ]
    note = (
        f"{listing(names)} never got a score between their lowest and highest, so that step is "
        f"lost. If the items share a scale, give it: ordinal={{{response!r}: [{listing(scale)}]}}."
    )
    return [note] if names else []


def _compact(answers: pd.Series) -> pd.Series:
    """Return an item's answers as a Categorical, in which a gap takes one byte. Fractions stay as
    they are, so that they are still read as measurements."""
    fractions = (isinstance(as_number(tidy(value)), float) for value in answers.unique())
    if answers.dtype == "category" or any(fractions):
        return answers
    levels = sorted(answers.unique(), key=lambda level: (str(level).casefold(), str(level)))
    return answers.astype(pd.CategoricalDtype(levels))
