"""The generic tuning, which derives the optimiser's parameters from the supports of any program.

A family's own tuning overrides parts of this. It leaves the likelihood as it is, but may put limits
on a point estimate, such as on the size of a slope.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.densities import group_latents
from latentzoo.backend.reading.sites import innermost_support, unwrapped
from latentzoo.data.messages import listing
from latentzoo.inference.tuning.transforms import simplex
from latentzoo.models.family import Family

RESTART_FLOOR = 1e-4
"""No run starts with a probability below this, since a probability of 0 can never grow."""

LEAST_DEVIATION = 1e-3
"""The least standard deviation of a continuous item in a class, as a share of its overall one."""

_HUGE = 50  # a logit or probit coefficient beyond this size gets a warning

_SIMPLEX, _REAL = type(constraints.simplex), type(constraints.real)


@dataclass(frozen=True)
class Tuning:
    """The optimiser's parameters, or *coordinates*, make a boundary estimate an ordinary maximum.
    They are square roots for probabilities that sum to 1, and an angle for a bounded number."""

    program: SizedModel

    is_generic: ClassVar[bool] = True
    most_starts: ClassVar[int] = 128  # by default, before any that confirm the best optimum

    @classmethod
    def suits(cls, program: SizedModel) -> bool:
        """Return whether this tuning handles every parameter of the `program`."""
        return True

    @classmethod
    def relative(cls, program: SizedModel) -> "Tuning | None":
        """Return a tuning of this `program`, or of a simpler one, whose starts can be borrowed."""
        return cls(program) if cls.suits(program) and not cls.is_generic else None

    @cached_property
    def unconstrained(self) -> Self:
        """Return this tuning for `program.unconstrained`, so related models share compiled code."""
        return replace(self, program=self.program.unconstrained)

    # The optimiser's parameters, as a dict of named parts.

    @property
    def shapes(self) -> Shapes:
        sites = {name: self.program.outline.parameters[name] for name in self.program.sample_sites}
        return {n: s.shape if s.support is _SIMPLEX else s.free_shape for n, s in sites.items()}

    def coordinates(self, params: Params, floor: float) -> Params:
        """Return the optimiser's parameters for `params`, with probabilities at least `floor`."""
        return _coordinates(self, self.program.sites(params), floor)

    def parameters(self, parts: Params) -> Params:
        """Invert `coordinates`."""
        params = _parameters(self, parts)
        on_host = all(isinstance(part, np.ndarray) for part in parts.values())
        return jax.tree.map(np.asarray, params) if on_host else params

    def sites(self, parts: Params) -> dict[str, Any]:
        """Return the sample sites for the optimiser's parameters `parts`, differentiably."""
        return {name: partial(_from_coordinates, part) for name, part in parts.items()}

    def rough_information(self, parts: Params) -> Params:
        """Return roughly one row's complete-data information about each of the `parts`. In this
        base class it is relative to the pilot fit's scale, which assumes classes of equal size."""
        program, shares = self.program, jnp.ones(self.program.n_classes)
        if "class" in program.outline.latents and not program.varies_by_row("class"):
            logs = program.log_probs("class", self.sites(parts), {}, None)
            shares = program.n_classes * jnp.exp(logs) + 0.01
        found = dict.fromkeys(parts, jnp.ones(()))
        for name, part in parts.items():
            dims = program.dims.get(name, ())
            if (
                "class" in dims
                and part.ndim == len(dims) > 1
                and part.shape[dims.index("class")] == len(shares)
            ):
                found[name] = shares.reshape(-1, *[1] * (len(dims) - 1 - dims.index("class")))
        return found

    # The optimiser's parameters, as one vector.

    def split(self, free: AnyArray) -> Params:
        parts = {}
        for name, shape in self.shapes.items():
            parts[name], free = free[: prod(shape)].reshape(shape), free[prod(shape) :]
        return parts

    def join(self, parts: Params, xp: Any = np) -> AnyArray:
        flat = [xp.broadcast_to(parts[n], shape).ravel() for n, shape in self.shapes.items()]
        return xp.concat(flat or [xp.zeros(0)])

    def to_free(self, params: Params, floor: float = 0.0) -> AnyArray:
        return self.join(self.coordinates(params, floor))

    def from_free(self, free: AnyArray) -> Params:
        return self.parameters(self.split(free))

    def information(self, free: AnyArray) -> Array:
        return self.join(self.rough_information(self.split(free)), jnp)

    @property
    def n_coordinates(self) -> int:
        return sum(map(prod, self.shapes.values()))

    def centre(self) -> np.ndarray:
        """Return the point from which a pilot fit begins: the prior mean of a real number or a
        proportion, and the middle of any other range."""
        return self.join(_centre(self))

    # The limits of a point estimate.

    def penalty(self, params: Params) -> Array | float:
        """Return the penalty per row for passing a limit that the transforms do not enforce."""
        return 0.0

    def at_limit(self, params: Params) -> Params:
        """Return which estimates lie on the edge of their range, for the bounded parameters."""
        flags, parts = {}, self.coordinates(params, 0.0)
        for name in parts.keys() & params.keys():
            support = self.program.outline.parameters[name].support or object
            if support is _SIMPLEX:
                flags[name] = is_certain(params[name])
            elif issubclass(support, constraints.interval):
                flags[name] = is_certain(np.sin(parts[name]) ** 2)
        for name in params.keys() - parts.keys():
            if (allowed := self.program.ranges.get(name)) and allowed.are_probabilities:
                flags[name] = is_certain(params[name]) & self.program.is_free(name)
        return flags

    def is_spurious(self, params: Params, n_units: float) -> bool:
        """Return whether a run on `n_units` rows or cases is to be discarded, as when a variance
        has collapsed and the likelihood grows without bound."""
        layout = self.program.layout
        if not layout.continuous.size:
            return False
        spreads = layout.scales[1, np.isin(layout.measured, layout.continuous)]
        deviations = np.asarray(_deviations(self.program, params))[..., layout.continuous]
        return bool((deviations < LEAST_DEVIATION * spreads).any())

    def warnings(self, params: Params) -> list[str]:
        """Return warnings about a point estimate, such as for values at a limit."""
        supports = self.program.outline.parameters
        positive = [
            n for n in params if issubclass(supports[n].support or object, constraints.greater_than)
        ]
        if zero := [name for name in positive if (np.abs(params[name]) < 1e-6).any()]:
            return [
                f"The estimate of {listing(zero)} is as good as 0. If that is the scale of a "
                "hierarchical prior, the posterior has no mode: use method='nuts'."
            ]
        layout, is_family = self.program.layout, isinstance(self.program.model, Family)
        if is_family or len(layout.measured) or layout.covariates is not None:
            return []  # a family has its own limits, and measurements' scales allow any size
        real = [n for n in params if supports[n].support is _REAL]
        if huge := [name for name in real if (np.abs(params[name]) > _HUGE).any()]:
            return [
                f"The estimate of {listing(huge)} exceeds {_HUGE} in size, as when the likelihood "
                "has no maximum. A prior keeps it finite under method='map' or 'hmc'."
            ]
        return []

    # Telling classes, states or types apart.

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        """Return the squared distances between the classes (or states, if `axis` says so) of each
        draw and those of the `reference`, as (draw, reference class, class). The parameters must be
        on the standardised scale."""
        total = np.zeros(())
        for name, target in reference.items():
            dims = self.program.dims[name]
            if axis not in dims or f"{axis}2" in dims or target.shape[dims.index(axis)] == 1:
                continue
            place = dims.index(axis) - len(dims)
            values, target = (np.moveaxis(v, place, -len(dims)) for v in (params[name], target))
            if (target >= 0).all() and (values >= 0).all():
                values, target = np.sqrt(values), np.sqrt(target)
            squares = (values[:, None] - target[:, None]) ** 2
            total = total + squares.sum(tuple(range(3, squares.ndim)))
        return total

    def log_labelling_weight(self, params: Params, mode: Params) -> Array | float:
        """Return a log weight that smoothly favours the labelling of `mode`.

        The weights of all relabellings have a constant sum. So a sampler that adds it draws the
        same posterior up to labels, but keeps to the labelling that its preconditioner suits.
        """
        return 0.0


