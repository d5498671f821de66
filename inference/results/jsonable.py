"""Convert the user's labels and index to and from JSON, keeping their types."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd


def _moment(value: Any) -> list[Any]:
    return [value.isoformat(), None if value.tzinfo is None else str(value.tzinfo)]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


# tag: (type, function that splits a value, function that rebuilds it). The first match is used.
_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "na": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "float": (float, lambda value: [repr(value)], float),
    "tuple": (tuple, list, lambda *parts: parts),
    "list": (list, list, lambda *parts: list(parts)),
    "array": (np.ndarray, lambda value: [value.tolist()], np.array),
    "mapping": (dict, lambda value: list(value.items()), lambda *pairs: dict(pairs)),
    "timestamp": (datetime.datetime, _moment, _timestamp),
    "date": (datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda value: [value.isoformat()], datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: [pd.Timedelta(value).value], pd.Timedelta),
    "period": (pd.Period, lambda value: [str(value.start_time), value.freqstr], pd.Period),
    "interval": (pd.Interval, lambda value: [value.left, value.right, value.closed], pd.Interval),
    "decimal": (Decimal, lambda value: [str(value)], Decimal),
    "uuid": (UUID, lambda value: [str(value)], UUID),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
}


def encode(label: Any) -> Any:
    """Return a label as JSON. A type that JSON lacks becomes {tag: [parts]}."""
    if isinstance(label, np.generic):
        label = pd.Index([label]).tolist()[0]
    is_finite = isinstance(label, float) and np.isfinite(label)
    if label is None or isinstance(label, str | int) or is_finite:
        return label
    for tag, (kind, parts, _) in _TAGS.items():
        if isinstance(label, kind):
            return {tag: [encode(part) for part in parts(label)]}
    raise TypeError(
        f"The label {label!r} is a {type(label).__name__}, which a saved fit cannot hold. Convert "
        "it to text or a number in the data."
    )


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return _TAGS[tag][2](*map(decode, parts))


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    named = {"name": encode(index.name)}
    if isinstance(index, pd.RangeIndex):
        return named | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories, codes = encode_index(index.categories), index.codes.tolist()
        return named | {"categories": categories, "codes": codes, "ordered": index.ordered}
    return named | {"values": [encode(label) for label in index], "dtype": str(index.dtype)}


def decode_index(stored: dict[str, Any]) -> pd.Index:
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
    name = decode(stored["name"])
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=name)
    if "categories" in stored:
        categories = decode_index(stored["categories"])
        return pd.Index(
            pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"]), name=name
        )
    values = [decode(value) for value in stored["values"]]
    return pd.Index(values, dtype=stored["dtype"], name=name, tupleize_cols=False)
