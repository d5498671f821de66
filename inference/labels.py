"""Put the user's names on arrays of parameters."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.items import Item
from latentzoo.models.family import BaseFamily, Params


def coordinates(family: BaseFamily, items: Sequence[Item]) -> dict[str, pd.Index]:
    responses = [f"{item.name}={level}" for item in items for level in item.levels]
    labels: dict[str, Sequence] = {
        "class": range(family.n_classes),
        "trait": range(family.n_traits),
        "item": [item.name for item in items],
        "response": responses,
    }
    return {
        dim: pd.Index(list(values), name=dim, tupleize_cols=False, dtype=None if values else int)
        for dim, values in (labels | family.labels(items)).items()
    }


def as_dataset(
    family: BaseFamily, items: Sequence[Item], reported: Params, leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Label `reported` parameters, whose first axes are `leading`."""
    used = {dim for dims in family.dims.values() for dim in dims}
    coords = {dim: index for dim, index in coordinates(family, items).items() if dim in used}
    variables = {
        name: (leading + dims, np.array(reported[name])) for name, dims in family.dims.items()
    }
    dataset = xr.Dataset(variables, coords)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in leading})


def as_vector(family: BaseFamily, reported: Params) -> np.ndarray:
    """All parameters along one last axis."""
    leading = reported["weights"].shape[:-1]
    return np.concatenate([reported[name].reshape(*leading, -1) for name in family.dims], axis=-1)


def from_vector(family: BaseFamily, vector: np.ndarray, like: Params) -> Params:
    """The inverse of `as_vector`."""
    parts = np.split(vector, np.cumsum([like[name].size for name in family.dims])[:-1])
    return {
        name: part.reshape(like[name].shape) for name, part in zip(family.dims, parts, strict=True)
    }


def vector_names(family: BaseFamily, items: Sequence[Item]) -> pd.Index:
    """The names along `as_vector`, spelt as ArviZ spells them."""
    coords = coordinates(family, items)
    return pd.Index(
        f"{name}[{', '.join(map(str, labels))}]" if dims else name
        for name, dims in family.dims.items()
        for labels in product(*(coords[dim] for dim in dims))
    )
