"""Longitudinal tables: the order of the waves, and wide tables as long ones."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.frames import as_names, column_names
from latentzoo.data.items import GAP, Column, as_number, tidy
from latentzoo.data.messages import listing, warn

_MOST_STEPS = 1000  # of a chain, beyond its last wave

# The types of times, as pandas infers them, that count as another when two are compared.
_KINDS = {"floating": "integer", "mixed": "string", "mixed-integer": "string"}

Wide = tuple[tuple[Any, tuple[tuple[Hashable, Hashable], ...]], ...]
"""A wide table's layout: each time, with the (item, column) pairs that belong to it."""


def is_wide(time: Any) -> bool:
    """Return whether `time=` describes a wide table's columns, rather than naming one column."""
    return isinstance(time, Iterable) and not isinstance(time, str | tuple)


def items_by_column(wide: Wide) -> dict[Hashable, Hashable]:
    return {column: item for _, pairs in wide for item, column in pairs}


def as_long(
    frame: pd.DataFrame,
    items: Any,
    single: dict[str, Any],
    covariates: Any,
    own_codes: Mapping[Hashable, tuple],
) -> tuple[pd.DataFrame, Wide, dict[str, Any]]:
    """Return a wide table as a long one, with its layout and the roles of the long one's columns.

    `single` holds the roles that take one column, and `own_codes` each column's codes for a gap.
    """
    taken = column_names(frame, "covariates=", covariates)
    taken += [name for role, name in single.items() if role != "time" and name in frame.columns]
    others = [name for name in frame if name not in taken]
    candidates = others if items is None else column_names(frame, "items=", items)
    wide = _layout(frame, single["time"], candidates)
    used = items_by_column(wide)
    if strays := [name for name in frame if name in candidates and name not in used]:
        raise ValueError(
            f"{listing(strays)} is neither in time= nor has another role. Drop it, or name it in "
            "covariates=."
        )
    case, time = single["case"], _unused(frame, "time")
    if case is None:
        case = _unused(frame, frame.index.name or "case")
    else:
        column_names(frame, "case=", [case])
    frame = frame[[name for name in frame if name in used or name in taken]]
    long = wide_to_long(frame, wide, case, time, own_codes)
    return long, wide, single | {"case": case, "time": time}


def item_labels(wide: Wide, labels: Mapping[Hashable, str]) -> dict[Hashable, str]:
    """Return each item's question text: its own, or else one that its labelled columns agree on."""
    items, texts = items_by_column(wide), defaultdict(set)
    for column in filter(labels.__contains__, items):
        texts[items[column]].add(labels[column])
    agreed = {item: found.pop() for item, found in texts.items() if len(found) == 1}
    return agreed | {name: text for name, text in labels.items() if name not in items}


def _layout(frame: pd.DataFrame, time: Any, candidates: list[Hashable]) -> Wide:
    """Read `time=`: a time for each of the `candidates`, or a mapping between times and columns."""
    if not isinstance(time, Mapping):
        if len(times := list(time)) != len(candidates):
            raise ValueError(
                f"time= has {len(times)} times for the {len(candidates)} columns "
                f"{listing(candidates)}. Give one for each, or map each time to its columns."
            )
        time = dict(zip(candidates, times, strict=True))
    elif any(is_wide(entry) or entry in frame for entry in time.values()):
        return _by_item(frame, time)
    waves: dict[Any, list] = {}
    for column, when in time.items():
        waves.setdefault(when, []).append(column)
    return _by_item(frame, waves)


def _by_item(frame: pd.DataFrame, time: Mapping[Any, Any]) -> Wide:
    waves = [
        column_names(frame, "time=", wave.values() if isinstance(wave, Mapping) else wave)
        for wave in time.values()
    ]
    columns, named = [*chain(*waves)], all(isinstance(wave, Mapping) for wave in time.values())
    if len(waves) < 2 or len(set(columns)) < len(columns):
        raise ValueError("time= needs two or more times, and each column at one of them only.")
    if not named and len({*map(len, waves)}) > 1:
        raise ValueError(
            "In time=, the waves have unequal numbers of columns. If some items were not asked in "
            "every wave, map each time to {item: column, ...}."
        )
    names = [_common_name(columns) for columns in zip(*waves, strict=True)] if not named else []
    if len(set(names)) < len(names) or set(names) & (set(frame) - set(columns)):
        names = waves[0]
    return tuple(
        (tidy(when), tuple(zip(given if named else names, wave, strict=True)))
        for (when, given), wave in zip(time.items(), waves, strict=True)
    )


def _common_name(columns: tuple[Hashable, ...]) -> Hashable:
    """Return an item's name: its columns' shared stem without wave numbers, or the first column."""
    stems = {re.sub(r"[_. ]?([tTwW](?=\d))?\d+$", "", str(column)) for column in columns}
    return stems.pop() if len(stems) == 1 and "" not in stems else columns[0]


def as_items(wide: Wide, names: Any) -> Any:
    """Replace the wide table's column names in an argument with the names of their items."""
    items = items_by_column(wide)
    if not isinstance(names, Mapping):
        return [*dict.fromkeys(items.get(name, name) for name in as_names(names))]
    found: dict[Hashable, Any] = {}
    for name, levels in names.items():
        if as_names(found.setdefault(item := items.get(name, name), levels)) != as_names(levels):
            raise ValueError(f"The columns of the item {item!r} are given different levels.")
    return found


