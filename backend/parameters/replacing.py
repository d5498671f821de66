"""Run a program with the user's priors in the places of its own."""

from inspect import Parameter, signature
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from latentzoo.backend.coding import Coding, take
from latentzoo.backend.parameters import stock
from latentzoo.backend.parameters.priors import NotSaved, PriorMap
from latentzoo.backend.reading.sites import (
    Message,
    any_valid_value,
    innermost_support,
    is_stock,
    unwrapped,
)
from latentzoo.data.messages import listing, suggestion

_SOURCES = {
    "noise": ("noise_variances", constraints.positive),
    "block_variances": ("block_deviations", constraints.positive),
    "class_covariate_effects": ("class_covariate_contrasts", constraints.real),
}
"""Parameters that a program computes from another site, but that can take a prior directly."""


class ReplacedPriors(Messenger):
    """A handler that gives each parameter the user's prior, or the value of the user's function.

    It also makes a constant of any site with nothing to sample: an empty one, or a single
    probability of 1. `plain` is the `SizedModel` with its own priors, and gives the parameters'
    dimensions and units of measurement.
    """

    def __init__(self, priors: Any, plain: Any) -> None:
        super().__init__()
        self._plain, self._priors, self._values = plain, dict[str, Any](), dict[str, Any]()
        for name in priors if isinstance(priors, PriorMap) else ():
            prior = priors.fresh(name)
            self._check_name(name)
            if isinstance(prior, NotSaved):
                prior()
            elif not plain.is_constant(name):
                prior = prior if isinstance(prior, dist.Distribution) else self._call(name, prior)
                kept = self._priors if isinstance(prior, dist.Distribution) else self._values
                kept[name] = prior

    def process_message(self, msg: Message) -> None:
        if msg["type"] not in ("sample", "deterministic") or msg.get("is_observed"):
            return
        name, fn = msg["name"], cast(Any, msg.get("fn"))
        levels = msg.get("infer", {}).get("levels")
        sources = [_SOURCES[name][0] for name in self._priors | self._values if name in _SOURCES]
        if name in self._values:
            msg.update(type="deterministic", value=self._value(name, self._values[name]))
        elif name in self._priors and fn is not None:
            msg["fn"] = self._distribution(name, self._priors[name], innermost_support(fn))
        elif name in self._priors and name in _SOURCES:
            fn = self._distribution(name, self._priors[name], _SOURCES[name][1])
            msg.update(type="sample", fn=fn, value=None, is_observed=False, scale=None, infer={})
            msg.update(args=(), kwargs={"rng_key": None, "sample_shape": ()}, intermediates=[])
        elif name in sources or (levels and levels.parameter in self._values):
            msg.update(stop=True, value=any_valid_value(fn))
        elif levels and levels.parameter in self._priors:
            msg["fn"] = _of_levels(self._priors[levels.parameter], fn.shape(), *levels)
        elif fn is not None and (0 in fn.shape() or _is_one_probability(fn)):
            msg.update(type="deterministic", value=jnp.ones(fn.shape()))

    def _check_name(self, name: str) -> None:
        sites = self._plain.outline.parameters
        known = [
            key
            for key, site in sites.items()
            if site.support or key in _SOURCES or any(s.startswith(f"{key}_of_") for s in sites)
        ]
        if name not in known and not self._plain.is_constant(name):
            fault = "is computed from others" if name in self._plain.dims else "is no parameter"
            raise ValueError(
                f"The prior for {name!r} cannot apply: with these data, that {fault} of the model."
                f"{suggestion(name, known)} Priors can be given to {listing(known, 20)}."
            )

    def _call(self, name: str, function: Any) -> Any:
        """Call a user's prior function, and return the parameter's value or its distribution."""
        wanted = [
            p.name for p in signature(function).parameters.values() if p.default is Parameter.empty
        ]
        given = {"name": name, "shape": self._plain.full_shape(name)}
        if not set(wanted) <= set(given):
            wanted = list(given)[2 - len(wanted) :] if len(wanted) <= 2 else []

        def stand_in(site: Message) -> Any:
            is_own = site["type"] == "sample" and site["name"] == name
            return any_valid_value(site["fn"]) if is_own else None

        # If the function samples the parameter itself, only that site's distribution is used.
        hidden = handlers.block(hide=[name])
        with hidden, handlers.trace() as found, handlers.substitute(substitute_fn=stand_in):
            result = function(*map(given.get, wanted))
        is_sampled = name in found and found[name]["type"] == "sample"
        if result is None or (is_sampled and result is not found[name]["value"]):
            raise ValueError(
                f"The prior for {name!r} must return the parameter or its distribution. If it "
                "transforms what it samples, give that site another name."
            )
        return found[name]["fn"] if is_sampled else result

    def _reshaped(self, name: str, shape: tuple[int, ...]) -> Any:
        """Return a function that converts an array of this `shape` from the axes of the reported
        parameter to those of its site, or None if they need no converting."""
        plain, full = self._plain, self._plain.full_shape(name)
        site, dims = plain.outline.parameters[name].shape, plain.dims.get(name, ())
        # The prior may leave out any last axes of length 1.
        omissible = (k for k in range(len(full) + 1) if full[len(full) - k :] == (1,) * k)
        spare = next((k for k in omissible if _fits(shape + (1,) * k, full)), None)
        if spare is None:
            axes = f" ({', '.join(dims)})" if dims else ""
            raise ValueError(
                f"The prior for {name!r} has the shape {shape}, which does not broadcast to that "
                f"parameter's {full}{axes}."
            )

        def reshaped(values: Any) -> Any:
            values = jnp.asarray(values)[(..., *[None] * spare)]
            for axis in range(-values.ndim, 0):
                if values.shape[axis] not in (1, site[axis]) and site[axis] > 1:
                    values = take(values, plain.layout.varying, axis)
                elif values.shape[axis] not in (1, site[axis]):
                    raise ValueError(
                        f"The prior for {name!r} differs by {dims[axis]}, but this model has one "
                        f"value for every {dims[axis]}."
                    )
            return values

        return None if not spare and _fits(shape, site) else reshaped

    def _units(self, name: str) -> tuple[Any, Any] | None:
        """Return the (shift, multiplier) from the site to the data's scale; None for (0, 1)."""
        shift, factor = self._plain.units.get(name, (0, 1))
        if np.ndim(shift) and "item" in self._plain.dims.get(name, ()):
            shift = take(shift, self._plain.layout.varying)  # a site has no constant items
        return (shift, factor) if np.any(shift != 0) or np.any(factor != 1) else None

    def _distribution(self, name: str, prior: Any, support: Any) -> Any:
        prior, shape = unwrapped(prior), self._plain.outline.parameters[name].shape
        if not _is_within(innermost_support(prior), support):
            raise ValueError(
                f"The prior for {name!r} is {stock.formula(prior)}, which gives values that the "
                f"parameter cannot take. Its range is {support!r}."
            )
        if (reshaped := self._reshaped(name, prior.shape())) is not None:
            if prior.event_dim:
                raise ValueError(f"The prior for {name!r} must have a shape that ends as {shape}.")
            prior = stock.with_arrays(prior, reshaped)
        prior = prior.expand(shape[: len(shape) - prior.event_dim])
        if units := self._units(name):
            shift, factor = units
            to_site = dist.transforms.AffineTransform(-shift / factor, 1 / factor, prior.support)
            prior = dist.TransformedDistribution(prior, to_site)
        return prior.to_event()

    def _value(self, name: str, values: Any) -> Any:
        site = self._plain.outline.parameters[name]
        values = (self._reshaped(name, jnp.shape(values)) or jnp.asarray)(values)
        shift, factor = self._units(name) or (0, 1)
        values = jnp.broadcast_to((values - shift) / factor, site.shape)
        if site.support is type(constraints.simplex):
            return values / values.sum(-1, keepdims=True)
        if self._plain.dims.get(name, ())[-1:] == ("response",):
            layout = self._plain.layout
            return values / layout.subset(np.flatnonzero(~layout.is_measured)).item_totals(values)
        return values


