"""Starting values that the user gives."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing, suggestion
from latentzoo.inference.problems.base import BaseProblem

_FLOOR = 1e-8  # of a probability


def given_values(init: Any) -> dict[str, Any] | None:
    """The values in `init=`, a fit or a mapping, by the names of their parameters."""
    values = getattr(init, "_as_start", init)
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(
            "init= takes a fit, or a mapping from parameters to values in the shapes of "
            f"fit.params, not {type(init).__name__}."
        )
    return None if values is None else dict(values)


def starting_point(problem: BaseProblem, given: Mapping[str, Any]) -> Params:
    """From values as they are reported. A random start supplies the parameters that they lack."""
    program, tuning = problem.program, problem.tuning
    for name in given.keys() - program.dims.keys():
        raise ValueError(
            f"init= has {name!r}, which is no parameter of {program.model!r}."
            f"{suggestion(name, program.dims)} They are {listing(program.dims, 20)}."
        )
    if not given.keys() & set(program.names):
        raise ValueError(f"init= must give at least one of {listing(program.names, 20)}.")
    values = {name: _in_shape(program, name, own) for name, own in given.items()}
    if not values.keys() >= {*program.names, *program.model._estimated_besides}:
        values = program.report(problem.starts().fresh(0)) | values
    params = program.recover(values)
    with np.errstate(all="ignore"):
        try:
            allowed = bool(_in_range(program, program.sites(params)))
            allowed &= np.isfinite(free := tuning.to_free(params, _FLOOR)).all()
        except np.linalg.LinAlgError:
            allowed = False
    if not allowed:
        raise ValueError(
            "init= has values that the model does not allow, such as probabilities that are "
            "negative or do not sum to 1, a negative variance, or thresholds out of order."
        )
    return tuning.from_free(free)  # which keeps to any constraint that the values break


@interpreted
def _in_range(program: SizedModel, sites: Params) -> Array:
    """Whether each site is within its support or on the boundary, as a point estimate may be."""
    found = program.parameter_sites(sites)

    def holds(name: str) -> Array:
        support, value = found[name]["fn"].support, sites[name]
        return jnp.all(support(value)) | jnp.all(support(value + 1e-9))

    return jnp.array([*map(holds, sites)]).all()


def _in_shape(program: SizedModel, name: str, values: Any) -> np.ndarray:
    """Labelled values are matched by their labels."""
    dims, shape = program.dims[name], program.full_shape(name)
    if isinstance(values, pd.Series | pd.DataFrame) and values.ndim <= len(dims):
        values = xr.DataArray(values.to_numpy(), [*map(list, values.axes)], dims[-values.ndim :])
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(dims):
        n_responses = values.sizes.get("response")
        for dim in filter(values.indexes.__contains__, dims):
            labels, index = program.labels[dim], values.indexes[dim]
            if absent := [label for label in labels if label not in index]:
                raise ValueError(f"init= lacks {name!r} for {dim} {listing(absent)}.")
            if values.sizes[dim] > len(labels) and dim in ("class", "state", "trait"):
                break
            values = values.isel({dim: index.get_indexer(labels)})
        if n_responses != values.sizes.get("response"):  # these data lack some levels
            sizes = [len(item.levels) for item in program.layout.items]
            of_item = np.repeat(range(len(sizes)), sizes)
            values = values.transpose(..., "response")
            values = values / (values.to_numpy() @ (of_item[:, None] == of_item))
        values = values.expand_dims([dim for dim in dims if dim not in values.dims])
        values = values.transpose(*dims)
    try:
        values = np.array(np.broadcast_to(np.asarray(values, float), shape))
    except (ValueError, TypeError):
        raise ValueError(
            f"init= needs numbers of the shape {shape} for {name!r}, along {dims}, and has the "
            f"shape {np.shape(values)}."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError(f"init= has values of {name!r} that are not finite.")
    return values