def _unused(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """Return the name, with underscores added until no column has it."""
    return _unused(frame, f"{name}_") if name in frame else name


def wide_to_long(
    frame: pd.DataFrame, wide: Wide, case: Hashable, time: Hashable, missing: Mapping[Any, tuple]
) -> pd.DataFrame:
    """Return a row for each case and time. The other columns are repeated. A column's own `missing`
    codes become gaps."""
    used = column_names(frame, "time=", items_by_column(wide))
    frame = frame.copy(deep=False)
    for name in filter(missing.get, used):
        frame[name] = frame[name].mask(
            Column.parse(name, frame[name], missing[name]).positions == GAP
        )
    if case in frame and frame[case].duplicated().any():
        raise ValueError(
            f"A wide table has one row for each case, but column {case!r} repeats. For a long "
            "table, name its column of times in time=."
        )
    if case not in frame:
        plain = frame.index.is_unique and frame.index.nlevels == 1
        frame[case] = frame.index if plain else np.arange(len(frame))
    rest, times = frame.drop(columns=used), pd.Index([when for when, _ in wide])
    parts = [frame[[c for _, c in wave]].set_axis([i for i, _ in wave], axis=1) for _, wave in wide]
    rows, waves = np.divmod(np.arange(len(frame) * len(wide)), len(wide))
    answers = pd.concat(parts, ignore_index=True).iloc[waves * len(frame) + rows]
    long = pd.concat([part.reset_index(drop=True) for part in (rest.iloc[rows], answers)], axis=1)
    is_text = times.inferred_type in ("string", "mixed", "mixed-integer")
    long[time] = pd.Categorical.from_codes(waves, times, True) if is_text else times[waves]
    return long.set_axis(pd.MultiIndex.from_arrays([long[case], long[time]]))


def wave_labels(column: pd.Series) -> pd.Index:
    """Return the distinct times in order. Texts can be ordered only if they are ISO dates, or
    differ by a number alone."""
    labels = pd.Index(pd.factorize(column, sort=True)[1].tolist(), tupleize_cols=False)
    if getattr(column.dtype, "ordered", False) or labels.inferred_type != "string":
        return labels
    parts = [re.fullmatch(r"(\D*?)((?:(?<!\S)-)?\d+(?:\.\d+)?)(\D*)", label) for label in labels]
    numbers = [as_number(part[2]) for part in parts if part]
    if all(parts) and len({part.group(1, 3) for part in parts if part}) == 1:
        return labels[np.argsort(numbers)]
    if all(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", label) for label in labels):
        return labels
    raise ValueError(
        f"The times in column {column.name!r} ({listing(labels)}) have no order of their own. Use "
        "numbers or dates, or an ordered pandas Categorical."
    )


def continued(waves: pd.Index, times: pd.Index) -> pd.Index:
    """Return the `waves`, followed by further ones up to the last of these `times`. If the waves
    are texts or unevenly spaced, each new time is the next wave."""
    if not len(new := times[~times.isin(waves)].unique()):
        return waves
    if len({_KINDS.get(one.inferred_type, one.inferred_type) for one in (waves, new)}) > 1:
        raise ValueError(f"times must be like the waves ({listing(waves)}), not {listing(new)}.")
    known, wanted = _measured(waves), _measured(new)
    if known.dtype.kind not in "iufMm":
        ordered = waves.append(new)
        with suppress(ValueError):  # texts that have no order of their own keep the given one
            ordered = wave_labels(pd.Series(ordered))
        if len(early := new[~new.isin(ordered[len(waves) :])]):
            raise ValueError(f"{listing(early)} is not one of the waves, or after the last one.")
        warn("The waves are texts, so each new time is taken for one more step.")
        return waves.append(ordered[len(waves) :])
    spacing = (known[-1] - known[0]) / (len(waves) - 1)
    steps = np.array((wanted - known[-1]) / spacing)
    if (steps > 0).all() and not np.allclose((known[1:] - known[:-1]) / spacing, 1, 0, 0.1):
        warn("The waves are unevenly spaced, so each new time is taken for one more step.")
        return waves.append(new.sort_values())
    whole = steps.clip(1, _MOST_STEPS).round().astype(int)
    if (wrong := (np.abs(steps - whole) > 0.1) | pd.Index(whole).duplicated()).any():
        raise ValueError(
            f"A time must be one of the waves ({listing(waves)}), or from 1 to {_MOST_STEPS:,} "
            f"whole steps of {spacing} after the last, which {listing(new[wrong])} is not."
        )
    later = {step: tidy(known[-1] + step * spacing) for step in range(1, whole.max() + 1)}
    return waves.append(pd.Index([*(later | dict(zip(whole, new, strict=True))).values()]))


def _measured(times: pd.Index) -> pd.Index:
    """Return dates and periods as timestamps, which have distances, and other times as they are."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    return pd.to_datetime(times) if times.inferred_type == "date" else times
