"""The outline of a program: its sites, their shapes, and what each distribution depends on.

It comes from tracing the program for one row, which compiles nothing.
"""

from collections.abc import Callable, Mapping
from itertools import islice
from math import prod
from operator import add, mul
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from latentzoo.backend.layout import Layout
from latentzoo.backend.markov import MarkovChain
from latentzoo.backend.reading.hierarchy import ROLES, STANDARD_TRAITS, Hierarchy
from latentzoo.backend.reading.observed import Observed
from latentzoo.backend.reading.sites import (
    Derivation,
    Message,
    in_rows,
    ingredients,
    innermost_support,
    is_stock,
    unwrapped,
)

T = TypeVar("T")

FIRST_STATE = "first state"
"""The key in `parents` for a chain's initial probabilities. That for its transitions is "state"."""

SPREAD = "spread of "
"""The prefix of the key in `parents` for a normal latent site's scale, apart from its mean."""

_SUMS = ("add", "sub", "concatenate", "stack")
_LINEAR_IN_THE_FIRST = (
    *("broadcast_in_dim", "convert_element_type", "copy", "div", "dynamic_slice", "gather", "neg"),
    *("reduce_sum", "reshape", "slice", "split", "squeeze", "transpose"),
)

Runner = Callable[..., dict[str, Message]]
"""Runs a program for one row and returns its sites, as `SizedProgram.run` does."""


class Parameter(NamedTuple):
    """A site outside the plate of rows."""

    shape: tuple[int, ...]
    support: type | None  # the class of its constraint; None if the site is deterministic
    free_shape: tuple[int, ...] = ()  # the shape of its unconstrained form
    is_elementwise: bool = False  # whether its prior is a univariate one for each element
    plates: tuple[str | None, ...] = ()  # the name of the plate along each axis that has one


class Outline(NamedTuple):
    parameters: dict[str, Parameter]
    latents: dict[str, int]  # by role: the number of classes, states, traits, effects or types
    observed: tuple[Observed, ...]
    parents: dict[str, set[str]]  # by role or site name: the roles and data that it depends on
    standard_traits: bool  # whether the traits are standard normal in every class and row
    parameters_first: bool  # whether all parameters come before the plate of rows
    has_chain: bool = False  # whether the states are a `MarkovChain`
    derivations: Mapping[str, Derivation] = {}  # of the parameters that the program computes


class Trace(NamedTuple):
    """The sites of one traced run of a program. Their arrays have shapes but no values."""

    sites: dict[str, Message]
    parents: dict[str, set[str]]

    @classmethod
    def of(cls, runner: Runner, layout: Layout, every_site: bool) -> "Trace":
        """Trace one run. Unless `every_site` is true, only sites within the rows get parents, and
        each observed site's value holds the indices of its columns."""
        found: dict[str, Message] = {}

        def densities(inputs: dict[str, Any]) -> dict[str, Any]:
            latents = {role: inputs[role] for role in ROLES}
            if layout.is_nested:
                latents[STANDARD_TRAITS] = latents.pop("traits")
            answers = inputs.get("answers", np.arange(len(layout.sizes)))
            side = {name: inputs[name] for name in layout.blank_side()}
            found.update(runner(latents, answers, side))
            outputs = {name: _output(s) for name, s in found.items() if every_site or in_rows(s)}
            for name in (name for name, site in found.items() if is_chain(site)):
                # A single wave has no transitions, and so would hide what they depend on.
                chain = unwrapped(runner(latents, answers, side, 2, until=[name])[name]["fn"])
                outputs |= {FIRST_STATE: [chain.initial], name: [chain.transitions]}
            for name in (name for name in list(outputs) if name in found and in_rows(found[name])):
                if is_stock(fn := unwrapped(found[name].get("fn")), dist.Normal):
                    outputs[SPREAD + name] = [fn.scale]
                elif is_stock(fn, dist.MultivariateNormal):
                    outputs[SPREAD + name] = [fn.scale_tril]
            return outputs

        inputs = {role: np.zeros((), int if role in ROLES[:2] else float) for role in ROLES}
        inputs |= layout.blank_side() | ({"answers": layout.stand_ins} if every_site else {})
        return cls(found, dependence(densities, inputs))

    @property
    def answers(self) -> dict[str, Message]:
        """Return the observed sites within the rows."""
        return {name: s for name, s in self.sites.items() if s.get("is_observed") and in_rows(s)}

    def outline(
        self, layout: Layout, hierarchy: Hierarchy, columns: dict[str, np.ndarray]
    ) -> Outline:
        roles = {site.name: site.role for site in hierarchy.latents}
        parameters, latents, first, opened = {}, dict[str, int](), True, False
        parents = {name: above for name, above in self.parents.items() if name not in roles}
        for name, site in self.sites.items():
            opened |= in_rows(site)
            if site["type"] == "sample" and in_rows(site) and not site["is_observed"]:
                role, size = roles[name], _size(site["fn"])
                combine = mul if site["fn"].is_discrete else add
                latents[role] = combine(latents[role], size) if role in latents else size
                parents[role] = (parents.get(role, set()) | self.parents[name]) - {role}
            elif site["type"] in ("sample", "deterministic") and not in_rows(site):
                first &= not opened
                if not site.get("is_observed") and not self.parents.get(name):
                    parameters[name] = _parameter(site)
        observed = tuple(
            Observed.of(name, unwrapped(site["fn"]), columns[name], site["value"].shape, layout)
            for name, site in self.answers.items()
        )
        if has_chain := FIRST_STATE in parents:
            parents.setdefault("class", parents[FIRST_STATE])
        traits = [self.sites[site.name] for site in hierarchy.of("traits") if "traits" in latents]
        standard = all(_is_standard(unwrapped(site["fn"])) for site in traits)
        noted = {n: site["derivation"] for n, site in self.sites.items() if "derivation" in site}
        return Outline(parameters, latents, observed, parents, standard, first, has_chain, noted)


