"""NumPyro's own distributions as plain data: to print, compare, save and reshape them."""

from collections.abc import Callable
from inspect import signature
from numbers import Number
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from latentzoo.backend.reading.sites import unwrapped

_RENAMED = {"base_distribution": "base_dist"}
_ALTERNATIVES = ("covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix")
_SHAPES = ("batch_shape", "event_shape")


def arguments(thing: Any) -> dict[str, Any]:
    """Return the arguments that would build this distribution or transform again."""
    parameters = signature(type(thing)).parameters
    ignored = {"validate_args", *(_ALTERNATIVES if "scale_tril" in parameters else ())}
    found = {
        name: getattr(thing, _RENAMED.get(name, name)) for name in parameters if name not in ignored
    }
    return {name: value for name, value in found.items() if value is not parameters[name].default}


def describe(distribution: Any) -> dict[str, Any] | None:
    """Return a distribution as JSON, or None if it has parts other than NumPyro's and arrays."""
    try:
        description = _as_data(distribution)
        ours, theirs = (jax.tree.leaves(one) for one in (rebuild(description), distribution))
        same = all(np.allclose(*pair) for pair in zip(ours, theirs, strict=True))
    except (AttributeError, TypeError, ValueError):
        return None
    return description if same else None


def rebuild(data: Any) -> Any:
    """Invert `describe`. It builds nothing but NumPyro's distributions and transforms."""
    if isinstance(data, list):
        return [rebuild(part) for part in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return np.array(data["array"])
    given = {name: rebuild(value) for name, value in data["arguments"].items()}
    shapes = {name: tuple(given[name]) for name in _SHAPES if name in given}
    return _stock(data["name"])(**given | shapes)


def with_arrays(thing: Any, change: Callable[[Any], Any]) -> Any:
    """Rebuild a univariate distribution, with `change` applied to each array among its arguments.
    It recurses into any distributions, transforms and lists among those."""
    if isinstance(thing := unwrapped(thing), dist.Distribution | transforms.Transform):
        return type(thing)(**{name: with_arrays(v, change) for name, v in arguments(thing).items()})
    if isinstance(thing, list):
        return [with_arrays(part, change) for part in thing]
    return change(thing) if getattr(thing, "ndim", 0) else thing


def formula(thing: Any, other: Any = None) -> str:
    """Write a distribution as in "Normal(0, 2)". An argument shows as "..." if it is unknown, or
    differs in the distribution `other`."""
    thing, other = unwrapped(thing), unwrapped(thing if other is None else other)
    if isinstance(thing, dist.Distribution | transforms.Transform):
        try:
            pairs = zip(arguments(thing).values(), arguments(other).values(), strict=True)
            shown = ", ".join(formula(*pair) for pair in pairs)
        except (AttributeError, ValueError):
            shown = "..."
        return f"{type(thing).__name__.removeprefix('TwoSided')}({shown})"
    if not isinstance(thing, Number | np.ndarray | jax.Array) or isinstance(thing, jax.core.Tracer):
        return "..."
    values, others = np.ravel(np.asarray(thing)), np.ravel(other)
    if values.size and len(np.unique(np.append(values, others))) == 1:
        return f"{values[0]:g}"
    few = 0 < values.size <= 6 and np.array_equal(values, others)
    return f"[{', '.join(f'{value:g}' for value in values)}]" if few else "..."


def _as_data(thing: Any) -> Any:
    if isinstance(thing, dist.Distribution | transforms.Transform):
        if _stock(type(thing).__name__) is not type(thing):
            raise TypeError
        given = {name: _as_data(value) for name, value in arguments(thing).items()}
        return {"name": type(thing).__name__, "arguments": given}
    if isinstance(thing, list | tuple):
        return [_as_data(part) for part in thing]
    if thing is None or isinstance(thing, str):
        return thing
    values = np.asarray(thing)
    if values.dtype.kind not in "biuf":
        raise TypeError
    return {"array": values.tolist()} if values.ndim else values.item()


def _stock(name: str) -> type:
    kind = getattr(dist, name, None) or getattr(transforms, name, None)
    if not isinstance(kind, type) or not issubclass(kind, dist.Distribution | transforms.Transform):
        raise ValueError(f"This NumPyro has no distribution or transform named {name!r}.")
    return kind
