"""Three-way arrays as long tables."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.messages import listing


def is_cube(table: Any) -> bool:
    """Return whether it is laid out as cases by situations by attributes."""
    if isinstance(table, xr.Dataset):
        return len(table.dims) == 2
    return not hasattr(table, "columns") and np.ndim(table) == 3


def unfold(
    cube: Any, case: Hashable | None = None, situation: Hashable | None = None
) -> tuple[pd.DataFrame, Hashable, Hashable]:
    """Return a row for each case and situation, and the names of the two columns that say which.

    They are the first two dimensions, unless `case` and `situation` name others.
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
