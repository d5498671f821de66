"""Put the user's names on arrays of parameters."""

from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing


def coordinates(program: SizedModel) -> dict[str, pd.Index]:
    chosen = program.chosen_labels
    shown = {dim: chosen.get(dim.removesuffix("2"), v) for dim, v in program.labels.items()}
    return {
        dim: pd.Index(list(values), name=dim, tupleize_cols=False, dtype=None if values else int)
        for dim, values in shown.items()
    }


def place(index: pd.Index, argument: str, given: Any) -> int:
    """Return the position of a class or trait, `given` by its label or else by its number."""
    for known in (list(index), range(len(index))):
        if not isinstance(given, list | np.ndarray) and given in known:
            return known.index(given)
    named = "" if list(index) == [*range(len(index))] else f"one of {listing(index)}, or "
    raise ValueError(f"{argument} must be {named}from 0 to {len(index) - 1}, not {given!r}.")


def likeliest(shares: pd.DataFrame) -> pd.Series:
    """Return the label of each row's largest column, in a Series named as the columns are."""
    return pd.Series(shares.columns[shares.to_numpy().argmax(1)], shares.index)


def as_dataset(program: SizedModel, reported: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Label the `reported` parameters. `leading` names any extra first dimensions of the arrays."""
    used = {dim for dims in program.dims.values() for dim in dims}
    coords = {dim: index for dim, index in coordinates(program).items() if dim in used}
    variables = {
        name: (leading + dims, np.array(reported[name])) for name, dims in program.dims.items()
    }
    dataset = xr.Dataset(variables, coords)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in leading})


def as_vector(program: SizedModel, reported: Params) -> np.ndarray:
    """Flatten the parameters and join them along the last array dimension."""
    leading = next(
        np.shape(reported[n])[: np.ndim(reported[n]) - len(d)] for n, d in program.dims.items()
    )
    return np.concatenate(
        [np.reshape(reported[name], (*leading, -1)) for name in program.dims], axis=-1
    )


def from_vector(program: SizedModel, vector: np.ndarray) -> Params:
    """Invert `as_vector`."""
    shapes = {name: program.full_shape(name) for name in program.dims}
    parts = np.split(vector, np.cumsum([prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def vector_names(program: SizedModel) -> pd.Index:
    """Return a name for each element of `as_vector`, spelt as ArviZ spells it."""
    coords = coordinates(program)
    return pd.Index(
        f"{name}[{', '.join(map(str, labels))}]" if dims else name
        for name, dims in program.dims.items()
        for labels in product(*(coords[dim] for dim in dims))
    )