def is_certain(probs: np.ndarray) -> np.ndarray:
    """Return which estimates of probabilities are as good as 0 or 1."""
    return np.minimum(probs, 1 - probs) < 1e-6


def squared_distances(profiles: AnyArray, targets: AnyArray) -> AnyArray:
    """Return the squared distances, as (..., target, profile)."""
    lengths = (targets**2).sum(-1)[:, None] + (profiles**2).sum(-1)[..., None, :]
    return lengths - 2 * targets @ profiles.mT


def _from_coordinates(part: Array, fn: Any) -> Array:
    support = innermost_support(fn)
    if isinstance(support, _SIMPLEX):
        return simplex(part)
    if isinstance(support, constraints.interval):
        share = TINY + (1 - 2 * TINY) * jnp.sin(part) ** 2
        return support.lower_bound + (support.upper_bound - support.lower_bound) * share
    return dist.biject_to(fn.support)(part)


@interpreted
def _coordinates(tuning: Tuning, sites: Params, floor: float) -> Params:
    def of_site(value: Array, fn: Any) -> Array:
        support = innermost_support(fn)
        if isinstance(support, _SIMPLEX):
            return jnp.sqrt(jnp.maximum(value, floor))
        if isinstance(support, constraints.interval):
            share = (value - support.lower_bound) / (support.upper_bound - support.lower_bound)
            return jnp.arcsin(jnp.sqrt(jnp.clip(share, floor, 1 - floor)))
        return dist.biject_to(fn.support).inv(value)

    found = tuning.program.parameter_sites(sites)
    return {name: of_site(values, found[name]["fn"]) for name, values in sites.items()}


@interpreted
def _parameters(tuning: Tuning, parts: Params) -> Params:
    return tuning.program.parameters(tuning.sites(parts))


@interpreted
def _centre(tuning: Tuning) -> Params:
    def value(name: str, fn: Any) -> Array:
        support, shape = innermost_support(fn), tuning.shapes[name]
        middle = shape[-1] ** -0.5 if isinstance(support, _SIMPLEX) else 0.0
        middle = np.pi / 4 if isinstance(support, constraints.interval) else middle
        parts[name] = jnp.full(shape, middle)
        if isinstance(unwrapped(fn), dist.Beta):
            parts[name] = jnp.arcsin(jnp.sqrt(fn.mean))
        if isinstance(support, _REAL):
            with suppress(NotImplementedError):
                parts[name] += jnp.nan_to_num(fn.mean, posinf=0, neginf=0)
        return _from_coordinates(parts[name], fn)

    parts: Params = {}
    tuning.program.parameter_sites({name: partial(value, name) for name in tuning.shapes})
    return parts


@interpreted
def _deviations(program: SizedModel, params: Params) -> Array:
    """Return the (group, state, item) standard deviations of the answers."""

    def of_state(state: Any, side: Any) -> Array:
        return program.deviations(
            program.distributions(params, group_latents(program, state), side)
        )

    states = partial(jax.vmap(of_state, (0, None)), np.arange(program.n_states))
    return jax.vmap(states)({"group": np.arange(max(program.layout.n_groups, 1))})
