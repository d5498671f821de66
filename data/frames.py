"""Turn whatever table the user brought into a pandas DataFrame."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.messages import listing, suggestion

_NUMPY_SCALARS = (np.number, np.bool_, np.str_)


def as_frame(table: Any) -> pd.DataFrame:
    """Accept a pandas or polars DataFrame or a 2-D array, with rows and distinct column names."""
    if isinstance(table, pd.DataFrame):
        frame = table
    elif type(table).__module__.startswith("polars") and hasattr(table, "get_columns"):
        frame = pd.DataFrame({column.name: column.to_numpy() for column in table.get_columns()})
    elif isinstance(table, str | PathLike):
        raise TypeError(f"Expected a table, not the path {str(table)!r}. Open it with lz.read.")
    elif type(table).__module__.startswith("scipy.sparse"):
        raise TypeError(
            "A sparse matrix does not say whether a 0 is an answer or a gap. Give a line for each "
            "answer to lz.Responses.from_long or, if every 0 is an answer, pass matrix.toarray()."
        )
    elif np.ndim(table) == 2:
        plain = isinstance(table, list | tuple | np.ma.MaskedArray)
        frame = pd.DataFrame(table if plain else np.asarray(table))
    else:
        raise TypeError(
            "Expected a pandas or polars DataFrame, or a 2-D array of rows by items, but got "
            f"{type(table).__name__} with {np.ndim(table)} dimension(s)."
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(
            f"Duplicate column names: {listing(repeated)}. Rename or drop the repeats."
        )
    if len(frame) == 0:
        raise ValueError("The data have no rows. Check the file, or the filter that made them.")
    return frame


def in_order(function: Callable[[Any], Any], tasks: Sequence, threads: bool) -> Iterator[Any]:
    """Yield `function` of each task in order, using threads if asked. Threads save time on long
    columns, where pandas releases Python's global interpreter lock."""
    if not threads:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        yield from pool.map(function, tasks)


def column_names(frame: pd.DataFrame, option: str, given: Any) -> list[Hashable]:
    """Return the columns that `option` names: none, one or several."""
    levels = isinstance(given, tuple) and isinstance(frame.columns, pd.MultiIndex)
    names = [given] if levels and given in list(frame.columns) else list(as_names(given))
    for name in names:
        if not isinstance(name, Hashable) or name not in frame.columns:
            raise ValueError(
                f"{option} takes column names, and {name!r} is not one.{suggestion(name, frame)} "
                f"The columns are {listing(frame.columns, 10)}."
            )
    return names


def as_names(given: Any) -> tuple[Hashable, ...]:
    """Return an argument of none, one or several values as a tuple of plain Python values."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = given if several else [] if given is None else [given]
    return tuple(name.item() if isinstance(name, _NUMPY_SCALARS) else name for name in names)


def is_cube(table: Any) -> bool:
    """Return whether a table is laid out as cases by situations by attributes."""
    if isinstance(table, xr.Dataset):
        return len(table.dims) == 2
    return not hasattr(table, "columns") and np.ndim(table) == 3


def unfold(
    cube: Any, case: Hashable | None = None, situation: Hashable | None = None
) -> tuple[pd.DataFrame, Hashable, Hashable]:
    """Return a three-way array as a long table, and the names of its case and situation columns.

    Cases and situations are the first two dimensions, unless `case` and `situation` name others.
    """
    if not isinstance(cube, xr.Dataset | xr.DataArray):
        if isinstance(cube, np.ma.MaskedArray):
            cube = np.where(cube.mask, np.array(None), cube.data)
        names = ["case" if case is None else case, "situation" if situation is None else situation]
        cube = xr.DataArray(np.asarray(cube), dims=[*names, "attribute"])
    dims = list(cube.dims)
    if unknown := [name for name in (case, situation) if name is not None and name not in dims]:
        raise ValueError(f"The array has the dimensions {listing(dims)}, not {listing(unknown)}.")
    rest = [dim for dim in dims if dim not in (case, situation)]
    case = rest.pop(0) if case is None else case
    situation = rest.pop(0) if situation is None else situation
    index = pd.MultiIndex.from_product(
        [cube.get_index(case), cube.get_index(situation)], names=[case, situation]
    )
    if isinstance(cube, xr.Dataset):
        frame = cube.reset_coords(drop=True).to_dataframe([case, situation]).set_axis(index)
    else:
        attributes = cube.get_index(rest[0]).rename(None)
        values = cube.transpose(case, situation, ...).to_numpy()
        frame = pd.DataFrame(values.reshape(len(index), len(attributes)), index, attributes)
    return pd.concat([index.to_frame(), frame], axis=1), case, situation
