"""A user's own NumPyro function as a model."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any, ClassVar

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.outline import Outline, Parameter
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import NotSaved
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import MOST_TRAITS
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.models.base import Model


@dataclass(frozen=True, repr=False)
class Program(Model):
    """Your own NumPyro function, as a model that is fitted and read like any other.

    The function takes `answers`, a (row, item) array of each answer's position among its item's
    levels, or of its value if the item is continuous or a count. They are integers unless an item
    is continuous. A gap holds a valid stand-in, which the fit leaves out. If the data have
    covariates, it also takes `covariates`: (row, column), in their own units, with a column of 0
    and 1 for each level but the first of one that is categorical.

    Sites outside `numpyro.plate("row", len(answers))` are the parameters. Within it are the latent
    sites "class" (categorical) and "traits" (normal), or one of them, and observed sites that take
    each column of `answers` once.

    Args:
        function: The NumPyro program.
        dims: The names of each parameter's axes. "item" gets the items' names, as does the name of
            an observed site, for its own items. "class" axes are relabelled and "trait" axes
            rotated, where that leaves the density unchanged.
        constraints: See `constrain`.

    Example:
        >>> def two_classes(answers):
        ...     weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        ...     probs = numpyro.sample("probs", dist.Beta(1, 1).expand([2, 16]).to_event())
        ...     with numpyro.plate("row", len(answers)):
        ...         member = numpyro.sample("class", dist.Categorical(weights))
        ...         numpyro.sample("y", dist.Bernoulli(probs[member]).to_event(1), obs=answers)
        >>> dims = {"weights": ["class"], "probs": ["class", "item"]}
        >>> lz.fit(lz.Program(two_classes, dims), votes).params["probs"]
    """

    function: Callable[..., Any]
    dims: Mapping[str, Sequence[str]] | None = None

    _numeric_kinds: ClassVar = ("continuous", "count")
    _nesting: ClassVar = {"dims": 9}

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"Program takes a NumPyro function of `answers`, not {self.function!r}."
            )
        dims = {} if self.dims is None else self.dims
        if not isinstance(dims, Mapping) or not all(map(_are_names, dims.values())):
            raise TypeError(
                "dims maps each parameter to the names of its axes, as in {'probs': ['class', "
                f"'item']}}, and cannot be {self.dims!r}."
            )
        named = {name: (own,) if isinstance(own, str) else tuple(own) for name, own in dims.items()}
        object.__setattr__(self, "dims", named)
        self._set_constraints()

    def program(self, answers: Any, layout: Layout, covariates: Any = None) -> None:
        """Call the function."""
        if covariates is None:
            self.function(answers)
        elif "covariates" in signature(self.function).parameters:
            self.function(answers, covariates=covariates)
        else:
            self.function(answers, covariates)

    def _layout(self, responses: Responses) -> Layout:
        given = responses._roles.get("covariates")
        if given is not None and not self._accepts(2) and not self._accepts(1, covariates=None):
            raise ValueError(
                f"The data have the covariates {listing(given)}, but {self._name} takes none. Give "
                "it an argument `covariates`, or leave them out of lz.Responses."
            )
        if given is None and not self._accepts(1):
            raise ValueError(
                f"{self._name} needs more than `answers`. Declare any covariates in "
                "lz.Responses(frame, covariates=[...]), and fix other arguments with partial."
            )
        return super()._layout(responses)

    def _check(self, program: SizedModel, responses: Responses) -> None:
        super()._check(program, responses)
        if program.n_traits > MOST_TRAITS:
            raise ValueError(
                f"The site 'traits' can have {MOST_TRAITS} traits, not {program.n_traits}."
            )
        sites = [site for site in program.outline.parents if site != "covariates"]
        used = program.varies_by_row(*sites)
        if program.layout.covariates is not None and "covariates" not in used:
            raise ValueError(
                f"{self._name} makes no use of `covariates`. Leave them out of the data."
            )

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        notes = []
        for site in program.outline.observed:
            items = [] if site.has_levels else [responses.items[column] for column in site.columns]
            if moved := [it.name for it in items if it.levels != tuple(range(len(it.levels)))]:
                notes.append(
                    f"The site {site.name!r} takes its answers for numbers, but those to "
                    f"{listing(moved)} are positions among the levels, from 0. For their values, "
                    "declare them in counts= or continuous= of lz.Responses."
                )
        return notes

    def _sized(self, responses: Responses) -> SizedModel:
        if isinstance(self.function, NotSaved):
            return WithoutCode(Layout.of(responses), self)
        return super()._sized(responses)

    def _dims(self, layout: Layout) -> Dims:
        return dict(self.dims or {})  # type: ignore[arg-type]

    def _example_side(self) -> dict[str, Any]:
        return {} if self._accepts(1) else super()._example_side()

    def _settings(self) -> dict[str, Any]:
        return {}

    def _accepts(self, n_arguments: int, **named: Any) -> bool:
        try:
            bound = signature(self.function).bind(*[None] * n_arguments, **named)
        except TypeError:
            return False
        by_name = "covariates" in bound.arguments
        return n_arguments < 2 or by_name or _is_required(self.function, bound)

    @property
    def _name(self) -> str:
        function = self.function
        if isinstance(function, NotSaved):
            return function.name
        inner = getattr(function, "func", function)
        fixed = [*map(repr, getattr(function, "args", ()))]
        fixed += [f"{name}={value!r}" for name, value in getattr(function, "keywords", {}).items()]
        return ", ".join([getattr(inner, "__name__", type(inner).__name__), *fixed])

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return f"Program({self._name}){self._shown_constraints}"


@dataclass(frozen=True)
class WithoutCode(SizedModel):
    """The program of a fit that was opened without its function: only its parameters' axes."""

    def call(self, answers: AnyArray, side: Side) -> None:
        raise self.model.function.error()

    @cached_property
    def _stored(self) -> dict[str, Any]:
        return json.loads(self.model.function.description)

    @cached_property
    def outline(self) -> Outline:
        shapes = self._stored["shapes"]
        parameters = {name: Parameter(tuple(shape), object) for name, shape in shapes.items()}
        return Outline(parameters, self._stored["latents"], (), {}, True, True)

    @cached_property
    def dims(self) -> Dims:
        return {name: tuple(own) for name, own in self._stored["dims"].items()}

    @property
    def observed_items(self) -> dict[str, list[int]]:
        return self._stored["sites"]

    def as_rows(self, *arguments: Any) -> Any:
        raise self.model.function.error()


def _are_names(given: Any) -> bool:
    return isinstance(given, Sequence) and all(isinstance(name, str) for name in given)


def _is_required(function: Any, bound: Any) -> bool:
    """Whether the last argument that was bound has no default, and so is meant for the data."""
    parameter = signature(function).parameters[list(bound.arguments)[-1]]
    return parameter.default is parameter.empty