def _of_levels(prior: Any, shape: tuple[int, ...], name: str, coding: Coding, items: Any) -> Any:
    """Return the prior of the (group, item, level) probabilities of `items`, which all have the
    same number of levels."""
    prior, n_items, n_levels = unwrapped(prior), len(coding.sizes), shape[-1]
    if is_stock(prior, dist.Beta) and n_levels == 2:
        pair = jnp.broadcast_arrays(prior.concentration0, prior.concentration1)
        prior = dist.Dirichlet(jnp.stack(pair, -1))
    if is_stock(prior, dist.Dirichlet):
        values = jnp.asarray(prior.concentration)
        if values.shape[-1] == len(coding.item_of):
            values = coding.by_item(values, 1.0)[..., :n_levels]
        if values.ndim > 1 and values.shape[-2] == n_items:
            values = take(values, items, -2)
        if _fits(values.shape, shape):
            return dist.Dirichlet(jnp.broadcast_to(values, shape)).to_event()
    elif innermost_support(prior) is constraints.simplex and _fits(prior.shape(), shape):
        return prior.expand(shape[:-1]).to_event()
    raise ValueError(
        f"The prior for {name!r} must be over the levels of each item, and some have {n_levels}. "
        f"Give a Dirichlet that broadcasts to {(shape[0], n_items, n_levels)}, or one with a "
        f"concentration for each of the {len(coding.item_of)} responses; or, if binary, a Beta."
    )


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(length in (1, size) for length, size in pairs)


def _is_one_probability(fn: Any) -> bool:
    return isinstance(unwrapped(fn), dist.Dirichlet) and fn.shape()[-1] == 1


def _is_within(support: Any, allowed: Any) -> bool:
    if support.is_discrete or allowed is constraints.real:
        return not support.is_discrete
    if isinstance(allowed, constraints.greater_than):
        least = getattr(support, "lower_bound", -1.0)
        return isinstance(least, jax.core.Tracer) or bool(np.all(np.asarray(least) >= 0))
    return type(support) is type(allowed)
