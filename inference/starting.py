"""Values of the parameters that the user gives: to start from, or to take as they are."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.axes import LATENT_DIMS
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing, suggestion
from latentzoo.inference.problems.base import BaseProblem

_FLOOR = 1e-8  # the least probability in a starting point


def given_values(init: Any, argument: str = "init=") -> dict[str, Any] | None:
    """Return the values in `init=`, a fit or a mapping, by the names of their parameters."""
    values = getattr(init, "_as_start", init)
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(
            f"{argument} takes a fit, or a mapping from parameters to values in the shapes of "
            f"fit.params, not {type(init).__name__}."
        )
    return None if values is None else dict(values)


def starting_point(problem: BaseProblem, given: Mapping[str, Any]) -> Params:
    """Convert values in the form of `fit.params` to a start, drawing missing ones at random."""
    program = problem.program
    values = _completed(problem, _checked(program, given, "init="))
    # Converting to the optimiser's parameters and back enforces any constraint that values break.
    return problem.tuning.from_free(_coordinates(problem, program.recover(values), "init="))


def given_point(problem: BaseProblem, given: Mapping[str, Any]) -> Params:
    """Return the parameters from values like `fit.params`, which must be complete and valid."""
    program, tuning = problem.program, problem.tuning
    values = _checked(program, given, "params")
    if lacking := [n for n in program.names if n not in values and not program.is_constant(n)]:
        raise ValueError(f"params lacks {listing(lacking, 20)}.")
    values = _completed(problem, values)
    params = {name: v for name, v in program.recover(values).items() if name in program.names}
    _coordinates(problem, params, "params")
    allowed = jax.tree.map(np.asarray, program.parameters(program.sites(params)))
    pairs = [(program.report(params), values), (allowed, params)]
    if program.is_oblique:  # the sites may hold the same model with the traits transformed
        orient = problem.alignment(params).orient
        pairs[1] = orient(allowed, orient(params)), orient(params)
    if broken := [
        n for n in params if any(not np.allclose(a[n], b[n], 1e-5, 1e-6) for a, b in pairs)
    ]:
        raise ValueError(
            f"params has values of {listing(broken)} that {program.model!r} cannot have on these "
            "data. They break a constraint, differ where the model shares them, or are for an item "
            "that is constant."
        )
    # A probability of exactly 0 has no logarithm, so it gets the optimiser's tiny floor.
    nearest = tuning.from_free(tuning.to_free(params))
    floored = {name: (v == 0) | (v == 1) for name, v in params.items()}
    return {
        name: np.where(floored[name] & np.isclose(nearest[name], v), nearest[name], v)
        for name, v in params.items()
    }


def _checked(program: SizedModel, given: Mapping[str, Any], argument: str) -> Params:
    for name in given.keys() - program.dims.keys():
        raise ValueError(
            f"{argument} has {name!r}, which is no parameter of {program.model!r}."
            f"{suggestion(name, program.dims)} They are {listing(program.dims, 20)}."
        )
    if not given.keys() & set(program.names):
        raise ValueError(f"{argument} must give at least one of {listing(program.names, 20)}.")
    return {name: _in_shape(program, name, values, argument) for name, values in given.items()}


def _completed(problem: BaseProblem, values: Params) -> Params:
    """Take any parameters that the `values` lack from a random start."""
    program = problem.program
    if values.keys() >= {*program.names, *program.model._estimated_besides}:
        return values
    return program.report(problem.starts().fresh(0)) | values


def _coordinates(problem: BaseProblem, params: Params, argument: str) -> np.ndarray:
    """Return the optimiser's parameters for `params`, or raise if the model does not allow them."""
    program = problem.program
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        free = problem.tuning.to_free(params, _FLOOR)
        if _in_range(program, program.sites(params)) and np.isfinite(free).all():
            return free
    raise ValueError(
        f"{argument} has values that the model does not allow, such as probabilities that are "
        "negative or do not sum to 1, a negative variance, or thresholds out of order."
    )


@interpreted
def _in_range(program: SizedModel, sites: Params) -> Array:
    """Return whether every site's value is within its support or on the boundary."""
    found = program.parameter_sites(sites)

    def holds(name: str) -> Array:
        support, value = found[name]["fn"].support, sites[name]
        return jnp.all(support(value)) | jnp.all(support(value + 1e-9))

    return jnp.array([*map(holds, sites)]).all()


def _in_shape(program: SizedModel, name: str, values: Any, argument: str) -> np.ndarray:
    """Put values in a parameter's shape. Labelled values are matched by their labels, and named
    classes or traits by their order."""
    dims, shape = program.dims[name], program.full_shape(name)
    if isinstance(values, pd.Series | pd.DataFrame) and values.ndim <= len(dims):
        values = xr.DataArray(values.to_numpy(), [*map(list, values.axes)], dims[-values.ndim :])
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(dims):
        n_responses = values.sizes.get("response")
        for dim in filter(values.indexes.__contains__, dims):
            labels, index = program.labels[dim], values.indexes[dim]
            if dim in LATENT_DIMS and not index.isin(labels).any():
                continue
            if absent := [label for label in labels if label not in index]:
                raise ValueError(f"{argument} lacks {name!r} for {dim} {listing(absent)}.")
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
            f"{argument} needs numbers of the shape {shape} for {name!r}, along {dims}, and has "
            f"the shape {np.shape(values)}."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError(f"{argument} has values of {name!r} that are not finite.")
    return values