def is_chain(site: Message) -> bool:
    return site["type"] == "sample" and isinstance(unwrapped(site["fn"]), MarkovChain)


def possible_values(fn: Any) -> range:
    """Return the values that one component of a discrete distribution can take. The range is empty
    if they are unbounded, or depend on other variables."""
    if (support := innermost_support(fn)) is dist.constraints.boolean:
        return range(2)
    try:
        (lowest,), (highest,) = np.unique(support.lower_bound), np.unique(support.upper_bound)
    except (AttributeError, TypeError, ValueError):
        return range(0)
    return range(int(lowest), int(highest) + 1) if fn.is_discrete and not fn.event_dim else range(0)


def dependence(function: Callable[[dict], dict], inputs: dict[str, Any]) -> dict[str, set[str]]:
    """Return, for each list of arrays that `function` returns, the `inputs` that it comes from."""

    def union(step: Any, given: list[set[str]]) -> set[str]:
        return set().union(*given)

    closed, outputs = jax.make_jaxpr(function, return_shape=True)(inputs)
    sources = _propagate(closed.jaxpr, [{name} for name in sorted(inputs)], union, set())
    each = iter(sources)
    return {name: set().union(*islice(each, len(outputs[name]))) for name in sorted(outputs)}


def is_affine(function: Callable[[Any], Any], size: int) -> bool:
    """Return whether `function` is affine, judged by its operations: it may only rearrange, sum and
    scale a vector of this `size`, and add constants."""

    def degree(step: Any, given: list[int]) -> int:
        name = step.primitive.name
        if name in ("mul", "dot_general"):
            return sum(given)
        linear = name in _SUMS or (name in _LINEAR_IN_THE_FIRST and not any(given[1:]))
        whole = name == "convert_element_type" and step.params["new_dtype"].kind != "f"
        return max(given, default=0) * (1 if linear and not whole else 2)

    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(np.zeros(size))
    return max(_propagate(traced.jaxpr, [1], degree, 0)) <= 1


def _propagate(jaxpr: Any, inputs: list[T], rule: Callable[[Any, list[T]], T], none: T) -> list[T]:
    """Propagate labels from a jaxpr's inputs to its outputs by `rule`. Constants get `none`."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for step in jaxpr.eqns:
        given = [known.get(id(variable), none) for variable in step.invars]
        results = [rule(step, given)] * len(step.outvars)
        if step.primitive.name in ("jit", "pjit"):
            results = _propagate(step.params["jaxpr"].jaxpr, given, rule, none)
        known.update(zip(map(id, step.outvars), results, strict=True))
    return [known.get(id(variable), none) for variable in jaxpr.outvars]


def _output(site: Message) -> list[Any]:
    """Return arrays that change with whatever a site depends on."""
    if site["type"] == "sample":
        return ingredients(site["fn"])
    return [site["value"]] * (site["type"] == "deterministic")


def _parameter(site: Message) -> Parameter:
    shape = jnp.shape(site["value"])
    n_batch = len(site["fn"].batch_shape) if site["type"] == "sample" else len(shape)
    frames = {
        (n_batch + frame.dim, frame.size): frame.name for frame in site.get("cond_indep_stack", ())
    }
    plates = tuple(map(frames.get, enumerate(shape))) if frames else ()
    if site["type"] != "sample":
        return Parameter(shape, None, plates=plates)
    free_shape = dist.biject_to(site["fn"].support).inverse_shape(shape)
    support, joint = type(innermost_support(site["fn"])), unwrapped(site["fn"]).event_shape
    return Parameter(shape, support, free_shape, not joint, plates)


def _size(fn: Any) -> int:
    """Return a discrete site's number of values for one row, or a continuous site's dimension."""
    if isinstance(base := unwrapped(fn), MarkovChain):
        return base.initial.shape[-1]
    return len(possible_values(base)) ** prod(fn.shape()) if fn.is_discrete else prod(fn.shape())


def _is_standard(fn: Any) -> bool:
    if not isinstance(fn, dist.Normal) or any(isinstance(v, jax.Array) for v in (fn.loc, fn.scale)):
        return False
    return bool(np.all(fn.loc == 0) and np.all(fn.scale == 1))
