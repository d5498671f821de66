"""Compute any function of a fit under each of its posterior draws."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.inference.draws import leading_shape, stack, unstack
from latentzoo.inference.problems.integration import PASSES
from latentzoo.inference.results.result import MOST_BYTES, Result
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import setting

R = TypeVar("R", bound=Result)

SAMPLE = ("chain", "draw")

_PER_TASK = 50


def by_draw(fit: R, function: Callable[[R], Any], name: str) -> xr.DataArray:
    """Apply `function` to the fit at each draw, and stack the results along (chain, draw).

    It may return a number, a Series, a DataFrame or a DataArray.
    """
    fit._check_draws("draws=True")
    assert fit._draws is not None
    each, leading = unstack(fit._ensemble), leading_shape(fit._draws, 2)

    def at(number: int) -> Any:
        with setting(PASSES, len(each)):
            return function(fit._with_draws(stack([each[number]])))

    first = _labelled(at(0))
    if (size := first.nbytes * len(each)) > MOST_BYTES:
        raise ValueError(
            f"{first.size:,} values by {len(each):,} draws would take {size / 1e9:.0f} GB. Pass "
            "fewer rows, or fit fewer draws."
        )
    values = np.empty((len(each), *first.shape), first.dtype)

    def fill(start: int) -> None:
        for number in range(start, min(start + _PER_TASK, len(each))):
            values[number] = np.asarray(at(number))

    tracked_map("Draws", fill, range(0, len(each), _PER_TASK), shown=True)
    found = xr.DataArray(values.reshape(*leading, *first.shape), first.coords, SAMPLE + first.dims)
    return found.assign_coords(dict(zip(SAMPLE, map(range, leading), strict=True))).rename(name)


def _labelled(value: Any) -> xr.DataArray:
    if not isinstance(value, pd.Series | pd.DataFrame):
        return xr.DataArray(value)
    dims = [_dim(axis, default) for axis, default in zip(value.axes, ["row", "item"], strict=False)]
    if dims[1:] == dims[:1]:  # as for pairs of classes, or a user's index named "class"
        dims = [dims[0], f"{dims[0]}2"] if value.index.equals(value.columns) else ["row", dims[0]]
    flat = [axis.to_flat_index().rename(dim) for axis, dim in zip(value.axes, dims, strict=True)]
    return xr.DataArray(value.to_numpy(), flat, dims)


def _dim(axis: pd.Index, default: str) -> str:
    return axis.name if isinstance(axis.name, str) and axis.name not in SAMPLE else default
