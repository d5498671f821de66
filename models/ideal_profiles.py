"""Convert the ideal profiles that a user gives LLS into hashable values that a model can hold."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.items import tidy
from latentzoo.data.messages import listing

Entries = tuple[tuple[Any, Any], ...]
Profiles = tuple[tuple[Hashable, Entries], ...]
"""Each profile's name and (item or response, value) entries. Keys of None match by position."""


def freeze(given: Any) -> Profiles:
    """Return hashable profiles from a mapping, a table with a row per type, or a list."""
    if isinstance(given, xr.DataArray):
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        named = list(given.astype(object).iterrows())
    elif isinstance(given, Mapping):
        named = list(given.items())
    elif isinstance(given, tuple) and all(map(_is_frozen, given)) and given:
        return given
    elif isinstance(given, Iterable):
        named = list(enumerate(given))
    else:
        raise TypeError(f"basis must be 'pure', 'clusters' or ideal profiles, not {given!r}.")
    names = [tidy(name) for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"The ideal profiles need names that differ, not [{listing(names)}].")
    return tuple((tidy(name), _entries(name, profile)) for name, profile in named)


def _is_frozen(profile: Any) -> bool:
    return isinstance(profile, tuple) and len(profile) == 2 and isinstance(profile[1], tuple)


def _entries(name: Hashable, profile: Any) -> Entries:
    if isinstance(profile, str) or not isinstance(profile, Iterable):
        raise TypeError(
            f"The ideal profile {name!r} must map items to answers, as in {{'healthy': "
            f"{{'walks': 'yes'}}, 'frail': {{'walks': 'no'}}}}, not be {profile!r}."
        )
    if not isinstance(profile, Mapping | pd.Series):
        return tuple((None, float(value)) for value in profile)
    return tuple(
        (
            key.item() if isinstance(key, np.generic) else key,
            tuple((tidy(level), tidy(share)) for level, share in value.items())
            if isinstance(value, Mapping)
            else tidy(value),
        )
        for key, value in profile.items()
        if isinstance(value, Mapping) or not pd.isna(value)
    )
